"""Fit the data around a clump of light with one star in the clump's place, or with two.

A plane and the neighbours' fluxes and places are free in every fit, so that only the clump's own shape is judged.
"""

import math

import numpy as np

from ..._base.jit import kernel
from ..._tiles import Array
from ..._tiles.copying import copy
from .cholesky import factor, solve
from .images import Cores, draw, stamp_at

_PLANE = 3  # columns
_FREE = 6  # columns, for the sources that are tried
_STEPS = (3, 7)  # of Levenberg and Marquardt's method, for one star and for two
_RIDGE = 1e-6
_LEAST_PAIR = 50.0  # the squared signal-to-noise ratio of a clump that can be told to be two stars


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def substitute(
    cores: Cores,
    clumps: Array,
    peaks: Array,
    starts: Array,
    neighbours: Array,
    residual: Array,
    weight: Array,
    move: float,
) -> tuple[Array, Array, Array, Array]:
    """For each clump: its squared S/N; four values of chi-squared; the share of it that is kept; and three stars.

    The fits are of the clump's own shape, of one star, of two, and of one star with that share of the clump.

    Clump c has the neighbours from starts[c] to starts[c + 1]. No step moves a star by more than `move`. A fit that
    fails, or is not worth trying, has an infinite chi-squared.
    """
    n, count = 2 * cores.radius + 2, len(clumps)
    energies, misfits, stars = np.zeros(count), np.full((count, 4), math.inf), np.zeros((count, 3, 3))
    kept = np.empty(count)
    for c in range(count):
        top, left = peaks[c, 0] - cores.radius, peaks[c, 1] - cores.radius
        stamp, fixed = stamp_at(cores, peaks[c, 0], peaks[c, 1]), _PLANE + 3 * (starts[c + 1] - starts[c])
        own, roots, data = _blurred(clumps[c], stamp, n), np.empty((n, n)), np.empty((n, n))
        J = np.zeros((fixed + _FREE, n, n))
        for i in range(n):
            for j in range(n):
                roots[i, j] = root = math.sqrt(weight[top + i, left + j])
                data[i, j], own[i, j] = root * (residual[top + i, left + j] + own[i, j]), root * own[i, j]
                J[0, i, j], J[1, i, j], J[2, i, j] = root, root * (i - n // 2), root * (j - n // 2)
        for k in range(starts[c], starts[c + 1]):
            _fill(
                stamp,
                neighbours[k, 0] - top,
                neighbours[k, 1] - left,
                roots,
                J,
                _PLANE + 3 * (k - starts[c]),
                1,
            )
        normal, b = np.zeros((len(J), len(J))), np.zeros(len(J))
        _extend(J, data, 0, fixed, normal, b)
        energies[c], misfits[c, 0] = _squares(own), _with_clump(own, data, J, fixed, normal, b)[0]
        _first_guesses(clumps[c], cores.radius, stars[c])
        misfits[c, 1] = _fit(stamp, roots, data, J, normal, b, stars[c, :1], move)
        misfits[c, 3], kept[c] = _with_clump(own, data, J, fixed + 3, normal, b)
        if energies[c] > _LEAST_PAIR and misfits[c, 1] > misfits[c, 3] + 1:
            misfits[c, 2] = _fit(stamp, roots, data, J, normal, b, stars[c, 1:], move)
        for s in range(3):
            stars[c, s, 0] += top
            stars[c, s, 1] += left
    return energies, misfits, kept, stars


@kernel
def _squares(square: Array) -> float:
    return _dot(square.reshape(-1), square.reshape(-1))


@kernel(fastmath={"contract"})
def _blurred(clump: Array, stamp: Array, n: int) -> Array:
    """On the square of a star that lies on the clump's middle pixel."""
    side, start = len(stamp), len(stamp) // 2 - n // 2 + 1 + len(clump) // 2
    wide, out = np.zeros((n - 1) * side + n), np.empty((n, n))
    for a in range(len(clump)):
        for b in range(len(clump)):
            flux, moved = clump[a, b], stamp.reshape(-1)[(start - a) * side + start - b :]
            for k in range(len(wide) if flux else 0):
                wide[k] += flux * moved[k]
    for i in range(n):
        for j in range(n):
            out[i, j] = wide[np.uintp(i * side + j)]
    return out


@kernel
def _first_guesses(clump: Array, middle: int, stars: Array) -> None:
    """One star at the clump's centroid; and two on its major axis, as far apart as its elongation says."""
    flux = y = x = yy = xx = xy = 0.0
    for a in range(len(clump)):
        for b in range(len(clump)):
            f, i, j = clump[a, b], a - len(clump) // 2, b - len(clump) // 2
            flux, y, x, yy, xx, xy = (
                flux + f,
                y + f * i,
                x + f * j,
                yy + f * i * i,
                xx + f * j * j,
                xy + f * i * j,
            )
    y, x = y / flux, x / flux
    stretch, shear = (yy - xx) / flux - y * y + x * x, 2 * (xy / flux - x * y)
    angle, length = math.atan2(shear, stretch) / 2, max(math.sqrt(math.hypot(stretch, shear)), 0.5)
    for s, side in enumerate((0, -1, 1)):
        stars[s, 0] = middle + y + side * length * math.cos(angle)
        stars[s, 1] = middle + x + side * length * math.sin(angle)
        stars[s, 2] = flux / (1 + abs(side))


@kernel
def _fill(stamp: Array, y: float, x: float, roots: Array, J: Array, first: int, step: int) -> None:
    """A star's three weighted columns, which lie a step apart in J."""
    n = len(roots)
    images, top, left = np.empty((3, n, n)), math.floor(y) - n // 2 + 1, math.floor(x) - n // 2 + 1
    draw(stamp, y, x, images)
    for k in range(3):
        column = J[first + k * step]
        column[:] = 0
        for i in range(max(top, 0), min(top + n, n)):
            for j in range(max(left, 0), min(left + n, n)):
                column[i, np.uintp(j)] = roots[i, np.uintp(j)] * images[k, i - top, np.uintp(j - left)]


@kernel
def _extend(J: Array, data: Array, start: int, stop: int, normal: Array, b: Array) -> None:
    """Some rows of the normal equations."""
    columns, pixels = J.reshape(len(J), -1), data.reshape(-1)
    for k in range(start, stop):
        b[k] = _dot(columns[k], pixels)
        for m in range(k + 1):
            normal[k, m] = _dot(columns[k], columns[m])


@kernel
def _with_clump(
    own: Array, data: Array, J: Array, column: int, normal: Array, b: Array
) -> tuple[float, float]:
    """With the clump's image as one more column: chi-squared, and that column's share, which must be positive."""
    copy(own.reshape(-1), J[column].reshape(-1))
    _extend(J, data, column, column + 1, normal, b)
    solution = solve(factor(normal, column + 1, _RIDGE), b[: column + 1])
    return _squares(data) - _dot(solution, b[: column + 1]) if solution[column] > 0 else math.inf, solution[
        column
    ]


@kernel
def _fit(
    stamp: Array, roots: Array, data: Array, J: Array, normal: Array, b: Array, stars: Array, move: float
) -> float:
    """Move the stars to their best places, and give chi-squared. At each place the fluxes are exact."""
    count, fixed, trial = len(stars), len(J) - _FREE, stars.copy()
    linear, size, squares = fixed + count, fixed + 3 * count, _squares(data)
    best, damping, curvature, slope = math.inf, 1e-3, np.empty((size, size)), np.empty(size)
    for _ in range(_STEPS[count - 1]):
        for s in range(count):
            _fill(stamp, trial[s, 0], trial[s, 1], roots, J, fixed + s, count)
        _extend(J, data, fixed, size, normal, b)
        solution = solve(factor(normal, linear, _RIDGE), b[:linear])
        misfit = squares - _dot(solution, b[:linear])
        for s in range(count):
            misfit = misfit if solution[fixed + s] * stars[s, 2] > 0 else math.inf
        if misfit < best:
            best, damping = misfit, damping / 4
            for s in range(count):
                stars[s, 0], stars[s, 1], stars[s, 2] = trial[s, 0], trial[s, 1], solution[fixed + s]
            for k in range(size):
                slope[k] = b[k]
                for m in range(size):
                    curvature[k, m] = normal[max(k, m), min(k, m)]
                    slope[k] -= curvature[k, m] * solution[m] if m < linear else 0
        elif best == math.inf:
            break
        else:
            damping = 20 * damping + 0.01
        step = solve(factor(curvature, size, damping), slope)
        for s in range(count):
            flux = stars[s, 2] * max(1 + step[fixed + s] / stars[s, 2], 0.5)
            for axis in range(2):
                trial[s, axis] = stars[s, axis] + min(
                    max(step[linear + axis * count + s] / flux, -move), move
                )
    return best
