"""The orthonormal DCT-II of blocks, and how an array is cut into blocks."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, cells, extent, grid, split
from .._kernels.cosines import cosines
from .._tiles import Array, Field, even_tile, map_tiles, memory, threads
from .base import Operator

_LONGEST_PRODUCT = 128  # up to this side, a matrix product is faster than an FFT
_BATCH_PIXELS = 1 << 17  # a batch's temporaries then stay in the cache


def dct(blocks: Array, inverse: bool = False) -> Array:
    """The transform of each of a stack of blocks with one or two axes."""
    if max(blocks.shape[1:]) > _LONGEST_PRODUCT:
        import scipy.fft

        transform = scipy.fft.idctn if inverse else scipy.fft.dctn
        return transform(blocks, axes=range(1, blocks.ndim), norm="ortho")
    rows = blocks.reshape(len(blocks), -1, blocks.shape[-1])
    rows = rows @ cosines(rows.shape[2], rows.dtype, not inverse)
    return (cosines(rows.shape[1], rows.dtype, inverse) @ rows).reshape(blocks.shape)


def batches(shape: Shape, block: Shape) -> Iterator[tuple[Box, Shape]]:
    """Cut an array into boxes whose blocks are alike. Each comes with the shape of its blocks."""
    spans = [
        [(slice(a, b), min(side, b - a)) for a, b in ((0, n - n % side), (n - n % side, n)) if a < b]
        for n, side in zip(shape, block, strict=True)
    ]
    for kind in itertools.product(*spans):
        box, sides = zip(*kind, strict=True)
        counts = even_tile(grid(extent(box), sides), _BATCH_PIXELS / math.prod(sides))
        for part in split(box, [count * side for count, side in zip(counts, sides, strict=True)]):
            yield part, sides


def each_batch(work: Callable[[Box, Shape], None], shape: Shape, block: Shape) -> None:
    """Call `work` with each of an array's `batches`, on the threads of this task."""
    threads.each(lambda batch: work(*batch), list(batches(shape, block)))


def blocks_of(pixels: Array, block: Shape) -> Array:
    """A view of an array of whole blocks, with the axes that count the blocks first."""
    if pixels.ndim == 1:
        return pixels.reshape(-1, *block)
    return pixels.reshape(len(pixels) // block[0], block[0], -1, block[1]).swapaxes(1, 2)


def each_block(work: Any, block: Shape, x: Field, *values: Field) -> Field:
    """Replace the blocks of x by `work(stack, *numbers)`. Each of `values` has a number for each block."""
    return map_tiles(partial(_each_block, work, block), x, *values)


def _each_block(work: Any, block: Shape, tile: Box, pixels: Array, *values: Array) -> Array:
    out = memory.empty(pixels.shape, pixels.dtype)

    def one(box: Box, sides: Shape) -> None:
        view = blocks_of(out[box], sides)
        stack = blocks_of(pixels[box], sides).reshape(-1, *sides)
        view[...] = work(stack, *(value[cells(box, block)].ravel() for value in values)).reshape(view.shape)

    each_batch(one, pixels.shape, block)
    return out


class BlockDct(Operator):
    """The DCT of each block. Its coefficients take the place of its pixels, the mean first."""

    _norm_bound = 1.0

    def __init__(self, block: Shape, shape: Shape) -> None:
        self.block, self.shape_in, self.shape_out = block, shape, shape
        self._align = math.lcm(*block)

    def _forward(self, x: Field) -> Field:
        return each_block(dct, self.block, x)

    def _adjoint(self, y: Field) -> Field:
        return each_block(partial(dct, inverse=True), self.block, y)

    def details(self, like: Field) -> Field:
        """0 at each block's mean, and 1 at the other coefficients."""
        return map_tiles(partial(_details_tile, self.block), like)


def _details_tile(block: Shape, box: Box, like: Array) -> Array:
    out = np.ones_like(like)
    out[tuple(slice(None, None, side) for side in block)] = 0
    return out
