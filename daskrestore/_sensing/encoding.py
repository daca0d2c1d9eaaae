"""Encode one image into a group of an archive: check it, share out its tiles, and store its metadata."""

import hashlib
import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, cells, grid, split, whole
from .._base.errors import InputError, warn
from .._io import store
from .._io.archive.chunks import listed_checksums
from .._io.archive.entry import Entry, IndexEntry, SensingDesign
from .._io.image import Image, default_dims, jsonable, package, spatial_axes, with_channels
from .._io.limits import decode_limit, in_bytes
from .._io.metadata.channels import bayer_pattern
from .._io.metadata.provenance import packed_coordinates
from .._io.read.inputs import read_image
from .._io.read.patterns import is_pattern
from .._io.source import ArraySource, DaskSource, Source, cropped, plane_indices
from .._io.source import plane as plane_of
from .._operators.base import working_type
from .._operators.sensing_patterns import draw
from .._psf.axes import axes_of, in_space
from .._tiles import Array
from .._tiles.sample import sample_boxes
from .chunks import InputTile, WrittenChunk, tile_histogram, write_tile
from .colours import OpponentPlane, rotation_pays
from .fidelity import AllowedError, Quantiser, coarsest
from .instrument import read_measurements
from .names import NamedImage

_CHUNK_PIXELS = 1 << 18
_TILE_CHUNKS = 8  # a tile is so many chunks side by side, since most files store an image row by row
_COLOUR_SAMPLE = (1 << 14, 64)  # the pixels that decide on opponent colours, and the side of their patches
# The allowed error must be so many times the decoded pixels' rounding, for that rounding to add nothing.
_HEADROOM = 64
_MOST_BLOCK_PIXELS = 1 << 22


Mapper = Callable[[Callable[..., Any], Iterator[InputTile]], Iterator[Any]]
"""Yields a function's value for each tile, in any order; or raises `Stopped`."""


class Stopped(Exception):
    """The run was told to stop before an image was whole."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `encode`, validated. Their repr is hashed by `stamp`, so it is part of the format."""

    archive: str
    kind: str
    matrix: Array | None  # the user's own, with a row for each measurement
    rate: float
    block: Shape | None  # one length serves every axis
    seed: int
    bits: int | None
    measured: bool
    sigma: float
    dtype: np.dtype[Any] | None
    hdu: int | str | None
    channel_axis: int | None
    tile: int | Shape | None
    error: AllowedError | None = field(default=None, repr=False)

    def stamp(self, path: str | None) -> str | None:
        """A hash that changes with the file or the settings, by which a resumed run knows what is done."""
        if path is None or is_pattern(path) or not store.is_stamped(path):
            return None
        matrix = self.matrix is not None and hashlib.sha256(self.matrix.tobytes()).hexdigest()
        facts: list[Any] = [store.stamp(path), matrix, replace(self, archive="", matrix=None, tile=None)]
        if self.error:
            facts.append(self.error)
        return _digest(facts)

    def block_and_count(self, axes: int) -> tuple[Shape, int]:
        """The block and its number of measurements, for planes with so many axes."""
        block = self.block or (16 if self.kind in ("adaptive", "dct") else 32,)
        if self.matrix is not None and self.block is None:
            block = self.matrix.shape[1:]
            block = (math.isqrt(block[0]),) if len(block) < axes else block
        block = block * axes if len(block) == 1 else block
        if len(block) != axes:
            raise InputError(
                f"The block {block} has {len(block)} axes, but the planes have {axes}. Give one length."
            )
        n = math.prod(block)
        if self.matrix is not None:
            if self.matrix[0].size != n:
                raise InputError(
                    f"The matrix has {self.matrix[0].size} columns, but a block of {block} has {n} pixels. Give "
                    "the block's shape in block."
                )
            return block, len(self.matrix)
        count = max(round(self.rate * n), 1)
        if n > _MOST_BLOCK_PIXELS:
            raise InputError(f"A block of {block} has {n:,} pixels, and the limit is {_MOST_BLOCK_PIXELS:,}.")
        if self.kind == "gaussian" and 8 * count * n > decode_limit():
            raise InputError(
                f"A Gaussian matrix for blocks of {block} takes {in_bytes(8 * count * n)}, and the limit is "
                f"{in_bytes(decode_limit())}. Use smaller blocks, or sensing='scrambled'."
            )
        return block, count

    def design(self, axes: int) -> SensingDesign:
        block, count = self.block_and_count(axes)
        if self.error:
            return SensingDesign.of(self.kind, block, count)
        if self.matrix is None:
            return draw(self.kind, block, count, self.seed)
        return SensingDesign.of(self.kind, block, count, matrix=self.matrix.reshape(count, -1))


