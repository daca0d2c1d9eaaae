"""Read an exposure without its sky, and without all that it shows by itself to be false."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.boxes import Box, grow, overlap, whole, within
from ..._data.exposure import Exposure
from ..._estimate import outliers
from ..._estimate.background import Sky
from ..._io.source import DerivedSource, Source
from ..._tiles import Array, gather, load
from ..._tiles.piece import Piece
from ..sky.saturation import overflowed
from ..sky.statistics import SkyStatistics
from .trails import on_trails

REACH = outliers.REACH
"""The pixels around a box that are read with it."""


class Screened(NamedTuple):
    light: Array  # above the sky, over the typical noise; zero where it has no weight
    weight: Array  # one over the sky's variance, in that unit
    outliers: Array  # true at good pixels that have lost their weight to a cosmic ray or a trail


@dataclass(frozen=True, eq=False)
class Screen:
    exposure: Exposure
    statistics: SkyStatistics
    seeks_outliers: bool
    trails: Sequence[Sequence[float]] = ()

    @property
    def sky(self) -> Sky:
        return Sky(np.array(self.statistics.mesh), self.exposure.shape, np.dtype(np.float64))

    @property
    def mask(self) -> Source:
        """True at all the pixels that have no weight."""
        return DerivedSource(self._without_weight, self.exposure.shape, np.dtype(bool))

    def read(self, box: Box, dtype: Any) -> Screened:
        exposure, statistics = self.exposure, self.statistics
        around = overlap(grow(box, [REACH] * 2, [REACH] * 2), whole(exposure.shape)) or box
        piece = Piece.of_box(around, np.dtype(dtype))
        pixels = exposure.load(piece, gaussian=False)
        sky = piece.load(Sky(self.sky.mesh, exposure.shape, piece.dtype))
        relative = pixels.weight * (pixels.weight_unit / statistics.typical) if statistics.weighted else 1.0
        fields = (
            pixels.raw,
            (pixels.light - sky) * pixels.good * (1 / statistics.noise),
            pixels.good * relative,
        )
        raw, light, weight = map(gather, fields)
        weight[overflowed(raw, light, weight)] = 0
        false = on_trails(self.trails, around)
        if self.seeks_outliers:
            assert exposure.psf is not None
            seen, weighed = (
                load(piece.executor, each, piece.layout, piece.dtype) for each in (light, weight)
            )
            hits = outliers.outliers(seen, weighed, exposure.psf, statistics.photon / statistics.noise)
            if not isinstance(hits, float):
                false |= gather(hits) > 0
        false &= weight > 0
        weight[false] = 0
        light[weight == 0] = 0
        return Screened(*(np.ascontiguousarray(each[within(box, around)]) for each in (light, weight, false)))

    def _without_weight(self, box: Box) -> Array:
        return np.asarray(self.read(box, np.float32).weight == 0)
