"""Richardson-Lucy: expectation maximisation for Poisson loss (Kim 2002, section 4.2.1).

    x <- x * A^T (c / m) / A^T 1

A step costs one A, one A^T and one round of sums.
"""

from dataclasses import dataclass

from .._engine import Field, Report, Solver, State, evaluate, full, largest, maximum, norm
from .._objectives.losses import Poisson
from .._objectives.problem import Problem, relative

# A pixel that sheds less than this part of the usual light on good pixels takes shorter steps, since its
# quotient would be one of rounding errors. The fixed points stay the same.
_LEAST_SENSITIVITY = 1e-3
_LEAST_VALUE = 1e-12  # of the starting level: zero is a trap, and subnormal numbers are slow


@dataclass(frozen=True, kw_only=True)
class RlState(State):
    excess: Field  # weight * (c / m - 1)


class RichardsonLucy(Solver[RlState]):
    fields, saved = 6, 2
    stops_early = True

    def __init__(self, problem: Problem[Poisson]) -> None:
        self.problem = problem
        b = problem.loss.b
        sensitivity = problem.A.T @ (full(b, 1) * problem.loss.weight)
        self.gain = 1 / maximum(sensitivity, _LEAST_SENSITIVITY * float(largest(sensitivity)))

    def start(self) -> RlState:
        return self._at(self.problem.start(), None)

    def step(self, state: RlState) -> RlState:
        # As a correction, so that a model that fits leaves x exactly as it is.
        x, floor = state.x, _LEAST_VALUE * self.problem.level
        return self._at(maximum(x + x * self.gain * (self.problem.A.T @ state.excess), floor), x)

    def _at(self, x: Field, before: Field | None) -> RlState:
        excess, *sums = self._fit(self.problem.A @ x)
        residual, value, size, change = evaluate(*sums, norm(x), 0.0 if before is None else norm(x - before))
        optimality = 1.0 if before is None else relative(change, size)
        return RlState(x=x, excess=excess, residual_norm=residual, objective=value, optimality=optimality)

    def _fit(self, y: Field) -> tuple[Field, Report, Report]:
        loss = self.problem.loss
        ratio = loss.ratio(y)
        return (ratio - 1) * loss.weight, loss.residual_norm(y), loss.value_at(y, ratio)
