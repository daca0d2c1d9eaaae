"""A region of a job's image, solved with a margin and with the automatic choices of the whole image."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from .._base.boxes import Box, Shape, extent, placed, whole, within
from .._base.method import Reach, Workload
from .._io.image import Image
from .._io.region import as_box, cut_out, in_text
from .._io.source import Index, placed_plane
from .._tiles import Field, Layout, crop
from .._tiles.piece import Piece
from .job import Job, JobWrapper, PieceProblem

CHOICES = "choices for the whole plane"


@dataclass(frozen=True)
class Region(JobWrapper):
    """Any box of one of its planes can be posed by itself, which is how a streamed run solves its tiles."""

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

    def copied(self, plane: Piece) -> Field | None:
        return self.job.copied(replace(plane, index=self._index(plane), box=self._kept(plane)))

    def choose(self, plane: Piece, method: str) -> dict[str, Any]:
        """What "auto" chooses for the whole of the plane that this one is a part of."""
        layout = Layout.regular(self._whole_shape)
        stand_in = Piece(
            plane.number, self._index(plane), plane.executor, layout, plane.dtype, {}, stand_in=plane.executor
        )
        if not self.job.is_opacity(stand_in.index):
            self.job.build_problem(stand_in, method)
        return stand_in.remembered

    def build_problem(self, plane: Piece, method: str) -> PieceProblem:
        choices = plane.remember(CHOICES, partial(self.choose, plane, method))
        reach = self.reach(method)
        solved = reach.around(self._kept(plane), self._whole_shape)
        kept = within(self._kept(plane), solved)
        layout = plane.layout.stretched(extent(solved), reach.lattice)
        part = replace(
            plane,
            index=self._index(plane),
            layout=layout,
            remembered=copy.deepcopy(choices),
            box=solved,
            kept=kept,
        )
        problem, start = self.job.build_problem(part, method), tuple(span.start for span in kept)
        return replace(problem, to_image=lambda x: crop(problem.to_image(x), start, plane.layout))

    @cached_property
    def _workloads(self) -> dict[str, Workload]:
        return self.job.workloads()

    @property
    def _whole_shape(self) -> Shape:
        return extent(self._on_plane(whole(self.job.image.shape)))

    def _on_plane(self, box: Box) -> Box:
        return tuple(box[axis] for axis in self.axes)

    def _kept(self, plane: Piece) -> Box:
        """Where in the job's own plane one of the region's, or a box of it, lies."""
        return placed(plane.box or whole(plane.layout.shape), self._on_plane(self.box))

    def _index(self, plane: Piece) -> Index:
        return placed_plane(plane.index, self.box)
