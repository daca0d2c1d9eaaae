"""Stopping rules: the objects that the loop consults after each step, and those that every run has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .._base.method import Footprint, Limits
from .._tiles import Field
from .base import Solver
from .state import Progress, State, Stop

_RUNAWAY = 1e6  # growth of the objective that no converging method shows, even with momentum


class Verdict(NamedTuple):
    """Why a run ends, and the name of the rule that says so."""

    stop: Stop
    rule: str

    @classmethod
    def of(cls, stop: Stop) -> "Verdict":
        """That of something other than a rule, such as the time limit."""
        return cls(stop, stop.name.lower().replace("_", " "))


@dataclass
class RunState:
    """How far a solver has come. Its `state`, `memory` and `history` are all that resuming needs."""

    solver: Solver[Any]
    state: Any
    memory: Any = None  # a `Record`: what a stopping rule carries from step to step
    history: list[Progress] = field(default_factory=list)  # from the starting point on
    units: tuple[float, float] = (1.0, 1.0)  # the history's, of the residual and of the objective
    verdict: Verdict | None = None
    result: Field | None = None  # replaces the solver's solution, once a rule has finished the run

    @property
    def iteration(self) -> int:
        return len(self.history) - 1

    def hand_over(self) -> Any:
        """The state, which is no longer held here, so that a step can free it."""
        state, self.state = self.state, None
        return state

    def solution(self) -> Any:
        return self.solver.solution(self.state) if self.result is None else self.result

    def figures(self, state: State) -> dict[str, Any]:
        """A state's entries in the history."""
        return {
            "residual_norm": state.residual_norm * self.units[0],
            "objective": state.objective * self.units[1],
            "optimality": state.optimality,
            "products": state.x.executor.products,
        }

    def conclude(self, state: State) -> None:
        """End on another solution than the solver's last, and have the history say so."""
        self.result, self.history[-1] = state.x, replace(self.history[-1], **self.figures(state))


class StoppingRule(ABC):
    footprint = Footprint()

    @abstractmethod
    def check(self, run: RunState) -> Verdict | None:
        """Look at the starting point, and then at each step. A rule that must remember sets `run.memory`."""

    def finish(self, run: RunState) -> None:  # noqa: B027
        """Called once this rule's verdict has ended the run. It may `conclude` on another solution."""


class NotFinite(StoppingRule):
    def check(self, run: RunState) -> Verdict | None:
        finite = math.isfinite(run.state.residual_norm) and math.isfinite(run.state.objective)
        return None if finite else Verdict(Stop.NOT_FINITE, "not finite")


@dataclass(frozen=True)
class Tolerance(StoppingRule):
    tol: float

    def check(self, run: RunState) -> Verdict | None:
        return Verdict(Stop.CONVERGED, "tolerance") if run.state.optimality <= self.tol else None


@dataclass(frozen=True)
class SolverExit(StoppingRule):
    """The solver can or need go no further.

    Its "converged" means as far as rounding allows, which is a stall if the user has asked for more.
    """

    tolerance_asked: bool

    def check(self, run: RunState) -> Verdict | None:
        stop = run.state.stop
        return stop and Verdict(
            Stop.STALLED if stop is Stop.CONVERGED and self.tolerance_asked else stop, "solver"
        )


class Divergence(StoppingRule):
    def check(self, run: RunState) -> Verdict | None:
        first, last = run.history[0], run.history[-1]
        diverged = last.objective > _RUNAWAY * abs(first.objective) > 0 and last.optimality > _RUNAWAY**0.5
        return Verdict(Stop.DIVERGED, "divergence") if diverged else None


@dataclass(frozen=True)
class StepCount(StoppingRule):
    steps: int
    stop: Stop = Stop.MAX_ITERATIONS

    def check(self, run: RunState) -> Verdict | None:
        return Verdict(self.stop, "step count") if run.iteration >= self.steps else None


class Stagnation(StoppingRule):
    """The last third of the run has bettered neither the objective nor the optimality measure."""

    def check(self, run: RunState) -> Verdict | None:
        history, patience = run.history, run.solver.patience
        recent = max(patience, len(history) // 3)
        if len(history) % patience or len(history) < 2 * recent:
            return None
        before, since = history[-2 * recent : -recent], history[-recent:]
        stalled = all(
            min(getattr(entry, name) for entry in since) >= min(getattr(entry, name) for entry in before)
            for name in ("objective", "optimality")
        )
        return Verdict(Stop.STALLED, "stagnation") if stalled else None


class Settled(StoppingRule):
    def check(self, run: RunState) -> Verdict | None:
        return (
            Verdict(Stop.SETTLED, "flat objective")
            if run.solver.has_settled(run.state, run.history)
            else None
        )


def steps_allowed(rules: Sequence[StoppingRule]) -> tuple[int | None, bool]:
    """The most steps that a run with these rules takes, and whether it may well end sooner."""
    most = min((rule.steps for rule in rules if isinstance(rule, StepCount)), default=None)
    return most, not all(isinstance(rule, StepCount | NotFinite | SolverExit | Divergence) for rule in rules)


def rules_for(solver: Solver[Any], limits: Limits) -> list[StoppingRule]:
    """The rules of a run, in order of precedence. With no limits, the solver's own apply."""
    if not limits and solver.iterations is not None:
        return [NotFinite(), SolverExit(False), Divergence(), StepCount(solver.iterations, Stop.FINISHED)]
    tol = limits.tol if limits else solver.tol
    rules = [
        NotFinite(),
        None if tol is None else Tolerance(tol),
        SolverExit(limits.tol is not None),
        Divergence(),
        StepCount(solver.most_iterations if limits.iterations is None else limits.iterations),
        None if tol is None else Stagnation(),
        None if limits else Settled(),
    ]
    return [rule for rule in rules if rule]
