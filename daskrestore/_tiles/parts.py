"""A box of a window as a table of addresses, through which a kernel reads any block without calling Python.

Copying a tile's thin rims one by one costs as much as a pass over the whole tile, and holds the GIL meanwhile.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boundary import Mode
from .._base.boxes import Box, Shape
from .._base.jit import kernel
from .._io.source import Array

Parts = NDArray[np.intp]
"""For each part and axis, its start, its stop and its stride in bytes; and last, the address of its origin.

It does not keep the pixels alive. The window that made it does.
"""

_ZERO = np.zeros(4)  # as long as the longest number; with strides of 0 it fills a part


def tabulated(pieces: Iterable[tuple[Box, Array]]) -> Parts:
    """From boxes with their pixels."""
    table: list[int] = []
    for box, pixels in pieces:
        address = pixels.ctypes.data
        for span, stride in zip(box, pixels.strides, strict=True):
            table += span.start, span.stop, stride
            address -= span.start * stride
        table += address, 0, 0
    return np.array(table, np.intp).reshape(-1, len(box) + 1, 3)


def cut_to(box: Box, held: Parts, shape: Shape, mode: Mode) -> Parts:
    """A box of an array of which these parts are held, counted from its corner. It may pass the array's edges."""
    axes = np.array([(span.start, span.stop, n) for span, n in zip(box, shape, strict=True)], np.intp)
    parts: Parts = (
        _among_zeros(axes, held, _ZERO) if mode == "zero" else _among_copies(axes, held, mode == "reflect")
    )
    return parts


@kernel(nogil=False)
def _among_zeros(axes: NDArray[np.intp], held: Parts, zero: Array) -> Parts:
    """The slabs of zeros on the array's sides overlap at its corners."""
    n, count = len(axes), 0
    parts = np.zeros((len(held) + 2 * n, n + 1, 3), np.intp)
    for axis in range(n):
        start, stop, length = axes[axis]
        for low, high in ((start, min(stop, 0)), (max(start, length), stop)):
            if low < high:
                for other in range(n):
                    parts[count, other, 1] = axes[other, 1] - axes[other, 0]
                parts[count, axis, 0], parts[count, axis, 1] = low - start, high - start
                parts[count, n, 0] = zero.ctypes.data
                count += 1
    periods = np.zeros(n, np.intp)
    for piece in held:
        count += _place(piece, axes, periods, np.bool_(False), parts[count])
    return parts[:count]


@kernel(nogil=False)
def _among_copies(axes: NDArray[np.intp], held: Parts, mirrored: bool) -> Parts:
    """Copies of the array lie side by side, as in `source_spans`."""
    n, copies, count = len(axes), 1, 0
    for start, stop, length in axes:
        copies *= (stop - 1) // length + 1 - start // length
    parts, periods = np.zeros((copies * len(held), n + 1, 3), np.intp), np.empty(n, np.intp)
    for rest in range(copies):
        for axis in range(n):
            start, stop, length = axes[axis]
            rest, turn = divmod(rest, (stop - 1) // length + 1 - start // length)
            periods[axis] = start // length + turn
        for piece in held:
            count += _place(piece, axes, periods, mirrored, parts[count])
    return parts[:count]


@kernel(_nrt=False)
def _place(piece: Any, axes: NDArray[np.intp], periods: NDArray[np.intp], mirrored: bool, part: Any) -> bool:
    """Make a part of what the box has of a piece, in the copy that is so many periods away; if it has any."""
    address, meets = piece[-1, 0], True
    for axis in range(len(axes)):
        (start, stop, length), (low, high, stride) = axes[axis], piece[axis]
        origin = periods[axis] * length - start
        if mirrored and periods[axis] % 2:
            origin, low, high, stride = origin + length - 1, 1 - high, 1 - low, -stride
        part[axis, 0], part[axis, 1], part[axis, 2] = (
            max(origin + low, 0),
            min(origin + high, stop - start),
            stride,
        )
        address -= origin * stride
        meets &= part[axis, 0] < part[axis, 1]
    part[-1, 0] = address
    return meets
