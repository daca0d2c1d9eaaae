"""Scaled FISTA for min (1/2) sum w (M a - b)^2 + sum p |a|, where M blurs a scene of `Atoms` with fluxes a:

    a' = prox(z - d M^T w (M z - b)),    z' = a' + (t - 1) / t' (a' - a),    t' = (1 + sqrt(1 + 4 t^2)) / 2.

Each atom has a step of its own, d = v / (|M|^T w |M| v). For any positive v that bounds the Hessian (De Pierro
1995, doi:10.1109/42.370409), and v follows the solution, so that flux moves quickly where there is flux. From time
to time d and the gradients p are renewed, and twice the weights w, from the residual.

No step depends on a sum over the image, so the method is local, and rounding does not grow. A step costs one
A and one A^T, and a renewal one more of each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._base.boxes import Box
from ..._base.method import Footprint
from ..._kernels.momentum import advance
from ..._objectives.problem import Problem, relative
from ..._operators.blur import smoothed
from ..._operators.forward_model import effective_width
from ..._solvers.base import LocalSolver, PendingStep
from ..._solvers.state import State
from ..._tiles import Array, Field, Reduction, dot, evaluate, full, map_tiles, maximum, submit
from .atoms import Atoms
from .pyramid import Levels
from .weights import WeightedSquares

# The schedule, in steps. Sources must have sharpened before their penalty falls or their misfit is judged.
_EARLY = 3  # the step sizes are renewed at each of the first few
_REWEIGHT_AT = (40, 70)  # from the first of these on, the penalty is reweighted too
_STEPS_PER_WIDTH = 14  # in all, for each pixel of the PSF's effective width: wide PSFs sharpen slowly
_FEWEST_STEPS, _MOST_STEPS = 90, 200

_FIRST_T = 4.0  # momentum from the start, since the first steps are far too short
_SEED = 0.5  # standard deviations of flux in v, by which an atom that is zero can grow
_LEAST_CURVATURE = 1e-3  # of an atom's own, for those that the data does not see


@dataclass(frozen=True, kw_only=True)
class ScaledFistaState(State, tag="scaled-fista", stored_as={"step_sizes": "lengths", "gradients": "slopes"}):
    """`x` holds the fluxes of the finest level. The figures are those of the point z of the last step."""

    coarse: Levels  # the other levels' fluxes
    z: Levels
    weight: Field
    norms: Levels
    step_sizes: Levels = ()  # d; empty when due for renewal
    gradients: Levels = ()  # p
    steps: int = 0
    t: float = _FIRST_T
    first: float = 0.0  # the length of the first step


S = TypeVar("S", bound=ScaledFistaState)


class ScaledFista(LocalSolver[ScaledFistaState]):
    footprint = Footprint(peak_arrays=16, state_arrays=8)
    tol = 1e-3
    figures_lag = True
    interval = 10  # steps between later renewals

    def __init__(self, problem: Problem[WeightedSquares]) -> None:
        assert isinstance(problem.prior, Atoms)
        self.problem, self.atoms = problem, problem.prior
        steps = min(max(_STEPS_PER_WIDTH * effective_width(problem.model.stamp), _FEWEST_STEPS), _MOST_STEPS)
        self.iterations = self.interval * round(steps / self.interval)

    def start(self) -> ScaledFistaState:
        b = self.problem.loss.b
        b.executor.flush(consuming=True)  # in parts, as in `submit`
        weight = self.problem.loss.first_weight(self.problem.model)
        b.executor.flush()
        norms = self.atoms.norms(weight)
        a = tuple(full(level, 0) for level in norms)
        residual, weighted = evaluate(self.problem.loss.residual_norm(full(b, 0)), dot(b, b * weight))
        figures = {
            "residual_norm": residual,
            "objective": weighted / 2,
            "optimality": float(weighted > 0),
        }
        return ScaledFistaState(x=a[0], coarse=a[1:], z=a, weight=weight, norms=norms, **figures)

    def submit(self, state: ScaledFistaState) -> PendingStep[ScaledFistaState]:
        """Each part is run by itself and replaces the state, whose memory the next part can then use."""
        for part in self._parts(state):
            state = part(state)
            state.x.executor.flush(consuming=True)
        state, sums = self._advanced(state)
        step = PendingStep(state, partial(_figures, submit(*sums, consuming=True), state.first))
        return step if state.first else PendingStep(step.result())  # later states must know `first`

    def _parts(self, state: ScaledFistaState) -> list[Callable[[Any], Any]]:
        """What is due before the next step."""
        reweighing: list[Callable[[Any], Any]] = (
            [self._unweighted, self._reweighted, self._normed] if state.steps in _REWEIGHT_AT else []
        )
        return reweighing if state.step_sizes else [*reweighing, self._renewed]

    def _unweighted(self, state: S) -> S:
        """Let the old weights go before the new are made. What stands in for them is held anyway."""
        return replace(state, weight=self.problem.loss.b, norms=())

    def _reweighted(self, state: ScaledFistaState) -> ScaledFistaState:
        """The step makes the model's image again, which spares holding it through the renewal."""
        y = self.atoms.forward(state.z)
        return replace(state, weight=self.problem.loss.fitted_weight(self.problem.model, y))

    def _normed(self, state: S) -> S:
        return replace(state, norms=self.atoms.norms(state.weight))

    def _linearised(self, state: ScaledFistaState) -> tuple[Field, Field, Levels]:
        """At the point z: the model's image, its weighted residual, and the gradient of the smooth terms."""
        y = self.atoms.forward(state.z)
        pull = (y - self.problem.loss.b) * state.weight
        return y, pull, self.atoms.adjoint(pull)

    def _advanced(self, state: ScaledFistaState) -> tuple[ScaledFistaState, list[Reduction]]:
        """The next state but for its figures, and the sums for those."""
        loss, before = self.problem.loss, (state.x, *state.coarse)
        t, count, steps = (1 + math.sqrt(1 + 4 * state.t**2)) / 2, len(before), state.steps + 1
        y, pull, slopes = self._linearised(state)
        *fields, sums = map_tiles(
            partial(_advance, (state.t - 1) / t, [*self.atoms.lowest, 0.0][:count]),
            *(*before, *state.z, *slopes, *state.step_sizes, *state.gradients),
            out=[*(level.layout for level in before * 2), None],
        )
        a, z = tuple(fields[:count]), tuple(fields[count:])
        state = replace(state, x=a[0], coarse=a[1:], z=z, steps=steps, t=t)
        if steps < _EARLY or steps % self.interval == 0:
            state = replace(state, step_sizes=(), gradients=())
        return state, [loss.residual_norm(y), dot(y - loss.b, pull), sums.then(sum)]

    def solution(self, state: ScaledFistaState) -> Field:
        return self.atoms.scene((state.x, *state.coarse), self.problem.loss)

    def _renewed(self, state: ScaledFistaState) -> ScaledFistaState:
        fluxes = state.x, *state.coarse
        atoms, (pooled, v) = self.atoms, scales(fluxes, state.norms)
        products = atoms.adjoint(state.weight * atoms.forward(v, magnitudes=True), magnitudes=True)
        step_sizes = tuple(1 / each for each in map(majorant, products, v, state.norms))
        gradients = atoms.gradients(
            self.problem.strength, state.norms, fluxes, pooled, state.steps >= _REWEIGHT_AT[0]
        )
        return replace(state, step_sizes=step_sizes, gradients=gradients)


