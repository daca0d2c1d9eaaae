"""Measure one image, chunk by chunk, into a group of an archive."""

import hashlib
import math
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine import Shape, extent, split, within
from ..._errors import InputError
from ..._io import store
from ..._io.archive.entry import Design, Entry, Listed
from ..._io.boxes import Box, cells, grid, whole
from ..._io.image import Image, default_dims, jsonable, package, spatial_axes, with_channels
from ..._io.limits import decode_limit, in_bytes
from ..._io.read import read_image
from ..._io.record import packed_coordinates
from ..._io.source import ArraySource, DaskSource, Source
from ..._io.source import plane as plane_of
from ..._operators.base import working_type
from ..._operators.repair import nearest_filled
from ..._operators.sensing import Sensing
from ..._operators.sensing_patterns import draw
from ..job import plane_indices
from .inputs import Named

Array = NDArray[Any]

_CHUNK_PIXELS = 1 << 18
_TILE_PIXELS = 1 << 22
_MOST_BLOCK_PIXELS = 1 << 22
_BEST_STEPS = {1: 1.596, 2: 0.996, 3: 0.586, 4: 0.335}  # for unit normal values, by bits (Max 1960)


@dataclass(frozen=True)
class Settings:
    """Validated by `encode`."""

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

    def stamp(self, path: str | None) -> str | None:
        """Changes with the file or with the settings."""
        if path is None:
            return None
        matrix = self.matrix is not None and hashlib.sha256(self.matrix.tobytes()).hexdigest()
        facts = [store.stamp(path), matrix, replace(self, archive="", matrix=None, tile=None)]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]

    def form(self, axes: int) -> tuple[Shape, int]:
        """The block and its number of measurements, for planes with so many axes."""
        block = self.block or (32,)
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

    def design(self, axes: int) -> Design:
        block, count = self.form(axes)
        if self.matrix is None:
            return draw(self.kind, block, count, self.seed)
        return Design.of(self.kind, block, count, matrix=self.matrix.reshape(count, -1))


@dataclass(frozen=True)
class Piece:
    """Whole chunks of one plane. That `part` of `source` has their pixels or, if `measured`, measurements."""

    entry: Entry
    plane: int
    box: Box
    source: Source
    part: Box
    measured: bool


@dataclass(frozen=True)
class Written:
    """One chunk's place, its checksums, and how many of its pixels are not finite."""

    index: tuple[int, ...]
    checksums: tuple[int, ...]
    missing: int


@dataclass(frozen=True)
class Encoding:
    """An image that is ready to be measured."""

    settings: Settings
    given: Image
    entry: Entry

    @classmethod
    def of(cls, settings: Settings, named: Named) -> "Encoding":
        """Check the image, and write nothing."""
        given = read_image(named.image, settings.hdu)
        if settings.measured:
            image, axes = _scene(settings, given)
        else:
            image = given = with_channels(given, settings.channel_axis)
            spatial = spatial_axes(image)
            axes = tuple(axis for axis in spatial if image.shape[axis] > 1)[-2:] or spatial[-1:]
        block, count = settings.form(len(axes))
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
            "operator": {"block": block, "measurements": count},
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
        return cls(settings, given, Entry(settings.archive, uuid.uuid4().hex[:16], jsonable(about)))

    def begin(self) -> "Encoding":
        """Store the operator."""
        design = self.settings.design(len(self.entry.axes))
        design.save(self.entry.archive)
        return replace(self, entry=replace(self.entry, about={**self.entry.about, "operator": design.about}))

    @property
    def boxes(self) -> list[Box]:
        """The tiles of a plane."""
        entry = self.entry
        sides = np.resize(self.settings.tile or _TILE_PIXELS ** (1 / len(entry.axes)), len(entry.axes))
        step = [n * max(round(side / n), 1) for side, n in zip(sides, entry.chunk_pixels, strict=True)]
        return split(whole(entry.plane_shape), step)

    def pieces(self) -> Iterator[Piece]:
        """Each is small enough to send to a worker: it carries its own pixels only if no file has them."""
        entry, measured = self.entry, self.settings.measured
        for plane, index in enumerate(plane_indices(entry.shape, entry.axes)):
            source = plane_of(self.given.source, (*index, None) if measured else index)
            for box in self.boxes:
                part = (*cells(box, entry.block), slice(0, entry.count)) if measured else box
                if isinstance(source, ArraySource | DaskSource):
                    yield Piece(
                        entry, plane, box, ArraySource(source.read(part)), whole(extent(part)), measured
                    )
                else:
                    yield Piece(entry, plane, box, source, part, measured)

    def finish(self, chunks: Iterable[Written]) -> Listed:
        chunks = sorted(chunks, key=lambda chunk: chunk.index)
        contents = [
            self.entry.about["operator"]["group"],
            self.settings.sigma,
            [chunk.checksums for chunk in chunks],
        ]
        found = {
            "digest": hashlib.sha256(repr(contents).encode()).hexdigest()[:16],
            "missing_pixels": sum(chunk.missing for chunk in chunks),
            "missing_chunks": [chunk.index for chunk in chunks if chunk.missing],
        }
        return replace(self.entry, about={**self.entry.about, **found}).save()


