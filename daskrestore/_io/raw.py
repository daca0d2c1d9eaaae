"""Sources that several formats share, and the ways to walk through one in bounded memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.boxes import Box, clipped, extent, split, whole
from .._base.errors import InputError, StorageError
from . import store
from .remote import block_cache, retry
from .source import Array, Sink, Source

SLAB_BYTES = 64 << 20
_COPYING_THREADS = 4


@contextmanager
def reading(path: str | None) -> Iterator[None]:
    """Name the file in any failure to decode it: each codec has exceptions of its own."""
    try:
        yield
    except (InputError, StorageError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read pixels from {path}: {error.strerror or error}.") from error
    except Exception as error:
        if path and retry.may_pass(error):
            raise retry.unavailable(path, error) from None
        raise InputError(
            f"Cannot read pixels from {path or 'the array'}: {error or type(error).__name__}. "
            "It is damaged or truncated, or out of this process's reach."
        ) from error


def chunk_shape(source: Source) -> tuple[int, ...] | None:
    """The shape of the pieces that a source decodes whole, if it has any."""
    return getattr(source, "chunks", None)


def aligned_tile(source: Source, pixels: int) -> tuple[int, ...]:
    """A tile of whole chunks of a source, with up to `pixels`, about square on the last two long axes."""
    shape = source.shape
    tile = list(map(min, chunk_shape(source) or (1,) * len(shape), shape))
    long = [axis for axis, n in enumerate(shape) if n > 4][-2:]
    short = list(range(long[-1] + 1 if long else 0, len(shape)))
    for group in (short, long, *([axis] for axis in reversed(range(len(shape))))):
        while axes := [axis for axis in group if tile[axis] < shape[axis]]:
            axis = min(reversed(axes), key=tile.__getitem__)
            if 2 * math.prod(tile) > pixels:
                return tuple(tile)
            tile[axis] = min(2 * tile[axis], shape[axis])
    return tuple(tile)


def slabs(source: Source) -> Iterator[Array]:
    """All pixels in C order, in pieces of bounded size."""
    shape, room = source.shape, SLAB_BYTES // source.dtype.itemsize
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= room)
    count = room // math.prod(shape[axis + 1 :])
    unit = (chunk_shape(source) or (1,) * len(shape))[axis]
    count = count // unit * unit or count
    for box in split(whole(shape), (*(1,) * axis, count, *shape[axis + 1 :])):
        yield source.read(box)


def as_bytes(pixels: Array, dtype: DTypeLike) -> memoryview:
    """Pixels as a file stores them: in a type, and in C order."""
    return np.ascontiguousarray(pixels, dtype).reshape(-1).view(np.uint8).data


def storable(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type in which FITS and TIFF get an image. They are given neither booleans nor half precision."""
    return np.dtype({"b1": "u1", "f2": "f4"}.get(dtype.str[1:], dtype))


def copy_boxes(
    jobs: Sequence[tuple[Source, Sink, Box]], progress: Callable[[int, int], None] | None = None
) -> None:
    """Copy each box from its source to its sink, on a few threads."""
    pool = ThreadPoolExecutor(_COPYING_THREADS)
    try:
        for done, _ in enumerate(
            pool.map(lambda job: job[1].write(job[2], job[0].read(job[2])), jobs), start=1
        ):
            if progress is not None:
                progress(done, len(jobs))
    finally:
        pool.shutdown(cancel_futures=True)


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

    def read(self, box: Box) -> Array:
        box = clipped(box, self.shape)
        size = extent(box)
        pixels = np.empty(size, self.dtype)
        if pixels.size == 0:
            return pixels
        # A run is one stretch of the file: a range on `axis`, and all of each later axis. Reading
        # through a gap is cheaper than another call, up to a page.
        gap = 1 << 12
        strides = [math.prod(self.shape[k + 1 :]) * self.stored.itemsize for k in range(len(size))]
        spare = [strides[k] - math.prod(size[k + 1 :]) * self.stored.itemsize for k in range(len(size))]
        axis = next(k for k, stride in enumerate(strides) if spare[k] <= gap and stride <= SLAB_BYTES)
        # A batch of runs fills one buffer, which is then cropped and put in native byte order. The blocks
        # of a remote file that a batch needs are fetched side by side.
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

        if store.is_url(self.path):
            yield partial(block_cache.read_into, self.path)
        else:
            with open(self.path, "rb") as file:
                yield local
