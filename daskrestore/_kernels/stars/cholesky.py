"""Solve small normal equations. LAPACK would take longer to call, and far longer to compile in."""

import math

import numpy as np

from ..._base.jit import kernel
from ..._tiles import Array

_LEAST_PIVOT = 1e-10  # of its diagonal entry; a column that others all but repeat is held near zero


@kernel
def factor(matrix: Array, size: int, damping: float) -> Array:
    """Of a matrix's first rows and columns, with their diagonal times 1 + damping (Marquardt 1963)."""
    L = np.zeros((size, size))
    for i in range(len(L)):
        for j in range(i + 1):
            rest = matrix[i, j] * (1 + damping * (i == j))
            for k in range(j):
                rest -= L[i, k] * L[j, k]
            L[i, j] = rest / L[j, j] if j < i else math.sqrt(max(rest, _LEAST_PIVOT * matrix[i, i], 1e-300))
    return L


@kernel
def solve(L: Array, b: Array) -> Array:
    x = b.copy()
    for i in range(len(x)):
        for k in range(i):
            x[i] -= L[i, k] * x[k]
        x[i] /= L[i, i]
    for i in range(len(x) - 1, -1, -1):
        for k in range(i + 1, len(x)):
            x[i] -= L[k, i] * x[k]
        x[i] /= L[i, i]
    return x
