"""Small pictures of sources of any size, read in bounded memory."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, cells, extent, grid, placed, scaled_box, split, whole, within
from .._io.source import Source

View = NDArray[np.float64]

_BOX_PIXELS = 2**22


@dataclass(frozen=True)
class Blanked:
    """A source with another value wherever a mask is true."""

    source: Source
    mask: Source
    value: float = math.nan
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def read(self, box: Box) -> View:
        return np.where(self.mask.read(box), self.value, self.source.read(box).astype(np.float64))


@dataclass(frozen=True)
class Enlarged:
    """A source with each pixel repeated so many times along each axis."""

    source: Source
    factors: tuple[int, ...]
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return extent(scaled_box(whole(self.source.shape), self.factors))

    def read(self, box: Box) -> View:
        pixels = self.source.read(own := cells(box, self.factors)).astype(np.float64)
        for axis, factor in enumerate(self.factors):
            pixels = pixels.repeat(factor, axis)
        return pixels[within(box, scaled_box(own, self.factors))]


@dataclass(frozen=True)
class Averaged:
    """The mean of a source over blocks of so many pixels along each axis."""

    source: Source
    factors: tuple[int, ...]
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return grid(self.source.shape, self.factors)

    def read(self, box: Box) -> View:
        blocks = [n for pair in zip(extent(box), self.factors, strict=True) for n in pair]
        pixels = self.source.read(scaled_box(box, self.factors)).reshape(blocks)
        return np.asarray(pixels.mean(tuple(range(1, len(blocks), 2)), np.float64))


def boxes(shape: tuple[int, ...]) -> list[Box]:
    """Boxes that cover an array, with sides that are powers of two, as chunks usually are."""
    sides = [1 << (n - 1).bit_length() for n in shape]
    while math.prod(sides) > _BOX_PIXELS:
        sides[sides.index(max(sides))] //= 2
    return split(whole(shape), sides)


def binned(source: Source, box: Box, factor: int) -> View:
    """The mean of the finite pixels in each bin of a box, or NaN if there is none."""
    shape, sides = extent(box), (factor,) * len(box)
    total, count = np.zeros((2, *grid(shape, sides)))
    for part in boxes(shape):
        pixels = source.read(placed(part, box))
        good = np.isfinite(pixels)
        bins = cells(part, sides)
        for sums, values in ((total, np.where(good, pixels, 0)), (count, good)):
            for axis in reversed(range(len(part))):
                edges = np.arange(bins[axis].start, bins[axis].stop) * factor - part[axis].start
                values = np.add.reduceat(values, np.maximum(edges, 0), axis, np.float64)
            sums[bins] += values
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
