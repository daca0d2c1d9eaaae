"""One pass over one exposure, a block at a time, for all that calibration needs of it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base.boxes import extent, grow, overlap, split, within
from ..._base.cancellation import cancellation_point
from ..._data.warp import lattice
from ..._psf import mean_stamp
from ..._tiles import Array, even_tile
from ..sky.statistics import SkyStatistics
from ..sources.rows import in_box
from . import landmarks
from .placed import PlacedExposure
from .screening import Screen
from .trails import Trail, find_trails

LEVEL = np.dtype([("node", "i8", 2), ("light", "f8"), ("light_err", "f8")])

_BLOCK = 1 << 21  # pixels
_THUMBNAIL = 320  # pixels along a side, at the most
_MOST_LANDMARKS = 600
_MANY_OUTLIERS = 1e-3  # of the pixels; so many would lift the sky
_LIGHT_DOUBT = 0.03  # the share by which two exposures may differ in the mean of their sources


@dataclass(frozen=True)
class Inspection:
    statistics: SkyStatistics
    trails: list[Trail]
    landmarks: Array  # in its own pixels and units
    levels: Array  # the mean light above its sky, around each node of a lattice on the grid


@dataclass(frozen=True)
class Inspector:
    width: float  # of the PSF under which landmarks are measured
    spacing: float  # of the lattice, in the grid's pixels
    seeks_outliers: bool

    def __call__(self, placed: PlacedExposure) -> Inspection | None:
        """None if the exposure has no good pixel."""
        screen = Screen(placed.exposure, _statistics(placed), self.seeks_outliers)
        box = placed.warp.box
        binning = max(math.ceil(max(extent(box)) / _THUMBNAIL), round(placed.fwhm / 2), 1)
        sums, weights = np.zeros((2, *(-(-n // binning) for n in extent(box))))
        blocks, found, outliers = split(box, even_tile(extent(box), _BLOCK, align=binning)), [], 0
        for block in blocks:
            cancellation_point()
            reach = [landmarks.reach(placed, self.width)] * 2
            around = overlap(grow(block, reach, reach), box) or block
            light, weight, false = screen.read(around, np.float32)
            most, photon = -(-_MOST_LANDMARKS // len(blocks)), screen.statistics.photon / screen.noise
            own = landmarks.landmarks(placed, self.width, around, light, weight, photon, most)
            found.append(own[in_box(own["place"], block)])
            light, weight, false = (each[within(block, around)] for each in (light, weight, false))
            cells = tuple(
                slice(span.start // binning, -(-span.stop // binning)) for span in within(block, box)
            )
            sums[cells], weights[cells] = _binned(light * weight, binning), _binned(weight, binning)
            outliers += np.count_nonzero(false)
        if not weights.any():
            return None

        means = sums / np.where(weights > 0, weights, np.nan)
        trails = find_trails(means, binning, box) if self.seeks_outliers else []
        weights[np.isnan(means)] = 0
        levels, marks = self._levels(placed, np.nan_to_num(means), weights, binning), np.concatenate(found)
        for table, names in ((levels, ("light", "light_err")), (marks, ("flux", "flux_err"))):
            for name in names:
                table[name] *= screen.noise
        statistics = screen.statistics
        if trails or outliers > _MANY_OUTLIERS * math.prod(extent(box)):
            statistics = _statistics(
                replace(placed, exposure=replace(placed.exposure, mask=replace(screen, trails=trails).mask))
            )
            places = placed.warp.inverse(levels["node"] * self.spacing)
            levels["light"] += screen.sky.at(places) - replace(screen, statistics=statistics).sky.at(places)
        return Inspection(statistics, trails, marks, levels)

    def _levels(self, placed: PlacedExposure, means: Array, weights: Array, binning: int) -> Array:
        """A mean is linear, so unlike a median it does not depend on the seeing or the noise."""
        from scipy.ndimage import gaussian_filter, map_coordinates

        warp, sigma = placed.warp, self.spacing / placed.pixel / binning / 3
        low, high = warp.bounds / self.spacing
        nodes = lattice(*(np.arange(math.ceil(a), b) for a, b in zip(low, high, strict=True))).reshape(-1, 2)
        nodes = nodes[warp.covers(nodes * self.spacing)]
        at = (
            warp.inverse(nodes * self.spacing) - [span.start + (binning - 1) / 2 for span in warp.box]
        ) / binning
        seen = 1.0 * (weights > 0)
        light, share, weight = (
            map_coordinates(gaussian_filter(each, sigma, mode="constant"), at.T, order=1, mode="nearest")
            for each in (means * seen, seen, weights)
        )
        levels, is_seen = np.zeros(len(nodes), LEVEL), share > 0.5
        levels["node"], levels["light"] = nodes, light / np.maximum(share, 0.5)
        noise = (np.maximum(weight, 1e-30) * max(4 * math.pi * sigma**2, 1)) ** -0.5
        levels["light_err"] = np.hypot(noise, (_LIGHT_DOUBT + 1 - share) * levels["light"])
        return levels[is_seen]


def _statistics(placed: PlacedExposure) -> SkyStatistics:
    exposure = placed.exposure
    assert exposure.psf is not None
    weighted, stamp = exposure.errors is not None, mean_stamp(exposure.psf)
    return SkyStatistics.of(exposure, weighted, stamp, stiff=True, brief=True).of_single_pixels(exposure)


def _binned(pixels: Array, binning: int) -> Array:
    rows = np.array([pixels[at : at + binning].sum(0) for at in range(0, len(pixels), binning)])
    return np.asarray(np.add.reduceat(rows, range(0, rows.shape[1], binning), 1))
