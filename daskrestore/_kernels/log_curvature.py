"""The curvature of log brightness, and the gradient of a penalty on it.

The log is asinh(u / softening), which is linear near zero and takes either sign (Lupton, Gunn and Szalay 1999). The
squared curvature is that of a thin plate: d_yy^2 + d_xx^2 + 2 d_xy^2.
"""

import numpy as np

from .._base.jit import kernel
from .._tiles import Array
from .._tiles.vm import log_of_normal

REACH = 2  # pixels, by which the inputs exceed the result on each side
_SIDE = 32  # of a block, with the reach


@kernel(inline="always")
def _tangents(u: Array, origin: Array, softening: float, logs: Array, slopes: Array) -> None:
    """The log of u along its tangent at the origin, and that tangent's slope."""
    one = u.dtype.type(1)
    inverse = one / softening
    for j in range(len(u)):
        v = origin[j] * inverse
        root = np.sqrt(v * v + one)
        size, slopes[j] = log_of_normal(abs(v) + root, 0), inverse / root
        logs[j] = (size if v > 0 else -size) + (u[j] - origin[j]) * slopes[j]


@kernel
def squared_curvature(u: Array, out: Array, top: int, left: int) -> None:
    """Of u itself, into `out` from that row and column on."""
    for i in range(len(u) - 2 * REACH):
        above, here, below = u[i + REACH - 1, 1:], u[i + REACH, 1:], u[i + REACH + 1, 1:]
        row = out[top + i, left:]
        for j in range(u.shape[1] - 2 * REACH):
            c = here[j + 1]
            yy, xx = above[j + 1] + below[j + 1] - c - c, here[j] + here[j + 2] - c - c
            xy = below[j + 2] - below[j + 1] - here[j + 2] + c
            row[j] = yy * yy + xx * xx + xy * xy + xy * xy


@kernel
def add_gradient(
    u: Array, origin: Array, stiffness: Array, softening: float, out: Array, top: int, left: int
) -> None:
    """Of half the sum of stiffness times squared curvature, with the log taken along its tangent at `origin`.

    Blocks with no stiffness, as most are, are passed over.
    """
    work, sums = np.zeros((8, _SIDE**2), u.dtype), np.empty(u.shape[1], u.dtype)
    for first in range(0, len(u) - 2 * REACH, _SIDE - 2 * REACH):
        rows = min(_SIDE, len(u) - first)
        sums[:] = 0
        for i in range(first + 1, first + rows - 1):
            row = stiffness[i]
            for j in range(len(row)):
                sums[j] += row[j]
        for start in range(0, len(sums) - 2 * REACH, _SIDE - 2 * REACH):
            columns, stiff = min(_SIDE, len(sums) - start), False
            for j in range(start + 1, start + columns - 1):
                stiff |= sums[j] > 0
            if stiff:
                for row, source in enumerate((u, origin, stiffness)):
                    _copy_in(source, first, start, rows, columns, work[row])
                _gradient(work, softening)
                _add_out(work[-1], rows, columns, out, top + first, left + start)


@kernel
def _copy_in(source: Array, top: int, left: int, rows: int, columns: int, block: Array) -> None:
    """Unsigned indices, and no views, keep these short loops quick."""
    for i in range(rows):
        for j in range(columns):
            block[np.uintp(i * _SIDE + j)] = source[np.uintp(top + i), np.uintp(left + j)]


@kernel
def _add_out(block: Array, rows: int, columns: int, out: Array, top: int, left: int) -> None:
    for i in range(rows - 2 * REACH):
        for j in range(columns - 2 * REACH):
            out[np.uintp(top + i), np.uintp(left + j)] += block[np.uintp((i + REACH) * _SIDE + REACH + j)]


@kernel
def _gradient(work: Array, softening: float) -> None:
    """On a flattened block, in long loops. What comes out within reach of its edges has no meaning."""
    k, logs, yy, xx, xy, out = work[2], work[3], work[4], work[5], work[6], work[7]
    _tangents(work[0], work[1], softening, logs, out)
    for j in range(_SIDE, _SIDE**2 - _SIDE - 1):
        yy[j] = k[j] * (logs[j - _SIDE] + logs[j + _SIDE] - logs[j] - logs[j])
    for j in range(_SIDE, _SIDE**2 - _SIDE - 1):
        xx[j] = k[j] * (logs[j - 1] + logs[j + 1] - logs[j] - logs[j])
    for j in range(_SIDE, _SIDE**2 - _SIDE - 1):
        xy[j] = (k[j] + k[j]) * (logs[j + _SIDE + 1] - logs[j + _SIDE] - logs[j + 1] + logs[j])
    for j in range(REACH * _SIDE, _SIDE**2 - REACH * _SIDE):
        bend = yy[j - _SIDE] + yy[j + _SIDE] - yy[j] - yy[j] + xx[j - 1] + xx[j + 1] - xx[j] - xx[j]
        twist = xy[j] - xy[j - 1] - xy[j - _SIDE] + xy[j - _SIDE - 1]
        out[j] *= bend + twist
