"""Rules that stop a solver before it fits the noise, where no prior keeps it from that."""

from typing import Any

from ...._objectives.losses import L1Loss, LinfLoss
from ...._objectives.problem import Problem
from ...._operators.forward_model import ForwardModel
from ...._solvers.base import Solver
from ...._solvers.state import Stop
from ...._solvers.stopping import RunState, StoppingRule, Verdict
from ...._tiles import dot, full, total
from .early_stop import EarlyStop
from .refit import Refit


class Discrepancy(StoppingRule):
    """Stop once the residual is no larger than the noise (Morozov 1966). `variance` is as for `EarlyStop`."""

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


def at_noise_level(
    solver: Solver[Any], problem: Problem[Any], variance: float
) -> tuple[Solver[Any], list[StoppingRule]]:
    """The solver to run, and the rules that precede its own. `variance` is as for `EarlyStop`."""
    # The early stop reads pixels, and so cannot judge a transform's coefficients.
    if solver.noise_stop == "semiconvergence" and isinstance(problem.A, ForwardModel):
        return solver, [EarlyStop(problem, variance)]
    if isinstance(problem.loss, L1Loss):
        return Refit(solver, problem, variance), []
    return solver, [Discrepancy(problem, variance)]
