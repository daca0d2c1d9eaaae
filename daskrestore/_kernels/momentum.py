"""One proximal gradient step with momentum, in one pass over memory."""

import numpy as np

from .._base.jit import kernel
from .._tiles import Array, memory

_LANES = 512  # partial sums kept side by side, so that the loop vectorises without reordering them
_RUN = 64  # atoms that are passed over together if all are at rest and stay so, as on most of a sky


def advance(*arrays: Array, momentum: float, lowest: float) -> tuple[Array, Array, Array]:
    """From a, z, g, d and p, the fluxes a', the point z' = a' + momentum (a' - a), and two sums.

    a' is z - d g, shrunk by d |p|. It is no less than `lowest` <= 0; but where p is negative, it is no more
    than 0. The sums are of |p a'| and of (a' - z)^2 / d.
    """
    a = arrays[0]
    new_a, new_z = memory.empty(a.shape, a.dtype), memory.empty(a.shape, a.dtype)
    return new_a, new_z, _advance(*(each.ravel() for each in (*arrays, new_a, new_z)), momentum, lowest)


@kernel
def _advance(
    a: Array,
    z: Array,
    g: Array,
    d: Array,
    p: Array,
    new_a: Array,
    new_z: Array,
    momentum: float,
    lowest: float,
) -> Array:
    number, penalty, moved = a.dtype.type, np.zeros(_LANES, a.dtype), np.zeros(_LANES, a.dtype)
    factor, least, zero = number(momentum), number(lowest), number(0)
    for start in range(0, a.size, _RUN):
        first, n, lane = np.uintp(start), np.uintp(min(_RUN, a.size - start)), np.uintp(start % _LANES)
        moves = n < _RUN
        for i in range(first, first + np.uintp(0 if moves else _RUN)):
            moves |= (a[i] != zero) | (z[i] != zero) | (not abs(g[i]) <= abs(p[i]))
        if not moves:
            for i in range(first, first + np.uintp(_RUN)):
                new_a[i] = zero
            for i in range(first, first + np.uintp(_RUN)):
                new_z[i] = zero
            continue
        for i in range(first, first + n):
            v, threshold = z[i] - d[i] * g[i], d[i] * abs(p[i])
            below = min(v + threshold, zero)
            new_a[i] = below if p[i] < zero else max(v - threshold, zero) + max(below, least)
        for i in range(first, first + n):
            new_z[i] = new_a[i] + factor * (new_a[i] - a[i])
        for k in range(n):
            change = new_a[first + k] - z[first + k]
            penalty[lane + k] += abs(p[first + k] * new_a[first + k])
            moved[lane + k] += change * change / d[first + k]
    sums = np.zeros(2)
    for k in range(_LANES):
        sums[0], sums[1] = sums[0] + penalty[k], sums[1] + moved[k]
    return sums
