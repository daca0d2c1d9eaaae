"""Accelerated proximal gradient (Beck and Teboulle 2009), restarted when the momentum points uphill
(O'Donoghue and Candes 2015).

The step length is found by backtracking, so the norm of A need not be known. A step costs one A, one A^T
and one round of sums, and one more A each time that the step length is cut.
"""

from dataclasses import dataclass

import numpy as np

from .._engine import Field, Report, Solver, State, dot, evaluate
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem, relative

_MARGIN = 1.1  # how far above the curvature that was met to set the new estimate


@dataclass(frozen=True, kw_only=True)
class FistaState(State):
    y: Field  # A x
    x_before: Field
    y_before: Field
    t: float  # the momentum sequence
    lipschitz: float  # the largest curvature met so far, with a margin
    first: float | None  # the norm of the first gradient mapping


class Fista(Solver[FistaState]):
    fields, saved = 10, 4
    stops_early = True

    def __init__(self, problem: Problem[Gaussian]) -> None:
        self.problem = problem

    def start(self) -> FistaState:
        problem = self.problem
        x = problem.start()
        y = problem.A @ x
        g = problem.A.T @ problem.loss.gradient(y)
        u = problem.A @ g
        residual, loss, penalty, gg, uu = evaluate(*problem.measures(x, y), dot(g, g), self._square(u))
        return FistaState(
            x=x,
            y=y,
            x_before=x,
            y_before=y,
            t=1.0,
            lipschitz=_MARGIN * uu / gg if uu else 1.0,
            first=None,
            residual_norm=residual,
            objective=loss + penalty,
            optimality=1.0,
        )

    def step(self, state: FistaState) -> FistaState:
        problem, lipschitz = self.problem, state.lipschitz
        t = (1 + (1 + 4 * state.t**2) ** 0.5) / 2
        beta = (state.t - 1) / t
        z = state.x + beta * (state.x - state.x_before)
        yz = state.y + beta * (state.y - state.y_before)
        g = problem.A.T @ problem.loss.gradient(yz)
        while True:
            x = problem.prox(z - g / lipschitz, 1 / lipschitz)
            y = problem.A @ x
            residual, loss, penalty, moved, bent, size, uphill = evaluate(
                *problem.measures(x, y),
                dot(x - z, x - z),
                self._square(y - yz),
                self._square(y),
                dot(z - x, x - state.x),
            )
            rounding = size * (8 * float(np.finfo(y.dtype).eps)) ** 2
            if not (moved and bent > lipschitz * moved + rounding):
                break
            lipschitz = _MARGIN * bent / moved
        mapping = lipschitz * moved**0.5
        first = mapping if state.first is None else state.first
        return FistaState(
            x=x,
            y=y,
            x_before=state.x,
            y_before=state.y,
            t=1.0 if uphill > 0 else t,
            lipschitz=lipschitz,
            first=first,
            residual_norm=residual,
            objective=loss + penalty,
            optimality=relative(mapping, first),
        )

    def _square(self, u: Field) -> Report:
        return dot(u, u * self.problem.loss.weight)
