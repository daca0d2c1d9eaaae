"""Find pixels that do not belong with their neighbours, and guess what bad pixels should be."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import Field
from .local import locally

Array = NDArray[Any]

_BOXES = (3, 9, 27)
_MEDIANS = (
    (5, 15),
    (3, 5),
    (3, 3),
)  # sides for a pixel's value and for the scatter, in one to three dimensions
_OUTLYING = 3.0  # standard deviations
_WILD = 20.0  # standard deviations at which a pixel is an outlier even in company
_MAD_TO_SIGMA = 1.4826


def fill(b: Field, good: Field, mean: float) -> Field:
    """b, with the average of the nearest good pixels at each bad one; and the mean, far from any."""
    return locally(partial(_fill, mean), _BOXES[-1] // 2, b, good)


def _fill(mean: float, b: Array, good: Array) -> Array:
    from scipy.ndimage import correlate1d

    if good.all():
        return b
    share = float(2 * _BOXES[-1]) ** -(b.ndim + 3)
    sums, counts = np.full(b.shape, share * mean), np.full(b.shape, share)
    for side in _BOXES:
        both = np.stack([b * good, good])
        for axis in range(1, both.ndim):
            both = correlate1d(both, np.ones(side), axis)
        share = float(side) ** -(b.ndim + 3)
        sums += share * both[0]
        counts += share * both[1]
    return np.where(good, b, sums / counts)


def excess(b: Field, sigma: Field) -> Field:
    """How far each outlier lies from its neighbours' median, and zero at all other pixels."""
    return locally(excess_in, sum(side // 2 for side in _MEDIANS[len(b.shape) - 1]), b, sigma)


def excess_in(b: Array, sigma: Array | float) -> Array:
    """An outlier stands out from the noise, and also from the scatter nearby, which spares texture."""
    from scipy.ndimage import median_filter

    near, wide = _MEDIANS[b.ndim - 1]
    residual = b - median_filter(b, near)
    scatter = _MAD_TO_SIGMA * median_filter(np.abs(residual), wide)
    return np.where(np.abs(residual) > _OUTLYING * np.maximum(scatter, sigma), residual, 0)


def despike(b: Field, sigma: Field) -> Field:
    """b without the pixels that stand out from nearly all their neighbours, as those of a line do not."""
    return locally(_despike, 1, b, sigma)


def _despike(b: Array, sigma: Array) -> Array:
    from scipy.ndimage import median_filter, rank_filter

    rank = 1 if b.ndim == 1 else 2
    likely = np.clip(b, rank_filter(b, rank, 3), rank_filter(b, -1 - rank, 3))
    median = median_filter(b, 3)
    wild = (np.abs(b - likely) > _OUTLYING * sigma) | (np.abs(b - median) > _WILD * sigma)
    return np.where(wild, median, b)
