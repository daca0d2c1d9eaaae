"""The patches of a plane on which its errors are calibrated."""

import math

import numpy as np

from ..._base.boxes import Box, centred, extent, split, whole
from ..._data.exposure import Exposure
from ..._psf import mean_stamp
from ..._tiles import even_tile
from ..sky.psf.bright_stars import searched_patches
from ..sky.statistics import SkyStatistics

_SIDE = 256  # pixels
_STACK = 4 * _SIDE**2  # pixels that are solved as one; fewer would take hardly less time
_UNIFORM = 0.02  # the most by which a PSF may differ from its mean, which is that of a stack
_RESOLUTIONS = 24  # along a side, at the least


class CalibrationSample:
    """Any number of patches, of which half go by the sky's area and half by its sources.

    So a cluster has its share of them, however small a part of the frame it is.
    """

    def __init__(self, exposure: Exposure, statistics: SkyStatistics, width: float) -> None:
        side, cells = max(_SIDE, math.ceil(_RESOLUTIONS * width)), []
        for box, _, weight, peaks, _ in searched_patches(exposure, statistics, width):
            counts = np.zeros(weight.shape)
            counts[*peaks.T] = 1
            for cell in split(whole(extent(box)), even_tile(extent(box), side**2)):
                middle = tuple(
                    outer.start + (span.start + span.stop) // 2 for outer, span in zip(box, cell, strict=True)
                )
                cells.append((counts[cell].sum(), np.count_nonzero(weight[cell]), middle))
        peak_counts, areas, middles = zip(*sorted(cells), strict=True)
        self._boxes = [centred(middle, (side, side), exposure.shape) for middle in middles]
        self._shares = np.cumsum(sum(np.divide(each, max(sum(each), 1)) for each in (peak_counts, areas)))
        self.pixels = math.prod(extent(self._boxes[0]))  # of each
        assert exposure.psf is not None
        mean = mean_stamp(exposure.psf)
        is_uniform = np.linalg.norm(
            exposure.psf.array - mean, axis=(-2, -1)
        ).max() < _UNIFORM * np.linalg.norm(mean)
        self._stacked = max(_STACK // self.pixels, 1) if is_uniform else 1

    def drawn(self, count: int) -> list[Box]:
        """Evenly, from the emptiest to the most crowded. A patch may come several times."""
        quantiles = (np.arange(count) + 0.5) / max(count, 1) * self._shares[-1]
        return [self._boxes[at] for at in np.searchsorted(self._shares, quantiles)]

    def stacks(self, boxes: list[Box]) -> list[list[Box]]:
        """In groups of about one size, each of which can be solved with its patches one below another."""
        count = math.ceil(len(boxes) / self._stacked)
        return [boxes[first::count] for first in range(count)]
