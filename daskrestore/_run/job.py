"""What a verb hands to `run`: a description of its problem, which holds no tiles and can be pickled."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from .._base.boxes import Box, Shape
from .._base.errors import InputError
from .._base.method import Reach, Workload
from .._data.keywords import part_of
from .._estimate.choices import Stored
from .._io.image import Image, is_file
from .._io.source import ArraySource, DaskSource, Index
from .._io.source import plane as plane_of
from .._psf import PSF
from .._solvers.base import Solver
from .._solvers.state import Stop
from .._solvers.stopping import RunState, StepCount, StoppingRule
from .._tiles import Field
from .._tiles.piece import Piece
from .products import Products

Deliver = Callable[[str, Any, int | None], None]
"""Takes a piece of one of the run's results: its name, a `Field` or a table's rows, and any sample's number."""


@dataclass(frozen=True)
class Findings:
    """What a solution gives besides its image."""

    residual_norm: float | None = None  # if it is not the solver's last
    counts: Mapping[str, Any] = field(default_factory=dict)  # of pixels, for `Result.chosen`
    extras: dict[str, Field] = field(default_factory=dict)  # placed as the image is
    expected: Any = None  # what samples are drawn from, as a checkpoint can hold it
    rows: Any = None  # its part of a table


@dataclass(frozen=True)
class PieceProblem:
    """A piece, read and estimated: all that is left is to iterate."""

    solver: Solver[Any]
    rules: Sequence[StoppingRule]
    to_image: Callable[[Any], Field]  # from a solution to the piece's layout and the input's units
    units: tuple[float, float] = (1.0, 1.0)  # of the residual and of the objective
    chosen: Mapping[str, Any] = field(default_factory=dict)
    polish: Callable[[RunState], Mapping[str, Any]] | None = None  # may conclude a run, and add to `chosen`
    examine: Callable[[Any], Findings] | None = None  # of a solution
    resampled: "Callable[[Any, int], PieceProblem] | None" = None  # from `expected`, and a sample's number
    is_empty: bool = False  # whether it is a part without data, which takes no step
    choices: Stored = field(default_factory=dict)  # all that was estimated for it, for its checkpoints

    @property
    def rules_to_run(self) -> Sequence[StoppingRule]:
        return [StepCount(0, Stop.FINISHED)] if self.is_empty else self.rules


class Job(ABC):
    """A verb's validated request."""

    command: ClassVar[str]

    @property
    @abstractmethod
    def image(self) -> Image:
        """The result has its shape, metadata and kind. An alpha plane is copied from it."""

    @property
    @abstractmethod
    def axes(self) -> tuple[int, ...]:
        """Those that are solved together; the others count planes."""

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """A run resumes only with the same ones."""

    @property
    def products(self) -> Products:
        """Any arrays besides the image, and any finer pixels than those of `image`."""
        return Products()

    @property
    def inputs(self) -> Mapping[str, Image]:
        """A run resumes only with the same pixels, and never overwrites them."""
        return {}

    @property
    def source(self) -> str:
        """What it reads, for the log."""
        return self.image.path or "an array"

    @property
    def input_groups(self) -> Mapping[str, Sequence[str]]:
        """The names of the inputs that share each checksum of a streamed tile."""
        return {name: [name] for name in self.inputs}

    @property
    def files(self) -> Sequence[Any]:
        """The paths of other inputs, which a run never overwrites."""
        return ()

    @property
    def worker_reads(self) -> Sequence[str]:
        """The paths from which workers read pixels for themselves."""
        return [
            path
            for image in self.inputs.values()
            if not isinstance(image.source, ArraySource)
            if image.given is None or not isinstance(image.source, DaskSource)
            for path in image.paths
        ]

    @property
    def inputs_are_files(self) -> bool:
        """Whether any process can read them, and not only this one."""
        return all(map(is_file, self.inputs.values()))

    @property
    def notes(self) -> dict[str, Any]:
        """More values for the provenance."""
        return {}

    @property
    def warns_of_poor_fit(self) -> bool:
        return False

    def decided(self, started: Mapping[str, Any]) -> "Job":
        """The job with its model chosen: as in the fingerprint of the run that it resumes, or from the pixels."""
        return self

    @abstractmethod
    def workloads(self) -> dict[str, Workload]:
        """The methods that may run, the best first."""

    def estimate(self, plane: Piece, method: str) -> Stored:
        """The choices for all parts of a plane, from its sample. Only a job with a `reach` has them."""
        raise NotImplementedError

    @abstractmethod
    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        """Read a piece, and set up its problem. It is deterministic, and is called again to resume.

        Without `stored` choices, a whole plane's are estimated from what is read, which spares a second pass.
        """

    def tile(self, asked: int | Shape | None, shape: Shape) -> Shape | None:
        """The sides that the user's `tile` means, for a plane of this shape."""
        if isinstance(asked, int):
            return (asked,) * len(shape)
        if asked is not None and len(asked) != len(shape):
            raise InputError(
                f"tile {asked} has {len(asked)} lengths, but what is solved has shape {shape}. "
                "Give one length, or one for each of those axes."
            )
        return asked

    def copied(self, piece: Piece) -> Field | None:
        """The input's own pixels, if the piece is of opacity, which is not restored."""
        image = self.image
        return piece.load(plane_of(image.source, piece.index)) if image.is_opacity(piece.index) else None

    def reach(self, method: str) -> Reach:
        """What a part of a plane needs. Only a job that can be solved in parts has one."""
        raise NotImplementedError

    def needed(self, box: Box, method: str) -> Box:
        """The box of the inputs that is read for a box of the result. Both have all the image's axes."""
        return box

    def parts(self, box: Box) -> Mapping[str, Box]:
        """What such a box is of each input, by its name. An input that it misses is left out."""
        inputs = self.inputs or {"image": self.image}
        return {name: part_of(each, self.image, self.axes, box) for name, each in inputs.items()}

    def fitted_psfs(self, index: Index, method: str, stored: Stored) -> dict[Index, PSF]:
        """Of one of its planes, or of each colour in that. A grid has its nodes, in the pixels of `image`."""
        raise NotImplementedError

    def picture(self, provenance: dict[str, Any], restored: Any, extras: Mapping[str, Any]) -> bytes | None:
        """The report of a result, as a PNG."""
        return None


@dataclass(frozen=True)
class JobWrapper(Job):
    """A job that is another one, but for what it overrides."""

    job: Job

    @property
    def command(self) -> str:  # type: ignore[override]
        return self.job.command

    @property
    def image(self) -> Image:
        return self.job.image

    @property
    def axes(self) -> tuple[int, ...]:
        return self.job.axes

    @property
    def products(self) -> Products:
        return self.job.products

    @property
    def inputs(self) -> Mapping[str, Image]:
        return self.job.inputs

    @property
    def files(self) -> Sequence[Any]:
        return self.job.files

    @property
    def notes(self) -> dict[str, Any]:
        return self.job.notes

    @property
    def input_groups(self) -> Mapping[str, Sequence[str]]:
        return self.job.input_groups

    @property
    def source(self) -> str:
        return self.job.source

    @property
    def warns_of_poor_fit(self) -> bool:
        return self.job.warns_of_poor_fit

    def parts(self, box: Box) -> Mapping[str, Box]:
        return self.job.parts(box)

    def tile(self, asked: int | Shape | None, shape: Shape) -> Shape | None:
        return self.job.tile(asked, shape)

    def picture(self, provenance: dict[str, Any], restored: Any, extras: Mapping[str, Any]) -> bytes | None:
        return self.job.picture(provenance, restored, extras)
