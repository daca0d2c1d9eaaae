"""Circular convolution of one block, by ducc0 where it is installed and by SciPy otherwise."""

import os
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import Shape, memory

_PAD = 64  # bytes added to each row, so that a column's pixels do not all fall in one cache set
_MOST_BUILT_IN = 1024  # taps along an axis; half its longest transform


@cache
def _ducc() -> Any:
    if os.environ.get("DASKRESTORE_FFT") == "scipy":
        return None
    try:
        from ducc0 import fft
    except ImportError:
        return None
    return fft


def fft_library(dtype: np.dtype[Any], taps: Shape) -> str:
    """What this process convolves with. Images in single precision have a transform of our own."""
    suits = dtype == np.float32 and len(taps) == 2 and min(taps) > 1 and max(taps) <= _MOST_BUILT_IN
    if suits and os.environ.get("DASKRESTORE_FFT") not in ("ducc0", "scipy"):
        return "built-in"
    return "ducc0" if _ducc() else "scipy"


def _padded(shape: Shape, dtype: np.dtype[Any]) -> Shape:
    line = _PAD // dtype.itemsize
    return (*shape[:-1], (-(-shape[-1] // line) | 1) * line)


def block_buffer(shape: Shape, dtype: np.dtype[Any]) -> NDArray[Any]:
    """This thread's block, to be filled and handed to `circulate`."""
    return memory.scratch("fft block", _padded(shape, dtype), dtype)[..., : shape[-1]]


def spectrum_of(taps: NDArray[np.float64], shape: Shape, dtype: np.dtype[Any]) -> NDArray[Any]:
    """What `circulate` multiplies by: the normalised half spectrum, with padded rows."""
    import scipy.fft

    half = scipy.fft.rfftn(taps, shape, norm="forward")
    complex_type = np.result_type(dtype, np.complex64)
    spectrum = np.zeros(_padded(half.shape, complex_type), complex_type)
    spectrum[..., : half.shape[-1]] = half
    return spectrum


def circulate(block: NDArray[Any], spectrum: NDArray[Any], keep: tuple[slice, ...]) -> NDArray[Any]:
    """The part `keep` of a block's circular convolution. The block is overwritten.

    The way back goes axis by axis, so that lines outside `keep` are never transformed.
    """
    n, last = block.shape[-1], block.ndim - 1
    if ducc := _ducc():
        work = memory.scratch("fft spectrum", spectrum.shape, spectrum.dtype)
        half = work[..., : n // 2 + 1]
        work[..., n // 2 + 1 :] = 0
        ducc.r2c(block, axes=range(block.ndim), out=half)
        work *= spectrum
        for axis in range(last):
            ducc.c2c(half, axes=[axis], forward=False, out=half)
            half = half[(*[slice(None)] * axis, keep[axis])]
        lines = block[keep[:-1]]
        ducc.c2r(half, axes=[last], lastsize=n, forward=False, out=lines, allow_overwriting_input=True)
        return lines[..., keep[-1]]
    import scipy.fft

    half = scipy.fft.rfftn(block)
    half *= spectrum[..., : n // 2 + 1]
    for axis in range(last):
        half = scipy.fft.ifft(half, axis=axis, norm="forward", overwrite_x=True)
        half = half[(*[slice(None)] * axis, keep[axis])]
    kept: NDArray[Any] = scipy.fft.irfft(half, n, norm="forward", overwrite_x=True)[..., keep[-1]]
    return kept
