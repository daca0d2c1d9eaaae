"""What stars have in common, where each has its own noise and some are spoilt by neighbours."""

import numpy as np

from ...._psf.stack import MIN_STARS
from ...._tiles import Array

_ROUNDS = 6
_CAUCHY = 2.4  # standard deviations at which a value has half its weight; 95% efficient under normal noise
_SIGNIFICANT = 3.0  # standard errors


def robust_mean(values: Array, variances: Array) -> tuple[Array, Array]:
    """Along the first axis, with its variance. The values may differ by more than their own variances say.

    That excess is estimated as between the studies of a meta-analysis, but from the median, and outliers have
    Cauchy's weights. A value of infinite variance does not count, and the best few count alike, lest one decide.
    """
    known = np.isfinite(variances)
    values, variances = np.where(known, values, 0), np.where(known, variances, np.inf)
    variances = np.maximum(variances, np.sort(variances, 0)[min(MIN_STARS, len(values)) - 1])
    known, weights = np.isfinite(variances), 1 / variances
    mean = _weighted_median(values, np.sqrt(weights))
    for _ in range(_ROUNDS):
        squares = (values - mean) ** 2
        excess = np.where(known, squares / 0.455 - variances, 0)  # the median of chi-squared is 0.455
        totals = variances + np.maximum(_weighted_median(excess, np.sqrt(weights)), 0)
        weights = 1 / (totals + squares / _CAUCHY**2)
        total = np.maximum(weights.sum(0), np.finfo(float).tiny)
        mean = (weights * values).sum(0) / total
    count = known.sum(0)
    return mean, np.where(count, count / np.maximum(count - 2, 1e-9) / np.maximum(total, 1e-290), np.inf)


def significant_mean(values: Array, variances: Array, systematic: float | Array, pooled: int = 1) -> Array:
    """The robust mean, shrunk to zero unless the power of `pooled` entries along each axis is significant."""
    from scipy.ndimage import uniform_filter

    mean, variance = robust_mean(values, variances)
    power = uniform_filter(mean**2 / (variance + systematic**2), pooled)
    least = 1 + (_SIGNIFICANT**2 - 1) / np.sqrt(pooled**mean.ndim)
    return np.asarray(mean * (1 - (least / np.maximum(power, least)) ** 2))


def _weighted_median(values: Array, weights: Array) -> Array:
    order = np.argsort(values, 0)
    sums = np.take_along_axis(weights, order, 0).cumsum(0)
    middle = np.take_along_axis(order, np.argmax(sums >= sums[-1] / 2, 0)[None], 0)
    return np.take_along_axis(values, middle, 0)[0]
