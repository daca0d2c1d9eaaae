"""Convolution of a volume by the built-in FFT.

A real block of 2 n planes becomes a complex one of n: plane j is (x[j] + i x[j + n]) exp(i pi j / 2 n). A cyclic
convolution of that is a negacyclic one of the block (the right-angle convolution of Crandall and Fagin 1994,
doi:10.1090/S0025-5718-1994-1185244-1), and the sign of what wraps around is of no account, since it is dropped.
After the transform through the planes, each is convolved by itself as an image, within the cache.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.boxes import Box, Shape, extent, placed, split, whole
from ..._base.jit import LINE, kernel
from ..._tiles import Array, memory, threads
from . import planes, radix
from .radix import transform
from .simd import load, splat, store, width_of

DEPTHS = [2 * n for n in radix.lengths(512)[1:]]
"""The numbers of planes that a block may have."""

_BAND_BYTES = 1 << 20  # of rows that are read, and transformed through the planes, while they are cached


def spectrum_of(taps: NDArray[np.float64], shape: Shape, dtype: np.dtype[Any]) -> Array:
    """For each plane of the transformed block, what `planes.circular_convolve` multiplies it by."""
    import scipy.fft

    n = shape[0] // 2
    first, second = np.split(np.pad(taps, [(0, 2 * n - len(taps)), (0, 0), (0, 0)]), 2)
    folded = (first + 1j * second) * _turns(n)[:, None, None]
    stamps = scipy.fft.fft(folded, axis=0, norm="forward")[radix.frequencies(n)]
    spectra = memory.aligned((n, 2 * shape[1] * shape[2]), dtype)
    threads.each(lambda j: np.copyto(spectra[j], planes.spectrum_of(stamps[j], shape[1:], dtype)), range(n))
    return spectra


def convolve(
    read: Callable[[Box, Array], Any], source: Box, wanted: Box, shape: Shape, spectra: Array, out: Array
) -> None:
    """Fill `out` with the box `wanted` of the convolution of the input `source`, in a block of a shape."""
    dtype, n, filled = out.dtype, shape[0] // 2, extent(source)
    block = memory.empty((2 * n, *planes.padded(shape[1:], dtype)), dtype)
    flat, (step, pitch) = block.reshape(-1), (block[0].size, block.shape[2])
    band = (2 * n, max(_BAND_BYTES // block[:, 0].nbytes, 1), shape[2])

    def through_planes(rows: slice, columns: slice, forward: bool) -> None:
        spans = rows.start, rows.stop, columns.start, columns.stop
        _through_planes(
            flat, step, pitch, *spans, *radix.factors(n, dtype), _twist(n, dtype, forward), forward
        )

    def enter(part: Box) -> None:
        depth, rows, columns = part
        read(placed(part, source), block[part])
        block[depth, rows, columns.stop :] = block[depth.stop :, rows] = 0
        through_planes(rows, columns, True)

    def convolve_plane(j: int) -> None:
        block[j::n, filled[1] :] = 0
        plan, columns = planes.plan(shape[1:], dtype), (wanted[2].start, wanted[2].stop)
        planes.circular_convolve(flat[j * step :], n * step, pitch, spectra[j], plan, columns, True)

    def leave(part: Box) -> None:
        held = placed(part, wanted)
        through_planes(held[1], held[2], False)
        out[part] = block[held]

    threads.each(enter, split(whole(filled), band))
    threads.each(convolve_plane, range(n))
    threads.each(leave, split(whole(out.shape), band))


def _turns(n: int) -> NDArray[np.complex128]:
    return np.exp(0.5j * np.pi * np.arange(n) / n)


@functools.cache
def _twist(n: int, dtype: np.dtype[Any], forward: bool) -> Array:
    return radix.as_pairs(_turns(n) if forward else _turns(n).conj(), dtype)


@kernel(_nrt=False)
def _through_planes(
    x: Array,
    step: int,
    pitch: int,
    top: int,
    bottom: int,
    left: int,
    right: int,
    passes: Any,
    roots: Array,
    twist: Array,
    forward: bool,
) -> None:
    """Twist and transform some rows and columns of planes that lie `step` apart; or undo both."""
    n, width, line = roots.size // 2, width_of(x), LINE // x.itemsize
    for row in range(top, bottom):
        for at in range(row * pitch + left // line * line, row * pitch + right, line):
            if not forward:
                transform(x, at, at + n * step, step, line // width, passes, roots, forward)
            for j in range(n):
                for re in range(at + j * step, at + j * step + line, width):
                    store(x, re, re + n * step, load(x, re, re + n * step) * splat(twist, 2 * j))
            if forward:
                transform(x, at, at + n * step, step, line // width, passes, roots, forward)
