"""Rules that stop a solver before it fits the noise, where no prior keeps it from that."""

from typing import Any

from ...._objectives.problem import Problem
from ...._objectives.robust import L1Loss
from ...._operators.forward_model import ForwardModel
from ...._solvers.base import Solver
from ...._solvers.stopping import StoppingRule
from .discrepancy import Discrepancy
from .early_stop import EarlyStop
from .refit import Refit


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
