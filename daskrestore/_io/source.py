"""Pixels that can be read, or written, one box at a time."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .boxes import Box


class Source(Protocol):
    """An array that is read box by box.

    Apart from `ArraySource` and `DaskSource`, which the engine ships in its own way, a source pickles
    to a few bytes and opens its file on whichever worker reads it. Reading is thread-safe.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, box: Box) -> NDArray[Any]:
        """The pixels of a box, in native byte order. The caller does not change them."""


class Sink(Protocol):
    """A picklable place for pixels. Writing the same box twice is harmless."""

    def write(self, box: Box, pixels: NDArray[Any]) -> None:
        """Store a box that covers whole chunks."""


@dataclass(frozen=True, eq=False)
class ArraySource:
    """An array in this process's memory."""

    array: NDArray[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype.newbyteorder("=")

    def read(self, box: Box) -> NDArray[Any]:
        return np.asarray(self.array[box], self.dtype)


@dataclass(frozen=True, eq=False)
class DaskSource:
    """A lazy Dask array."""

    array: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.array.dtype).newbyteorder("=")

    def read(self, box: Box) -> NDArray[Any]:
        return np.asarray(self.array[box].compute(), self.dtype)


@dataclass(frozen=True, eq=False)
class _Plane:
    whole: Source
    index: tuple[int | None, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for n, i in zip(self.whole.shape, self.index, strict=True) if i is None)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def read(self, box: Box) -> NDArray[Any]:
        return self.whole.read(lift(box, self.index))[
            tuple(slice(None) if i is None else 0 for i in self.index)
        ]


def lift(box: Box, index: tuple[int | None, ...]) -> Box:
    """The box of the whole array that a box of one of its planes stands for."""
    spans = iter(box)
    return tuple(next(spans) if i is None else slice(i, i + 1) for i in index)


def plane(source: Source, index: tuple[int | None, ...]) -> Source:
    """The part of a source at a position on some axes. `index` has None for each axis that is kept."""
    if all(i is None for i in index):
        return source
    if isinstance(source, ArraySource | DaskSource):
        return type(source)(source.array[tuple(slice(None) if i is None else i for i in index)])
    return _Plane(source, index)
