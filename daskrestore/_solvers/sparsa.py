"""Sparse reconstruction by separable approximation (Wright, Nowak and Figueiredo 2009).

It is soft thresholding with alpha set to the curvature along the last step (Barzilai and Borwein 1988). A step
need only better the worst of the last few objectives. It costs one A, one A^T and one round of sums, and one
more A each time that it does not.
"""

from dataclasses import dataclass, replace

from .._engine import Field, Report, dot, total
from .._objectives.duality import weight_of
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem
from .shrinkage import Shrinkage, ShrinkageState, Trial, ending

_MEMORY = 5
_SUFFICIENT = 0.01


@dataclass(frozen=True, kw_only=True)
class SparsaState(ShrinkageState):
    above: tuple[float, ...] = (0.0,)  # the last few objectives, less this one


class Sparsa(Shrinkage[SparsaState]):
    fields, saved = 7, 2

    def _first(self, state: ShrinkageState, g: Field) -> SparsaState:
        return SparsaState(**vars(state))

    def _afresh(self, state: SparsaState) -> SparsaState:
        return replace(state, above=(0.0,))

    def _advance(self, stage: Problem[Gaussian], state: SparsaState) -> SparsaState:
        point = self._point(state.x, state.y)

        def linear_part(x: Field) -> list[Report]:
            return [dot(point.g, x - state.x), total((abs(x) - abs(state.x)) * weight_of(stage))]

        def rise(trial: Trial) -> float:
            """The change in the objective, which a difference of two objectives would lose in rounding."""
            slope, growth = trial.more
            return float(slope + trial.curvature * trial.moved / 2 + state.rho * growth)

        def shorter(trial: Trial) -> float | None:
            enough = max(state.above) - _SUFFICIENT * trial.alpha * trial.moved / 2
            return 2 * trial.alpha if trial.curvature > trial.alpha and rise(trial) > enough else None

        step = self._backtrack(stage, point, state.alpha, shorter, linear_part)
        return replace(
            state,
            x=step.x,
            y=step.y,
            alpha=step.curvature or step.alpha / 2,
            above=(*(value - rise(step) for value in state.above), 0.0)[-_MEMORY:],
            stop=ending(step.moved),
            **vars(step.figures),
        )
