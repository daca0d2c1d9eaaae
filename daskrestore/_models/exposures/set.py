"""All the exposures of a run, with the inputs that they read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.boxes import Box, grow, whole
from ..._base.caching import cached_property
from ..._data.keywords import part_of
from ..._data.observation import Observation
from ..._estimate.outliers import REACH
from ..._io.image import Image
from ..._psf import PSF
from .equivalent_psf import kernel_radius
from .placed import MOST_SHIFT, CalibratedExposure, PlacedExposure


class Origin(NamedTuple):
    """An input, and the exposures that are its planes."""

    observation: Observation
    planes: Sequence[PlacedExposure]


@dataclass(frozen=True, eq=False)
class ExposureSet:
    names: Sequence[str]  # of all that were given, also those that are left out
    origins: Sequence[Origin]
    scales: Sequence[float] | None  # the user's
    fits_sky: bool
    seeks_outliers: bool
    offsets: Mapping[int, Sequence[float]]  # by number, each registered one's shift from the first
    files: Sequence[str]  # of the PSFs and the grid
    digest: str  # of all but the pixels

    @cached_property
    def placed(self) -> list[PlacedExposure]:
        return [each for origin in self.origins for each in origin.planes]

    @cached_property
    def widest_psf(self) -> PSF:
        """On the grid. No equivalent PSF reaches further."""
        widest, radius = max(self.placed, key=lambda each: each.fwhm * each.pixel), kernel_radius(self.placed)
        (stamp,) = widest.psf.stamps(widest.warp.middle[None], np.linalg.inv(widest.warp.steps), radius)
        return PSF(stamp, (radius, radius))

    @cached_property
    def inputs(self) -> dict[str, Image]:
        return {
            f"{name} {at}": image
            for at, origin in enumerate(self.origins)
            for name, image in origin.observation.inputs.items()
        }

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "exposure_count": len(self.names),
            "exposure_digest": self.digest,
            "scales": self.scales,
            "leave_out_outliers": self.seeks_outliers,
        }

    def parts(self, box: Box) -> dict[str, Box]:
        """All that is read of each input for a box of the grid, wherever calibration may move the exposures."""
        parts, radius = {}, self.widest_psf.center[0]
        for at, (observation, planes) in enumerate(self.origins):
            reaches = ([radius + 2 * round(MOST_SHIFT * each.pixel + 1)] * 2 for each in planes)
            found = [
                each.warp.reaching(grow(box, reach, reach))
                for each, reach in zip(planes, reaches, strict=True)
            ]
            if not (boxes := list(filter(None, found))):
                continue
            image, axes, spans = observation.image, observation.axes, list(whole(observation.image.shape))
            for axis, along in zip(axes, zip(*boxes, strict=True), strict=True):
                start, stop = min(span.start for span in along), max(span.stop for span in along)
                spans[axis] = slice(max(start - REACH, 0), min(stop + REACH, image.shape[axis]))
            for name, given in observation.inputs.items():
                parts[f"{name} {at}"] = part_of(given, image, axes, tuple(spans))
        return parts

    def described(self, used: Sequence[CalibratedExposure]) -> dict[str, list[Any]]:
        """Columns with a row for each exposure that was given, which has None where one was left out."""
        rows = {each.placed.number: self._row(each) for each in used}
        names = next(iter(rows.values()))
        columns = {name: [rows.get(k, {}).get(name) for k in range(len(self.names))] for name in names}
        return {"name": list(self.names), **columns}

    def _row(self, exposure: CalibratedExposure) -> dict[str, Any]:
        placed, found = exposure.placed, exposure.calibration
        shift = self.offsets.get(placed.number, 0.0) - np.linalg.solve(placed.warp.steps, found.shift)
        return {
            "scale": found.scale,
            "level": float(np.median(found.statistics.mesh)),
            "shift_y": float(shift[0]),
            "shift_x": float(shift[1]),
            "noise": found.statistics.noise,
            "fwhm": placed.fwhm,
            "stars": found.stars,
            "trails": len(found.trails),
        }
