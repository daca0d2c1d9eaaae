"""Double or halve a lattice with the cubic B-spline's filter (1 4 6 4 1) / 16 (Burt and Adelson 1983).

Coarse node j lies on fine pixel 2 j - 2, and spreads a unit of flux over the pixels from 2 j - 4 to 2 j. The
arrays here hold just what is needed: m + 2 nodes expand to 2 m pixels, and 2 m + 4 pixels reduce to m nodes.
Each pass sees its array as (outer, n, inner), so that one loop serves every axis.

All levels go in one compiled call. The coarse ones are so small that threads would otherwise spend longer in
handing the GIL to and fro than in computing.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, Shape, extent, whole
from .._base.jit import kernel
from .._tiles import Array, memory
from .._tiles.copying import copy, read_block
from .._tiles.parts import Parts

Halved = tuple[Shape, ...]
"""From each level to the next coarser, the axes that are halved."""

_TAPS = (1 / 16, 4 / 16, 6 / 16)
_BAND_BYTES = 256 << 10  # of pixels that are halved while they are in a core's own cache
_LEAST_BAND = 24  # rows or planes, of which 4 are read twice
_NOTHING = -1  # in place of an offset


def lattices(box: Box, halved: Halved) -> list[Box]:
    """A box of pixels, and at each coarser level the nodes whose flux reaches it."""
    boxes = [box]
    for axes in halved:
        spans = enumerate(boxes[-1])
        boxes.append(tuple(slice(s.start // 2, (s.stop + 5) // 2) if a in axes else s for a, s in spans))
    return boxes


def expand(fine: Array, halved: Halved, read: Callable[[int, Array], object]) -> Array:
    """`fine`, which begins on a node of every level, plus the flux of all coarser levels.

    `read(level, out)` fills an array with a level's nodes, from that one on. Level 0 is the first coarse one.
    """
    shapes, passes, size = _expansion(fine.shape, halved)
    work, out = memory.tile_scratch((size,), fine.dtype), memory.empty(fine.shape, fine.dtype)
    for level, nodes in enumerate(_parts(work, shapes)):
        read(level, nodes)
    _expand(work, passes, np.ascontiguousarray(fine).reshape(-1), out.reshape(-1), _taps(fine.dtype))
    return out


def reduce(
    fine: Parts, shape: Shape, dtype: np.dtype[Any], halved: Halved, wanted: Sequence[Box]
) -> list[Array]:
    """The adjoint: a box of each coarser level's nodes.

    Along an axis, the pixels 2 j - 4 .. 2 j + 2 m - 1 give the nodes j .. j + m - 1.
    """
    shapes, spare = [extent(box) for box in wanted], 3 - len(shape)
    out = memory.empty((sum(map(math.prod, shapes)),), dtype)
    boxes = np.array([[(0, 1)] * spare + [(span.start, span.stop) for span in box] for box in wanted])
    axes = np.array([[axis - spare in axes for axis in range(3)] for axes in halved])
    nodes = [n // 2 - 2 if axis in halved[0] else n for axis, n in enumerate(shape)]
    rows = min(max(_BAND_BYTES // (dtype.itemsize * math.prod(shape[1:])), _LEAST_BAND) // 2 * 2, shape[0])
    work = memory.tile_scratch((math.prod(nodes) + rows * math.prod(shape[1:]),), dtype)
    x, band = work[: math.prod(nodes)], work[math.prod(nodes) :]
    _reduce(fine, np.array((1,) * spare + shape), spare, band, x, axes, boxes, out, _taps(dtype))
    return _parts(out, shapes)


def doubled(line: Array) -> Array:
    """All the pixels that a line of nodes spreads its flux over."""
    spread = np.zeros(2 * len(line) - 1)
    spread[::2] = line
    return np.convolve(spread, [*_TAPS, *_TAPS[1::-1]])


def _taps(dtype: np.dtype[np.floating]) -> tuple[np.floating, ...]:
    return tuple(map(dtype.type, _TAPS))


def _parts(flat: Array, shapes: Sequence[Shape]) -> list[Array]:
    """The arrays that lie end to end at the start of a flat one."""
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [flat[start:stop].reshape(shape) for (start, stop), shape in zip(ends, shapes, strict=True)]


@lru_cache(maxsize=256)
def _expansion(finest: Shape, halved: Halved) -> tuple[list[Shape], NDArray[np.intp], int]:
    """The coarse levels' shapes, the rows that `_expand` takes, and the size of its work array.

    That array holds the levels, and after them the result of each pass but the last.
    """
    shapes = [extent(box) for box in lattices(whole(finest), halved)]
    *starts, end = itertools.accumulate(map(math.prod, shapes[1:]), initial=0)
    passes, source, shape = [], starts[-1], list(shapes[-1])
    for axes, finer, start in reversed(list(zip(halved, shapes, [_NOTHING, *starts], strict=False))):
        for axis in reversed(axes):  # the strided pass then has the least data
            sizes = math.prod(shape[:axis]), shape[axis], finer[axis], math.prod(shape[axis + 1 :])
            passes.append((*sizes, source, end, start if axis == axes[0] else _NOTHING))
            shape[axis] = finer[axis]
            source, end = end, end + math.prod(shape)
    return shapes[1:], np.array(passes), source


@kernel
def _expand(work: Array, passes: NDArray[np.intp], fine: Array, out: Array, taps: tuple[float, ...]) -> None:
    """A pass is (outer, n, the new n, inner), and where its input, its result and what it adds lie in `work`."""
    for at in range(len(passes)):
        outer, n, length, inner, source, target, addend = passes[at]
        x, size = work[source : source + outer * n * inner], outer * length * inner
        last = at == len(passes) - 1
        result = out if last else work[target : target + size]
        added = fine if last else work[:0] if addend == _NOTHING else work[addend : addend + size]
        if inner > 1:
            rows = (-1, length, inner)
            _expand_rows(x.reshape(outer, n, inner), added.reshape(rows), result.reshape(rows), *taps)
        else:
            _expand_lines(x.reshape(outer, n), added.reshape(-1, length), result.reshape(-1, length), *taps)


@kernel
def _halve(x: Array, shape: NDArray[np.intp], halved: NDArray[np.bool_], taps: tuple[float, ...]) -> Array:
    """Each pass works in place, since it writes no further on than it has read. `shape` becomes the result's."""
    for axis in range(3):
        if halved[axis]:
            outer, n, inner = shape[:axis].prod(), shape[axis], shape[axis + 1 :].prod()
            shape[axis] = length = n // 2 - 2
            fine, x = x, x[: outer * length * inner]
            if inner > 1:
                _reduce_rows(fine.reshape(outer, n, inner), x.reshape(outer, length, inner), *taps)
            else:
                _reduce_lines(fine.reshape(outer, n), x.reshape(outer, length), *taps)
    return x


