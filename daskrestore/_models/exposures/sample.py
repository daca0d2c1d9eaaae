"""Patches of the grid that stand for all of it, one below another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.boxes import extent
from ..._psf import PSF, mean_stamp
from ..._tiles import Array, threads
from .cycles import EquivalentImage, MajorCycles


@dataclass(frozen=True)
class SampleCycles:
    """As `MajorCycles`, for patches of one shape. If there are several, each has one PSF throughout."""

    patches: Sequence[MajorCycles]

    @property
    def psf(self) -> PSF:
        first, *others = psfs = [each.equivalent.psf() for each in self.patches]
        if all(each == first for each in others):
            return first
        return PSF.grid(np.array([[mean_stamp(each)] for each in psfs]), first.center, "nearest")

    def stack(self) -> EquivalentImage:
        return _joined(threads.each(MajorCycles.stack, self.patches))

    def refined(self, scene: Array, image: Array) -> EquivalentImage:
        (rows, _), (with_margin, _) = extent(self.patches[0].box), extent(self.patches[0].scene_box)

        def of_patch(at: int) -> EquivalentImage:
            return self.patches[at].refined(scene[at * rows :][:with_margin], image[at * rows :][:rows])

        return _joined(threads.each(of_patch, range(len(self.patches))))


def _joined(parts: Sequence[EquivalentImage]) -> EquivalentImage:
    image, weight, coverage = (np.concatenate([part[field] for part in parts]) for field in range(3))
    return EquivalentImage(image, weight, coverage, {})
