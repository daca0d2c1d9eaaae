"""Compare exposures pixel by pixel: with one another, and with a model."""

import numpy as np

from .._base.jit import kernel
from .._io.source import Array

_NEARLY_HALF = 0.42


@kernel
def add_to_lightest(weighted: Array, weight: Array, sums: Array, weights: Array, left: int) -> None:
    """Add each pixel to the group that has the least weight there, from the column `left` on.

    The groups lie along the middle axis, so that a row of each is a vector.
    """
    width, groups = weight.shape[1], sums.shape[1]
    least, lightest = np.empty(width, weight.dtype), np.empty(width, np.int32)
    for i in range(len(weight)):
        least[:] = np.inf
        for group in range(groups):
            own = weights[i, group, left:]
            for j in range(width):
                lightest[j] = group if own[j] < least[j] else lightest[j]
                least[j] = min(own[j], least[j])
        for group in range(groups):
            own, total, count = weights[i, group, left:], sums[i, group, left:], 0
            for j in range(width):
                count += lightest[j] == group
            for j in range(width if count else 0):
                share = np.float32((lightest[j] == group) & (weight[i, j] > 0))
                total[j] += share * weighted[i, j]
                own[j] += share * weight[i, j]


@kernel
def median_of_groups(sums: Array, weights: Array) -> Array:
    """The weighted median of the groups' means, or 0 where all are empty.

    It is the lowest mean up to which a little less than half the weight lies. Of two like groups that is the
    lower, since nearly all outliers are bright.
    """
    height, groups, width = sums.shape
    median, below = np.full((height, width), np.inf, sums.dtype), np.empty(width, sums.dtype)
    means, total = np.empty((groups, width), sums.dtype), np.empty(width, sums.dtype)
    for i in range(height):
        total[:] = 0
        for group in range(groups):
            for j in range(width):
                means[group, j] = sums[i, group, j] / weights[i, group, j]  # if empty NaN, below nothing
                total[j] += weights[i, group, j]
        for group in range(groups):
            below[:] = 0
            for other in range(groups):
                for j in range(width):
                    below[j] += weights[i, other, j] if means[other, j] <= means[group, j] else np.float32(0)
            for j in range(width):
                if below[j] > _NEARLY_HALF * total[j]:
                    median[i, j] = min(median[i, j], means[group, j])
        for j in range(width):
            median[i, j] = median[i, j] if total[j] else 0
    return median


@kernel(fastmath=True)
def clipped_sums(values: Array, weight: Array, most: float) -> tuple[Array, Array]:
    """For each square of 2 x 2: the sum of its values, each clipped to `most` in size, and how many have weight."""
    height, width = values.shape
    sums, counts = np.zeros((2, (height + 1) // 2, (width + 1) // 2), values.dtype)
    limit, last = values.dtype.type(most), width // 2
    for i in range(height):
        row, seen, total, count = values[i], weight[i], sums[i // 2], counts[i // 2]
        for j in range(last):
            total[j] += min(max(row[2 * j], -limit), limit) + min(max(row[2 * j + 1], -limit), limit)
            count[j] += np.float32(seen[2 * j] > 0) + np.float32(seen[2 * j + 1] > 0)
        if width % 2:
            total[last] += min(max(row[-1], -limit), limit)
            count[last] += seen[-1] > 0
    return sums, counts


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
