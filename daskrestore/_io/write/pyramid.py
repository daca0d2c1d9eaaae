"""The coarser levels of an OME-Zarr image, which viewers need for a large one."""

from functools import partial

import numpy as np

from ..._base.boxes import Box, Shape, clipped, extent, grid, split, whole
from ..raw import aligned_tile
from ..source import Array, DerivedSource, Source

_SMALLEST = 512  # a pyramid ends once neither side has more pixels than this
_READ_AT_ONCE = 1 << 22  # pixels


def halved(finer: Source, axes: tuple[int, ...]) -> Source:
    """The means of the finite pixels in blocks of two along each of `axes`, in the same type."""
    steps = tuple(2 if axis in axes else 1 for axis in range(len(finer.shape)))
    return DerivedSource(partial(_read_means, finer, steps), grid(finer.shape, steps), finer.dtype)


def _read_means(finer: Source, steps: Shape, box: Box) -> Array:
    around = tuple(slice(step * span.start, step * span.stop) for step, span in zip(steps, box, strict=True))
    pixels = finer.read(clipped(around, finer.shape))
    good = np.isfinite(pixels)
    sums, counts = np.zeros(extent(box)), np.zeros(extent(box), np.uint8)
    for corner in np.ndindex(steps):
        every = tuple(slice(at, None, step) for at, step in zip(corner, steps, strict=True))
        into = whole(pixels[every].shape)
        sums[into] += np.where(good[every], pixels[every], 0)
        counts[into] += good[every]
    means = np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
    return np.asarray(means if finer.dtype.kind == "f" else np.rint(means), finer.dtype)


def is_large(shape: Shape, axes: tuple[int, ...]) -> bool:
    """Whether a level needs a coarser one."""
    return max(shape[axis] for axis in axes) > _SMALLEST


def ranges(source: Source, channel_axis: int | None) -> list[tuple[float, float]]:
    """Each channel's least and greatest finite value."""
    count = 1 if channel_axis is None else source.shape[channel_axis]
    others = tuple(axis for axis in range(len(source.shape)) if axis != channel_axis)
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    for box in split(whole(source.shape), aligned_tile(source, _READ_AT_ONCE)):
        pixels = source.read(box).astype(np.float64)
        own = slice(None) if channel_axis is None else box[channel_axis]
        low[own] = np.minimum(low[own], pixels.min(others, where=np.isfinite(pixels), initial=np.inf))
        high[own] = np.maximum(high[own], pixels.max(others, where=np.isfinite(pixels), initial=-np.inf))
    return [(a, b) if a <= b else (0.0, 1.0) for a, b in zip(low.tolist(), high.tolist(), strict=True)]