def scales(fluxes: Levels, norms: Levels) -> tuple[Levels, Levels]:
    """The local means of the fluxes' sizes, and v."""
    pooled = tuple(smoothed(abs(level)) for level in fluxes)
    return pooled, tuple(flux + _SEED / norm for flux, norm in zip(pooled, norms, strict=True))


def majorant(product: Field, v: Field, norm: Field) -> Field:
    """One over the step size, from the Hessian's product with v."""
    return maximum(product / v, _LEAST_CURVATURE * norm * norm)


def _figures(wait: Callable[[], list[Any]], first: float) -> dict[str, Any]:
    residual, squares, (penalty, change) = wait()
    moved = math.sqrt(change)
    return {
        "first": first or moved,
        "residual_norm": residual,
        "objective": squares / 2 + float(penalty),
        "optimality": relative(moved, first or moved),
    }


def _advance(momentum: float, lowest: list[float], box: Box, *tiles: Array) -> list[Array]:
    """From the levels of a, z, g, d and p, those of a' and z', and the step's sums."""
    count = len(lowest)
    levels = (
        advance(*tiles[level::count], momentum=momentum, lowest=lowest[level]) for level in range(count)
    )
    a, z, sums = zip(*levels, strict=True)
    return [*a, *z, np.sum(sums, axis=0)]
