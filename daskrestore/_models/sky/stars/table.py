"""A list of stars that is tiled like an image, so that it runs on workers and goes into a checkpoint as fields do.

Each cell of the scene has a square of slots, and a star takes one in the cell where it lies. Kernels read the
slots into a table, with a row of y, x, flux, the variances of y and x and the flux's precision, in the scene's
coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._base.boxes import Box, cells, corner_of, extent, grow, scaled_box, within
from ...._kernels.stars.interpolation import BEFORE, TAPS
from ...._kernels.stars.slots import add_stars, values_at_stars
from ...._solvers.state import Record
from ...._tiles import Array, Field, Layout, Window, collect, evaluate, full, halo, map_tiles, memory
from ...._tiles.field import HaloInput

CELL = 32  # pixels; cuts between tiles must lie at multiples of this
_SLOTS = 8  # along a cell's side. That is a star for 16 pixels, more than any PSF can resolve
_COLUMNS = 6

Table = Array
Y, X, FLUX = range(3)
PLACE, VARIANCES, PRECISION = slice(0, 2), slice(3, 5), 5


@dataclass(frozen=True)
class StarPlaces(Record, tag="star places"):
    """All about the stars but their fluxes' sizes, which a solver changes at every step."""

    sign: Field  # of the flux; 0 in an empty slot
    y: Field  # from the cell's corner
    x: Field
    y_variance: Field
    x_variance: Field
    precision: Field  # one over the flux's error, with its neighbours free


@dataclass(frozen=True)
class Stars:
    places: StarPlaces
    sizes: Field  # of the fluxes

    @classmethod
    def none(cls, scene: Field) -> "Stars":
        zero = full(scene, 0, _slot_layout(scene.layout))
        return cls(StarPlaces(*[zero] * _COLUMNS), zero)

    def windows(self, reach: int) -> list[HaloInput]:
        """What `read` needs, for the stars within so many pixels of a tile."""
        width = [-(-reach // CELL) * _SLOTS] * 2
        return [halo(field, width) for field in (self.sizes, *vars(self.places).values())]

    def added_to(self, scene: Field) -> Field:
        """A scene whose blur has the stars' images in it. They have negative lobes, and are not for looking at."""
        return map_tiles(_with_stars, scene, *self.windows(TAPS)[:4])

    def values_of(self, scene: Field) -> Field:
        """The adjoint: a scene's value at each star, times the star's sign."""
        places = self.places
        window = halo(scene, (TAPS, TAPS))
        return map_tiles(_values, window, places.sign, places.y, places.x, out=self.sizes.layout)

    @classmethod
    def of_slots(cls, sizes: Field, *places: Field) -> "Stars":
        """From the outputs of a kernel that ends in `pack`."""
        return cls(StarPlaces(*places), sizes)

    @property
    def layouts(self) -> list[Layout]:
        """Those of such outputs."""
        return [self.sizes.layout] * (1 + _COLUMNS)


def read(box: Box, windows: Sequence[Window]) -> Table:
    """The stars in a box that have any flux. Their order is the same in any box."""
    slots = _slots_of(box)
    sizes, sign, *others = (window.read(slots) for window in windows)
    at = _occupied(sizes * sign)
    table = np.zeros((len(at[0]), _COLUMNS))
    table[:, FLUX] = sizes[at] * sign[at]
    table[:, [Y, X, *range(3, _COLUMNS)][: len(others)]] = np.transpose([each[at] for each in others])
    table[:, PLACE] += _corners(slots, at)
    return table[lies_in(table, box)]


def listed(stars: Stars) -> Table:
    """All of them, in one table."""
    (tables,) = evaluate(collect(lambda slots, *windows: read(pixels_of(slots), windows), *stars.windows(0)))
    return np.concatenate(tables)


def pack(box: Box, table: Table) -> list[Array]:
    """A tile's slots, from any stars that lie in it. A cell with too many keeps its brightest."""
    table, shape = table[lies_in(table, box)], extent(cells(box, (CELL, CELL)))
    cell, offset = np.divmod(table[:, PLACE] - [span.start for span in box], CELL)
    number = np.ravel_multi_index(tuple(cell.astype(np.intp).T), shape)
    order = np.lexsort((-abs(table[:, FLUX]), number))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(number[order], number[order])
    at = (cell.astype(np.intp) * _SLOTS + np.transpose(np.divmod(rank, _SLOTS)))[kept := rank < _SLOTS**2]
    slots = np.zeros((1 + _COLUMNS, *np.multiply(shape, _SLOTS)))
    slots[:, *at.T] = np.c_[abs(table[:, FLUX]), np.sign(table[:, FLUX]), offset, table[:, 3:]][kept].T
    return list(slots)


def table_of(places: Any, fluxes: Any) -> Table:
    return np.c_[places, fluxes, np.zeros((len(fluxes), _COLUMNS - 3))]


def lies_in(table: Table, box: Box) -> Array:
    y, x, (rows, columns) = table[:, Y], table[:, X], box
    return (y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)


def moved(table: Table, box: Box, sign: int = -1) -> Table:
    """In the coordinates of an array that holds this box; or with a sign of 1, back from those."""
    return table + sign * np.array([box[0].start, box[1].start, *[0] * (_COLUMNS - 2)])


def widened(box: Box, reach: int) -> Box:
    return grow(box, (reach, reach), (reach, reach))


def habitat(shape: Sequence[int]) -> Box:
    """Where in a scene a star may lie: all its taps must be on the scene, even when its place is rounded up."""
    return tuple(slice(BEFORE, n - TAPS + BEFORE) for n in shape)


def pixels_of(slots: Box) -> Box:
    """The cells that a tile of slots stands for."""
    return scaled_box(slots, [CELL // _SLOTS] * 2)


def _slots_of(box: Box) -> Box:
    return scaled_box(cells(box, (CELL, CELL)), (_SLOTS, _SLOTS))


def _slot_layout(scene: Layout) -> Layout:
    assert not any(cut % CELL for edges in scene.edges for cut in edges[:-1])
    return Layout(tuple(tuple(-(-cut // CELL) * _SLOTS for cut in edges) for edges in scene.edges))


def _occupied(slots: Array) -> tuple[Array, Array]:
    return np.divmod(np.flatnonzero(slots != 0), slots.shape[1])


def _corners(slots: Box, at: Sequence[Array]) -> Array:
    return np.asarray((np.transpose(at) + [span.start for span in slots]) // _SLOTS * CELL)


def _with_stars(box: Box, scene: Array, *windows: Window) -> Array:
    slots, out = _slots_of(widened(box, TAPS)), memory.empty(scene.shape, scene.dtype)
    out[...] = scene
    fields = tuple(window.parts(slots) for window in windows)
    add_stars(fields, extent(slots), corner_of(within(pixels_of(slots), box)), (_SLOTS, CELL), out)
    return out


def _values(slots: Box, scene: Window, sign: Array, y: Array, x: Array) -> Array:
    parts = scene.parts(widened(pixels_of(slots), TAPS))
    return values_at_stars(parts, sign, y, x, (TAPS, TAPS), (_SLOTS, CELL))
