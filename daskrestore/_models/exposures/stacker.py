"""Calibrated exposures as one image on the grid, of which any box can be made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.boxes import Box, Shape, corner_of, extent, whole
from ..._base.caching import cached_property
from ..._base.scaling import power_of_two
from ..._data.warp import lattice
from ..._estimate.choices import Choices
from ..._psf import PSF
from ..._tiles import sample_boxes
from .cycles import MajorCycles
from .equivalent_psf import EquivalentPsf, kernel_radius
from .placed import CalibratedExposure, Calibration, PlacedExposure
from .psf_nodes import EVEN, PsfNodes, log_sharpness
from .sample import SampleCycles

_SAMPLE_SIDE = 256  # pixels
_PROBES, _UNEVEN = 32, 0.08  # along a side of the grid, and the share of them at which its one PSF may be off
_MOST_NODES, _MOST_REPORTED = 10, 33  # along a side of a piece, and of the grid


@dataclass(frozen=True)
class StackerChoices(Choices):
    calibrations: list[Any]  # each exposure's, as it is stored; None for one that is left out
    psf_varies: bool = False  # whether the stack's differs so much over the grid that one will not do


@dataclass(frozen=True, eq=False)
class Stacker:
    placed: Sequence[PlacedExposure]
    choices: StackerChoices
    shape: Shape
    dtype: Any
    seeks_outliers: bool

    def calibrated(self, calibrations: Sequence[Calibration | None]) -> "Stacker":
        stored = [each and each.to_json() for each in calibrations]
        exposures = replace(self, choices=StackerChoices(stored)).exposures
        sharpness = log_sharpness(
            exposures, lattice(*((np.arange(_PROBES) + 0.5) * n / _PROBES for n in self.shape))
        )
        seen = sharpness[np.isfinite(sharpness)]
        varies = seen.size > 0 and np.mean(abs(seen - np.median(seen)) > EVEN) > _UNEVEN
        return replace(self, choices=StackerChoices(stored, bool(varies)))

    def above(self, level: float) -> "Stacker":
        """With a level that all the exposures share taken for their sky too."""
        lowered = {
            each.placed: each.calibration.with_more_sky(level * each.gain / each.unit)
            for each in self.exposures
        }
        stored = [lowered[each].to_json() if each in lowered else None for each in self.placed]
        return replace(self, choices=replace(self.choices, calibrations=stored))

    @cached_property
    def exposures(self) -> list[CalibratedExposure]:
        pairs = zip(self.placed, self.choices.calibrations, strict=True)
        found = [
            CalibratedExposure(each, Calibration.from_json(stored), 1.0, self.seeks_outliers)
            for each, stored in pairs
            if stored
        ]
        unit = power_of_two(found[0].weight ** -0.5)
        return [replace(each, unit=unit) for each in found]

    @property
    def unit(self) -> float:
        """Of the scenes and the images of its cycles. It is near the first exposure's noise."""
        return self.exposures[0].unit

    def cycles(self, box: Box, kept: Box | None = None, uniform: bool = False) -> MajorCycles:
        """With a `uniform` PSF, that is the one in the middle of the box."""
        near = self._near(box, self._radius)
        middle = tuple(slice(at := (span.start + span.stop) // 2, at + 1) for span in box)
        equivalent = self._equivalent(near, middle if uniform else box, _MOST_NODES)
        return MajorCycles(near, box, kept or box, equivalent, self.dtype)

    def psf(self) -> PSF:
        """That of the whole stack."""
        return self._equivalent(self.exposures, whole(self.shape), _MOST_REPORTED).psf()

    def sample(self, pixels: int) -> SampleCycles:
        boxes = sample_boxes(self.shape, pixels, _SAMPLE_SIDE, self._even_shares)
        return SampleCycles([self.cycles(box, uniform=len(boxes) > 1) for box in boxes])

    def _equivalent(self, exposures: Sequence[CalibratedExposure], box: Box, most: int) -> EquivalentPsf:
        if self.choices.psf_varies and (nodes := PsfNodes.of(exposures, box, most)):
            return EquivalentPsf.varying(exposures, nodes, self._radius)
        return self._uniform

    def _even_shares(self, boxes: list[Box]) -> list[float]:
        """How much of each is covered, and has the PSF of its middle."""
        fractions = lattice(*[np.linspace(0.1, 0.9, 5)] * 2)
        probes = np.array([corner_of(box) + fractions * extent(box) for box in boxes])
        sharpness = log_sharpness(self.exposures, probes)
        is_even = abs(sharpness - sharpness[:, 2:3, 2:3]) < EVEN
        return list((0.1 * np.isfinite(sharpness) + 0.9 * is_even).mean((1, 2)))

    def _near(self, box: Box, reach: float) -> list[CalibratedExposure]:
        low, high = np.array([(span.start - reach, span.stop + reach) for span in box]).T
        return [
            each
            for each in self.exposures
            if (each.warp.bounds[0] < high).all() and (each.warp.bounds[1] > low).all()
        ]

    @cached_property
    def _radius(self) -> int:
        return kernel_radius(self.placed)

    @cached_property
    def _uniform(self) -> EquivalentPsf:
        return EquivalentPsf.uniform(self.exposures, self.shape, self._radius)