def _scene(settings: Settings, y: Image) -> tuple[Image, tuple[int, ...]]:
    """The image, without its pixels, that measurements of shape (..., blocks, measurements) are of."""
    assert settings.matrix is not None
    axes = 2 if y.ndim > 2 or settings.matrix.ndim > 2 or len(settings.block or ()) > 1 else 1
    block, count = settings.form(axes)
    if y.ndim <= axes or y.shape[-1] != count:
        counts = ("blocks", "rows of blocks, columns of blocks")[axes - 1]
        raise InputError(
            f"The measurements have shape {y.shape}, but the matrix calls for ({counts}, {count}). Reshape them."
        )
    shape = (
        *y.shape[: -axes - 1],
        *(n * side for n, side in zip(y.shape[-axes - 1 : -1], block, strict=True)),
    )
    zeros = np.broadcast_to(np.zeros((), working_type(y.dtype)), shape)
    return Image(ArraySource(zeros), default_dims(len(shape)), given=zeros), tuple(range(len(shape)))[-axes:]


def write_piece(piece: Piece, **_: Any) -> list[Written]:
    entry = piece.entry
    A = Sensing(entry.design(), entry.plane_shape, entry.precision)
    arrays, given, written = entry.arrays, piece.source.read(piece.part), []
    for box in split(piece.box, entry.chunk_pixels):
        index = (piece.plane, *(span.start // n for span, n in zip(box, entry.chunk_pixels, strict=True)))
        part = within(box, piece.box)
        with np.errstate(over="ignore", invalid="ignore"):
            if piece.measured:
                y, bad = given[cells(part, A.block)].astype(A.dtype), np.zeros(0, bool)
            else:
                bad = ~np.isfinite(given[part])
                y = A.measure(box, nearest_filled(given[part], ~bad).astype(A.dtype, copy=False))
        if not np.isfinite(y).all():
            block = tuple(
                int(at + s.start)
                for at, s in zip(np.argwhere(~np.isfinite(y))[0], cells(box, A.block), strict=False)
            )
            remedy = (
                "Give finite ones" if piece.measured else "Give dtype float64, or mark huge pixels as NaN"
            )
            raise InputError(f"The measurements of the block {block} are not finite in {A.dtype}. {remedy}.")
        sums = [entry.missing.write(index, bad)] if bad.any() else []
        if entry.bits:
            y, scales = _quantised(A, cells(box, A.block), y, entry.bits)
            sums.append(arrays["scales"].write((*index, 0), scales))
        sums.append(arrays["measurements"].write((*index, 0), y))
        written.append(Written(index, tuple(sums), int(np.count_nonzero(bad))))
    return written


def _quantised(A: Sensing, blocks: Box, y: Array, bits: int) -> tuple[Array, Array]:
    """Codes, and each block's mean and step: y = mean A 1 + step (code - (2^bits - 1) / 2), to half a step."""
    mean = A.means(blocks, y)[..., None]
    rest = (y - mean * A.flat_response(blocks)).astype(np.float64)
    step = np.abs(rest).max(axis=-1, keepdims=True) / 2 ** (bits - 1)
    if bits in _BEST_STEPS:  # with so few levels, it pays to clip the largest values
        rms = np.sqrt(np.square(rest).sum(axis=-1) / A.counts(blocks))[..., None]
        step = np.minimum(step, _BEST_STEPS[bits] * rms)
    step = step.astype(y.dtype)
    codes = np.floor(rest / np.where(step > 0, step, 1)) + 2 ** (bits - 1)
    codes *= np.arange(A.count) < A.counts(blocks)[..., None]
    return codes.clip(0, 2**bits - 1), np.concatenate([mean, step], axis=-1)


def encode_whole(settings: Settings, named: Named, *, cancel: Any, **_: Any) -> Listed | None:
    """One image on one thread; or None, if it was cancelled."""
    encoding, chunks = Encoding.of(settings, named).begin(), []
    for piece in encoding.pieces():
        if cancel.is_set():
            return None
        chunks += write_piece(piece)
    return encoding.finish(chunks)
