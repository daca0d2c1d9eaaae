"""A region of a job's image, solved with a margin and with the automatic choices of the whole image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .._base.boxes import Box, Shape, extent, placed, whole, within
from .._base.method import Reach, Workload
from .._estimate.choices import Stored
from .._io.image import Image
from .._io.region import as_box, cut_out, in_text
from .._io.source import Index, placed_plane
from .._tiles import Field, Layout, crop
from .._tiles.piece import Piece
from .job import Job, JobWrapper, PieceProblem

CHOICES = "choices for the whole plane"


@dataclass(frozen=True)
class Region(JobWrapper):
    """Any box of one of its planes can be solved by itself, which is how a streamed run solves its tiles."""

    box: Box  # on all the axes of the job's image

    @classmethod
    def of(cls, job: Job, region: Any = None) -> "Region":
        """From a user's region, or else all of the image."""
        return job if isinstance(job, Region) else cls(job, as_box(region, job.image.shape, job.axes))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.job, self.box)  # without the cached image

    @cached_property
    def image(self) -> Image:
        return cut_out(self.job.image, self.box)

    @property
    def settings(self) -> dict[str, Any]:
        is_whole = self.box == whole(self.job.image.shape)
        return self.job.settings | ({} if is_whole else {"region": in_text(self.box)})

    def decided(self, started: Mapping[str, Any]) -> "Region":
        return replace(self, job=self.job.decided(started))

    def reach(self, method: str) -> Reach:
        return self.job.reach(method)

    def needed(self, box: Box, method: str) -> Box:
        box = placed(box, self.box)
        solved = iter(self.reach(method).around(self._on_plane(box), self._whole_shape))
        return tuple(next(solved) if axis in self.axes else span for axis, span in enumerate(box))

    def workloads(self) -> dict[str, Workload]:
        shape = extent(self._on_plane(self.box))
        return {name: self.workload(name, shape) for name in self._workloads}

    def workload(self, method: str, shape: Shape) -> Workload:
        """That of any part of this shape, with its margin."""
        own, reach = self._workloads[method], self.reach(method)
        widened = zip(shape, reach.margin, own.shape, strict=True)
        solved = replace(
            own, shape=tuple(min(n + 2 * margin + reach.lattice, most) for n, margin, most in widened)
        )
        part = replace(own, shape=shape)
        return replace(part, footprint=own.footprint * (solved.array_bytes / part.array_bytes))

    def copied(self, piece: Piece) -> Field | None:
        return self.job.copied(replace(piece, index=self._index(piece), box=self._kept(piece)))

    def estimate(self, plane: Piece, method: str) -> Stored:
        """For the whole of the job's plane."""
        plane = replace(plane, index=self._index(plane), layout=Layout.regular(self._whole_shape), box=None)
        return {} if self.job.image.is_opacity(plane.index) else self.job.estimate(plane, method)

    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        choices, reach = stored.get(CHOICES) or self.estimate(piece, method), self.reach(method)
        solved = reach.around(self._kept(piece), self._whole_shape)
        kept = within(self._kept(piece), solved)
        layout = piece.layout.stretched(extent(solved), reach.lattice)
        part = replace(piece, index=self._index(piece), layout=layout, box=solved, kept=kept)
        problem, start = self.job.build_problem(part, method, choices), tuple(span.start for span in kept)
        return replace(
            problem,
            to_image=lambda x: crop(problem.to_image(x), start, piece.layout),
            choices={CHOICES: choices},
        )

    @cached_property
    def _workloads(self) -> dict[str, Workload]:
        return self.job.workloads()

    @property
    def _whole_shape(self) -> Shape:
        return extent(self._on_plane(whole(self.job.image.shape)))

    def _on_plane(self, box: Box) -> Box:
        return tuple(box[axis] for axis in self.axes)

    def _kept(self, piece: Piece) -> Box:
        """Where in the job's own plane a piece of the region lies."""
        return placed(piece.box or whole(piece.layout.shape), self._on_plane(self.box))

    def _index(self, piece: Piece) -> Index:
        return placed_plane(piece.index, self.box)
