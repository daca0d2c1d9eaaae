"""What a solver carries from one step to the next, and the reasons for which a run ends."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any, ClassVar

from .._tiles.field import Field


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
    LAZY = "The choices are made, and each chunk is solved when it is computed."

    @property
    def resumable(self) -> bool:
        return self in (Stop.TIME_LIMIT, Stop.INTERRUPTED)

    @property
    def failed(self) -> bool:
        return self in (Stop.DIVERGED, Stop.NOT_FINITE)

    @property
    def severity(self) -> tuple[bool, int]:
        """Sorts the least happy reason last."""
        return self.failed, list(Stop).index(self)


class Record:
    """A frozen dataclass that a checkpoint can hold.

    Its values are fields, numbers, strings, None, small arrays, a `Stop`, other records, or tuples of
    these. It is stored under its `tag`, with each value under its name. Both are part of the checkpoint
    format: the class may be renamed freely, and a renamed value keeps its old name through `stored_as`.
    """

    by_tag: ClassVar[dict[str, type["Record"]]] = {}
    tag: ClassVar[str]
    stored_as: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, *, tag: str, stored_as: Mapping[str, str] | None = None) -> None:
        cls.tag, cls.stored_as = tag, {**cls.stored_as, **(stored_as or {})}
        known = Record.by_tag.setdefault(tag, cls)
        assert known.__module__ == cls.__module__, f"two records have the tag {tag}"


@dataclass(frozen=True, kw_only=True)
class State(Record, tag="State"):
    """All that a solver needs to take its next step."""

    x: Field
    residual_norm: float
    objective: float
    optimality: float  # relative; zero at a solution
    stop: Stop | None = None  # set by a solver that can or need go no further

    def common(self) -> dict[str, Any]:
        """The values that every state has, for a solver that builds on another."""
        return {value.name: getattr(self, value.name) for value in fields(State)}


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
