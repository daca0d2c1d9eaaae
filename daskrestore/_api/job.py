"""What a verb hands to `run`, and what it is handed in turn for each plane."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._engine import Executor, Field, Layout, Limits, Solver, Stop, drive, gather, load
from .._engine.driver import Course, Progress
from .._engine.planner import Demand
from .._io.image import Image
from .._io.source import Source

T = TypeVar("T")
Index = tuple[int | None, ...]
"""A plane's position on each axis of the image, with None for the axes that the plane spans."""


@dataclass(frozen=True)
class Solved:
    """One plane's result, on the plane's layout, and the values that were chosen for it."""

    image: Field
    course: Course
    chosen: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """A verb's validated request."""

    command: str
    image: Image  # the result has its shape, metadata and kind; an alpha plane is copied from it
    axes: tuple[int, ...]  # those that are solved together; the others count planes
    demands: Mapping[str, Demand]  # the methods that may run, the best first
    solve: Callable[["Plane"], Solved]  # deterministic: it is called again to resume
    settings: Mapping[str, Any]  # JSON values; a run resumes only with the same ones
    inputs: Mapping[str, Image]  # a run resumes only with the same pixels, and never overwrites them
    files: Sequence[Any] = ()  # the paths of other inputs, which it never overwrites
    notes: Mapping[str, Any] = field(default_factory=dict)  # more JSON values for the provenance
    picture: Callable[[Any, dict[str, Any]], bytes] | None = None  # a PNG, from the result and its provenance


def plane_indices(shape: Sequence[int], axes: Sequence[int]) -> list[Index]:
    counts = [1 if axis in axes else n for axis, n in enumerate(shape)]
    return [tuple(None if axis in axes else i for axis, i in enumerate(at)) for at in np.ndindex(*counts)]


@dataclass(frozen=True, kw_only=True)
class Step(Progress):
    """What a callback is given."""

    _image: Callable[[], Field] = field(repr=False)

    def image(self) -> NDArray[Any]:
        """The current plane as it now stands, gathered into one array. Call it within the callback."""
        return gather(self._image())


class Suspended(Exception):
    """The run is to end here, and its state has been saved."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


@dataclass
class Plane:
    """One plane's view of the run."""

    number: int
    index: Index
    method: str
    executor: Executor
    layout: Layout
    dtype: np.dtype[Any]
    limits: Limits
    remembered: dict[str, Any]
    _resumed: Callable[[], Course | None]
    _watch: Callable[[Course, Step], Stop | None]

    def load(self, source: Source, dtype: Any = None) -> Field:
        """The field of a source of this plane's shape."""
        return load(self.executor, source, self.layout, dtype or self.dtype)

    def remember(self, name: str, work_out: Callable[[], T]) -> T:
        """A costly JSON value, such as an automatic strength, that a resumed run need not find again."""
        if name not in self.remembered:
            self.remembered[name] = work_out()
        value: T = self.remembered[name]
        return value

    def solve(
        self,
        solver: Solver[Any],
        to_image: Callable[[Field], Field],
        units: tuple[float, float] = (1.0, 1.0),
        chosen: dict[str, Any] | None = None,
        limits: Limits | None = None,
    ) -> Solved:
        """Run the plane's one solver, with checkpoints, callbacks and the time limit.

        `to_image` takes a solution to the plane's layout and the input's units. `units` are those of the
        residual and of the objective. Trial runs use `drive` instead.
        """

        def watch(course: Course) -> Stop | None:
            step = Step(**asdict(course.history[-1]), _image=lambda: to_image(solver.solution(course.state)))
            return self._watch(course, step)

        course = drive(
            solver,
            limits or self.limits,
            resumed=self._resumed(),
            watch=watch,
            units=units,
            plane=self.number,
        )
        image = to_image(solver.solution(course.state))
        chosen = {**(chosen or {}), **solver.findings(course.state)}
        course.state = None
        return Solved(image, course, chosen)
