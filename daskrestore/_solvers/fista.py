"""Accelerated proximal gradient (Beck and Teboulle 2009), restarted when the momentum points uphill
(O'Donoghue and Candes 2015).

The step length is found by backtracking, so the norm of A need not be known. With an l1 prior it may also grow,
since only the columns in use then count. A step costs one A, one A^T and one round of sums, and one more A
each time that the step length is cut.
"""

from dataclasses import dataclass, replace

from .._engine import Field, dot
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem, relative
from .shrinkage import Shrinkage, ShrinkageState, Trial

_MARGIN = 1.1  # how far above the curvature that was met to set alpha
_RELAXING = 0.9  # the most that alpha falls in one step


@dataclass(frozen=True, kw_only=True)
class FistaState(ShrinkageState):
    x_before: Field
    y_before: Field
    t: float = 1.0  # the momentum sequence
    first: float | None = None  # the norm of the first gradient mapping


class Fista(Shrinkage[FistaState]):
    fields, saved = 10, 4
    stops_early = True

    def _first(self, state: ShrinkageState, g: Field) -> FistaState:
        return FistaState(
            **vars(replace(state, alpha=_MARGIN * state.alpha)), x_before=state.x, y_before=state.y
        )

    def _afresh(self, state: FistaState) -> FistaState:
        return replace(state, t=1.0)

    def _advance(self, stage: Problem[Gaussian], state: FistaState) -> FistaState:
        t = (1 + (1 + 4 * state.t**2) ** 0.5) / 2
        beta = (state.t - 1) / t
        z = state.x + beta * (state.x - state.x_before)
        point = self._point(z, state.y + beta * (state.y - state.y_before))
        step = self._backtrack(stage, point, state.alpha, _shorter, lambda x: [dot(z - x, x - state.x)])
        (uphill,), alpha = step.more, step.alpha
        mapping = alpha * step.moved**0.5
        first = mapping if state.first is None else state.first
        figures = step.figures if self.sparse else replace(step.figures, optimality=relative(mapping, first))
        if self.sparse and step.curvature:
            alpha = min(max(_MARGIN * step.curvature, _RELAXING * alpha), alpha)
        return FistaState(
            x=step.x,
            y=step.y,
            x_before=state.x,
            y_before=state.y,
            t=1.0 if uphill > 0 else t,
            alpha=alpha,
            rho=state.rho,
            first=first,
            **vars(figures),
        )


def _shorter(trial: Trial) -> float | None:
    return _MARGIN * trial.curvature if trial.curvature > trial.alpha else None
