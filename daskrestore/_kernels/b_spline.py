"""Sample an array of cubic B-spline coefficients at any places, and the adjoint of that.

A place is a row and a column, and the array is zero beyond its edges. See Unser (1999, doi:10.1109/79.799930).
"""

import math
from typing import Any

import numpy as np

from .._base.jit import kernel
from .._io.source import Array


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
    values = np.zeros(places.shape[1:], pixels.dtype)
    for i in range(places.shape[1]):
        for j in range(places.shape[2]):
            y, x = places[0, i, j] + 0.5, places[1, i, j] + 0.5
            if 0 <= y < pixels.shape[0] and 0 <= x < pixels.shape[1]:
                values[i, j] = pixels[np.uint64(y), np.uint64(x)]
    return values


@kernel(inline="always")
def _taps(t: Any) -> tuple[Any, Any, Any, Any]:
    """Those of the four nodes around a place that lies t beyond the second."""
    s, half, sixth = np.float32(1) - t, np.float32(0.5), np.float32(1 / 6)
    first, last = sixth * s * s * s, sixth * t * t * t
    second = half * t * t * t - t * t + np.float32(2 / 3)
    return first, second, np.float32(1) - first - second - last, last


@kernel(fastmath={"contract"})
def _sample(coefficients: Array, rows: Array, columns: Array, values: Array) -> None:
    (height, width), flat = coefficients.shape, coefficients.reshape(-1)
    for k in range(len(values)):
        y, x = rows[k], columns[k]
        values[k] = 0
        if not (-2 < y < height + 1 and -2 < x < width + 1):
            continue
        down, across = _taps(y - np.floor(y)), _taps(x - np.floor(x))
        top, left = math.floor(y) - 1, math.floor(x) - 1
        if 0 <= top < height - 3 and 0 <= left < width - 3:
            at = top * width + left
            values[k] = (
                down[0] * _along(flat, np.uint64(at), across)
                + down[1] * _along(flat, np.uint64(at + width), across)
                + down[2] * _along(flat, np.uint64(at + 2 * width), across)
                + down[3] * _along(flat, np.uint64(at + 3 * width), across)
            )
            continue
        for i in range(max(-top, 0), min(height - top, 4)):
            for j in range(max(-left, 0), min(width - left, 4)):
                values[k] += down[i] * across[j] * coefficients[top + i, left + j]


@kernel(fastmath={"contract"})
def _spread(values: Array, rows: Array, columns: Array, coefficients: Array) -> None:
    (height, width), flat = coefficients.shape, coefficients.reshape(-1)
    for k in range(len(values)):
        y, x, value = rows[k], columns[k], values[k]
        if not (value and -2 < y < height + 1 and -2 < x < width + 1):
            continue
        down, across = _taps(y - np.floor(y)), _taps(x - np.floor(x))
        top, left = math.floor(y) - 1, math.floor(x) - 1
        if 0 <= top < height - 3 and 0 <= left < width - 3:
            at = top * width + left
            _add_along(flat, np.uint64(at), across, value * down[0])
            _add_along(flat, np.uint64(at + width), across, value * down[1])
            _add_along(flat, np.uint64(at + 2 * width), across, value * down[2])
            _add_along(flat, np.uint64(at + 3 * width), across, value * down[3])
            continue
        for i in range(max(-top, 0), min(height - top, 4)):
            for j in range(max(-left, 0), min(width - left, 4)):
                coefficients[top + i, left + j] += value * down[i] * across[j]


@kernel(inline="always")
def _along(flat: Array, at: int, taps: tuple[float, float, float, float]) -> float:
    """An unsigned index spares the test for a negative one."""
    one = np.uint64(1)
    near = taps[0] * flat[at] + taps[1] * flat[at + one]
    return near + (taps[2] * flat[at + one + one] + taps[3] * flat[at + one + one + one])


@kernel(inline="always")
def _add_along(flat: Array, at: int, taps: tuple[float, float, float, float], value: float) -> None:
    one = np.uint64(1)
    flat[at] += value * taps[0]
    flat[at + one] += value * taps[1]
    flat[at + one + one] += value * taps[2]
    flat[at + one + one + one] += value * taps[3]
