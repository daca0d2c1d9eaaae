"""Where the equivalent PSF needs a node: it changes with each exposure's own, and jumps where an exposure ends.

The major cycles make up for a PSF that is a little off, but a large difference would take many of them. The
measure is the sharpness, the sum of a PSF's squares, which is what a unit of weight says of a point's flux.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.boxes import Box
from ..._data.warp import lattice
from ..._psf.field import weights
from ..._tiles import Array
from .placed import CalibratedExposure

EVEN = 0.15  # the error in the log of the sharpness that does no harm
_NEAREST, _MOST_PROBES = 8, 128  # the pixels between two probes, at the least; and their number along a side
_UNEVEN_AT_NODES = 0.01  # the share of the area that may have a larger error between nodes

Lines = tuple[Array, Array]
"""The rows and the columns of a lattice."""


def sharpness_of(exposure: CalibratedExposure, places: Array) -> Array:
    """That of one exposure at places of the grid, or once for all of them."""
    psf, warp = exposure.placed.psf, exposure.warp
    return np.asarray(psf.sharpness(warp.inverse(places) if psf.varies else warp.middle[None]) / warp.area)


def log_sharpness(exposures: Sequence[CalibratedExposure], places: Array) -> Array:
    """That of the stack at some places of the grid, and NaN where nothing covers."""
    total, power = np.zeros((2, *places.shape[:-1]))
    for each in exposures:
        if (covered := each.warp.covers(places)).any():
            total[covered] += each.weight
            power[covered] += each.weight * sharpness_of(each, places[covered])
    return np.log(power / np.where(total > 0, total, np.nan))


@dataclass(frozen=True)
class PsfNodes:
    lines: Lines
    places: Array  # whose exposures count at each node: its own, or else the nearest that is covered

    @classmethod
    def of(cls, exposures: Sequence[CalibratedExposure], box: Box, most: int) -> "PsfNodes | None":
        """As few as follow the sharpness in a box, up to `most` along a side. None if nothing covers it."""
        from scipy.ndimage import distance_transform_edt

        probes = [
            np.linspace(
                span.start, span.stop, min(math.ceil((span.stop - span.start) / _NEAREST), _MOST_PROBES) + 1
            )
            for span in box
        ]
        sharpness = log_sharpness(exposures, places := lattice(*probes))
        if not (covered := np.isfinite(sharpness)).any():
            return None
        nearest = tuple(distance_transform_edt(~covered, return_distances=False, return_indices=True))
        sharpness, chosen = sharpness[nearest], [[0, len(line) - 1] for line in probes]
        by_axis = (sharpness, covered), (sharpness.T, covered.T)
        while open_axes := [axis for axis in (0, 1) if len(chosen[axis]) < most]:
            down, across = (weights(at, range(len(line))) for at, line in zip(chosen, probes, strict=True))
            errors = down @ sharpness[np.ix_(*chosen)] @ across.T - sharpness
            if np.mean(abs(errors[covered]) > EVEN) <= _UNEVEN_AT_NODES:
                break
            gains = {axis: _gains(*by_axis[axis], chosen[axis]) for axis in open_axes}
            axis = max(gains, key=lambda axis: gains[axis].max())
            if gains[axis].max() <= 0:
                break
            chosen[axis] = _with_row(*by_axis[axis], chosen[axis], int(gains[axis].argmax()))
        return cls((probes[0][chosen[0]], probes[1][chosen[1]]), places[nearest][np.ix_(*chosen)])


def _gains(values: Array, covered: Array, chosen: list[int]) -> Array:
    """How far the sum of the squared errors of blending between the chosen rows falls if each row joins them."""
    rows, nodes = np.arange(len(values)), np.r_[-1, chosen, len(values)]
    errors = (weights(chosen, rows) @ values[chosen] - values) * covered
    before, after = nodes[nodes.searchsorted(rows) - 1, None], nodes[nodes.searchsorted(rows, "right"), None]
    hats = np.minimum((rows - before) / (rows[:, None] - before), (after - rows) / (after - rows[:, None]))
    hats, products = np.maximum(hats, 0), errors @ errors.T
    return np.asarray(2 * (hats * products).sum(1) - np.square(hats).sum(1) * products.diagonal())


def _with_row(values: Array, covered: Array, chosen: list[int], row: int) -> list[int]:
    """The inner rows then each move to where they gain most, so that two close in on a jump."""
    first, *inner, last = sorted([*chosen, row])
    for _ in range(2 * len(inner)):
        old, *inner = inner
        gains = _gains(values, covered, sorted([first, *inner, last]))
        inner.append(int(gains.argmax()) if gains.max() > 0 else old)
    return sorted([first, *inner, last])
