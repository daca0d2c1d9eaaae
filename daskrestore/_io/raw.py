"""Sources that several formats share, and the ways to walk through one in bounded memory."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError, StorageError
from . import store
from .boxes import Box, clipped, extent, split, whole
from .source import Source

SLAB_BYTES = 64 << 20


@contextmanager
def reading(path: str | None) -> Iterator[None]:
    """Name the file in any failure to decode it: each codec has exceptions of its own."""
    try:
        yield
    except (InputError, StorageError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read pixels from {path or 'the array'}: {error or type(error).__name__}. "
            "It is damaged or truncated, or out of this process's reach."
        ) from error


def grain(source: Source) -> tuple[int, ...] | None:
    """The shape of the pieces that a source decodes whole, if it has any."""
    return getattr(source, "chunks", None)


def fit(shape: tuple[int, ...], unit: tuple[int, ...], pixels: int) -> tuple[int, ...]:
    """A multiple of `unit` with up to so many pixels, about square on the last two long axes."""
    tile = [min(u, n) for u, n in zip(unit, shape, strict=True)]
    long = [axis for axis, n in enumerate(shape) if n > 4][-2:]
    short = list(range(long[-1] + 1 if long else 0, len(shape)))
    for group in (short, long, *([axis] for axis in reversed(range(len(shape))))):
        while axes := [axis for axis in group if tile[axis] < shape[axis]]:
            axis = min(reversed(axes), key=tile.__getitem__)
            if 2 * math.prod(tile) > pixels:
                return tuple(tile)
            tile[axis] = min(2 * tile[axis], shape[axis])
    return tuple(tile)


def slabs(source: Source) -> Iterator[NDArray[Any]]:
    """All pixels in C order, in pieces of bounded size."""
    shape, room = source.shape, SLAB_BYTES // source.dtype.itemsize
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= room)
    count = room // math.prod(shape[axis + 1 :])
    unit = (grain(source) or (1,) * len(shape))[axis]
    count = count // unit * unit or count
    for box in split(whole(shape), (*(1,) * axis, count, *shape[axis + 1 :])):
        yield source.read(box)


@dataclass(frozen=True)
class RawSource:
    """Uncompressed pixels in C order, at an offset in a file."""

    path: str
    offset: int
    shape: tuple[int, ...]
    stored: np.dtype[Any]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored.newbyteorder("=")

    def read(self, box: Box) -> NDArray[Any]:
        box = clipped(box, self.shape)
        size = extent(box)
        pixels = np.empty(size, self.dtype)
        if pixels.size == 0:
            return pixels
        # A run is one stretch of the file: a range on `axis`, and all of each later axis. Reading
        # through a gap is cheaper than another request, up to a size that depends on the medium.
        gap = 1 << 18 if store.is_url(self.path) else 1 << 12
        strides = [math.prod(self.shape[k + 1 :]) * self.stored.itemsize for k in range(len(size))]
        spare = [strides[k] - math.prod(size[k + 1 :]) * self.stored.itemsize for k in range(len(size))]
        axis = next(k for k, stride in enumerate(strides) if spare[k] <= gap and stride <= SLAB_BYTES)
        # A batch of runs fills one buffer, which is then cropped and put in native byte order.
        room = 1 << 24 if store.is_url(self.path) else 1 << 20
        count = min(size[axis], max(1, room // strides[axis]))
        runs = max(1, room // (count * strides[axis]))
        batch = (*(*(1,) * axis, runs)[1:], count, *size[axis + 1 :])
        with reading(self.path), self._fetcher() as fetch:
            for part in split(whole(size), batch):
                starts = np.array(self.offset + (box[axis].start + part[axis].start) * strides[axis])
                for k in range(axis):
                    starts = starts[..., None] + (box[k].start + np.r_[part[k]]) * strides[k]
                buffer = np.empty(extent(part)[: axis + 1] + self.shape[axis + 1 :], self.stored)
                fetch(starts.ravel().tolist(), buffer.reshape(starts.size, -1).view(np.uint8))
                pixels[part] = buffer[(slice(None),) * (axis + 1) + box[axis + 1 :]]
        return pixels

    @contextmanager
    def _fetcher(self) -> Iterator[Any]:
        """A function that fills each row of a buffer from an offset."""

        def local(starts: list[int], rows: NDArray[np.uint8]) -> None:
            for start, row in zip(starts, rows, strict=True):
                file.seek(start)
                if file.readinto(row.data) != row.size:
                    raise EOFError("the file ends early")

        def remote(starts: list[int], rows: NDArray[np.uint8]) -> None:
            fs, name = store.filesystem(self.path)
            ends = [start + rows.shape[1] for start in starts]
            answers = fs.cat_ranges([name] * len(starts), starts, ends)
            for start, row, data in zip(starts, rows, answers, strict=True):
                if isinstance(data, Exception):
                    raise data
                if len(data) > max(row.size, SLAB_BYTES):
                    raise InputError(f"The server of {self.path} cannot send parts of a file. Download it.")
                if len(data) > row.size:  # a plain web server sends the whole file
                    data = data[start : start + row.size]
                if len(data) != row.size:
                    raise EOFError("the file ends early")
                row[:] = np.frombuffer(data, np.uint8)

        if store.is_url(self.path):
            yield remote
        else:
            with open(self.path, "rb") as file:
                yield local


@dataclass(frozen=True)
class Scaled:
    """Packed values: `stored * scale + zero`, and NaN where `stored` is one of `blanks`."""

    stored: Source
    dtype: np.dtype[Any]
    scale: float = 1
    zero: float = 0
    blanks: tuple[float, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return grain(self.stored)

    def read(self, box: Box) -> NDArray[Any]:
        stored = self.stored.read(box)
        pixels = stored.astype(self.dtype)
        if self.scale != 1:
            pixels *= self.scale
        if self.zero != 0:
            pixels += self.zero  # between signed and unsigned integers this wraps, as it should
        for blank in self.blanks:
            pixels[stored == blank] = np.nan
        return pixels


@dataclass(frozen=True)
class Transposed:
    """A source whose axis `i` is axis `order[i]` of another."""

    stored: Source
    order: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape[axis] for axis in self.order)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored.dtype

    @property
    def chunks(self) -> tuple[int, ...] | None:
        chunks = grain(self.stored)
        return chunks and tuple(chunks[axis] for axis in self.order)

    def read(self, box: Box) -> NDArray[Any]:
        pixels = self.stored.read(tuple(box[axis] for axis in np.argsort(self.order)))
        return np.ascontiguousarray(pixels.transpose(self.order))


def untransposed(source: Source, order: tuple[int, ...]) -> Source:
    """Undo the transposition that put axis `order[i]` at `i`."""
    return source if order == tuple(sorted(order)) else Transposed(source, tuple(np.argsort(order).tolist()))
