"""One pass over one exposure, a block at a time, for all that calibration needs of it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base.boxes import extent, grow, overlap, split, within
from ..._base.cancellation import cancellation_point
from ..._data.exposure import Exposure
from ..._data.warp import lattice
from ..._psf import mean_stamp
from ..._tiles import Array, even_tile
from ..sky.statistics import SkyStatistics
from ..sources.rows import in_box
from .landmarks import filter_radius, landmarks
from .placed import PlacedExposure
from .screening import Screen
from .thumbnail import Thumbnail
from .trails import Trail, find_trails

LEVEL = np.dtype([("node", "i8", 2), ("level", "f8"), ("level_err", "f8"), ("diffuse", "f8")])
"""The mean around a node, with the sky; and its height above the darkest nodes if that is plain, or else 0."""

WINDOW = 0.5
"""The standard deviation of the Gaussian under which that mean is taken, over the nodes' spacing."""

LEAST_SPACING = 6
"""Of those nodes, in the common PSF's standard deviations."""

_BLOCK = 1 << 21  # pixels
_MOST_LANDMARKS = 600
_MANY_OUTLIERS = 1e-3  # of the pixels; so many would lift the sky
_LIGHT_DOUBT = 0.03  # the share by which two exposures may differ in the mean of their sources
_WITH_WINGS = 0.6  # a usual PSF's standard deviation, over its FWHM
_DARKEST, _PLAIN = 0.1, 3.0  # the share of the nodes that is sky, and a height above it in a pixel's noise


@dataclass(frozen=True)
class Inspection:
    """In the exposure's own pixels and units."""

    statistics: SkyStatistics
    trails: list[Trail]
    landmarks: Array
    levels: Array


@dataclass(frozen=True)
class Inspector:
    width: float  # of the PSF under which landmarks are measured, in the grid's pixels
    spacing: float  # of the lattice at whose nodes the levels are, likewise
    seeks_outliers: bool

    def __call__(self, placed: PlacedExposure) -> Inspection | None:
        """None if the exposure has no good pixel."""
        screen = Screen(placed.exposure, _statistics(placed.exposure), self.seeks_outliers)
        thumbnail, marks, outliers = self._scanned(placed, screen)
        if not thumbnail.weights.any():
            return None
        trails, statistics = find_trails(thumbnail) if self.seeks_outliers else [], screen.statistics
        if trails or outliers > _MANY_OUTLIERS:
            statistics = _statistics(replace(placed.exposure, mask=replace(screen, trails=trails).mask))
        return Inspection(statistics, trails, marks, self._levels(placed, screen, thumbnail))

    def _scanned(self, placed: PlacedExposure, screen: Screen) -> tuple[Thumbnail, Array, float]:
        """The light above the sky over the noise, the landmarks, and the share of the pixels that are outliers."""
        box, noise, reach = placed.warp.box, screen.statistics.noise, [filter_radius(placed, self.width)] * 2
        thumbnail, found, outliers = Thumbnail.empty(box, round(placed.fwhm / 2)), [], 0
        blocks = split(box, even_tile(extent(box), _BLOCK, align=thumbnail.binning))
        photon, most = screen.statistics.photon / noise, math.ceil(_MOST_LANDMARKS / len(blocks))
        for block in blocks:
            cancellation_point()
            around = overlap(grow(block, reach, reach), box) or block
            light, weight, faults = screen.read(around, np.float32)
            own, inner = (
                landmarks(placed, self.width, around, light, weight, photon, most),
                within(block, around),
            )
            found.append(own[in_box(own["place"], block)])
            thumbnail.fill(block, light[inner], weight[inner])
            outliers += len(faults.outliers)
        marks = np.concatenate(found)
        marks["flux"] *= noise
        marks["flux_err"] *= noise
        return thumbnail, marks, outliers / math.prod(extent(box))

    def _levels(self, placed: PlacedExposure, screen: Screen, thumbnail: Thumbnail) -> Array:
        """A mean is linear, so unlike a median it depends on neither the seeing nor the noise."""
        (low, high), noise = placed.warp.bounds / self.spacing, screen.statistics.noise
        nodes = lattice(*(np.arange(math.ceil(a), b) for a, b in zip(low, high, strict=True))).reshape(-1, 2)
        places = placed.warp.inverse(nodes * self.spacing)
        window = WINDOW * self.spacing / placed.pixel
        light, error, share = thumbnail.around(
            places, math.sqrt(window**2 - (_WITH_WINGS * placed.fwhm) ** 2)
        )
        # Errors that followed each node's own light would leave it to the gaps, where the seeing does matter.
        nearby = np.fmax(abs(light), abs(thumbnail.around(places, 2 * window)[0]))
        levels = np.zeros(len(nodes), LEVEL)
        levels["node"], levels["level"] = nodes, noise * light + screen.sky.at(places)
        levels["level_err"] = noise * np.hypot(error, (_LIGHT_DOUBT + 1 - share) * nearby)
        if (is_whole := share > 1 - _LIGHT_DOUBT).any():
            heights = levels["level"] - np.quantile(levels["level"][is_whole], _DARKEST)
            levels["diffuse"] = np.where(is_whole & (heights > _PLAIN * noise), heights, 0)
        return levels[share > 0.5]


def _statistics(exposure: Exposure) -> SkyStatistics:
    assert exposure.psf is not None
    weighted, stamp = exposure.errors is not None, mean_stamp(exposure.psf)
    return SkyStatistics.of(exposure, weighted, stamp, stiff=True, brief=True).of_single_pixels(exposure)
