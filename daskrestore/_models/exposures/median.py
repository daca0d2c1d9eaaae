"""The median of several exposures on the grid, in memory that does not grow with their number."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.boxes import Box, Shape, cells, corner_of, grow
from ..._data.warp import lattice
from ..._kernels.stacking import add_to_lightest, median_of_groups
from ..._tiles import Array
from .placed import CalibratedExposure
from .psf_nodes import sharpness_of

_GROUPS = 5  # of exposures, whose means have a median; with no more exposures than this it is their own
_SPACING = 32  # pixels, between the places at which its sharpness is known


class GroupedMedian:
    """Of weighted images, which are added one at a time."""

    def __init__(self, shape: Shape, dtype: Any) -> None:
        self._sums, self._weights = np.zeros((2, shape[0], _GROUPS, shape[1]), dtype)

    def add(self, weighted: Array, weight: Array, corner: Shape = (0, 0)) -> None:
        top, left = corner
        add_to_lightest(weighted, weight, self._sums[top:], self._weights[top:], left)

    def image(self) -> Array:
        return median_of_groups(self._sums, self._weights)


@dataclass(frozen=True)
class MedianSharpness:
    """How high a point stands in the median, in the terms of `sharpness_of`. It errs on the low side."""

    least: Array  # around each node of a lattice that is the same for every box
    first: Shape  # the number of its first node

    @classmethod
    def of(cls, exposures: Sequence[CalibratedExposure], box: Box) -> "MedianSharpness":
        from scipy.ndimage import minimum_filter

        nodes = grow(cells(box, (_SPACING, _SPACING)), (1, 1), (2, 2))
        places = lattice(*(_SPACING * np.r_[span] for span in nodes))
        median = GroupedMedian(places.shape[:2], np.float32)
        for each in exposures:
            weight, sharpness = np.zeros((2, *places.shape[:2]), np.float32)
            covered = each.warp.covers(places)
            weight[covered], sharpness[covered] = each.weight, sharpness_of(each, places[covered])
            median.add(weight * sharpness, weight)
        sharpness = median.image()
        return cls(minimum_filter(np.where(sharpness > 0, sharpness, np.inf), 3), corner_of(nodes))

    def lead_of(self, exposure: CalibratedExposure, places: Array) -> Array:
        """At places of the grid, the most that a real scene can be in an exposure, over its value in the median."""
        nodes = np.clip(np.rint(places / _SPACING) - self.first, 0, np.subtract(self.least.shape, 1))
        return np.asarray(np.maximum(sharpness_of(exposure, places) / self.least[*nodes.astype(int).T], 1))
