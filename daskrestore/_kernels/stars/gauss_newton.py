"""One Gauss-Newton step for all stars at once. A star's unknowns are its flux, and that times its move in y and x.

The normal matrix is sparse, but its inverse is not. So each star solves the equations of its own neighbourhood,
and keeps its own part of the answer: restricted additive Schwarz (Cai and Sarkis 1999). A step then has a bounded
reach.
"""

import math

import numpy as np

from ..._base.jit import kernel
from ..._tiles import Array
from .cholesky import factor, solve

_DAMPINGS = (
    0.0,
    1e-3,
    4e-3,
    0.016,
    0.064,
    0.256,
)  # tried in turn, until the step stays where it can be trusted
_MOST_LOSS = 0.7  # of a significant flux, in one step


@kernel
def correlations(images: Array, corners: Array, residual: Array, weight: Array) -> Array:
    """J^T W r, with a row for each star."""
    sums, n = np.empty((len(images), 3)), images.shape[2]
    weighted, flat = np.empty(n * n), images.reshape(len(images), 3, n * n)
    for s in range(len(images)):
        top, left = corners[s, 0], corners[s, 1]
        for i in range(n):
            for j in range(n):
                at = np.uintp(top + i), np.uintp(left + j)
                weighted[np.uintp(i * n + j)] = np.float64(residual[at]) * weight[at]
        sums[s, 0], sums[s, 1], sums[s, 2] = _three_products(weighted, flat[s], np.intp(0), np.intp(0), n * n)
    return sums


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def _three_products(x: Array, rows: Array, start: int, other: int, n: int) -> tuple[float, float, float]:
    """Of n elements of x from `start` on with those of each row from `other` on."""
    a = b = c = 0.0
    for k in range(n):
        value, at = x[np.uintp(start + k)], np.uintp(other + k)
        a, b, c = a + value * rows[0, at], b + value * rows[1, at], c + value * rows[2, at]
    return a, b, c


@kernel
def overlaps(images: Array, corners: Array, weight: Array, pairs: Array) -> Array:
    """The blocks of J^T W J for some pairs of stars.

    Rows are too short to vectorise well. So the sums run over the flattened images, with no weight where a row of
    one lies beside the other.
    """
    blocks, n = np.zeros((len(pairs), 3, 3)), images.shape[2]
    flat, shared, weighted = images.reshape(len(images), 3, n * n), np.empty(n * n), np.empty(n * n)
    for pair in range(len(pairs)):
        s, t = pairs[pair, 0], pairs[pair, 1]
        down, across = corners[t, 0] - corners[s, 0], corners[t, 1] - corners[s, 1]
        top, bottom, left, right = max(down, 0), n + min(down, 0), max(across, 0), n + min(across, 0)
        if top >= bottom or left >= right:
            continue
        start, stop = top * n + left, (bottom - 1) * n + right
        shared[start:stop] = 0
        for i in range(top, bottom):
            for j in range(left, right):
                shared[np.uintp(i * n + j)] = weight[np.uintp(corners[s, 0] + i), np.uintp(corners[s, 1] + j)]
        for k in range(3):
            for at in range(start, stop):
                weighted[np.uintp(at)] = shared[np.uintp(at)] * flat[s, k, np.uintp(at)]
            sums = _three_products(weighted, flat[t], start, start - down * n - across, stop - start)
            blocks[pair, k, 0], blocks[pair, k, 1], blocks[pair, k, 2] = sums
    return blocks


@kernel
def local_steps(
    starts: Array,
    pairs: Array,
    blocks: Array,
    near: Array,
    b: Array,
    fluxes: Array,
    floors: Array,
    reach: float,
) -> tuple[Array, Array]:
    """Each star's step, and the variances of its unknowns when its neighbours' are free too.

    Star s has the pairs from starts[s] to starts[s + 1], and those that are `near` make its neighbourhood. A flux
    below its floor is mostly noise. No star of a neighbourhood should move by more than `reach`.
    """
    steps, variances, seats = np.empty(b.shape), np.empty(b.shape), np.full(len(b), -1)
    for s in range(len(b)):
        members, count = np.empty(starts[s + 1] - starts[s], np.intp), 0
        for pair in range(starts[s], starts[s + 1]):
            if near[pair]:
                members[count], seats[pairs[pair, 1]] = pairs[pair, 1], 3 * count
                count += 1
        members, matrix, right = members[:count], np.zeros((3 * count, 3 * count)), np.empty(3 * count)
        for t in members:
            for k in range(3):
                right[seats[t] + k] = b[t, k]
                for pair in range(starts[t], starts[t + 1]):
                    for m in range(3 if seats[pairs[pair, 1]] >= 0 else 0):
                        matrix[seats[t] + k, seats[pairs[pair, 1]] + m] = blocks[pair, k, m]
        for damping in _DAMPINGS:
            L = factor(matrix, 3 * count, damping)
            for k in range(0 if damping else 3):
                unit = np.zeros(3 * count)
                unit[seats[s] + k] = 1
                variances[s, k] = solve(L, unit)[seats[s] + k]
            step = solve(L, right)
            if _is_trusted(step, members, fluxes, floors, reach):
                break
        for k in range(3):
            steps[s, k] = step[seats[s] + k]
        for t in members:
            seats[t] = -1
    return steps, variances


@kernel
def _is_trusted(step: Array, members: Array, fluxes: Array, floors: Array, reach: float) -> bool:
    for seat, t in enumerate(members):
        size, gain = abs(fluxes[t]), step[3 * seat] * math.copysign(1, fluxes[t])
        moves = math.hypot(step[3 * seat + 1], step[3 * seat + 2]) > reach * max(size, size + gain, floors[t])
        if moves or -gain > max(_MOST_LOSS * size, floors[t] ** 2 / size):
            return False
    return True
