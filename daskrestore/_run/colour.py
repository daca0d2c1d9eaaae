"""Restore the three colours of a picture as one plane, for both `deconvolve` and `denoise`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from .._base.boxes import Shape
from .._base.errors import InputError
from .._base.method import Reach, Workload
from .._base.options import flag
from .._estimate.choices import Stored
from .._io.source import Index, plane_indices
from .._io.source import plane as plane_of
from .._models.photograph.colours import Colours, ColourTransform, are_alike, mixing
from .._operators.channels import stacked, unstacked
from .._psf import PSF
from .._solvers.rounds import FilteredRounds
from .._tiles import Field, Layout, full
from .._tiles.piece import Piece
from .job import Findings, Job, JobWrapper, PieceProblem
from .restoration import Restoration
from .summary import total_counts

T = TypeVar("T")

_COLOURS = 3


def colour_option(options: Mapping[str, Any]) -> tuple[bool | None, dict[str, Any]]:
    """The option "colour", and the others."""
    others = dict(options)
    colour = others.pop("colour", None)
    return None if colour is None else flag("colour", colour), others


def in_colour(job: Restoration, started: Mapping[str, Any], asked: bool | None, usual: bool) -> Job:
    """The job with its colours joined, if that is `asked` for, or else if it is `usual` and they are alike.

    A resumed run goes on as it started.
    """
    able = job.joins_colours and _has_colours(job)
    if asked and not able:
        raise InputError(
            "The option 'colour' needs a picture with three colours, and 'nonlocal' as the denoiser or the prior. "
            "Name that, give channel_axis, or leave the option out."
        )
    joint = InColour(job)
    if asked is None and able and usual:
        indices = plane_indices(job.image.shape, joint.axes)
        colours = [job.exposure(index) for index in joint.colours(indices[len(indices) // 2])]
        asked = "colour" in started if started else are_alike(colours)
    return joint if asked else job


def _has_colours(job: Restoration) -> bool:
    image, axis = job.image, job.image.channel_axis
    if axis is None or axis in job.axes or len(job.axes) != 2:
        return False
    return image.shape[axis] - (image.alpha is not None) == _COLOURS


@dataclass(frozen=True)
class InColour(JobWrapper):
    """A job whose planes take in the channel axis, which is never cut. Each colour has its own problem."""

    job: Restoration

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(sorted((*self.job.axes, self._axis)))

    @property
    def place(self) -> int:
        """Of the channel axis among `axes`."""
        return self.axes.index(self._axis)

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.job.settings, "colour": True}

    def colours(self, index: Index) -> list[Index]:
        """The planes of one of this job's, but for any of opacity."""
        channels = range(self.image.shape[self._axis])
        return [self._channel(index, k) for k in channels if k != self.image.alpha]

    def workloads(self) -> dict[str, Workload]:
        count = self.image.shape[self._axis]
        return {
            name: replace(
                each,
                shape=_with(each.shape, self.place, count),
                footprint=replace(each.footprint, halo=_with(each.halo, self.place, 0)),
            )
            for name, each in self.job.workloads().items()
        }

    def tile(self, asked: int | Shape | None, shape: Shape) -> Shape | None:
        tile = self.job.tile(asked, _without(shape, self.place))
        return tile and _with(tile, self.place, shape[self.place])

    def reach(self, method: str) -> Reach:
        own = self.job.reach(method)
        return replace(own, margin=_with(own.margin, self.place, self.image.shape[self._axis]))

    def estimate(self, plane: Piece, method: str) -> Stored:
        """The colours share one sample. Their mixture follows from their problems, which are built on it."""
        sample = self.job.sampled(self._flat(plane))
        return self._joined(sample, plane.index, method, {}).choices

    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        return self._joined(self._flat(piece), piece.index, method, stored)

    def fitted_psfs(self, index: Index, method: str, stored: Stored) -> dict[Index, PSF]:
        choices = {colour: stored.get(f"colour {k}", {}) for k, colour in enumerate(self.colours(index))}
        channels = (self._channel(index, k) for k in range(self.image.shape[self._axis]))
        return {at: self.job.fitted_psfs(at, method, choices.get(at, {}))[at] for at in channels}

    def _flat(self, piece: Piece) -> Piece:
        """The piece of the first colour."""
        box, kept = (each and _without(each, self.place) for each in (piece.box, piece.kept))
        layout = Layout(_without(piece.layout.edges, self.place))
        return replace(piece, index=self.colours(piece.index)[0], layout=layout, box=box, kept=kept)

    def _joined(self, flat: Piece, index: Index, method: str, stored: Stored) -> PieceProblem:
        problems = [
            self.job.build_problem(replace(flat, index=colour), method, stored.get(f"colour {k}", {}))
            for k, colour in enumerate(self.colours(index))
        ]
        matrices = stored.get("mixing") or mixing(_solvers(problems), *self.job.sample_size)
        choices = {f"colour {k}": each.choices for k, each in enumerate(problems)} | {"mixing": matrices}
        mixed = ColourTransform(**{name: np.array(matrix) for name, matrix in matrices.items()})
        return replace(self._together(problems, mixed, flat, index), choices=choices)

    def _together(
        self, problems: list[PieceProblem], mixed: ColourTransform, flat: Piece, index: Index
    ) -> PieceProblem:
        def channels(colours: list[Field], opaque: bool) -> Field:
            """An extra has zeros in place of the opacity."""
            if (alpha := self.image.alpha) is not None:
                opacity = plane_of(self.image.source, self._channel(index, alpha))
                colours.insert(alpha, flat.load(opacity, colours[0].dtype) if opaque else full(colours[0], 0))
            return stacked(colours, self.place)

        def to_image(x: Field) -> Field:
            colours = zip(problems, unstacked(x), strict=True)
            return channels([each.to_image(colour) for each, colour in colours], opaque=True)

        def examine(x: Field) -> Findings:
            found = [each.examine(c) for each, c in zip(problems, unstacked(x), strict=True) if each.examine]
            return Findings(
                math.hypot(*(each.residual_norm or 0 for each in found)) if flat.kept else None,
                total_counts([each.counts for each in found]),
                {name: channels([each.extras[name] for each in found], False) for name in found[0].extras},
                tuple(each.expected for each in found),
            )

        def resampled(expected: tuple[Any, ...], sample: int) -> PieceProblem:
            colours = zip(problems, expected, strict=True)
            drawn = [each.resampled(own, sample) for each, own in colours if each.resampled]
            return self._together(drawn, mixed, flat, index)

        by_colour = {name: [each.chosen[name] for each in problems] for name in problems[0].chosen}
        chosen = {
            name: each if each.count(each[0]) < len(each) else each[0] for name, each in by_colour.items()
        }
        return PieceProblem(
            Colours(_solvers(problems), [each.units for each in problems], mixed),
            problems[0].rules,
            to_image,
            chosen=chosen,
            examine=examine,
            resampled=resampled,
            is_empty=all(each.is_empty for each in problems),
        )

    @property
    def _axis(self) -> int:
        return self.image.channel_axis or 0

    def _channel(self, index: Index, k: int) -> Index:
        return _with(_without(index, self._axis), self._axis, k)


def _solvers(problems: list[PieceProblem]) -> list[FilteredRounds[Any]]:
    return [each.solver for each in problems if isinstance(each.solver, FilteredRounds)]


def _with(values: tuple[T, ...], at: int, value: T) -> tuple[T, ...]:
    return (*values[:at], value, *values[at:])


def _without(values: tuple[T, ...], at: int) -> tuple[T, ...]:
    return (*values[:at], *values[at + 1 :])
