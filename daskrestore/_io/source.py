"""Pixels that can be read, or written, one box at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, Shape, extent, overlap, placed, within
from .chunk_memo import computed

Array = NDArray[Any]

Index = tuple[int | None, ...]
"""A plane's position on each axis of the image, with None for the axes that the plane spans."""


class Source(Protocol):
    """An array that is read box by box.

    Apart from `ArraySource` and `DaskSource`, which `Executor.ship` sends to the workers, a source pickles
    to a few bytes and opens its file on whichever worker reads it. Reading is thread-safe.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, box: Box) -> Array:
        """The pixels of a box, in native byte order. The caller does not change them."""


class Sink(Protocol):
    """A picklable place for pixels. Writing the same box twice is harmless."""

    def write(self, box: Box, pixels: Array) -> Any:
        """Store a box that covers whole chunks. It may return a receipt."""


@dataclass(frozen=True, eq=False)
class _WrappedArray:
    array: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.array.dtype).newbyteorder("=")


class ArraySource(_WrappedArray):
    """An array in this process's memory."""

    def read(self, box: Box) -> Array:
        return np.asarray(self.array[box], self.dtype)


class DaskSource(_WrappedArray):
    """A lazy Dask array."""

    def read(self, box: Box) -> Array:
        return np.asarray(computed(self.array[box]), self.dtype)


@dataclass(frozen=True, eq=False)
class DerivedSource:
    """A source whose boxes a picklable function makes from those of another."""

    read: Callable[[Box], Array]
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape | None = None


@dataclass(frozen=True)
class Excerpt:
    """Stands for a source of which only a box is at hand."""

    shape: Shape
    box: Box
    pixels: Array

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pixels.dtype

    def read(self, box: Box) -> Array:
        assert overlap(box, self.box) == tuple(box), "a piece reads only its own pixels"
        return self.pixels[within(box, self.box)]


def blank(shape: Shape, dtype: np.dtype[Any]) -> Source:
    """Zeros that take no memory, nor room in a pickle, for an image that only describes its pixels."""
    return DerivedSource(partial(_read_zeros, dtype), shape, dtype)


def _read_zeros(dtype: np.dtype[Any], box: Box) -> Array:
    return np.zeros(extent(box), dtype)


def cropped(source: Source, box: Box) -> Source:
    """The part of a source within a box."""
    if isinstance(source, ArraySource | DaskSource):
        return type(source)(source.array[box])
    return DerivedSource(partial(_read_cropped, source, box), extent(box), source.dtype)


def _read_cropped(source: Source, crop: Box, box: Box) -> Array:
    return source.read(placed(box, crop))


def placed_plane(index: Index, box: Box) -> Index:
    """The index in a whole image of a plane of one of its boxes."""
    return tuple(at if at is None else at + span.start for at, span in zip(index, box, strict=True))


def box_in_image(box: Box, index: Index) -> Box:
    """The box of the whole array that a box of one of its planes stands for."""
    spans = iter(box)
    return tuple(next(spans) if i is None else slice(i, i + 1) for i in index)


def plane(source: Source, index: Index) -> Source:
    """The part of a source at a position on some axes. `index` has None for each axis that is kept."""
    if all(i is None for i in index):
        return source
    if isinstance(source, ArraySource | DaskSource):
        return type(source)(source.array[tuple(slice(None) if i is None else i for i in index)])
    shape = tuple(n for n, i in zip(source.shape, index, strict=True) if i is None)
    return DerivedSource(partial(_read_plane, source, index), shape, source.dtype)


def _read_plane(source: Source, index: Index, box: Box) -> Array:
    return source.read(box_in_image(box, index))[tuple(slice(None) if i is None else 0 for i in index)]


def plane_indices(shape: Sequence[int], axes: Sequence[int]) -> list[Index]:
    """The planes that span `axes`, in C order."""
    counts = [1 if axis in axes else n for axis, n in enumerate(shape)]
    return [tuple(None if axis in axes else i for axis, i in enumerate(at)) for at in np.ndindex(*counts)]
