"""The core of a star's image, and its derivatives by the star's place: three columns of the Jacobian."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.jit import kernel
from ..._tiles import Array
from .interpolation import BEFORE, TAPS, lagrange


class Cores(NamedTuple):
    """The middle of a PSF, as it is on some array of pixels."""

    stamps: Array  # a grid of odd squares, whose half side is at least `radius` + TAPS / 2
    rows: Array  # for each row of the array, where it lies in that grid: a fractional index
    columns: Array
    radius: int  # an image covers the star's own pixel, so many before it, and one more than that after it


@kernel
def stamp_at(cores: Cores, y: float, x: float) -> Array:
    stamps = cores.stamps
    if stamps.shape[0] * stamps.shape[1] == 1:
        return stamps[0, 0]
    row, column, blend = cores.rows[int(y)], cores.columns[int(x)], np.zeros(stamps.shape[2:])
    for a in range(math.floor(row), math.ceil(row) + 1):
        for b in range(math.floor(column), math.ceil(column) + 1):
            share = (1 - abs(row - a)) * (1 - abs(column - b))
            for i in range(len(blend)):
                for j in range(len(blend)):
                    blend[i, j] += share * stamps[a, b, i, j]
    return blend


@kernel(fastmath={"contract"})
def _convolve(source: Array, taps: Array, step: int, out: Array) -> None:
    """Along one axis of a flattened square, whose pixels lie a step apart there. One long loop vectorises well."""
    for k in range(len(out)):
        total = 0.0
        for t in range(TAPS):
            total += taps[t] * source[np.uintp(k + (TAPS - 1 - t) * step)]
        out[k] = total


@kernel
def draw(stamp: Array, y: float, x: float, out: Array) -> None:
    """Fill three squares with the image of a star of unit flux, and its derivatives by y and by x."""
    side, n = len(stamp), out.shape[1]
    start = side // 2 - n // 2 + BEFORE + 2 - TAPS
    down, across, work = np.empty((2, TAPS)), np.empty((2, TAPS)), np.empty((3, n * side))
    lagrange(y, down)
    lagrange(x, across)
    for order in range(2):
        _convolve(stamp.reshape(-1)[start * side :], down[order], side, work[order])
    for column in range(3):
        _convolve(work[column % 2, start:], across[column // 2], 1, work[2, : (n - 1) * side + n])
        for i in range(n):
            for j in range(n):
                out[column, i, j] = work[2, np.uintp(i * side + j)]


@kernel
def draw_all(cores: Cores, stars: Array) -> tuple[Array, Array]:
    """For each star, what `draw` gives, and the pixel at its corner."""
    n = 2 * cores.radius + 2
    images, corners = np.empty((len(stars), 3, n, n)), np.empty((len(stars), 2), np.intp)
    for s in range(len(stars)):
        y, x = stars[s, 0], stars[s, 1]
        draw(stamp_at(cores, y, x), y, x, images[s])
        corners[s, 0], corners[s, 1] = math.floor(y) - cores.radius, math.floor(x) - cores.radius
    return images, corners


@kernel
def add_images(images: Array, corners: Array, fluxes: Array, out: Array) -> None:
    for s in range(len(images)):
        for i in range(images.shape[2] if fluxes[s] else 0):
            row, left, flux = corners[s, 0] + i, corners[s, 1], fluxes[s]
            for j in range(images.shape[3]):
                out[row, np.uintp(left + j)] += flux * images[s, 0, i, j]
