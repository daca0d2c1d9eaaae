"""Copy blocks of pixels inside kernels."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from .._base.jit import LINE, kernel, prefetch
from .._io.source import Array
from .parts import Parts

_RUN = 32  # bytes that are copied at once
_AHEAD = 3 << 10  # bytes that are prefetched; a block's rows are too short for the processor to do it


@kernel(inline="always")
def _length(part: Any, corner: Any, shape: Any, axis: int) -> int:
    """How far a part and a block overlap along an axis."""
    stop = min(part[axis, 1], corner[axis] + shape[axis])
    return int(max(stop - max(part[axis, 0], corner[axis]), 0))


@kernel(_nrt=False)
def read_block(parts: Parts, corner: Any, shape: Any, out: Array, steps: Any) -> None:
    """Copy a block into a flat array of the same type, where its axes have these steps, the last 1."""
    _read_to(parts, corner, shape, np.intp(out.ctypes.data), out.itemsize, steps)


def read_all(parts: Parts, out: Array) -> None:
    """Into an array of the same type, whose rows are contiguous."""
    axes = np.array(
        [(0, n, stride // out.itemsize) for n, stride in zip(out.shape, out.strides, strict=True)]
    )
    _read_all(parts, axes, out.ctypes.data, out.itemsize)


@kernel
def _read_all(parts: Parts, axes: NDArray[np.intp], address: int, size: int) -> None:
    _read_to(parts, axes[:, 0], axes[:, 1], address, size, axes[:, 2])


@kernel(inline="always")
def _read_to(parts: Parts, corner: Any, shape: Any, address: int, size: int, steps: Any) -> None:
    n = len(corner)
    for part in parts:
        source, target, count = part[n, 0], 0, 1
        for axis in range(n):
            start = max(part[axis, 0], corner[axis])
            source, target = source + start * part[axis, 2], target + (start - corner[axis]) * steps[axis]
            count *= _length(part, corner, shape, axis)
        if not count:
            continue
        height, width = (
            _length(part, corner, shape, n - 2) if n > 1 else 1,
            _length(part, corner, shape, n - 1),
        )
        for plane in range(count // (height * width)):
            at, to, rest = source, target, plane
            for axis in range(n - 3, -1, -1):
                rest, k = divmod(rest, _length(part, corner, shape, axis))
                at, to = at + k * part[axis, 2], to + k * steps[axis]
            down, across, pitch = part[n - 2, 2], part[n - 1, 2], steps[n - 2] * size
            _copy_rows(at, down, across, address + to * size, pitch, size, height, width)


@kernel(_nrt=False)
def copy_plane(source: Array, target: Array) -> None:
    """Into the corner of an array of the same type, whose rows are contiguous."""
    (down, across), (height, width) = source.strides, source.shape
    rows = np.intp(target.ctypes.data), target.strides[0]
    _copy_rows(np.intp(source.ctypes.data), down, across, *rows, source.itemsize, height, width)


@kernel(inline="always")
def prefetch_run(address: int, length: int) -> None:
    for line in range(address // LINE, (address + length - 1) // LINE + 1):
        prefetch(line * LINE)


def _mover(size: int) -> Any:
    """For kernels, a function that copies so many bytes from one address to another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(ir.IntType(8), size).as_pointer()
        source, target = (builder.inttoptr(address, kind) for address in args)
        builder.store(builder.load(source, align=1), target, align=1)

    return intrinsic(lambda _context, source, target: (types.void(types.intp, types.intp), generate))


_move_byte, _move_word, _move_run = map(_mover, (1, 4, _RUN))


@kernel(_nrt=False)
def _copy_rows(
    source: int, down: int, across: int, target: int, pitch: int, size: int, height: int, width: int
) -> None:
    """Between addresses, with steps in bytes. A row's last run overlaps the one before."""
    length = width * size
    ahead = -(-_AHEAD // (length + LINE)) if across == size else 0
    for row in range(-ahead, height):
        at, to = source + row * down, target + row * pitch
        if ahead and row + ahead < height:
            prefetch_run(at + ahead * down, length)
        if row >= 0 and across == size and length >= _RUN:
            for i in range(0, length - _RUN, _RUN):
                _move_run(at + i, to + i)
            _move_run(at + length - _RUN, to + length - _RUN)
        elif row >= 0:
            for k in range(0, size - size % 4, 4):
                for i in range(width):
                    _move_word(at + i * across + k, to + i * size + k)
            for k in range(size - size % 4, size):
                for i in range(width):
                    _move_byte(at + i * across + k, to + i * size + k)


@kernel(inline="always")
def copy(source: Array, target: Array) -> None:
    for i in range(source.size):  # several times as fast as numba's assignment of slices
        target[i] = source[i]