@kernel
def _reduce(
    fine: Parts,
    shape: NDArray[np.intp],
    first: int,
    band: Array,
    x: Array,
    halved: NDArray[np.bool_],
    boxes: NDArray[np.intp],
    out: Array,
    taps: tuple[float, ...],
) -> None:
    """The axes before `first` are dummies. The finest level is read a band at a time, and halved into x."""
    steps, corner, length = np.array([shape[1] * shape[2], shape[2], 1]), np.zeros(3, np.intp), shape[first]
    lap, part, at = 4 * halved[0, first], shape.copy(), 0
    for start in range(0, length - lap, band.size // steps[first] - lap):
        part[:] = shape
        corner[first], part[first] = start, min(band.size // steps[first], length - start)
        read_block(fine, corner[first:], part[first:], band, steps[first:])
        nodes = _halve(band[: part.prod()], part, halved[0], taps)
        copy(nodes, x[at:])
        at += nodes.size
    part[first] = x.size // part[first + 1 :].prod()
    shape, at = part, 0
    for level in range(len(halved)):
        if level:
            x = _halve(x, shape, halved[level], taps)
        lattice, box = x.reshape(shape[0], shape[1], shape[2]), boxes[level]
        for k in range(box[0, 0], box[0, 1]):
            for j in range(box[1, 0], box[1, 1]):
                copy(lattice[k, j, box[2, 0] : box[2, 1]], out[at:])
                at += box[2, 1] - box[2, 0]


@kernel
def _expand_rows(x: Array, added: Array, out: Array, far: float, near: float, middle: float) -> None:
    for k in range(out.shape[0]):
        for j in range(out.shape[1]):
            a, b, c, row = x[k, j // 2], x[k, j // 2 + 1], x[k, j // 2 + 2], out[k, j]
            if j % 2:
                for i in range(row.size):
                    row[i] = near * (b[i] + c[i])
            else:
                for i in range(row.size):
                    row[i] = far * (a[i] + c[i]) + middle * b[i]
            if added.size:
                _add(added[k, j], row)


@kernel
def _expand_lines(x: Array, added: Array, out: Array, far: float, near: float, middle: float) -> None:
    for k in range(out.shape[0]):
        a, b, c, line = x[k], x[k, 1:], x[k, 2:], out[k]
        pairs = line.size // 2
        for j in range(pairs):
            line[2 * j] = far * (a[j] + c[j]) + middle * b[j]
            line[2 * j + 1] = near * (b[j] + c[j])
        if line.size % 2:
            line[2 * pairs] = far * (a[pairs] + c[pairs]) + middle * b[pairs]
        if added.size:
            _add(added[k], line)


@kernel(inline="always")
def _add(source: Array, target: Array) -> None:
    for i in range(target.size):
        target[i] += source[i]


@kernel
def _reduce_rows(x: Array, out: Array, far: float, near: float, middle: float) -> None:
    for k in range(out.shape[0]):
        for j in range(out.shape[1]):
            rows, row = x[k, 2 * j :], out[k, j]
            a, b, c, d, e = rows[0], rows[1], rows[2], rows[3], rows[4]
            for i in range(row.size):
                row[i] = far * (a[i] + e[i]) + near * (b[i] + d[i]) + middle * c[i]


@kernel
def _reduce_lines(x: Array, out: Array, far: float, near: float, middle: float) -> None:
    """Even and odd pixels are parted once, and not for each tap."""
    even, odd = np.empty(out.shape[1] + 2, x.dtype), np.empty(out.shape[1] + 2, x.dtype)
    for k in range(out.shape[0]):
        for j in range(even.size):
            even[j], odd[j] = x[k, 2 * j], x[k, 2 * j + 1]
        for j in range(out.shape[1]):
            out[k, j] = far * (even[j] + even[j + 2]) + near * (odd[j] + odd[j + 1]) + middle * even[j + 1]
