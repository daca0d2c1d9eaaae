"""The curvature of log brightness, and the gradient of a penalty on it.

The log is asinh(u / softening), which is linear near zero and takes either sign (Lupton, Gunn and Szalay 1999). The
squared curvature is that of a thin plate: d_yy^2 + d_xx^2 + 2 d_xy^2.
"""

import numpy as np

from .._base.jit import kernel
from .._tiles import Array
from .._tiles.copying import copy, read_block
from .._tiles.logarithm import log_of_normal
from .._tiles.parts import Parts

REACH = 2  # pixels, by which the inputs exceed the result on each side
_SIDE = 32  # of a block, with the reach
_STEP = _SIDE - 2 * REACH


@kernel(inline="always")
def _tangents(u: Array, origin: Array, softening: float, logs: Array, slopes: Array) -> None:
    """The log of u along its tangent at the origin, and that tangent's slope."""
    one = u.dtype.type(1)
    inverse = one / softening
    for j in range(len(u)):
        v = origin[j] * inverse
        root = np.sqrt(v * v + one)
        size, slopes[j] = log_of_normal(abs(v) + root), inverse / root
        logs[j] = (size if v > 0 else -size) + (u[j] - origin[j]) * slopes[j]


@kernel
def _read_band(x: Parts, top: int, rows: int, band: Array) -> None:
    read_block(x, (top, 0), (rows, band.shape[1]), band.reshape(-1), (band.shape[1], 1))


@kernel
def squared_curvature(u: Parts, out: Array) -> None:
    """Of u itself."""
    band = np.empty((_SIDE, out.shape[1] + 2 * REACH), out.dtype)
    for top in range(0, len(out), _STEP):
        rows = min(_STEP, len(out) - top)
        _read_band(u, top, rows + 2 * REACH, band)
        for i in range(rows):
            above, here, below = band[i + REACH - 1, 1:], band[i + REACH, 1:], band[i + REACH + 1, 1:]
            row = out[top + i]
            for j in range(row.size):
                c = here[j + 1]
                yy, xx = above[j + 1] + below[j + 1] - c - c, here[j] + here[j + 2] - c - c
                xy = below[j + 2] - below[j + 1] - here[j + 2] + c
                row[j] = yy * yy + xx * xx + xy * xy + xy * xy


@kernel
def add_gradient(x: Array, u: Parts, origin: Parts, stiffness: Parts, softening: float, out: Array) -> None:
    """x plus that of half the sum of stiffness times squared curvature, with the log along its tangent at `origin`.

    Each band of rows is cut into blocks that begin where there is stiffness. Most of a sky has none.
    """
    width = out.shape[1] + 2 * REACH
    work, band = np.zeros((8, _SIDE**2), out.dtype), np.empty((_SIDE, width), out.dtype)
    sums = np.empty(width, out.dtype)
    for top in range(0, len(out), _STEP):
        rows = min(_STEP, len(out) - top)
        _read_band(stiffness, top, rows + 2 * REACH, band)
        sums[:] = 0
        for i in range(1, rows + 2 * REACH - 1):
            row = band[i]
            for j in range(width):
                sums[j] += row[j]
        for i in range(top, top + rows):
            copy(x[i], out[i])
        done = 0  # a pixel's stiffness reaches the results that lie within one of it
        for column in range(1, width - 1):
            if sums[column] > 0 and done < min(column - REACH + 2, out.shape[1]):
                left = max(column - REACH - 1, done)
                done = min(left + _STEP, out.shape[1])
                shape = rows + 2 * REACH, done - left + 2 * REACH
                for k, source in enumerate((u, origin, stiffness)):
                    read_block(source, (top, left), shape, work[k], (_SIDE, 1))
                _gradient(work, softening)
                _add_out(work[-1], rows, done - left, out, top, left)


@kernel
def _add_out(block: Array, rows: int, columns: int, out: Array, top: int, left: int) -> None:
    """Unsigned indices, and no views, keep these short loops quick."""
    for i in range(rows):
        for j in range(columns):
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
