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


def log_sharpness(exposures: Sequence[CalibratedExposure], places: Array) -> Array:
    """That of the stack at some places of the grid, and NaN where nothing covers."""
    total, power = np.zeros((2, *places.shape[:-1]))
    for each in exposures:
        if (covered := each.warp.covers(places)).any():
            psf = each.placed.psf
            own = psf.sharpness(each.warp.inverse(places[covered]) if psf.varies else each.warp.middle[None])
            total[covered] += each.weight
            power[covered] += each.weight * own / each.warp.area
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
        while open_axes := [axis for axis in (0, 1) if len(chosen[axis]) < most]:
            down, across = (weights(at, range(len(line))) for at, line in zip(chosen, probes, strict=True))
            if (
                np.sum(abs(down @ sharpness[np.ix_(*chosen)] @ across.T - sharpness)[covered] > EVEN)
                <= _UNEVEN_AT_NODES * covered.sum()
            ):
                break
            # The line along which blending errs most, by that axis's nodes alone.
            errors = (
                down @ sharpness[chosen[0]] - sharpness,
                (sharpness[:, chosen[1]] @ across.T - sharpness).T,
            )
            sums = [np.sum(errors[0] ** 2 * covered, 1), np.sum(errors[1] ** 2 * covered.T, 1)]
            axis = max(open_axes, key=lambda axis: sums[axis].max())
            if not sums[axis].any():
                break
            chosen[axis] = sorted([*chosen[axis], int(sums[axis].argmax())])
        return cls((probes[0][chosen[0]], probes[1][chosen[1]]), places[nearest][np.ix_(*chosen)])
