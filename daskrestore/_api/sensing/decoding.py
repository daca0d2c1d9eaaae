"""The job that decodes one image of an archive, or a region of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._decoders import choose
from ..._engine import (
    Field,
    Layout,
    Report,
    Shape,
    crop,
    extent,
    generate,
    grow,
    largest,
    norm,
    overlap,
    where,
)
from ..._engine.planner import Demand
from ..._errors import InputError
from ..._io.archive.entry import Entry
from ..._io.boxes import Box, cells, placed, whole
from ..._io.image import Image, jsonable
from ..._io.source import ArraySource
from ..._operators.sensing import Sensing
from ..._operators.sensing_patterns import whitening
from ..._options import known_keywords
from ..._solvers.decoding.base import Decoder, Inversion, Measured, Setup
from ..job import Job, Plane, Solved
from ..observation import power_of_two
from ..result import Result
from ..run import run
from ..running import Running

Array = NDArray[Any]

_MARGIN = 64  # pixels decoded around a region; what lies further off has next to no say in it


def as_box(region: Any, entry: Entry) -> Box:
    """A user's region, on all of the image's axes."""
    box = list(whole(entry.shape))
    if region is None:
        return tuple(box)
    try:
        if isinstance(region, str):
            spans = [
                [int(at) if at.strip() else None for at in span.split(":")] for span in region.split(",")
            ]
        else:
            alone = isinstance(region, slice) or (
                len(entry.axes) == 1 and all(isinstance(at, int | np.integer) for at in region)
            )
            spans = [region] if alone else list(region)
        slices = [span if isinstance(span, slice) else _pair(*span) for span in spans]
        axes = entry.axes if len(slices) == len(entry.axes) else range(len(box))
        for axis, span in zip(axes, slices, strict=True):
            n = entry.shape[axis]
            start, stop, step = span.indices(n)
            if step != 1 or start >= stop or max(abs(span.start or 0), abs(span.stop or 0)) > n:
                raise IndexError
            box[axis] = slice(start, stop)
    except IndexError:
        raise InputError(
            f"The region {region!r} is empty, has a step or leaves the image, of shape {entry.shape}."
        ) from None
    except (TypeError, ValueError):
        example = ",".join(["0:16"] * len(entry.axes))
        raise InputError(
            f"Cannot read the region {region!r} of an image of shape {entry.shape}. Give START:STOP for each axis, "
            f"as in '{example}' or numpy.s_[{example}]."
        ) from None
    return tuple(box)


def _pair(start: int | None, stop: int | None) -> slice:
    return slice(start, stop)


@dataclass(frozen=True)
class Request:
    """What to do with each image."""

    method: str
    independent: bool
    region: Any
    options: Mapping[str, Any]


@dataclass(frozen=True)
class Decoding:
    entry: Entry
    request: Request

    @cached_property
    def region(self) -> Box:
        return as_box(self.request.region, self.entry)

    @cached_property
    def wanted(self) -> Box:
        """The region of a plane."""
        return tuple(self.region[axis] for axis in self.entry.axes)

    @cached_property
    def align(self) -> int:
        return math.lcm(*self.entry.block, self._decoder(self.entry.plane_shape).align)

    @cached_property
    def domain(self) -> Box:
        """The whole blocks that are decoded."""
        margin = [0 if self.request.independent else _MARGIN] * len(self.wanted)
        around = cells(grow(self.wanted, margin, margin), (self.align,) * len(margin))
        pixels = tuple(slice(span.start * self.align, span.stop * self.align) for span in around)
        return overlap(pixels, whole(self.entry.plane_shape)) or pixels

    def _decoder(self, shape: Shape) -> Decoder[Any]:
        entry, options = self.entry, self.request.options
        decoding = choose(self.request.method, len(shape))
        kind, rate = decoding.load(), min(entry.count / math.prod(entry.block), 1)
        setup = Setup(decoding.name, shape, entry.block, rate, self.request.independent)
        known_keywords(f"The method {decoding.name!r}", options, kind.options(setup))
        decoder: Decoder[Any] = kind(setup, **options)
        return decoder

    def demand(self, how: Running) -> Demand:
        decoder, shape = self._decoder(extent(self.domain)), extent(self.wanted)
        more = math.prod(extent(self.domain)) / math.prod(shape)
        halo = (0 if self.request.independent else 2 * decoder.reach,) * len(shape)
        dtype = how.dtype or self.entry.precision
        return Demand(shape, dtype, halo, decoder.fields * min(more, 2), decoder.saved, self.align)

    def run(self, how: Running) -> Result:
        entry, decoder = self.entry, self._decoder(extent(self.domain))
        settings = {
            "name": entry.about["name"],
            "measurements": entry.about["digest"],
            "independent": self.request.independent,
            "region": ",".join(f"{span.start}:{span.stop}" for span in self.region),
            "options": self.request.options,
        }
        demands = {decoder.setup.method: self.demand(how)}
        job = Job(
            "decode",
            self.image,
            entry.axes,
            demands,
            self.solve,
            jsonable(settings),
            {},
            [entry.archive],
            {"input": entry.archive},
        )
        return run(job, how)

    @cached_property
    def image(self) -> Image:
        """The result's shape and metadata. A region's coordinates and WCS follow it."""
        image = self.entry.image()
        if self.region == whole(image.shape):
            return image
        assert isinstance(image.source, ArraySource)
        zeros = image.source.array[self.region]
        if image.given is not None:
            return replace(image, source=ArraySource(zeros), given=zeros)
        from ..._io.labelled import from_data_array, label

        part = from_data_array(label(image, image.source.array)[self.region])
        return replace(image, source=ArraySource(zeros), coords=part.coords, attrs=part.attrs)

    def solve(self, plane: Plane) -> Solved:
        entry, domain = self.entry, self.domain
        places = [
            (span.start + at, n)
            for span, at, n in zip(self.region, plane.index, entry.shape, strict=True)
            if at is not None
        ]
        number = int(np.ravel_multi_index(*zip(*places, strict=True))) if places else 0
        start = tuple(span.start - around.start for span, around in zip(self.wanted, domain, strict=True))
        # The cuts of the region, moved back to the edges of blocks.
        layout = Layout(
            tuple(
                (0, *(cut + at - at % self.align for cut in edges[1:-1]), n)
                for edges, at, n in zip(plane.layout.edges, start, extent(domain), strict=True)
            )
        )
        data, unit = self._measured(plane, number, layout)
        decoder = self._decoder(layout.shape)
        if not data.is_complete:
            decoder.pose(data)
        residuals: list[Report] = []

        def to_image(x: Field) -> Field:
            residuals[:] = [norm(data.y - data.A @ x)]
            x = crop(x * unit, start, plane.layout)
            if "missing" not in entry.arrays:
                return x
            return where(
                generate(plane.executor, partial(_missing, entry, number, self.wanted), x.layout, x.dtype),
                np.nan,
                x,
            )

        solved = plane.solve(Inversion(data) if data.is_complete else decoder, to_image, (unit, 1.0))
        history = solved.course.history
        history[-1] = replace(history[-1], residual_norm=float(residuals[0]) * unit)
        return solved

    def _measured(self, plane: Plane, number: int, layout: Layout) -> tuple[Measured, float]:
        """The domain's measurements, and the unit that they are in."""
        entry, design = self.entry, self.entry.design()
        stored = Sensing(design, entry.plane_shape, entry.precision if entry.bits else plane.dtype)
        white = whitening(design) if design.kind == "custom" else None
        reader = _Reader(
            entry, number, cells(self.domain, entry.block), stored, white.matrix if white else None
        )
        A = Sensing(white.design if white else design, layout.shape, plane.dtype)
        y = generate(plane.executor, reader.measurements, A._layout_out(layout), plane.dtype)
        unit = power_of_two(float(largest(abs(y))))
        noise = None
        if entry.bits or entry.about["sigma"]:
            noise = generate(plane.executor, reader.noise, A.layout_of_blocks(layout), plane.dtype)
            noise = noise * (1 / (unit * (white.typical if white else 1)))
        origin = tuple(span.start for span in self.domain)
        gains = white.gains if white and noise is not None else None
        return Measured(A, y * (1 / unit), noise, gains, self.request.independent, origin), unit


