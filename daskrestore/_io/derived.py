"""Sources made from others. What is made from an array is an array, which workers are sent tile by tile."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.boxes import Box, Shape, clipped, extent
from .raw import chunk_shape
from .source import Array, ArraySource, DaskSource, DerivedSource, Source


def mapped(source: Source, function: Callable[[Array], Array], dtype: DTypeLike) -> Source:
    """A function of each pixel, which must be picklable."""
    dtype = np.dtype(dtype)
    if isinstance(source, DaskSource):
        return DaskSource(source.array.map_blocks(function, dtype=dtype).astype(dtype))
    if isinstance(source, ArraySource):
        return ArraySource(np.asarray(function(source.array), dtype))
    return DerivedSource(
        partial(_read_mapped, source, function, dtype), source.shape, dtype, chunk_shape(source)
    )


def _read_mapped(source: Source, function: Callable[[Array], Array], dtype: np.dtype[Any], box: Box) -> Array:
    return np.asarray(function(source.read(box)), dtype)


def scaled(
    source: Source, dtype: np.dtype[Any], scale: float = 1, zero: float = 0, blanks: tuple[float, ...] = ()
) -> Source:
    """Packed values: `source * scale + zero`, and NaN where `source` is one of `blanks`."""
    return mapped(source, partial(_unpack, dtype, scale, zero, blanks), dtype)


def _unpack(
    dtype: np.dtype[Any], scale: float, zero: float, blanks: tuple[float, ...], stored: Array
) -> Array:
    pixels = stored.astype(dtype)
    if scale != 1:
        pixels *= scale
    if zero != 0:
        pixels += zero  # between signed and unsigned integers this wraps, as it should
    for blank in blanks:
        pixels[stored == blank] = np.nan
    return pixels


def transposed(source: Source, order: tuple[int, ...]) -> Source:
    """The source whose axis `i` is axis `order[i]` of another."""
    if order == tuple(sorted(order)):
        return source
    if isinstance(source, ArraySource | DaskSource):
        return type(source)(source.array.transpose(order))
    shape, chunks = _permuted(source.shape, order), chunk_shape(source)
    return DerivedSource(
        partial(_read_transposed, source, order), shape, source.dtype, chunks and _permuted(chunks, order)
    )


def _permuted(values: tuple[Any, ...], order: Iterable[int]) -> tuple[Any, ...]:
    return tuple(values[axis] for axis in order)


def _read_transposed(source: Source, order: tuple[int, ...], box: Box) -> Array:
    return np.ascontiguousarray(source.read(_permuted(box, np.argsort(order))).transpose(order))


def untransposed(source: Source, order: tuple[int, ...]) -> Source:
    """Undo the transposition that put axis `order[i]` at `i`."""
    return transposed(source, tuple(np.argsort(order).tolist()))


def taken(source: Source, axis: int, positions: NDArray[np.intp]) -> Source:
    """The pixels at some positions along an axis, in that order."""
    if np.array_equal(positions, np.arange(source.shape[axis])):
        return source
    if isinstance(source, ArraySource | DaskSource):
        return type(source)(source.array[(slice(None),) * axis + (positions,)])
    shape = (*source.shape[:axis], positions.size, *source.shape[axis + 1 :])
    return DerivedSource(partial(_read_taken, source, axis, positions), shape, source.dtype)


def _read_taken(source: Source, axis: int, positions: NDArray[np.intp], box: Box) -> Array:
    wanted = positions[box[axis]]
    span = slice(int(wanted.min()), int(wanted.max()) + 1) if wanted.size else slice(0, 0)
    return source.read((*box[:axis], span, *box[axis + 1 :])).take(wanted - span.start, axis)


def with_short_axes(source: Source, shape: Shape) -> Source | None:
    """The source in a shape that differs only by axes of length 1, or None if it differs by more."""
    if [n for n in shape if n > 1] != [n for n in source.shape if n > 1]:
        return None
    if isinstance(source, ArraySource | DaskSource):
        return type(source)(source.array.reshape(shape))
    return source if shape == source.shape else _reshaped(source, shape)


def _reshaped(source: Source, shape: Shape) -> Source:
    chunks = chunk_shape(source)
    chunks = chunks and _on_long_axes(chunks, source.shape, shape, 1)
    return DerivedSource(partial(_read_reshaped, source, shape), shape, source.dtype, chunks)


def _read_reshaped(source: Source, shape: Shape, box: Box) -> Array:
    box = clipped(box, shape)
    return source.read(_on_long_axes(box, shape, source.shape, slice(0, 1))).reshape(extent(box))


def _on_long_axes(values: tuple[Any, ...], old: Shape, new: Shape, otherwise: Any) -> tuple[Any, ...]:
    """A value for each axis of `new`: that of the matching axis of `old`, or `otherwise` if its length is 1."""
    long = (value for value, n in zip(values, old, strict=True) if n > 1)
    return tuple(next(long) if n > 1 else otherwise for n in new)


def repeated(source: Source, count: int) -> Source:
    """The source so many times over, along a new first axis. No pixel is copied."""
    shape = (count, *source.shape)
    if isinstance(source, ArraySource | DaskSource):
        return type(source)(np.broadcast_to(source.array, shape))
    return taken(_reshaped(source, (1, *source.shape)), 0, np.zeros(count, np.intp))
