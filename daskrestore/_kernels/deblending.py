"""What deblending needs of extended light: the basins of its peaks, and the symmetric part about each."""

import numpy as np

from .._base.jit import kernel
from .._tiles import Array
from .stars.clumps import uphill


@kernel
def basin_fluxes(image: Array) -> Array:
    """At each peak, the sum of the positive pixels whose way uphill leads to it. The border's lead nowhere."""
    rows, columns = image.shape
    summits, sums = np.full(image.size, -1, np.int32), np.zeros(image.shape)
    path = np.empty(image.size, np.int32)
    for start in range(image.size):
        at, length = start, 0
        if image.flat[start] <= 0:
            continue
        while summits[at] < 0:
            i, j = at // columns, at % columns
            path[length], length, summits[at] = at, length + 1, at
            if 0 < i < rows - 1 and 0 < j < columns - 1:
                i, j = uphill(image, i, j, 1.0)
                at = i * columns + j
        for k in range(length):
            summits[path[k]] = summits[at]
        sums.flat[summits[at]] += image.flat[start]
    return sums[1:-1, 1:-1]


@kernel
def symmetric_part(image: Array, y: int, x: int, radius: int) -> Array:
    """The most light that is the same on both sides of a pixel and never rises outwards, on a square about it.

    A pixel beyond the image counts as its mirror image does.
    """
    part = np.zeros((2 * radius + 1, 2 * radius + 1))
    for i in range(radius + 1):
        for j in range(radius + 1):
            for side in (1, -1):
                least = np.inf
                for a, b in ((y + i, x + side * j), (y - i, x - side * j)):
                    if 0 <= a < image.shape[0] and 0 <= b < image.shape[1]:
                        least = min(least, image[a, b])
                row, column = radius + i, radius + side * j
                up, back = row - min(i, 1), column - side * min(j, 1)
                if i and j:
                    least = min(least, max(part[up, column], part[row, back], part[up, back]))
                elif i or j:
                    least = min(least, part[up, back])
                part[row, column] = part[radius - i, radius - side * j] = least if least < np.inf else 0
    return part
