"""A point between pixels, as the weights of Lagrange's interpolation on the pixels around it.

Those weights have the point's flux, its centroid, and no width: all moments up to the seventh are exact. Blurred by
a PSF, they give that PSF moved to the point's place.
"""

import math

import numpy as np

from ..._base.jit import kernel
from ..._tiles import Array

TAPS = 8
BEFORE = TAPS // 2 - 1  # the taps that lie before the point's own pixel, which is the floor of its place
_SCALES = np.array([1 / math.prod(j - k for k in range(TAPS) if k != j) for j in range(TAPS)])


@kernel
def lagrange(place: float, taps: Array) -> int:
    """Fill two rows with the weights and their derivatives by the place. Gives the first pixel that they cover."""
    first = math.floor(place) - BEFORE
    value, slope = 1.0, 0.0
    for j in range(TAPS):  # the product of the distances to all earlier taps
        taps[0, j], taps[1, j] = value, slope
        distance = place - (first + j)
        value, slope = value * distance, slope * distance + value
    value, slope = 1.0, 0.0
    for j in range(TAPS - 1, -1, -1):  # and to all later ones
        taps[1, j] = (taps[1, j] * value + taps[0, j] * slope) * _SCALES[j]
        taps[0, j] *= value * _SCALES[j]
        distance = place - (first + j)
        value, slope = value * distance, slope * distance + value
    return first


@kernel
def deposit(stars: Array, image: Array) -> None:
    """Add the stars to an image, as far as they lie on it."""
    down, across = np.empty((2, TAPS)), np.empty((2, TAPS))
    for s in range(len(stars)):
        top, left = lagrange(stars[s, 0], down), lagrange(stars[s, 1], across)
        for i in range(max(-top, 0), min(image.shape[0] - top, TAPS)):
            share = stars[s, 2] * down[0, i]
            for j in range(max(-left, 0), min(image.shape[1] - left, TAPS)):
                image[np.uintp(top + i), np.uintp(left + j)] += share * across[0, np.uintp(j)]


@kernel
def interpolate(stars: Array, image: Array) -> Array:
    """The adjoint: an image's values at the stars, each of which must have all its taps on it."""
    down, across, values = np.empty((2, TAPS)), np.empty((2, TAPS)), np.zeros(len(stars))
    for s in range(len(stars)):
        top, left = lagrange(stars[s, 0], down), lagrange(stars[s, 1], across)
        for i in range(TAPS):
            row = 0.0
            for j in range(TAPS):
                row += across[0, j] * image[np.uintp(top + i), np.uintp(left + j)]
            values[s] += down[0, i] * row
    return values


@kernel
def add_outer_products(corners: Array, down: Array, across: Array, image: Array) -> None:
    """Add stamps that are each a column times a row, from their corners on, as far as they lie on the image."""
    for s in range(len(corners)):
        top, left = corners[s, 0], corners[s, 1]
        for i in range(max(-top, 0), min(image.shape[0] - top, down.shape[1])):
            for j in range(max(-left, 0), min(image.shape[1] - left, across.shape[1])):
                image[top + i, left + j] += down[s, i] * across[s, j]
