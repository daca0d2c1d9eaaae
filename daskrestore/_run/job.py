"""What a verb hands to `run`: a description of its problem, which holds no tiles and can be pickled."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from .._base.boxes import Box
from .._base.method import Footprint, Reach, Workload
from .._data.keywords import axes_along
from .._estimate.noise_model import Observation
from .._estimate.observation import DataTerm
from .._estimate.observing import observe, sum_if_needed
from .._io.image import Image
from .._io.source import ArraySource, DaskSource, Index
from .._io.source import plane as plane_of
from .._solvers.base import Solver
from .._solvers.stopping import Limits, RunState, StoppingRule
from .._tiles import Field, norm
from .._tiles.piece import Piece
from .original_type import in_type, warn_of_clipping


@dataclass(frozen=True)
class PieceProblem:
    """One plane, read and estimated: all that is left is to iterate."""

    solver: Solver[Any]
    rules: Sequence[StoppingRule]
    to_image: Callable[[Field], Field]  # from a solution to the plane's layout and the input's units
    units: tuple[float, float] = (1.0, 1.0)  # of the residual and of the objective
    chosen: Mapping[str, Any] = field(default_factory=dict)
    polish: Callable[[RunState], Mapping[str, Any]] | None = None  # may conclude a run, and add to `chosen`
    misfit: Callable[[Field], float] | None = None  # a solution's residual norm, if not the solver's last
    is_empty: bool = False  # whether it is a part without data, which takes no step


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
    def inputs(self) -> Mapping[str, Image]:
        """A run resumes only with the same pixels, and never overwrites them."""
        return {}

    @property
    def files(self) -> Sequence[Any]:
        """The paths of other inputs, which a run never overwrites."""
        return ()

    @property
    def worker_reads(self) -> Sequence[str]:
        """The paths from which workers read pixels for themselves."""
        return [
            image.path
            for image in self.inputs.values()
            if image.path and not isinstance(image.source, ArraySource)
            if image.given is None or not isinstance(image.source, DaskSource)
        ]

    @property
    def notes(self) -> dict[str, Any]:
        """More values for the provenance."""
        return {}

    def decided(self, started: Mapping[str, Any]) -> "Job":
        """The job with its model chosen: as in the fingerprint of the run that it resumes, or from the pixels."""
        return self

    @abstractmethod
    def workloads(self) -> dict[str, Workload]:
        """The methods that may run, the best first."""

    @abstractmethod
    def build_problem(self, plane: Piece, method: str) -> PieceProblem:
        """Read a plane and estimate what "auto" needs. It is deterministic, and is called again to resume."""

    def is_opacity(self, index: Index) -> bool:
        return self.image.alpha is not None and index[self.image.channel_axis or 0] == self.image.alpha

    def copied(self, plane: Piece) -> Field | None:
        """The input's own pixels, if the plane is one of opacity, which is not restored."""
        return plane.load(plane_of(self.image.source, plane.index)) if self.is_opacity(plane.index) else None

    def reach(self, method: str) -> Reach:
        """What a part of a plane needs. Only a job that can be posed on parts has one."""
        raise NotImplementedError

    def needed(self, box: Box, method: str) -> Box:
        """The box of the inputs that is read for a box of the result. Both have all the image's axes."""
        return box

    def part_of(self, given: Image, box: Box) -> Box:
        """That box of an input, which may lack the axes that count planes, or have length 1 on any."""
        if given.ndim < len(box):
            box = tuple(box[axis] for axis in axes_along(given, self.image, self.axes))
        return tuple(span if n > 1 else slice(0, 1) for span, n in zip(box, given.shape, strict=True))

    def picture(self, provenance: dict[str, Any], restored: Any) -> bytes | None:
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
    def inputs(self) -> Mapping[str, Image]:
        return self.job.inputs

    @property
    def files(self) -> Sequence[Any]:
        return self.job.files

    @property
    def notes(self) -> dict[str, Any]:
        return self.job.notes

    def part_of(self, given: Image, box: Box) -> Box:
        return self.job.part_of(given, box)

    def picture(self, provenance: dict[str, Any], restored: Any) -> bytes | None:
        return self.job.picture(provenance, restored)


@dataclass(frozen=True)
class Restoration(Job):
    """A job whose data is an image of the result's shape, with its noise."""

    noise: Observation
    strength: float | None  # None for "auto"
    limits: Limits
    dtype: np.dtype[Any]  # the precision to work in
    original_type: bool = field(default=False, kw_only=True)  # whether the result has the image's type
    rounded_to: np.dtype[Any] | None = field(default=None, kw_only=True)  # the result's precision, if lower

    @property
    def result_type(self) -> np.dtype[Any]:
        if self.original_type:
            return self.image.dtype
        return self.dtype if self.rounded_to is None else self.rounded_to

    @property
    def shared_settings(self) -> dict[str, Any]:
        typed = {"original_type": True, "precision": self.dtype.name} if self.original_type else {}
        return typed | self.noise.settings

    def workload(self, footprint: Footprint) -> Workload:
        """A plan counts arrays of the result's type."""
        if self.result_type != self.dtype:
            footprint *= self.dtype.itemsize / self.result_type.itemsize
        return Workload(self.noise.plane_shape, self.result_type, footprint)

    @property
    def sample_size(self) -> tuple[int, int]:
        """The pixels that its automatic choices are made from, and the side of a patch."""
        return DataTerm.sample_size

    def sampled(self, plane: Piece) -> Piece:
        """A stand-in is made of its sample, if it is not yet. Any other plane stays as it is."""
        if not plane.stand_in or plane.patches:
            return plane
        return plane.made_of([box for box, _ in self.noise.sample(plane.index, *self.sample_size)])

    def observed(self, plane: Piece, noise: Observation, loss: str, summed: bool) -> tuple[Piece, DataTerm]:
        """The plane in the working precision, and its data. `summed` says whether sums over that are needed."""
        plane = self.sampled(replace(plane, dtype=self.dtype))
        if plane.stand_in and summed:
            sum_if_needed(noise, plane, loss)
        return plane, observe(noise, plane, loss)

    def posed(
        self, problem: PieceProblem, plane: Piece, data: DataTerm, residual: Callable[[Field], Field]
    ) -> PieceProblem:
        """A problem whose last figures are those of its solution's `residual`, without any margin."""
        unit = data.unit  # the data itself may be freed

        def misfit(x: Field) -> float:
            return float(norm(plane.without_margin(residual(x)))) * unit

        measured = plane.kept or problem.solver.figures_lag
        return replace(
            problem, misfit=misfit if measured else None, is_empty=bool(plane.kept) and data.is_empty
        )

    def finished(self, plane: Piece, image: Field, *, offset: bool) -> Field:
        """A restored plane as the user gets it. `offset` says whether it keeps the camera's."""
        image = self.noise.finished(plane, image, offset=offset)
        warn_of_clipping(plane.without_margin(image), self.result_type)
        return in_type(image, self.result_type)

    @property
    def image(self) -> Image:
        return self.noise.image

    @property
    def axes(self) -> tuple[int, ...]:
        return self.noise.axes

    @property
    def inputs(self) -> Mapping[str, Image]:
        return self.noise.inputs

    @property
    def notes(self) -> dict[str, Any]:
        return self.noise.notes
