"""Convolution of images by the built-in FFT.

Two real blocks are packed into one complex block. Its columns are transformed in place. Then each strip of rows is
transposed, transformed, multiplied by the spectrum and transformed back while it is in the L1 cache.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.boxes import Shape
from ..._base.jit import LINE, kernel, vector_bytes
from ..._tiles import Array, memory
from ..._tiles.copying import copy_plane, prefetch_run, read_block
from ..._tiles.parts import Parts
from . import radix
from .radix import filter_step, transform
from .simd import transpose, width_of

LENGTHS = [16 * n for n in radix.lengths(128)]
"""The sides that a block may have."""


def spectrum_of(taps: NDArray[Any], shape: Shape, dtype: np.dtype[Any]) -> Array:
    """The normalised spectrum, in the order in which `circular_convolve` meets it."""
    import scipy.fft

    spectrum = scipy.fft.fft2(taps, shape, norm="forward")[np.ix_(*map(radix.frequencies, shape))]
    strips = spectrum.reshape(-1, vector_bytes() // dtype.itemsize, shape[1]).swapaxes(1, 2)
    parts = memory.aligned((*strips.shape[:2], 2, strips.shape[2]), dtype)
    parts[:, :, 0], parts[:, :, 1] = strips.real, strips.imag
    return parts.reshape(-1)


def padded(shape: Shape, dtype: np.dtype[Any]) -> Shape:
    """Room for a block. Rows, and blocks, lie an odd number of cache lines apart, to spread over the cache."""
    return shape[0] + 1, shape[1] | LINE // dtype.itemsize


def pair_buffer(shape: Shape, dtype: np.dtype[Any]) -> Array:
    """This thread's two blocks."""
    return memory.scratch("fft pair", (2, *padded(shape, dtype)), dtype)


def plan(shape: Shape, dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """The factors down and across a block, and this thread's strip."""
    strip = memory.scratch("fft strip", (2 * vector_bytes() // dtype.itemsize * shape[1],), dtype)
    return *radix.factors(shape[0], dtype), *radix.factors(shape[1], dtype, vector_bytes()), strip


def overlap_save(
    x: Parts, blocks: NDArray[np.intp], taps: Shape, shape: Shape, spectrum: Array, out: Array
) -> None:
    """Fill blocks of `out`, two at a time, with the valid convolution of an image.

    Each row of `blocks` is the top, the left, the height and the width of one.
    """
    pair, laps = pair_buffer(shape, out.dtype), (taps[0] - 1, taps[1] - 1)
    _overlap_save(x, blocks, laps, pair, out, spectrum, plan(shape, out.dtype))


@kernel(_nrt=False)
def transform_columns(x: Array, im: int, pitch: int, plan: Any, forward: bool) -> None:
    """Of the block whose real part begins `x`, and whose imaginary part begins at x[im]."""
    _transform_some(x, im, pitch, plan, forward, np.intp(0), plan[3].size // 2)


@kernel(_nrt=False)
def _transform_some(x: Array, im: int, pitch: int, plan: Any, forward: bool, start: int, stop: int) -> None:
    line = LINE // x.itemsize
    for column in range(start - start % line, stop, line):
        transform(x, column, im + column, pitch, line // width_of(x), plan[0], plan[1], forward)


@kernel(_nrt=False)
def transform_strip(plan: Any, forward: bool) -> None:
    strip = plan[4]
    transform(strip, np.intp(0), width_of(strip), 2 * width_of(strip), np.intp(1), plan[2], plan[3], forward)


@kernel(_nrt=False)
def to_strip(x: Array, im: int, pitch: int, row: int, strip: Array) -> None:
    width = width_of(x)
    for column in range(0, strip.size // (2 * width), width):
        for part in range(2):
            at = part * im + row * pitch + column
            transpose(x, at, pitch, strip, (2 * column + part) * width, 2 * width)


@kernel(_nrt=False)
def from_strip(x: Array, im: int, pitch: int, row: int, strip: Array) -> None:
    width = width_of(x)
    for column in range(0, strip.size // (2 * width), width):
        for part in range(2):
            at = part * im + row * pitch + column
            transpose(strip, (2 * column + part) * width, 2 * width, x, at, pitch)


@kernel(_nrt=False)
def circular_convolve(
    x: Array, im: int, pitch: int, spectrum: Array, plan: Any, wanted: Shape, cold: bool
) -> None:
    """Convolve a complex block in place. Its real part begins `x`, and its imaginary part begins at x[im].

    Only the `wanted` range of columns is finished. A spectrum that is `cold` is prefetched, a strip ahead.
    """
    width, strip, steps = width_of(x), plan[4], 2 * len(plan[2])
    size = strip.size * strip.itemsize
    # Typed values, since numba would compile the passes anew for each literal.
    transform_columns(x, im, pitch, plan, np.bool_(True))
    for row in range(0, plan[1].size // 2, width):
        to_strip(x, im, pitch, row, strip)
        factors = spectrum[row // width * strip.size :]
        for step in range(steps):
            if cold:
                prefetch_run(np.intp(factors.ctypes.data) + size + step * size // steps, size // steps)
            filter_step(strip, factors, plan[2], plan[3], step)
        from_strip(x, im, pitch, row, strip)
    _transform_some(x, im, pitch, plan, np.bool_(False), wanted[0], wanted[1])


@kernel
def _overlap_save(
    x: Parts, blocks: Any, laps: Shape, pair: Array, out: Array, spectrum: Array, plan: Any
) -> None:
    """The first `up` rows and `back` columns of each block's circular convolution have wrapped around."""
    up, back = laps
    for first in range(0, len(blocks), 2):
        two = blocks[first : first + 2]
        for part in range(len(two)):
            top, left, height, width = two[part]
            read_block(
                x, (top, left), (height + up, width + back), pair[part].reshape(-1), (pair.shape[2], 1)
            )
            _clear_beyond(pair[part], height + up, width + back)
        if len(two) == 1:
            _clear_beyond(pair[1], np.intp(0), np.intp(0))
        columns = back, back + max(two[0, 3], two[-1, 3])
        circular_convolve(
            pair.reshape(-1), pair.size // 2, pair.shape[2], spectrum, plan, columns, np.bool_(False)
        )
        for part in range(len(two)):
            top, left, height, width = two[part]
            copy_plane(pair[part, up : up + height, back : back + width], out[top:, left:])


@kernel(_nrt=False)
def _clear_beyond(block: Array, height: int, width: int) -> None:
    for row in range(len(block)):
        rest = block[row, width if row < height else 0 :]
        for i in range(rest.size):
            rest[i] = 0
