"""Read an exposure without its sky, and without all that it shows by itself to be false."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.boxes import Box, grow, overlap, whole, within
from ..._base.caching import cached_property
from ..._data.exposure import Exposure
from ..._estimate.background import Sky
from ..._estimate.outliers import REACH, outlier_finder
from ..._io.source import DerivedSource, Source
from ..._tiles import Array, collect, evaluate
from ..._tiles.piece import Piece
from ..sky.saturation import overflowed
from ..sky.statistics import SkyStatistics
from .trails import on_trails


class Faults(NamedTuple):
    """The numbers, in C order, of the pixels of a box that are not marked as bad but cannot be used."""

    saturated: Array
    outliers: Array  # cosmic rays, hot pixels and trails


class Screened(NamedTuple):
    light: Array  # above the sky, over the typical noise; zero where it has no weight
    weight: Array  # one over the sky's variance, in that unit
    faults: Faults


@dataclass(frozen=True, eq=False)
class Screen:
    exposure: Exposure
    statistics: SkyStatistics
    seeks_outliers: bool
    trails: Sequence[Sequence[float]] = ()

    @property
    def sky(self) -> Sky:
        return self.statistics.surface(self.exposure.shape)

    @property
    def mask(self) -> Source:
        """True at all the pixels that have no weight."""
        return DerivedSource(self._without_weight, self.exposure.shape, np.dtype(bool))

    def read(self, box: Box, dtype: Any, known: Faults | None = None) -> Screened:
        """It is quicker if the box's faults are `known` from an earlier reading."""
        exposure, statistics = self.exposure, self.statistics
        held = box if known else overlap(_with_reach(box), whole(exposure.shape)) or box
        piece = Piece.of_box(held, np.dtype(dtype))
        pixels = exposure.load(piece, gaussian=False)
        above = (pixels.light - piece.load(self._quick_sky(piece.dtype))) * (1 / statistics.noise)
        relative = pixels.weight * (pixels.weight_unit / statistics.typical) if statistics.weighted else 1.0
        fields = pixels.raw, above * pixels.good, pixels.good * relative
        (((raw, light, weight),),) = evaluate(collect(lambda _, *tiles: tiles, *fields))
        faults = known or self._faults(box, held, raw, light, weight)
        light, weight = (np.ascontiguousarray(each[within(box, held)]) for each in (light, weight))
        for pixel_numbers in faults:
            light.flat[pixel_numbers] = weight.flat[pixel_numbers] = 0
        return Screened(light, weight, faults)

    def _faults(self, box: Box, held: Box, raw: Array, light: Array, weight: Array) -> Faults:
        """From what the exposure has of the box and its reach."""
        spoilt, outliers = overflowed(raw, light, weight), on_trails(self.trails, box)
        weight[spoilt] = 0
        if self.seeks_outliers:
            pairs = zip(held, wanted := _with_reach(box), strict=True)
            beyond = [(span.start - outer.start, outer.stop - span.stop) for span, outer in pairs]
            padded = (light, weight) if held == wanted else (np.pad(each, beyond) for each in (light, weight))
            outliers |= self._hits(*padded)[within(box, wanted)].view(bool)
        outliers &= weight[within(box, held)] > 0
        return Faults(
            *(np.flatnonzero(each).astype(np.uint32) for each in (spoilt[within(box, held)], outliers))
        )

    def _quick_sky(self, dtype: Any) -> Source:
        return DerivedSource(partial(self.sky.on, dtype=dtype), self.exposure.shape, dtype)

    @cached_property
    def _hits(self) -> Callable[[Array, Array], Array]:
        assert self.exposure.psf is not None
        return outlier_finder(self.exposure.psf, self.statistics.photon / self.statistics.noise)

    def _without_weight(self, box: Box) -> Array:
        return np.asarray(self.read(box, np.float32).weight == 0)


def _with_reach(box: Box) -> Box:
    return grow(box, [REACH] * 2, [REACH] * 2)
