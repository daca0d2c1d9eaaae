"""Calibrated exposures as one image on the grid, of which any box can be made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.boxes import Box, Shape, extent, grow, whole
from ..._base.scaling import power_of_two
from ..._data.warp import lattice
from ..._estimate.choices import Choices
from ..._io.source import Array
from ..._psf import PSF
from ..._tiles import sample_boxes, threads
from .cycles import MajorCycles
from .equivalent_psf import EquivalentPsf, common_spacing, kernel_radius, nodes_around
from .placed import CalibratedExposure, Calibration, PlacedExposure

_SAMPLE_SIDE = 256  # pixels
_MOST_NODES = 33  # along a side of the grid of PSFs that is reported


@dataclass(frozen=True)
class StackChoices(Choices):
    calibrations: list[Any]  # each exposure's, as it is stored; None for one that is left out
    spacing: float | None = None  # of the equivalent PSF's nodes, if it varies


@dataclass(frozen=True, eq=False)
class Stacker:
    placed: Sequence[PlacedExposure]
    choices: StackChoices
    shape: Shape
    dtype: Any
    seeks_outliers: bool

    def calibrated(self, calibrations: Sequence[Calibration | None]) -> "Stacker":
        stored = [each and each.to_json() for each in calibrations]
        exposures = replace(self, choices=StackChoices(stored)).exposures
        return replace(self, choices=StackChoices(stored, common_spacing(exposures, self.shape)))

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

    def cycles(self, box: Box, kept: Box | None = None) -> MajorCycles:
        equivalent = self._uniform
        if (spacing := self.choices.spacing) and (near := self._near(box, 2 * spacing + self._radius)):
            nodes = nodes_around(grow(box, *[[self._radius] * 2] * 2), spacing)
            equivalent = EquivalentPsf.varying(near, nodes, spacing, self._radius)
        return MajorCycles(self._near(box, self._radius), box, kept or box, equivalent, self.dtype)

    def psf(self) -> PSF:
        """That of the whole stack."""
        if not (spacing := self.choices.spacing):
            return self._uniform.psf()
        rows, columns = (
            line[:: -(-len(line) // _MOST_NODES)] for line in nodes_around(whole(self.shape), spacing)
        )
        return EquivalentPsf.varying(self.exposures, (rows, columns), spacing, self._radius).psf()

    def sample(self, pixels: int) -> tuple[Array, Array, PSF]:
        """Patches of the linear stack, one below another; their weights; and their PSF."""
        boxes = sample_boxes(self.shape, pixels, _SAMPLE_SIDE, self._coverage)
        cycles = [self.cycles(box) for box in boxes]
        images, weights, *_ = zip(*threads.each(MajorCycles.stack, cycles), strict=True)
        psf = cycles[0].equivalent.psf()
        if boxes[1:] and self.choices.spacing:
            middles = ([(span.start + span.stop) / 2 for span in box] for box in boxes)
            stamps = [each.equivalent.psf().at(*at) for each, at in zip(cycles, middles, strict=True)]
            psf = PSF.grid(np.array(stamps)[:, None], psf.center, "nearest")
        return np.concatenate(images), np.concatenate(weights), psf

    def _coverage(self, boxes: list[Box]) -> list[float]:
        fractions = lattice(*[(np.arange(4) + 0.5) / 4] * 2)
        probes = np.array([[span.start for span in box] + fractions * extent(box) for box in boxes])
        covered = np.zeros(probes.shape[:-1], bool)
        for each in self.exposures:
            covered[~covered] = each.warp.covers(probes[~covered])
        return list(covered.mean((1, 2)))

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
