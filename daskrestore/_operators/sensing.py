"""Block compressive sensing: the same few measurements of every block (Gan 2007)."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, cells, extent, grid, whole
from .._io.archive.entry import SensingDesign
from .._tiles import Array, Field, Layout, map_tiles, memory
from .base import Operator, coarsened
from .dct import batches, blocks_of, each_batch
from .sensing_patterns import pattern

# A squared response to a flat block below this part of a row's energy is mere rounding.
_NULL_RESPONSE = 1e-6


class Sensing(Operator):
    """From an image to its measurements, of shape (*blocks along each axis, measurements of a block).

    A block that is cut short has fewer measurements, and zeros after them. Blocks need no halo.
    """

    _norm_bound = 1.0

    def __init__(self, design: SensingDesign, shape: Shape, dtype: np.dtype[Any]) -> None:
        self.block, self.count, self.dtype = design.block, design.width, dtype
        self.shape_in, self.shape_out = shape, (*grid(shape, self.block), self.count)
        self._align = math.lcm(*self.block)
        # The squared norm of the design's first row, which is 1 unless the design is a matrix.
        self._energy = float(np.sum(np.square(design.arrays.get("matrix", [1.0])[0])))
        corner = tuple(min(n, side + n % side) for n, side in zip(shape, self.block, strict=True))
        self.patterns = {sides: pattern(design, sides, dtype) for _, sides in batches(corner, self.block)}

    @property
    def rate(self) -> float:
        return self.count / math.prod(self.block)

    @property
    def _core(self) -> Shape:
        return self.shape_in

    def layout_of_blocks(self, pixels: Layout) -> Layout:
        """The layout of one number for each block."""
        return coarsened(pixels, self.block)

    def _layout_out(self, layout_in: Layout) -> Layout:
        return Layout((*self.layout_of_blocks(layout_in).edges, (0, self.count)))

    def _layout_in(self, layout_out: Layout) -> Layout:
        cuts = zip(layout_out.edges, self.block, self.shape_in, strict=False)
        return Layout(tuple(tuple(min(edge * side, n) for edge in edges) for edges, side, n in cuts))

    def _forward(self, x: Field) -> Field:
        return map_tiles(self.measure, x, out=self._layout_out(x.layout))

    def _adjoint(self, y: Field) -> Field:
        return map_tiles(self.back_project, y, out=self._layout_in(y.layout))

    def measure(self, box: Box, pixels: Array) -> Array:
        """The measurements of a tile."""
        y = memory.empty((*grid(pixels.shape, self.block), self.count), pixels.dtype)

        def one(part: Box, sides: Shape) -> None:
            Phi, out = self.patterns[sides], y[cells(part, self.block)]
            stack = blocks_of(pixels[part], sides).reshape(-1, *sides)
            out[..., : Phi.count] = Phi.measure(stack).reshape(*out.shape[:-1], -1)
            out[..., Phi.count :] = 0

        each_batch(one, pixels.shape, self.block)
        return y

    def back_project(self, box: Box, y: Array) -> Array:
        """The adjoint, on the tile `box`."""
        pixels = memory.empty(extent(box), y.dtype)

        def one(part: Box, sides: Shape) -> None:
            Phi, out = self.patterns[sides], blocks_of(pixels[part], sides)
            stack = y[cells(part, self.block)][..., : Phi.count].reshape(-1, Phi.count)
            out[...] = Phi.adjoint(stack).reshape(out.shape)

        each_batch(one, pixels.shape, self.block)
        return pixels

    def flat_response(self, box: Box) -> Array:
        """The measurements of an image of ones, on a box of blocks."""
        return self._by_kind(
            box, (self.count,), lambda Phi: Phi.measure(np.ones((1, *Phi.shape), self.dtype))[0]
        )

    def means(self, box: Box, y: Array, weights: Any = 1.0) -> Array:
        """The flat level that fits best in each of a box of blocks; zero if the design cannot see it."""
        flat = self.flat_response(box)
        weighted = flat * np.asarray(weights, y.dtype)
        seen = np.sum(weighted * flat, axis=-1)
        return np.sum(weighted * y, axis=-1) / np.where(seen > _NULL_RESPONSE * self._energy, seen, np.inf)

    def counts(self, box: Box) -> Array:
        """How many measurements each of a box of blocks has."""
        return self._by_kind(box, (1,), lambda Phi: [Phi.count])[..., 0]

    def sizes(self, box: Box) -> Array:
        """How many pixels each of a box of blocks has."""
        spans = zip(box, self.block, self.shape_in, strict=False)
        sides = [np.minimum(n - side * np.arange(span.start, span.stop), side) for span, side, n in spans]
        return np.asarray(reduce(np.multiply.outer, sides), np.int64)

    def pixels_of(self, box: Sequence[slice]) -> Box:
        """The pixels that a box of blocks covers."""
        spans = zip(box, self.block, self.shape_in, strict=False)
        return tuple(slice(span.start * side, min(span.stop * side, n)) for span, side, n in spans)

    def _by_kind(self, box: Box, trailing: Shape, value: Any) -> Array:
        shape = extent(self.pixels_of(box))
        out = np.zeros((*grid(shape, self.block), *trailing), self.dtype)
        for part, sides in batches(shape, self.block):
            values = value(self.patterns[sides])
            out[cells(part, self.block)][..., : len(values)] = values
        return out

    def over_blocks(self, values: Field) -> Field:
        """The image that has one of the values all over each block."""
        return map_tiles(partial(_repeat, self.block), values, out=self._layout_in(values.layout))

    def sums_by_block(self, pixels: Array) -> Array:
        """The sum over each block of a tile."""
        return _add_up(self.block, whole(grid(pixels.shape, self.block)), pixels)

    def block_sums(self, x: Field) -> Field:
        """The sum over each block, and over any leading axis."""
        pixels = x.layout.resized(self.shape_in)
        return map_tiles(partial(_add_up, self.block), x, out=self.layout_of_blocks(pixels))


def _repeat(block: Shape, box: Box, values: Array) -> Array:
    out = memory.empty(extent(box), values.dtype)
    for part, sides in batches(out.shape, block):
        blocks_of(out[part], sides)[...] = values[(*cells(part, block), *[None] * len(block))]
    return out


def _add_up(block: Shape, box: Box, x: Array) -> Array:
    pixels = x if x.ndim == len(block) else x.sum(axis=0)
    out = np.empty(extent(box), x.dtype)
    for part, sides in batches(pixels.shape, block):
        sums = out[cells(part, block)]
        sums[...] = blocks_of(pixels[part], sides).reshape(*sums.shape, -1).sum(axis=-1)
    return out
