"""An exposure with its place on the grid, and what calibration finds out about it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base.boxes import Box
from ..._base.caching import cached_property
from ..._data.exposure import Exposure
from ..._data.warp import Warp
from ..._estimate.choices import Choices
from ..._psf.effective import EffectivePsf
from ..sky.statistics import SkyStatistics
from .screening import Faults, Screen, Screened

MOST_SHIFT = 32  # of an exposure's pixels, by which calibration may move it


@dataclass(frozen=True, eq=False)
class PlacedExposure:
    """It holds no pixels. The `exposure` has the sharpest of its PSFs, by which cosmic rays are told."""

    number: int  # in the order given
    name: str
    exposure: Exposure
    psf: EffectivePsf
    fwhm: float  # the PSF's, in the exposure's pixels
    warp: Warp  # onto the grid, from the part of the exposure that is of any use
    is_surface_brightness: bool = False

    @property
    def pixel(self) -> float:
        """The side of one, in the grid's."""
        return math.sqrt(self.warp.area)

    @property
    def area(self) -> float:
        """A pixel's value over that of the scene. It is the same for all, as it is after flat-fielding."""
        return 1.0 if self.is_surface_brightness else self.warp.area


@dataclass(frozen=True)
class Calibration(Choices):
    """An exposure is `scale` times the blurred scene, on the sky of its `statistics`."""

    statistics: SkyStatistics
    trails: list[list[float]] = field(default_factory=list)
    scale: float = 1.0
    shift: list[float] = field(default_factory=lambda: [0.0, 0.0])  # of its middle, on the grid
    strain: list[list[float]] = field(default_factory=lambda: [[0.0, 0.0], [0.0, 0.0]])  # about that middle
    stars: int = 0  # that it shares with other exposures

    def corrected(self, warp: Warp) -> Warp:
        strain = np.array(self.strain)
        return warp.then(np.eye(2) + strain, self.shift - strain @ warp(warp.middle))

    def with_more_sky(self, level: Any) -> "Calibration":
        """By a level, or by a mesh of them."""
        return replace(
            self, statistics=replace(self.statistics, mesh=np.add(self.statistics.mesh, level).tolist())
        )


@dataclass(frozen=True, eq=False)
class CalibratedExposure:
    """It gives its pixels as a blurred scene, in multiples of `unit`."""

    placed: PlacedExposure
    calibration: Calibration
    unit: float
    seeks_outliers: bool

    @cached_property
    def warp(self) -> Warp:
        return self.calibration.corrected(self.placed.warp)

    @cached_property
    def screen(self) -> Screen:
        found = self.calibration
        return Screen(self.placed.exposure, found.statistics, self.seeks_outliers, found.trails)

    @property
    def gain(self) -> float:
        """The exposure's values for one of the scene's."""
        return self.calibration.scale * self.placed.area * self.unit

    @property
    def photon(self) -> float:
        """The variance that a unit of light adds to a pixel."""
        return self.calibration.statistics.photon / self.gain

    @property
    def weight(self) -> float:
        """Typically, for each pixel of the grid."""
        return (self.gain / self.calibration.statistics.noise) ** 2 / self.placed.warp.area

    def read(self, box: Box, dtype: Any, known: Faults | None = None) -> Screened:
        """As `Screen.read`, but in the scene's unit."""
        light, weight, faults = self.screen.read(box, dtype, known)
        noise = self.calibration.statistics.noise / self.gain
        light *= noise
        weight *= noise**-2
        return Screened(light, weight, faults)
