"""What the search for stars needs of the PSF: its core, and the lengths that follow from it."""

import math
from dataclasses import dataclass

import numpy as np

from ...._base.boxes import Box
from ...._kernels.stars.images import Cores
from ...._kernels.stars.interpolation import TAPS
from ...._operators.forward_model import ForwardModel, effective_width
from ...._psf.field import weights
from ...._psf.grids import nodes_on
from ...._psf.peaks import cutout
from ...._tiles import Array

_CORE = 1.3  # effective widths; the radius within which a star's pixels decide its fit
_MOST_HALO = 2.0  # the effective width, over the resolution, beyond which a halo does not widen the core
_CLUMP = 0.7  # resolutions; the radius that holds a star which is still made of atoms
_LEAST_CLUMP = 2.5  # pixels


def resolution(stamp: Array) -> float:
    """The effective width of a Gaussian that is as steep. Unlike the stamp's own, it is not widened by a halo."""
    slopes = sum(np.square(np.diff(np.pad(stamp, 1), axis=axis)).sum() for axis in (0, 1))
    return math.sqrt(4 * math.pi * np.square(stamp).sum() / slopes)


def core_radius(stamp: Array) -> int:
    return math.ceil(_CORE * min(effective_width(stamp), _MOST_HALO * resolution(stamp)))


@dataclass(frozen=True)
class Profile:
    stamps: Array  # a grid of odd squares, centred on the source
    rows: Array  # for each row of the scene, its fractional index in that grid
    columns: Array
    width: float  # the resolution, in pixels
    radius: int
    margin: tuple[int, ...]  # where the data's first pixel lies on the scene

    @classmethod
    def of(cls, A: ForwardModel) -> "Profile":
        psf, width, radius = A.psf, resolution(A.stamp), core_radius(A.stamp)
        half = radius + max(1 + int(_clump_radius(width)), TAPS // 2)
        squares = [
            cutout(stamp, psf.center[0], psf.center[1], half) for stamp in psf.array.reshape(-1, *psf.shape)
        ]
        stamps = np.nan_to_num(squares).reshape(*psf.cells or (1, 1), 2 * half + 1, -1)
        nodes = nodes_on(psf, A.shape_out) if psf.cells else ((0.0,), (0.0,))
        rows, columns = (
            weights(line, np.arange(n) - margin, psf.blend) @ np.arange(len(line))
            for line, n, margin in zip(nodes, A.shape_in, A.margin, strict=True)
        )
        return cls(stamps, rows, columns, width, radius, A.margin)

    @property
    def clump_radius(self) -> float:
        return _clump_radius(self.width)

    @property
    def shape(self) -> tuple[int, int]:
        """The scene's."""
        return len(self.rows), len(self.columns)

    def on(self, box: Box) -> Cores:
        """For an array that holds a box of the scene, and may pass its edges."""
        rows, columns = (
            np.minimum(line.take(range(span.start, span.stop), mode="clip"), count - 1)
            for line, span, count in zip((self.rows, self.columns), box, self.stamps.shape, strict=False)
        )
        return Cores(self.stamps, rows, columns, self.radius)


def _clump_radius(width: float) -> float:
    return max(_CLUMP * width, _LEAST_CLUMP)
