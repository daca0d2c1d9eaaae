"""Add stars to a scene, and read a scene at them, straight from the slots that hold them.

A slot has a star's sign, and its place from the corner of the slot's cell. `cell` is a cell's side in slots and in
pixels, and `corner` is where the first cell lies on the scene.
"""

import numpy as np

from ..._base.boxes import Shape
from ..._base.jit import kernel
from ..._tiles import Array
from ..._tiles.copying import read_block
from ..._tiles.parts import Parts
from .interpolation import TAPS, deposit, lagrange


@kernel(inline="always")
def _place(slot: int, offset: float, corner: int, cell: Shape) -> float:
    return np.float64(offset) + (corner + slot // cell[0] * cell[1])


@kernel
def add_stars(fields: tuple[Parts, ...], shape: Shape, corner: Shape, cell: Shape, scene: Array) -> None:
    """From slots of a shape, in the fields of sizes, signs, y and x."""
    signs, lines = np.empty((cell[0], shape[1]), scene.dtype), np.empty((4, shape[1]), scene.dtype)
    stars, sizes, y, x = np.empty((shape[1], 3)), lines[0], lines[2], lines[3]
    for top in range(0, shape[0], cell[0]):
        read_block(fields[1], (top, 0), signs.shape, signs.reshape(-1), (shape[1], 1))
        for i in range(cell[0]):
            sign, count = signs[i], 0
            if not _any(sign):
                continue
            for k in (0, 2, 3):
                read_block(fields[k], (top + i, 0), (1, shape[1]), lines[k], (shape[1], 1))
            for j in range(shape[1]):
                if sizes[j] * sign[j]:
                    stars[count, 0] = _place(top + i, y[j], corner[0], cell)
                    stars[count, 1] = _place(j, x[j], corner[1], cell)
                    stars[count, 2] = sizes[j] * sign[j]
                    count += 1
            deposit(stars[:count], scene)


@kernel
def values_at_stars(scene: Parts, sign: Array, y: Array, x: Array, corner: Shape, cell: Shape) -> Array:
    """The adjoint. The scene must hold all taps of each star."""
    down, across, values = np.empty((2, TAPS)), np.empty((2, TAPS)), np.zeros_like(sign)
    pixels = np.empty(TAPS**2, sign.dtype)
    for i in range(len(sign)):
        for j in range(sign.shape[1] if _any(sign[i]) else 0):
            if sign[i, j]:
                top = lagrange(_place(i, y[i, j], corner[0], cell), down)
                left = lagrange(_place(j, x[i, j], corner[1], cell), across)
                read_block(scene, (top, left), (TAPS, TAPS), pixels, (TAPS, 1))
                value = 0.0
                for k in range(TAPS):
                    row = 0.0
                    for m in range(TAPS):
                        row += across[0, m] * pixels[k * TAPS + m]
                    value += down[0, k] * row
                values[i, j] = sign[i, j] * value
    return values


@kernel(inline="always")
def _any(row: Array) -> bool:
    """Cells fill from their first row of slots, so most rows are empty."""
    found = False
    for j in range(row.size):
        found |= row[j] != 0
    return found
