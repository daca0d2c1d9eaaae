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
from typing import Any

import numpy as np

from .._engine import (
    Field,
    Report,
    Solver,
    State,
    Stop,
    dot,
    evaluate,
    square,
    total,
)
from .._objectives.losses import SmoothLoss
from .._objectives.problem import Problem
from .._operators.blur import Blur
from .._psf import mean_stamp
from .flux import with_true_flux

_STRETCH = 1.25
_BREAK_EVEN = 3.0  # 2 in theory; a little more, since noise that is fitted stays and signal can wait
_BRISK = 0.1  # of the loss, in one stretch
_MOST_NOISE = 30  # where the image moves, over the typical variance, while the loss falls briskly
_SETTLED = 0.015  # of the loss, or of the image, in one stretch
_ALIGNED = 0.4  # the cosine between a change and the image beneath it; stars that sharpen give about 0.8
_SETTLED_FROM = 20  # iterations; shorter stretches are too uneven to judge
_LONG = 300  # iterations, from which a settled loss is enough


@dataclass(frozen=True, kw_only=True)
class WatchedState(State):
    inner: Any
    steps: int
    mark: State  # where this stretch began
    due: int  # and the step that ends it
    time: float
    doubted: bool = False  # whether this stretch has failed once
    aimless: bool = False  # whether the last one neither lowered the loss nor sharpened anything


class EarlyStop(Solver[WatchedState]):
    """Runs another solver. `variance` is the noise's, times the loss's curvature, at a typical pixel."""

    fields = saved = 1
    most_iterations = 5000

    def __init__(
        self, solver: Solver[Any], problem: Problem[SmoothLoss], blur: Blur, variance: float
    ) -> None:
        self.solver, self.problem, self.blur, self.variance = solver, problem, blur, variance
        self.tol = solver.tol
        stamp = mean_stamp(blur.psf)
        grid = [
            max(k, min(n, round(2 ** (15 / stamp.ndim))))
            for k, n in zip(stamp.shape, blur.shape_out, strict=True)
        ]
        self.power = np.abs(np.fft.rfftn(stamp, grid, range(stamp.ndim))) ** 2

    def start(self) -> WatchedState:
        inner = self.solver.start()
        return WatchedState(
            **vars(self._plain(inner)), inner=inner, steps=0, mark=self._plain(inner), due=1, time=0.0
        )

    def step(self, state: WatchedState) -> WatchedState:
        inner = self.solver.step(state.inner)
        state = replace(state, **vars(self._plain(inner)), inner=inner, steps=state.steps + 1)
        if inner.stop is Stop.STALLED:  # no tolerance was asked for: this is as far as rounding allows
            return replace(state, stop=Stop.CONVERGED)
        return state if state.stop or state.steps < state.due else self._judged(state)

    def findings(self, state: WatchedState) -> dict[str, float]:
        return self.solver.findings(state.inner)

    def _plain(self, inner: State) -> State:
        return replace(State(**inner.common()), x=self.solver.solution(inner))

    def _judged(self, state: WatchedState) -> WatchedState:
        problem, mark = self.problem, state.mark
        y = getattr(state.inner, "y", None)
        y = problem.A @ state.x if y is None else y
        moved, fourth, weighted, residual, along, beneath, change, distance = evaluate(
            *self._where_it_moved(self.blur._framed(state.x - mark.x), self.blur._framed(mark.x), y),
            total(square(state.x - mark.x)),
            total(square(mark.x - problem.level)),
        )
        due = max(math.floor(_STRETCH * state.steps), state.steps + 1)
        fall, time = mark.objective - state.objective, state.time
        if fall > 0 and fourth > 0:
            time += weighted / fall
            part = float(np.mean(np.exp(-2 * state.time * self.power) - np.exp(-2 * time * self.power)))
            pixels = 3 * moved**2 / fourth  # all of them, if each moved by a normal deviate
            variance = max(residual / moved, self.variance)  # photon noise and a wrong PSF count too
            if fall > _BRISK * state.objective:  # but so far much of the residual is signal
                variance = min(variance, _MOST_NOISE * self.variance)
            if 2 * fall < _BREAK_EVEN * part * pixels * variance and state.steps > 1:
                if not state.doubted:  # it may have been a few poor steps
                    return replace(state, due=due + 1, doubted=True)
                return self._finished(replace(state, **vars(mark)), None)
        # Once the loss is flat, go on only while the image changes, and by raising the peaks that it has.
        flat = state.steps >= _SETTLED_FROM and fall < _SETTLED * state.objective
        aimless = flat and along < _ALIGNED * (fourth * beneath) ** 0.5
        if (aimless and state.aimless) or (
            flat and (change <= _SETTLED**2 * distance or state.steps >= _LONG)
        ):
            return self._finished(state, y)
        return replace(
            state, mark=self._plain(state.inner), due=due, time=time, doubted=False, aimless=aimless
        )

    def _where_it_moved(self, dx: Field, x: Field, y: Field) -> list[Report]:
        """Sums weighted by dx^2: of 1, dx^2, the weight, the weighted squared residual, x dx, and x^2."""
        loss = self.problem.loss
        squares, weighted = dx * dx, dx * dx * loss.information(y)
        fit = total(weighted), dot(weighted, square(y - loss.b))
        return [total(squares), dot(squares, squares), *fit, dot(squares, x * dx), dot(squares, x * x)]

    def _finished(self, state: WatchedState, y: Field | None) -> WatchedState:
        state, problem = replace(state, stop=Stop.NOISE_LEVEL), self.problem
        if (x := with_true_flux(problem, state.x, y, self.variance**0.5)) is None:
            return state
        residual, value, _ = evaluate(*problem.measures(x, problem.A @ x))
        return replace(state, x=x, residual_norm=residual, objective=value)
