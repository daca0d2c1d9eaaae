"""One proximal gradient step with momentum, in one pass over memory."""

import numpy as np

from .._base.jit import kernel
from .._tiles import Array, memory

_LANES = 512  # partial sums kept side by side, so that the loop vectorises without reordering them


def advance(*arrays: Array, momentum: float, lowest: float) -> tuple[Array, Array, Array]:
    """From a, z, g, d and p, the fluxes a', the point z' = a' + momentum (a' - a), and two sums.

    a' is z - d g, shrunk by d |p|. It is no less than `lowest` <= 0; but where p is negative, it is no more
    than 0. The sums are of |p a'| and of (a' - z)^2 / d.
    """
    a = arrays[0]
    out = [memory.empty(a.shape, a.dtype) for _ in range(2)]
    flat = (np.ascontiguousarray(each).reshape(-1) for each in (*arrays, *out))
    sums = np.zeros((2, _LANES), a.dtype)
    _advance(*flat, *np.array([momentum, lowest, 0], a.dtype), *sums)
    return out[0], out[1], sums.sum(axis=1, dtype=np.float64)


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
    zero: float,
    penalty: Array,
    moved: Array,
) -> None:
    for start in range(0, a.size, _LANES):
        part = slice(start, start + _LANES)
        A, Z, G, D, P, new_A, new_Z = a[part], z[part], g[part], d[part], p[part], new_a[part], new_z[part]
        for i in range(A.size):
            v, threshold = Z[i] - D[i] * G[i], D[i] * abs(P[i])
            below = min(v + threshold, zero)
            new_A[i] = below if P[i] < zero else max(v - threshold, zero) + max(below, lowest)
        for i in range(A.size):
            new_Z[i] = new_A[i] + momentum * (new_A[i] - A[i])
        for i in range(A.size):
            change = new_A[i] - Z[i]
            penalty[i] += abs(P[i] * new_A[i])
            moved[i] += change * change / D[i]
