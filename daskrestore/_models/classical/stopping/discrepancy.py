"""The discrepancy principle (Morozov 1966): stop once the residual is no larger than the noise."""

from typing import Any

from ...._objectives.problem import Problem
from ...._objectives.robust import LinfLoss
from ...._solvers.state import Stop
from ...._solvers.stopping import RunState, StoppingRule, Verdict
from ...._tiles import dot, full, total


class Discrepancy(StoppingRule):
    """`variance` is as for `EarlyStop`."""

    def __init__(self, problem: Problem[Any], variance: float) -> None:
        self.problem = problem
        self.noise = variance * float(total(full(problem.loss.b, 1) * problem.loss.good))

    def check(self, run: RunState) -> Verdict | None:
        if run.iteration == 0:
            return None
        squares, loss = 2 * run.state.objective, self.problem.loss
        if isinstance(loss, LinfLoss):
            misfit = loss.misfit(self.problem.A @ run.state.x)
            squares = float(dot(misfit, misfit))
        return Verdict(Stop.NOISE_LEVEL, "discrepancy principle") if squares <= self.noise else None
