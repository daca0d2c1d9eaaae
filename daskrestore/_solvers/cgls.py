"""Conjugate gradients for least squares (Hestenes and Stiefel 1952; Kim 2002, section 3.1.2).

A step costs one A, one A^T and two rounds of sums.
"""

from dataclasses import dataclass, replace

from .._engine import Field, Solver, State, Stop, dot, evaluate
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem, relative


@dataclass(frozen=True, kw_only=True)
class CglsState(State):
    y: Field  # A x
    p: Field  # the search direction
    gamma: float  # the squared norm of the gradient, in the preconditioner's metric
    first: float  # gamma at the start


class Cgls(Solver[CglsState]):
    fields, saved = 9, 3
    stops_early = True

    def __init__(self, problem: Problem[Gaussian]) -> None:
        self.problem = problem

    def start(self) -> CglsState:
        x = self.problem.start()
        return self._at(x, self.problem.A @ x, None)

    def step(self, state: CglsState) -> CglsState:
        problem, p = self.problem, state.p
        q = problem.A @ p
        fit, penalty = evaluate(
            dot(q, q * problem.loss.weight),
            dot(p, p * problem.prior_curvature(state.x)) if problem.prior else 0.0,
        )
        if not (curvature := fit + penalty) > 0:
            return replace(state, stop=Stop.STALLED)
        alpha = state.gamma / curvature
        return self._at(state.x + alpha * p, state.y + alpha * q, state)

    def solve(self, g: Field) -> Field:
        """The inverse of the preconditioner, times g. Here there is none."""
        return g

    def _at(self, x: Field, y: Field, before: CglsState | None) -> CglsState:
        g = self.problem.gradient(x, y)
        t = self.solve(g)
        residual, loss, penalty, gamma = evaluate(*self.problem.measures(x, y), dot(g, t))
        gamma = max(gamma, 0.0)
        first = before.first if before else gamma
        return CglsState(
            x=x,
            y=y,
            p=(gamma / before.gamma) * before.p - t if before else -t,
            gamma=gamma,
            first=first,
            residual_norm=residual,
            objective=loss + penalty,
            optimality=relative(gamma, first) ** 0.5,
            stop=None if gamma else Stop.CONVERGED,
        )
