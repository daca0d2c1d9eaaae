"""Stop where further steps would fit noise.

A method that goes from smooth to noisy acts like a filter 1 - exp(-t |H|^2) on the PSF's spectrum H, whose
time t grows by |dx|^2 / (the fall of the loss). From t0 to t1 such a filter takes from pure noise the part

    G = mean over frequencies of exp(-2 t0 |H|^2) - exp(-2 t1 |H|^2)

of its squares, on the P pixels that moved. Fitting a component pays as long as it holds more signal than
noise, that is, while the squares fall by more than twice G P sigma^2. So the run is cut into stretches, each
a quarter longer than all before it, and a stretch that fails this test, also when given a second chance, is undone.

P counts the degrees of freedom in use: a field of stars moves few pixels and runs on to its optimum, where
an extended scene moves many and stops early. The test needs one round of sums, and seldom a product.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...._base.method import Footprint
from ...._objectives.losses import Gaussian, Loss, SmoothLoss
from ...._objectives.problem import Problem
from ...._operators.blur import Blur
from ...._psf import PSF
from ...._solvers.state import Record, State, Stop
from ...._solvers.stopping import RunState, StepCount, StoppingRule, Verdict
from ...._tiles import Field, Reduction, dot, evaluate, full, largest, maximum, minimum, square, total

# The test for noise.
_STRETCH = 1.25  # the steps at a stretch's end over those at its start, so that tests grow rare
_BREAK_EVEN = 3.0  # 2 in theory; a little more, since noise that is fitted stays and signal can wait
_BRISK = 0.1  # a fall of the loss by this part in one stretch shows that the residual is still signal,
_MOST_NOISE = 30  # which then counts as noise only up to so many times the typical variance

# The test for a plateau, which ends a field of stars: it never reaches the noise.
_SETTLED = 0.015  # a relative change of the loss, or of the image, in one stretch that the eye cannot see
_ALIGNED = 0.4  # the cosine between a change and the image beneath it; stars that sharpen give about 0.8
_SETTLED_FROM = 20  # iterations; shorter stretches are too uneven to judge
_LONG = 300  # iterations, from which a settled loss is enough
_MOST_STEPS = 5000

_FITS_NOISE = Verdict(Stop.NOISE_LEVEL, "early stopping: fits noise")
_PLATEAU = Verdict(Stop.NOISE_LEVEL, "early stopping: plateau")

_SHARED = 0.4  # of a pixel's value in its neighbours, as for a star a tenth of a pixel off on two axes
_BIAS = 0.005  # less is left alone
_FAINT = 5  # sigmas; below this the model is too noisy to divide by


@dataclass(frozen=True, kw_only=True)
class EarlyStopMemory(Record, tag="EarlyStopMemory"):
    mark: State  # where this stretch began
    steps: int = 0
    due: int = 1  # the step that ends this stretch
    time: float = 0.0  # the filter's t
    doubted: bool = False  # whether this stretch has failed once
    aimless: bool = False  # whether the last one neither lowered the loss nor sharpened anything


class EarlyStop(StoppingRule):
    """`variance` is the noise's, times the loss's curvature, at a typical pixel."""

    footprint = Footprint(peak_arrays=1, state_arrays=1)

    def __init__(self, problem: Problem[SmoothLoss], variance: float) -> None:
        self.problem, self.variance = problem, variance
        stamp = problem.model.stamp
        grid = [
            max(k, min(n, round(2 ** (15 / stamp.ndim))))
            for k, n in zip(stamp.shape, problem.A.shape_out, strict=True)
        ]
        self.power = np.abs(np.fft.rfftn(stamp, grid, range(stamp.ndim))) ** 2

    def check(self, run: RunState) -> Verdict | None:
        if run.memory is None:
            run.memory = EarlyStopMemory(mark=_snapshot(run))
            return None
        run.memory = replace(run.memory, steps=run.memory.steps + 1)
        if run.state.stop is Stop.STALLED:  # no tolerance was asked for: this is as far as rounding allows
            return Verdict(Stop.CONVERGED, "solver")
        verdict = None if run.state.stop or run.memory.steps < run.memory.due else self._judge(run)
        return verdict or StepCount(_MOST_STEPS).check(run)

    def finish(self, run: RunState) -> None:
        """Undo a stretch that fitted noise, and correct the flux of stars."""
        if run.verdict not in (_FITS_NOISE, _PLATEAU):
            return
        problem = self.problem
        state, y = (run.memory.mark, None) if run.verdict == _FITS_NOISE else (_snapshot(run), _product(run))
        if (x := with_true_flux(problem, state.x, y, self.variance**0.5)) is not None:
            residual, value, _ = evaluate(*problem.measures(x, problem.A @ x))
            state = replace(state, x=x, residual_norm=residual, objective=value)
        run.conclude(state)

    def _judge(self, run: RunState) -> Verdict | None:
        """Test the stretch that has just ended, and begin the next."""
        problem, memory, mark, state = self.problem, run.memory, run.memory.mark, _snapshot(run)
        framed, y = problem.model.framed, _product(run)
        y = problem.A @ state.x if y is None else y
        moved, fourth, weighted, residual, along, beneath, change, distance = evaluate(
            *self._where_it_moved(framed(state.x - mark.x), framed(mark.x), y),
            total(square(state.x - mark.x)),
            total(square(mark.x - problem.level)),
        )
        due = max(math.floor(_STRETCH * memory.steps), memory.steps + 1)
        fall, time = mark.objective - state.objective, memory.time
        if fall > 0 and fourth > 0:
            time += weighted / fall
            part = float(np.mean(np.exp(-2 * memory.time * self.power) - np.exp(-2 * time * self.power)))
            pixels = 3 * moved**2 / fourth  # all of them, if each moved by a normal deviate
            variance = max(residual / moved, self.variance)  # photon noise and a wrong PSF count too
            if fall > _BRISK * state.objective:
                variance = min(variance, _MOST_NOISE * self.variance)
            if 2 * fall < _BREAK_EVEN * part * pixels * variance and memory.steps > 1:
                run.memory = replace(memory, due=due + 1, doubted=True)  # it may have been a few poor steps
                return _FITS_NOISE if memory.doubted else None
        # Once the loss is flat, go on only while the image changes, and by raising the peaks that it has.
        flat = memory.steps >= _SETTLED_FROM and fall < _SETTLED * state.objective
        aimless = flat and along < _ALIGNED * (fourth * beneath) ** 0.5
        still = flat and (change <= _SETTLED**2 * distance or memory.steps >= _LONG)
        run.memory = replace(memory, mark=state, due=due, time=time, doubted=False, aimless=aimless)
        return _PLATEAU if still or (aimless and memory.aimless) else None

    def _where_it_moved(self, dx: Field, x: Field, y: Field) -> list[Reduction]:
        """Sums weighted by dx^2: of 1, dx^2, the weight, the weighted squared residual, x dx, and x^2."""
        loss = self.problem.loss
        squares, weighted = dx * dx, dx * dx * loss.information(y)
        fit = total(weighted), dot(weighted, square(y - loss.b))
        return [total(squares), dot(squares, squares), *fit, dot(squares, x * dx), dot(squares, x * x)]


def _snapshot(run: RunState) -> State:
    return replace(State(**run.state.common()), x=run.solution())


def _product(run: RunState) -> Field | None:
    """A x, if the solver keeps it."""
    return getattr(run.state, "y", None)


def with_true_flux(problem: Problem[Loss], x: Field, y: Field | None, sigma: float) -> Field | None:
    """x less the flux that least squares adds to stars, or None if that is slight. `y` is A x, if at hand.

    A star that lies between pixels is narrower than any nonnegative mix of the pixels around it, and an unweighted
    fit buys the missing peak with several percent of flux. One Richardson-Lucy step takes that back.
    """
    loss = problem.loss
    if not (problem.nonnegative and isinstance(loss, Gaussian) and sigma):
        return None
    around = Blur(PSF(np.ones((3,) * len(x.shape)), center=(1,) * len(x.shape), normalize=False), x.shape)
    shared, squares = evaluate(dot(x, around @ x - x), dot(x, x))
    if shared <= _SHARED * squares:
        return None
    y = problem.A @ x if y is None else y
    light = maximum(y, 0) + _FAINT * sigma
    # The step weighs a pixel by 1 / light, but never by more than the user's map does.
    trust = loss.good if loss.weight is loss.good else minimum(light * loss.weight / (_FAINT * sigma), 1)
    excess = problem.A.T @ (loss.residual(y) * trust / light)
    if float(dot(x * x, excess)) <= _BIAS * squares:
        return None
    seen = problem.A.T @ (full(loss.b, 1) * trust)
    return x * maximum(1 - excess / maximum(seen, float(largest(seen)) / 10), 0)
