"""Sample an array of cubic B-spline coefficients at any places, and the adjoint of that.

A place is a row and a column, and the array is zero beyond its edges. See Unser (1999).
The four nodes along a row are one vector, which numba would not make of them by itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._base.jit import kernel
from .._io.source import Array

# Of the four nodes around a place that lies t beyond the second: six times the terms in t^3, t^2, t and 1.
_POLYNOMIALS = (-1, 3, -3, 1), (3, -6, 3, 0), (-3, 0, 3, 0), (1, 4, 1, 0)
# Places that are spread one after another lie so far apart, since a load must wait for a store that it overlaps.
_STRIDE, _RUN = 8, 1024


def sampled(coefficients: Array, places: Array) -> Array:
    """The spline's values at `places`, which has the rows and the columns on its first axis."""
    values = np.empty(places.shape[1:], coefficients.dtype)
    _sample(np.ascontiguousarray(coefficients), *places.reshape(2, -1), values.reshape(-1))
    return values


def spread(values: Array, places: Array, shape: tuple[int, ...]) -> Array:
    """The adjoint of `sampled`, for coefficients of this shape."""
    coefficients = np.zeros(shape, values.dtype)
    _spread(values.reshape(-1), *places.reshape(2, -1), coefficients)
    return coefficients


@kernel
def nearest(pixels: Array, places: Array) -> Array:
    """The pixel that holds each place of an image, as a B-spline of degree zero gives it."""
    values, half = np.zeros(places.shape[1:], pixels.dtype), places.dtype.type(0.5)
    height, width = places.dtype.type(pixels.shape[0]), places.dtype.type(pixels.shape[1])
    for i in range(places.shape[1]):
        for j in range(places.shape[2]):
            y, x = places[0, i, j] + half, places[1, i, j] + half
            if 0 <= y < height and 0 <= x < width:
                values[i, j] = pixels[np.uint32(y), np.uint32(x)]
    return values


@kernel
def _sample(coefficients: Array, rows: Array, columns: Array, values: Array) -> None:
    (height, width), flat, edge = (
        coefficients.shape,
        coefficients.reshape(-1),
        np.empty(16, coefficients.dtype),
    )
    for k in range(len(values)):
        y, x = np.floor(rows[k]), np.floor(columns[k])
        top, left = int(y) - 1, int(x) - 1
        if 0 <= top < height - 3 and 0 <= left < width - 3:
            values[k] = _value(flat, top * width + left, width, rows[k] - y, columns[k] - x)
        elif -4 < top < height and -4 < left < width:
            edge[:] = 0
            for i in range(max(-top, 0), min(height - top, 4)):
                for j in range(max(-left, 0), min(width - left, 4)):
                    edge[4 * i + j] = coefficients[top + i, left + j]
            values[k] = _value(edge, 0, 4, rows[k] - y, columns[k] - x)
        else:
            values[k] = 0


@kernel
def _spread(values: Array, rows: Array, columns: Array, coefficients: Array) -> None:
    (height, width), flat, edge = (
        coefficients.shape,
        coefficients.reshape(-1),
        np.empty(16, coefficients.dtype),
    )
    for run in range(0, len(values), _RUN):
        for first in range(run, run + _STRIDE):
            for k in range(first, min(run + _RUN, len(values)), _STRIDE):
                y, x = np.floor(rows[k]), np.floor(columns[k])
                top, left = int(y) - 1, int(x) - 1
                if 0 <= top < height - 3 and 0 <= left < width - 3:
                    _add(flat, top * width + left, width, rows[k] - y, columns[k] - x, values[k])
                elif -4 < top < height and -4 < left < width:
                    edge[:] = 0
                    _add(edge, 0, 4, rows[k] - y, columns[k] - x, values[k])
                    for i in range(max(-top, 0), min(height - top, 4)):
                        for j in range(max(-left, 0), min(width - left, 4)):
                            coefficients[top + i, left + j] += edge[4 * i + j]


class _Square:
    """Emits the code for 4 x 4 coefficients of a flat array, and for their taps."""

    def __init__(self, context: Any, builder: Any, array: Any, arguments: Any) -> None:
        flat, start, pitch, down, across = arguments[:5]
        data, self.builder = context.make_array(array)(context, builder, flat).data, builder
        self.vector = ir.VectorType(context.get_value_type(array.dtype), 4)
        starts = (builder.add(start, builder.mul(pitch, pitch.type(row))) for row in range(4))
        self.rows = [builder.bitcast(builder.gep(data, [at]), self.vector.as_pointer()) for at in starts]
        self.down, self.across = self._taps(down), self._taps(across)

    def load(self, row: int) -> Any:
        return self.builder.load(self.rows[row], align=4)

    def lanes(self, vector: Any, *order: int) -> Any:
        return self.builder.shuffle_vector(
            vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), 4), order)
        )

    def splat(self, number: Any) -> Any:
        return self.lanes(
            self.builder.insert_element(self.vector(None), number, ir.IntType(32)(0)), 0, 0, 0, 0
        )

    def product(self, a: Any, b: Any, plus: Any = None) -> Any:
        product = self.builder.fmul(a, b, flags=["contract"])
        return product if plus is None else self.builder.fadd(product, plus, flags=["contract"])

    def _taps(self, t: Any) -> Any:
        taps, *lower = (ir.Constant(self.vector, [term / 6 for term in terms]) for terms in _POLYNOMIALS)
        for terms in lower:
            taps = self.product(taps, self.splat(t), terms)
        return taps


def _value_of(
    _context: Any, flat: Any, start: Any, pitch: Any, down: Any, across: Any
) -> tuple[Any, Callable[..., Any]]:
    """The spline of the square at `start`, at a place that lies `down` and `across` from its second node."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        square, total = _Square(context, builder, flat, arguments), None
        for row in range(4):
            total = square.product(square.load(row), square.lanes(square.down, *[row] * 4), total)
        total = square.product(total, square.across)
        for order in ((2, 3, 0, 1), (1, 0, 3, 2)):
            total = builder.fadd(total, square.lanes(total, *order))
        return builder.extract_element(total, ir.IntType(32)(0))

    return flat.dtype(flat, types.intp, types.intp, flat.dtype, flat.dtype), generate


def _add_to(
    _context: Any, flat: Any, start: Any, pitch: Any, down: Any, across: Any, value: Any
) -> tuple[Any, Callable[..., Any]]:
    """The adjoint of that, added to the square."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        square = _Square(context, builder, flat, arguments)
        line = square.product(square.across, square.splat(arguments[5]))
        for row in range(4):
            added = square.product(line, square.lanes(square.down, *[row] * 4), square.load(row))
            builder.store(added, square.rows[row], align=4)

    return types.void(flat, types.intp, types.intp, *[flat.dtype] * 3), generate


_value: Any = intrinsic(_value_of)
_add: Any = intrinsic(_add_to)
