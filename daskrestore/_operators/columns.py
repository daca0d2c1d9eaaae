"""The norms of an operator's columns, which precondition it (Kim 2002, section 6.5)."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import Field, Shape, generate, largest, maximum, sqrt, square
from .._io.boxes import Box
from .._psf import PSF
from .base import Counted, Operator
from .blur import Blur

_PROBES = 8


def blur_of(A: Operator) -> Blur | None:
    """The blur that an operator is, if it is one."""
    inner = A.inner if isinstance(A, Counted) else A
    return inner if isinstance(inner, Blur) else None


def column_squares(A: Operator, weight: Field, least: float) -> Field:
    """About the diagonal of A^T diag(weight) A, but no less than the part `least` of its largest entry.

    For a blur it takes one product, with the squared PSF. Any other operator is probed with random signs.
    """
    if blur := blur_of(A):
        psf = blur.psf
        stamps = (psf.array**2).reshape((psf.cells or (1,) * psf.ndim) + psf.shape)
        squared = PSF.grid(stamps, psf.center, psf.blend, normalize=False)
        squares = Counted(Blur(squared, blur.shape_out, blur.boundary)).T @ weight
        peak = float(largest(squares))
    else:
        for probe in range(_PROBES):
            signs = generate(
                weight.executor, partial(_signs, weight.shape, probe), weight.layout, weight.dtype
            )
            squares = square(A.T @ (signs * sqrt(weight))) / _PROBES + (squares if probe else 0.0)
            peak = float(largest(squares))
    return maximum(squares, least * peak or 1.0)


def _signs(shape: Shape, seed: int, box: Box) -> NDArray[Any]:
    """Signs that depend on a pixel's index alone, through the mixing function of SplitMix64."""
    index = np.ravel_multi_index(np.ix_(*(np.arange(s.start, s.stop) for s in box)), shape)
    bits = (np.asarray(index, np.uint64) * _PROBES + seed + 1) * 0x9E3779B97F4A7C15
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return np.where(bits >> 63, 1.0, -1.0)
