"""A region of a job's image, solved with a margin and with the automatic choices of the whole image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .._base.boxes import Box, Shape, extent, placed, whole, within
from .._base.caching import cached_property
from .._base.method import Reach, Workload
from .._estimate.choices import Stored
from .._io.image import Image
from .._io.region import as_box, cut_out, in_text
from .._io.source import Index, placed_plane
from .._operators.upsampling import finer_layout
from .._psf import PSF
from .._psf.grids import cropped_psf
from .._tiles import Field, Layout, crop
from .._tiles.piece import Piece
from .job import Findings, Job, JobWrapper, PieceProblem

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
        problem = self._without_margin(self.job.build_problem(part, method, choices), kept, piece.layout)
        return replace(problem, choices={CHOICES: choices})

    def fitted_psfs(self, index: Index, method: str, stored: Stored) -> dict[Index, PSF]:
        found = self.job.fitted_psfs(placed_plane(index, self.box), method, stored.get(CHOICES, {}))
        own = {}
        for at, psf in found.items():
            covered = [axis for axis, position in enumerate(at) if position is None]
            shape = tuple(self.job.image.shape[axis] for axis in covered)
            place = tuple(k if k is None else k - span.start for k, span in zip(at, self.box, strict=True))
            if all(k is None or 0 <= k < n for k, n in zip(place, extent(self.box), strict=True)):
                own[place] = cropped_psf(psf, shape, tuple(self.box[axis] for axis in covered))
        return own

    def _without_margin(self, problem: PieceProblem, kept: Box, layout: Layout) -> PieceProblem:
        """The problem, with all its arrays cut down to the part that is kept."""
        examine, resampled = problem.examine, problem.resampled

        def cut(name: str, field: Field) -> Field:
            factor = self.products.factor(name)
            return crop(field, tuple(factor * span.start for span in kept), finer_layout(layout, factor))

        def examined(solution: Any) -> Findings:
            found = examine(solution) if examine else Findings()
            return replace(found, extras={name: cut(name, field) for name, field in found.extras.items()})

        return replace(
            problem,
            to_image=lambda solution: cut("image", problem.to_image(solution)),
            examine=examined,
            resampled=resampled and (lambda *sample: self._without_margin(resampled(*sample), kept, layout)),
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
