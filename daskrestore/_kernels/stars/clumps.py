"""The peaks of a scene, and the light that stands above its surroundings at each."""

import math

import numpy as np

from ..._base.jit import kernel
from ..._tiles import Array

_SPOKES = 16  # the places on a ring at which the surroundings are read


@kernel
def find_peaks(image: Array, least: float, border: int) -> Array:
    """The row and column of each maximum above `least` and minimum below -`least`. Of equals, the first counts."""
    found, possible = [], np.empty(max(image.shape[1] - 2 * border, 0), np.bool_)
    for i in range(border, image.shape[0] - border):
        row, above, below = (
            image[i, border - 1 : image.shape[1] - border + 1],
            image[i - 1, border:],
            image[i + 1, border:],
        )
        for j in range(len(possible)):  # a loop that vectorises, and leaves few
            value, sides = row[j + 1], (row[j], row[j + 2], above[j], below[j])
            possible[j] = (value > least) & (not value < max(sides)) | (value < -least) & (
                not value > min(sides)
            )
        for j in range(len(possible)):
            if possible[j] and uphill(image, i, j + border, math.copysign(1, row[j + 1])) == (i, j + border):
                found.append((i, j + border))
    peaks = np.empty((len(found), 2), np.intp)
    for k, (i, j) in enumerate(found):
        peaks[k, 0], peaks[k, 1] = i, j
    return peaks


@kernel(_nrt=False)
def uphill(image: Array, i: int, j: int, sign: float) -> tuple[int, int]:
    """The highest pixel of a 3 x 3 square."""
    best = i - 1, j - 1
    for a in range(i - 1, i + 2):
        for b in range(j - 1, j + 2):
            if sign * image[a, b] > sign * image[best]:
                best = a, b
    return best


@kernel
def cut_clumps(scene: Array, smooth: Array, peaks: Array, radius: float) -> tuple[Array, Array, Array]:
    """For each peak of the `smooth` scene: its clump, the level around it, and how far it lies on a ridge.

    A clump is the scene above the plane through a ring of that radius, where the way uphill leads to the peak. A
    ridge is 1 if the ring is as high as the peak on two opposite sides, and 0 if the ring is even.
    """
    half, ring = int(radius), np.empty(_SPOKES)
    clumps = np.zeros((len(peaks), 2 * half + 1, 2 * half + 1))
    levels, ridges = np.empty(len(peaks)), np.empty(len(peaks))
    spokes = np.empty((_SPOKES, 2), np.intp)
    for k in range(_SPOKES):
        angle = 2 * math.pi * k / _SPOKES
        spokes[k, 0], spokes[k, 1] = round(radius * math.sin(angle)), round(radius * math.cos(angle))
    for p in range(len(peaks)):
        y, x = peaks[p, 0], peaks[p, 1]
        sign = math.copysign(1, smooth[y, x])
        for k in range(_SPOKES):
            ring[k] = sign * smooth[y + spokes[k, 0], x + spokes[k, 1]]
        level, down, across, ridge = _surroundings(ring, spokes)
        levels[p], ridges[p] = level, (ridge - level) / (abs(smooth[y, x]) - level)
        for i in range(-half, half + 1):
            for j in range(-half, half + 1):
                excess = sign * scene[y + i, x + j] - max(level + down * i + across * j, 0)
                if i * i + j * j <= radius**2 and excess > 0:
                    a, b = y + i, x + j
                    for _ in range(half + 1):
                        if (a, b) != (y, x):
                            a, b = uphill(smooth, a, b, sign)
                    clumps[p, half + i, half + j] = sign * excess * (a == y and b == x)
    return clumps, levels, ridges


@kernel
def _surroundings(ring: Array, spokes: Array) -> tuple[float, float, float, float]:
    """A ring's median, its slopes along y and x, and the highest level that it has on both ends of a diameter.

    A neighbour on the ring does not tilt it: no value counts as further above the median than the least lies below.
    """
    level, lowest, ridge = 0.0, math.inf, -math.inf
    for k in range(_SPOKES):
        rank = 0
        for other in range(_SPOKES):
            rank += ring[other] < ring[k] or (ring[other] == ring[k] and other < k)
        level += ring[k] / 2 * (abs(2 * rank + 1 - _SPOKES) == 1)
        lowest, ridge = min(lowest, ring[k]), max(ridge, min(ring[k], ring[k - _SPOKES // 2]))
    down = across = squares = 0.0
    for k in range(_SPOKES):
        rise = min(ring[k] - level, level - lowest)
        down, across, squares = (
            down + rise * spokes[k, 0],
            across + rise * spokes[k, 1],
            squares + spokes[k, 0] ** 2,
        )
    return level, down / squares, across / squares, ridge
