"""The one loop that advances a solver. It owns the limits, the history and the reasons to stop."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import Enum
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

from .field import Field

_RUNAWAY = 1e6  # how many times its first value the objective may grow


class Stop(Enum):
    """Why a run ended. Programs compare the member; people read its value."""

    FINISHED = "The method took its usual number of steps."
    CONVERGED = "The optimality measure fell below the tolerance."
    NOISE_LEVEL = "The fit reached the noise level; further steps would fit noise."
    SETTLED = "The objective has all but stopped falling. Give tol to go further."
    MAX_ITERATIONS = "The iterations ran out. Raise iterations to go further."
    STALLED = (
        "The method stalled before the tolerance was met. Try dtype float64, a larger tol or another method."
    )
    DIVERGED = "The method diverged. Try another method."
    NOT_FINITE = "An iterate holds NaN or inf. Try dtype float64 or another method."
    CALLBACK = "The callback asked to stop."
    TIME_LIMIT = "The time limit was reached. Run again with --resume to continue."
    INTERRUPTED = "The run was interrupted. Run again with --resume to continue."
    DRY_RUN = "The run was only planned."

    @property
    def resumable(self) -> bool:
        return self in (Stop.TIME_LIMIT, Stop.INTERRUPTED)

    @property
    def failed(self) -> bool:
        return self in (Stop.DIVERGED, Stop.NOT_FINITE)


class Record:
    """A frozen dataclass that a checkpoint can hold.

    Its values are fields, numbers, strings, None, small arrays, a `Stop`, other records, or tuples of
    these. It is stored under its class's name and its values' names, which are thus part of the format.
    """

    kinds: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        known = Record.kinds.setdefault(cls.__name__, cls)
        assert known.__module__ == cls.__module__, f"two records are called {cls.__name__}"


@dataclass(frozen=True, kw_only=True)
class State(Record):
    """All that a solver needs to take its next step."""

    x: Field
    residual_norm: float
    objective: float
    optimality: float  # relative; zero at a solution
    stop: Stop | None = None  # set by a solver that can or need go no further

    def common(self) -> dict[str, Any]:
        """The values that every state has, for a solver that wraps another."""
        return {value.name: getattr(self, value.name) for value in fields(State)}


S = TypeVar("S", bound=State)


class Solver(ABC, Generic[S]):
    """A method. A step depends on its state alone, so resuming is the same as going on."""

    fields: float  # image-sized arrays held at the peak of a step, the data among them
    saved: float  # how many of those are in its state
    stops_early = False  # whether its iterates go from smooth to noisy, so that stopping regularises
    tol: float = 1e-6  # the tolerance when the user sets no limit and no other rule applies
    most_iterations: int = 10_000
    patience: int = 50  # iterations without a new best, at the least, before a run counts as stalled
    iterations: int | None = None  # the steps that it takes when the user sets no limit, if that is fixed

    @abstractmethod
    def start(self) -> S: ...

    @abstractmethod
    def step(self, state: S) -> S: ...

    def solution(self, state: S) -> Field:
        return state.x

    def has_settled(self, course: "Course") -> bool:
        """Whether to end a run for which the user set no limit, short of the solver's own tolerance."""
        return False

    def findings(self, state: S) -> dict[str, float]:
        """What it has learnt on the way that is worth reporting."""
        return {}


@dataclass(frozen=True)
class Limits:
    """`iterations` alone runs so many steps, and with `tol` whichever comes first. With neither, the
    solver's own tolerance holds.
    """

    iterations: int | None = None
    tol: float | None = None


@dataclass(frozen=True)
class Progress:
    """One iteration's figures, in the input's units."""

    iteration: int
    residual_norm: float
    objective: float
    optimality: float
    products: int
    seconds: float
    plane: int = 0


@dataclass
class Course:
    """How far a solver has come. The history starts with the starting point."""

    state: Any
    history: list[Progress] = field(default_factory=list)
    stop: Stop | None = None

    @property
    def iteration(self) -> int:
        return len(self.history) - 1


def drive(
    solver: Solver[Any],
    limits: Limits = Limits(),
    *,
    resumed: Course | None = None,
    watch: Callable[[Course], Stop | None] = lambda course: None,
    units: tuple[float, float] = (1.0, 1.0),
    plane: int = 0,
) -> Course:
    """Advance a solver until there is a reason to stop.

    `watch` sees the course after each step, and may give a reason of its own. `units` are those of the
    residual and of the objective.
    """
    began = time.perf_counter() - (resumed.history[-1].seconds if resumed else 0)
    course = resumed or Course(solver.start())

    def record() -> None:
        state = course.state
        course.history.append(
            Progress(
                iteration=len(course.history),
                residual_norm=state.residual_norm * units[0],
                objective=state.objective * units[1],
                optimality=state.optimality,
                products=state.x.executor.products,
                seconds=time.perf_counter() - began,
                plane=plane,
            )
        )

    if not resumed:
        record()
    if usual := limits == Limits() and solver.iterations is not None:
        limits = Limits(solver.iterations)
    tol = solver.tol if limits == Limits() else limits.tol
    most = solver.most_iterations if limits.iterations is None else limits.iterations
    verdict = partial(_verdict, course, tol, most, solver.patience, strict=limits.tol is not None)
    course.stop = verdict()
    while course.stop is None:
        course.state = solver.step(course.state)
        record()
        course.stop = verdict()
        if course.stop is None and limits == Limits() and solver.has_settled(course):
            course.stop = Stop.SETTLED
        asked = watch(course)
        course.stop = course.stop or asked
    if usual and course.stop is Stop.MAX_ITERATIONS:
        course.stop = Stop.FINISHED
    return course


def _verdict(course: Course, tol: float | None, most: int, patience: int, strict: bool) -> Stop | None:
    state, first, last = course.state, course.history[0], course.history[-1]
    if not (math.isfinite(state.residual_norm) and math.isfinite(state.objective)):
        return Stop.NOT_FINITE
    if tol is not None and state.optimality <= tol:
        return Stop.CONVERGED
    if state.stop:
        # A solver's own "converged" means as far as rounding allows, which is short of this tolerance.
        return Stop.STALLED if state.stop is Stop.CONVERGED and strict else Stop(state.stop)
    if last.objective > _RUNAWAY * abs(first.objective) > 0 and last.optimality > _RUNAWAY**0.5:
        return Stop.DIVERGED
    if course.iteration >= most:
        return Stop.MAX_ITERATIONS
    if tol is not None and _has_stalled(course.history, patience):
        return Stop.STALLED
    return None


def _has_stalled(history: list[Progress], patience: int) -> bool:
    """Whether the last third of a run has bettered neither the objective nor the optimality measure."""
    recent = max(patience, len(history) // 3)
    if len(history) % patience or len(history) < 2 * recent:
        return False
    before, since = history[-2 * recent : -recent], history[-recent:]
    return all(
        min(getattr(entry, name) for entry in since) >= min(getattr(entry, name) for entry in before)
        for name in ("objective", "optimality")
    )
