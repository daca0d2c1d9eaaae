"""The norms of an operator's columns, which precondition it (Kim 2002, section 6.5)."""

from functools import partial

import numpy as np

from .._base.boxes import Box, Shape
from .._tiles import Array, Field, generate, largest, maximum, sqrt, square
from .base import Operator
from .forward_model import ForwardModel

_PROBES = 8  # the number of random probes; a preconditioner needs only a rough diagonal


def column_squares(A: Operator, weight: Field, least: float) -> Field:
    """About the diagonal of A^T diag(weight) A, but no less than the part `least` of its largest entry.

    For a forward model it takes one product, with the squared PSF. Any other operator is probed with random signs.
    """
    if isinstance(A, ForwardModel):
        squares = A.squares().T @ weight
        peak = float(largest(squares))
    else:
        for probe in range(_PROBES):
            signs = generate(
                weight.executor, partial(_signs, weight.shape, probe), weight.layout, weight.dtype
            )
            squares = square(A.T @ (signs * sqrt(weight))) / _PROBES + (squares if probe else 0.0)
            peak = float(largest(squares))
    return maximum(squares, least * peak or 1.0)


def _signs(shape: Shape, seed: int, box: Box) -> Array:
    """Signs that depend on a pixel's index alone, through the mixing function of SplitMix64."""
    index = np.ravel_multi_index(np.ix_(*(np.arange(s.start, s.stop) for s in box)), shape)
    bits = (np.asarray(index, np.uint64) * _PROBES + seed + 1) * 0x9E3779B97F4A7C15
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return np.where(bits >> 63, 1.0, -1.0)