@dataclass(frozen=True)
class Encoding:
    """An image that is ready to be measured."""

    settings: Settings
    given: Image
    entry: Entry

    @classmethod
    def of(cls, settings: Settings, named: NamedImage) -> "Encoding":
        """Check the image, and write nothing."""
        given = (read_measurements if settings.measured else read_image)(named.image, settings.hdu)
        if settings.measured:
            image, axes = _measured_image(settings, given)
        else:
            image = given = with_channels(given, settings.channel_axis)
            axes = _block_axes(image, by_kind=settings.kind in ("adaptive", "dct"))
            _warn_of_losses(image, settings)
        block, count = settings.block_and_count(len(axes))
        shape = tuple(image.shape[axis] for axis in axes)
        if settings.matrix is not None and any(n % side for n, side in zip(shape, block, strict=True)):
            raise InputError(
                f"Your own matrix measures whole blocks of {block}, but the image is {shape}. Crop or pad it."
            )
        side = _CHUNK_PIXELS ** (1 / len(axes))
        about = {
            "name": named.name,
            "shape": image.shape,
            "dtype": image.dtype.name,
            "axes": axes,
            "operator": {"kind": settings.kind, "block": block, "measurements": count},
            "chunk_blocks": [
                min(max(round(side / b), 1), n) for b, n in zip(block, grid(shape, block), strict=True)
            ],
            "precision": (settings.dtype or working_type(image.dtype)).name,
            "bits": settings.bits,
            "sigma": settings.sigma,
            "dims": image.dims,
            "channel_axis": image.channel_axis,
            "coords": packed_coordinates(image),
            "attrs": image.attrs,
            "labelled": bool(image.given is None or image.attrs or package(image.given) == "xarray"),
            "stamp": settings.stamp(given.path if given.given is None else None),
        }
        settings = replace(settings, error=settings.error and settings.error.in_units_of(image))
        return cls(settings, given, Entry(settings.archive, uuid.uuid4().hex[:16], jsonable(about)))

    def write(self, each: Mapper) -> IndexEntry:
        """Store the operator, then the chunks, and then the image's metadata."""
        design, error = self.settings.design(len(self.entry.axes)), self.settings.error
        design.save(self.entry.archive)
        encoding = self._with(operator=design.about, **self._padding())
        if error is None or error.in_sigmas:
            return encoding._finish(encoding._chunks(each))
        encoding = encoding._with(opponent=self._suits_opponent_colours())
        histogram = reduce(np.add, each(tile_histogram, encoding._tiles(Quantiser(error.value))))
        quantiser = coarsest(histogram, error.value)
        # The histogram foretells the error closely, and the chunks tell it exactly.
        while (reached := encoding._reached(chunks := encoding._chunks(each, quantiser))) > error.value:
            quantiser = quantiser.refined(reached)
        return encoding._finish(chunks)

    def _with(self, **attributes: Any) -> "Encoding":
        return replace(self, entry=replace(self.entry, about={**self.entry.about, **attributes}))

    def _padding(self) -> dict[str, float]:
        """The attribute "padding", if the middle plane is padded. Colours get none, so that they can be rotated."""
        if not self.settings.error or self.given.channel_axis is not None:
            return {}
        indices = plane_indices(self.entry.shape, self.entry.axes)
        value = self.settings.error.padding(plane_of(self.given.source, indices[len(indices) // 2]))
        return {} if value is None else {"padding": value}

    def _suits_opponent_colours(self) -> bool:
        """Whether to rotate the colours.

        Only integer images are rotated, since a missing value would spread to the other channels.
        """
        entry, axis = self.entry, self.given.channel_axis
        has_three_colours = axis is not None and entry.shape[axis] == (4 if self.given.alpha == 3 else 3)
        if not has_three_colours or self.given.dtype.kind not in "iu":
            return False
        indices = plane_indices(entry.shape, entry.axes)
        channels = self._with(opponent=True).entry.channels(0) or ()
        planes = [plane_of(self.given.source, indices[k]) for k in channels]
        boxes = sample_boxes(entry.plane_shape, *_COLOUR_SAMPLE)
        return rotation_pays(np.array([[plane.read(box) for box in boxes] for plane in planes]))

    @property
    def boxes(self) -> list[Box]:
        """The tiles of a plane."""
        entry, chunk = self.entry, self.entry.chunk_pixels
        sides = np.resize(self.settings.tile or (*chunk[:-1], _TILE_CHUNKS * chunk[-1]), len(chunk))
        step = [n * max(round(side / n), 1) for side, n in zip(sides, chunk, strict=True)]
        return split(whole(entry.plane_shape), step)

    def _tiles(self, quantiser: Quantiser | None) -> Iterator[InputTile]:
        """The tiles of every plane. One carries its pixels to a worker only if no file has them."""
        entry, measured, error = self.entry, self.settings.measured, self.settings.error
        indices = plane_indices(entry.shape, entry.axes)

        def source_of(plane: int) -> Source:
            return plane_of(self.given.source, (*indices[plane], None) if measured else indices[plane])

        def part_of(plane: int, part: Box) -> Source:
            source = cropped(source_of(plane), part)
            in_memory = isinstance(source, ArraySource | DaskSource)
            return ArraySource(source.read(whole(source.shape))) if in_memory else source

        for plane in range(entry.planes):
            if error and error.in_sigmas:
                quantiser = Quantiser(error.of_plane(source_of(plane), entry.fills.get("padding")))
            channels = entry.channels(plane)
            for box in self.boxes:
                if channels:
                    source: Source = OpponentPlane([part_of(k, box) for k in channels], channels.index(plane))
                else:
                    source = part_of(
                        plane, (*cells(box, entry.block), slice(0, entry.count)) if measured else box
                    )
                yield InputTile(entry, plane, box, source, measured, quantiser)

    def _chunks(self, each: Mapper, quantiser: Quantiser | None = None) -> list[WrittenChunk]:
        written = (chunk for chunks in each(write_tile, self._tiles(quantiser)) for chunk in chunks)
        return sorted(written, key=lambda chunk: chunk.index)

    def _reached(self, chunks: list[WrittenChunk]) -> float:
        """The RMS error of the good pixels."""
        good = math.prod(self.entry.shape) - sum(sum(chunk.marked.values()) for chunk in chunks)
        return math.hypot(*(chunk.error for chunk in chunks)) / math.sqrt(good or 1)

    def _finish(self, chunks: list[WrittenChunk]) -> IndexEntry:
        """Store the image's metadata, with a digest of its chunks."""
        checksums = [tuple(chunk.checksums.values()) for chunk in chunks]
        contents = [self.entry.about["operator"]["group"], self.settings.sigma, checksums]
        found: dict[str, Any] = {"digest": _digest(contents)}
        found["checksums"] = {
            name: listed_checksums(chunk.checksums[name] for chunk in chunks if name in chunk.checksums)
            for name in sorted({name for chunk in chunks for name in chunk.checksums})
        }
        for name in self.entry.fills:
            found[f"{name}_pixels"] = sum(chunk.marked[name] for chunk in chunks)
            found[f"{name}_chunks"] = [chunk.index for chunk in chunks if chunk.marked[name]]
        if self.settings.error:
            found |= {
                "error_allowed": max(chunk.allowed for chunk in chunks),
                "error_reached": self._reached(chunks),
                "precision": self._precision_for(chunks),
            }
        return self._with(**found).entry.save()

    def _precision_for(self, chunks: list[WrittenChunk]) -> str:
        """Double precision, where decoding in single would leave its range or add to the error."""
        single, root = np.finfo(np.float32), math.sqrt(math.prod(self.entry.shape))
        norms = [chunk.norm for chunk in chunks]
        rounding = float(single.eps) * math.hypot(*(c.norm / c.allowed for c in chunks if c.allowed)) / root
        finest = min((chunk.allowed for chunk in chunks if chunk.allowed), default=1.0)
        if _HEADROOM * rounding < 1 and float(single.tiny) < finest and max(norms) < float(single.max) / 2:
            return self.entry.precision.name
        if self.settings.dtype == np.float32:
            raise InputError(
                "The error is finer than float32 can hold. Allow a larger one, or leave dtype out."
            )
        return "float64"


def _digest(facts: list[Any]) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _warn_of_losses(image: Image, settings: Settings) -> None:
    if image.companions:
        warn(
            "Only the pixels are encoded, and not the input's own uncertainty or flags. Keep those beside it."
        )
    if settings.error and settings.error.in_sigmas and bayer_pattern(image):
        warn(
            "The image is a raw Bayer mosaic, whose pattern is taken for noise, so the error is larger than "
            "was asked for. Give error in the image's units."
        )


def _block_axes(image: Image, by_kind: bool) -> tuple[int, ...]:
    """The last two that are not channels; or, `by_kind`, the last two of space, if there are two."""
    spatial, about = spatial_axes(image), axes_of(image)
    axes = tuple(axis for axis in spatial if image.shape[axis] > 1) or spatial[-1:]
    space = in_space(about, axes, 2)
    if by_kind:
        return space
    if others := [about[axis] for axis in axes[-2:] if axis not in space]:
        warn(f"The blocks lie along the image's {others[0]}. Put that axis first, or use sensing='adaptive'.")
    return axes[-2:]


def _measured_image(settings: Settings, y: Image) -> tuple[Image, tuple[int, ...]]:
    """The image, without its pixels, that measurements of shape (..., blocks, measurements) are of."""
    assert settings.matrix is not None
    count, n, given = len(settings.matrix), settings.matrix[0].size, settings.block or ()
    if settings.matrix.ndim > 2 or len(given) > 1:
        axes = 2
    else:
        axes = 1 if given == (n,) else 2 if y.ndim > 2 or (given and given[0] ** 2 == n) else 1
    block, _ = settings.block_and_count(axes)
    if y.ndim <= axes or y.shape[-1] != count:
        counts = ("blocks", "rows of blocks, columns of blocks")[axes - 1]
        raise InputError(
            f"The measurements have shape {y.shape}, but the matrix calls for ({counts}, {count}). Reshape them."
        )
    if axes == 1 and not given and (side := math.isqrt(n)) ** 2 == n > 1:
        raise InputError(
            f"Measurements of shape {y.shape} could be of a signal, or of an image in blocks of {side} x {side}. "
            f"For a signal, give block={n}. For an image, reshape them to (rows of blocks, columns of blocks, "
            f"{count})."
        )
    planes, blocks = y.shape[: -axes - 1], y.shape[-axes - 1 : -1]
    shape = (*planes, *(n * side for n, side in zip(blocks, block, strict=True)))
    zeros = np.broadcast_to(np.zeros((), working_type(y.dtype)), shape)
    return Image(ArraySource(zeros), default_dims(len(shape)), given=zeros), tuple(range(len(shape)))[-axes:]


def encode_whole(settings: Settings, named: NamedImage, *, cancel: Any, **_: Any) -> IndexEntry | None:
    """One image on one thread; or None, if it was cancelled."""

    def each(work: Callable[..., Any], tiles: Iterable[InputTile]) -> Iterator[Any]:
        for tile in tiles:
            if cancel.is_set():
                raise Stopped
            yield work(tile)

    try:
        return Encoding.of(settings, named).write(each)
    except Stopped:
        return None
