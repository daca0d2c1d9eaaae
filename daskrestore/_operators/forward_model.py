"""How a scene becomes data: all that solvers, priors and stopping rules may know of the instrument."""

import math
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, corner_of
from .._base.caching import cached_property
from .._psf import PSF, mean_stamp, target_kernel, with_stamps
from .._tiles import Array, Field, crop
from .base import Counted
from .blur import Blur

_WIDTHS = 3.0  # times the fourth root of the steps
_WRONG_EDGE = 1.5  # a part's own edges are not dark, so a zero boundary disturbs more


class ForwardModel(Counted):
    """The linear map from the scene's grid, `shape_in`, to the data's, `shape_out`.

    The two grids are not to be confused: with an unknown boundary the scene is the larger. Products count
    towards `Result.products`.
    """

    inner: Blur

    def __init__(self, psf: PSF, shape: Shape, boundary: str) -> None:
        super().__init__(Blur(psf, shape, boundary))
        self.psf, self.boundary = psf, boundary

    @cached_property
    def stamp(self) -> Array:
        """The PSF, averaged over the field if it varies."""
        return mean_stamp(self.psf)

    @property
    def frame(self) -> Box:
        """Where the data lies on the scene's grid."""
        return self.inner.frame

    @property
    def margin(self) -> Shape:
        """Where the data's first pixel lies on the scene's grid."""
        return corner_of(self.frame)

    def influence(self, steps: int) -> Shape:
        """Along each axis, how far the data moves a pixel of the scene in so many steps, by a notable amount.

        Each step reaches a PSF further, but what it carries falls off within a few of the PSF's widths.
        """
        margins, widths = [], _WIDTHS * steps**0.25 * (_WRONG_EDGE if self.boundary == "zero" else 1)
        for axis, n in enumerate(self.stamp.shape):
            width = effective_width(np.abs(np.moveaxis(self.stamp, axis, 0)).reshape(n, -1).sum(1))
            margins.append(min(n // 2 + math.ceil(widths * width), (n - 1) * (steps + 1)))
        return tuple(margins)

    def framed(self, x: Field, target_fwhm: Any = None) -> Field:
        """The part of a scene that lies under the data, on the data's tiles, and blurred to any target."""
        if target_fwhm is not None:
            edge = self.boundary if self.boundary == "periodic" else "reflect"
            x = Blur(target_kernel(target_fwhm, len(x.shape)), x.shape, edge) @ x
        return crop(x, self.margin, self._layout_out(x.layout))

    def magnitudes(self) -> "ForwardModel":
        """The model whose matrix holds the magnitudes of this one's. Measured PSFs have negative pixels."""
        return self if self.psf.array.min() >= 0 else self.with_stamps(np.abs(self.psf.array))

    def squares(self) -> "ForwardModel":
        """The model whose matrix holds the squares of this one's entries."""
        return self.with_stamps(self.psf.array**2)

    def with_stamps(self, stamps: Array) -> "ForwardModel":
        """The same geometry, with other values in place of the PSF's array."""
        return ForwardModel(with_stamps(self.psf, stamps), self.shape_out, self.boundary)

    def averaged(self, shape: Shape, boundary: str) -> "ForwardModel":
        """The model of the mean PSF, for data of another shape."""
        return ForwardModel(PSF(self.stamp, self.psf.center, normalize=False), shape, boundary)


def effective_width(stamp: Array) -> float:
    """The side of a box with as much noise for its flux: about 1.5 times a Gaussian's FWHM."""
    return float(stamp.sum() ** 2 / np.sum(stamp**2)) ** (1 / max(sum(n > 1 for n in stamp.shape), 1))
