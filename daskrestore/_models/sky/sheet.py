"""Small planes laid out as one image, as on a contact sheet, each less its sky and over its noise.

The sky's model takes a quarter of a second however few the pixels are, and a sheet pays that once. Gutters without
data keep the planes apart. They share what a few pixels show poorly in any case: the noise's spectrum, the photon
noise and the correction of the PSF's core. Rich fields of stars go on a sheet of their own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base.boxes import Box, Shape, split, whole
from ..._data.exposure import Patch
from ..._estimate.background import cell_level
from ..._estimate.noise import noise_by_scale, noise_level
from ..._psf import PSF
from ..._tiles import Array, even_tile
from .ground import BLOCK, LOW, LOW_SIGMAS
from .model import SkyChoices
from .psf.spokes import Spokes
from .psf.wings import Wings
from .pyramid import Pyramid
from .statistics import MOST_OF_POINTS, is_of_points

_GUTTER = 3  # spacings of the widest atoms, so that hardly any sees two planes
# Over the root of a plane's pixels: four standard errors of the logarithm of its measured noise.
_SAME_NOISE = 7.0
_FOR_THE_NOISE = 64  # planes, at the most


class Scaling(NamedTuple):
    """A plane is `level + unit * values`, in those of its sheet."""

    level: float
    unit: float


@dataclass(frozen=True)
class SheetCells:
    """The room that each plane takes."""

    plane: Shape
    cell: Shape
    levels: int  # of the atoms, as in a plane by itself

    @classmethod
    def of(cls, plane: Shape, psf: PSF, levels: int) -> "SheetCells":
        pyramid = Pyramid(plane, levels)
        gutters = (max(k - 1, _GUTTER * pyramid.align) for k in psf.shape)
        cell = (
            pyramid.align * math.ceil((n + k) / pyramid.align) for n, k in zip(plane, gutters, strict=True)
        )
        return cls(plane, tuple(cell), len(pyramid) - 1)

    def boxes(self, count: int) -> list[Box]:
        """Of so many planes, on a sheet that is about square."""
        across = min(max(round(math.sqrt(count * self.cell[0] / self.cell[1])), 1), count)
        corners = (np.multiply(divmod(k, across), self.cell).tolist() for k in range(count))
        return [tuple(slice(at, at + n) for at, n in zip(each, self.plane, strict=True)) for each in corners]

    def sheet(self, planes: Sequence[Array]) -> Array:
        """With NaN in the gutters."""
        boxes = self.boxes(len(planes))
        pixels = np.full([max(box[axis].stop for box in boxes) for axis in (0, 1)], np.nan)
        for box, plane in zip(boxes, planes, strict=True):
            pixels[box] = plane
        return pixels


def scalings(planes: Sequence[Patch], is_weighted: bool) -> list[Scaling | None]:
    """None for a plane that shows no noise. Planes whose noise agrees within its errors get one unit."""
    noise = np.array([noise_level([plane]) for plane in planes])
    if not noise.any():
        return [None] * len(planes)
    usual = np.median(noise[noise > 0])
    found: list[Scaling | None] = []
    for (pixels, weight), own in zip(planes, noise, strict=True):
        if not own:
            found.append(None)
            continue
        is_usual = abs(math.log(own / usual)) < _SAME_NOISE / math.sqrt(np.count_nonzero(weight))
        unit = (
            1 / math.sqrt(np.median(weight[weight > 0])) if is_weighted else float(usual if is_usual else own)
        )
        found.append(Scaling(_ground(pixels, weight > 0, unit), unit))
    return found


def _ground(pixels: Array, good: Array, sigma: float) -> float:
    """The level under a plane's darkest blocks, as `ground.py` takes it."""
    blocks = split(whole(pixels.shape), even_tile(pixels.shape, BLOCK**2))
    levels = np.array([cell_level(pixels[box], good[box]) for box in blocks if good[box].any()])
    return float(min(np.quantile(levels, LOW) + LOW_SIGMAS * sigma / BLOCK, np.median(levels)))


def scaled(plane: Patch, scaling: Scaling) -> Patch:
    """A plane as it lies on its sheet."""
    (pixels, weight), (level, unit) = plane, scaling
    return np.where(weight > 0, (pixels - level) / unit, 0), weight * unit**2


def are_of_points(planes: Sequence[Patch], stamp: Array) -> list[bool]:
    """Of scaled planes, each by itself. Among the stars of other planes, a galaxy would be broken into more."""
    patches = [(pixels, 1.0 * (weight > 0)) for pixels, weight in planes]
    levels = noise_by_scale(patches[:: len(patches) // _FOR_THE_NOISE + 1])
    return [is_of_points([patch], list(levels), stamp, MOST_OF_POINTS) for patch in patches]


def for_a_sheet(choices: SkyChoices) -> SkyChoices:
    """Without a sky, and without wings of the PSF, which would cross the gutters."""
    return replace(
        choices,
        statistics=replace(choices.statistics, mesh=[[0.0]]),
        correction=replace(choices.correction, wings=Wings(), spokes=Spokes()),
    )
