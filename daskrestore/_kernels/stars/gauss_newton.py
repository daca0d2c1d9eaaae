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


@kernel(fastmath={"reassoc", "contract"})
def correlations(images: Array, corners: Array, residual: Array, weight: Array) -> Array:
    """J^T W r, with a row for each star."""
    sums, n = np.zeros((len(images), 3)), images.shape[2]
    for s in range(len(images)):
        top, left = corners[s, 0], corners[s, 1]
        for i in range(n):
            r, w = residual[top + i, left : left + n], weight[top + i, left : left + n]
            for k in range(3):
                row, total = images[s, k, i], 0.0
                for j in range(n):
                    total += row[j] * r[j] * w[j]
                sums[s, k] += total
    return sums


@kernel(fastmath={"reassoc", "contract"})
def overlaps(images: Array, corners: Array, weight: Array, pairs: Array) -> Array:
    """The blocks of J^T W J for some pairs of stars."""
    blocks, n = np.zeros((len(pairs), 3, 3)), images.shape[2]
    for pair in range(len(pairs)):
        s, t = pairs[pair, 0], pairs[pair, 1]
        left, right = max(corners[s, 1], corners[t, 1]), min(corners[s, 1], corners[t, 1]) + n
        for i in range(max(corners[s, 0], corners[t, 0]), min(corners[s, 0], corners[t, 0]) + n):
            w, other = weight[i, left:right], images[t, :, i - corners[t, 0], left - corners[t, 1] :]
            for k in range(3):
                own, a, b, c = images[s, k, i - corners[s, 0], left - corners[s, 1] :], 0.0, 0.0, 0.0
                for j in range(right - left):
                    weighted = own[j] * w[j]
                    a, b, c = (
                        a + weighted * other[0, j],
                        b + weighted * other[1, j],
                        c + weighted * other[2, j],
                    )
                blocks[pair, k, 0] += a
                blocks[pair, k, 1] += b
                blocks[pair, k, 2] += c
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
