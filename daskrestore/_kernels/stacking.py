"""Compare exposures pixel by pixel: with one another, and with a model."""

import math

import numpy as np

from .._base.jit import kernel
from .._io.source import Array

_NEARLY_HALF = 0.42


@kernel
def add_to_lightest(weighted: Array, weight: Array, sums: Array, weights: Array) -> None:
    """Add each pixel to the group that has the least weight there. The groups lie along the last axis."""
    for i in range(weight.shape[0]):
        for j in range(weight.shape[1]):
            if weight[i, j] > 0:
                lightest = 0
                for group in range(1, weights.shape[2]):
                    lightest = group if weights[i, j, group] < weights[i, j, lightest] else lightest
                sums[i, j, lightest] += weighted[i, j]
                weights[i, j, lightest] += weight[i, j]


@kernel
def median_of_groups(sums: Array, weights: Array) -> Array:
    """The weighted median of the groups' means, or 0 where all are empty.

    It is the lowest mean up to which a little less than half the weight lies. Of two like groups that is the
    lower, since nearly all outliers are bright.
    """
    median, groups = np.zeros(sums.shape[:2], sums.dtype), sums.shape[2]
    means = np.empty(groups, sums.dtype)
    for i in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            total, lowest = 0.0, math.inf
            for group in range(groups):
                means[group] = sums[i, j, group] / weights[i, j, group] if weights[i, j, group] else math.inf
                total += weights[i, j, group]
            for group in range(groups):
                below = 0.0
                for other in range(groups):
                    below += weights[i, j, other] * (means[other] <= means[group])
                lowest = min(lowest, means[group] if below > _NEARLY_HALF * total else math.inf)
            median[i, j] = lowest if total else 0
    return median


@kernel(fastmath=True)
def excess_over(light: Array, weight: Array, model: Array, photon: float, tolerance: float) -> Array:
    """How far each pixel stands above a model, in standard deviations; or 0 if it has no weight.

    The model is allowed an error of `tolerance` times its largest magnitude among 3 x 3 pixels.
    """
    height, width = light.shape
    excess, peaks = np.empty_like(light), np.zeros(width + 2, light.dtype)
    zero, one = light.dtype.type(0), light.dtype.type(1)
    slope, slack = light.dtype.type(photon), light.dtype.type(tolerance)
    for i in range(height):
        above, row, below = model[max(i - 1, 0)], model[i], model[min(i + 1, height - 1)]
        for j in range(width):
            peaks[j + 1] = max(abs(above[j]), abs(row[j]), abs(below[j]))
        for j in range(width):
            doubt = slack * max(peaks[j], peaks[j + 1], peaks[j + 2])
            difference = light[i, j] - row[j]
            added = slope * max(row[j], zero) + doubt * doubt
            excess[i, j] = difference * np.sqrt(weight[i, j] / (one + weight[i, j] * added))
    return excess


@kernel
def sums_along_lines(image: Array) -> Array:
    """A Radon transform, for the lines that run from the first row to the last at up to 45 degrees.

    With n rows, the line [i, j] enters the first at column j - n + 1, and the last i - n + 1 columns further.
    """
    height, width = image.shape
    sums = np.zeros((2 * height - 1, width + 2 * height - 2), image.dtype)
    for slope in range(len(sums)):
        for row in range(height):
            start = height - 1 - round((slope - height + 1) * row / max(height - 1, 1))
            for j in range(width):
                sums[slope, np.uint64(start + j)] += image[row, j]
    return sums