@dataclass(frozen=True)
class _Reader:
    """Reads boxes of blocks, counted from the first of `domain`."""

    entry: Entry
    plane: int
    domain: Box
    A: Sensing
    whiten: Array | None

    def _read(self, name: str, box: Box) -> tuple[Box, Array]:
        array = self.entry.arrays[name]
        blocks = placed(box[: len(self.domain)], self.domain)
        return blocks, array.read((slice(self.plane, self.plane + 1), *blocks, slice(0, array.shape[-1])))[0]

    def measurements(self, box: Box) -> Array:
        blocks, y = self._read("measurements", box)
        if bits := self.entry.bits:
            mean, step = np.split(self._read("scales", box)[1], 2, axis=-1)
            y = mean * self.A.flat_response(blocks) + step * (y.astype(step.dtype) - (2**bits - 1) / 2)
            y *= np.arange(self.A.count) < self.A.counts(blocks)[..., None]
        return y if self.whiten is None else y @ self.whiten

    def noise(self, box: Box) -> Array:
        step = self._read("scales", box)[1][..., 1] if self.entry.bits else np.zeros(extent(box))
        return np.hypot(step / math.sqrt(12), self.entry.about["sigma"])


def _missing(entry: Entry, plane: int, wanted: Box, box: Box) -> Array:
    return entry.missing.read((slice(plane, plane + 1), *placed(box, wanted)))[0]
