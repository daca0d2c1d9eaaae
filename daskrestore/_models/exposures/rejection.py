"""The pixels of an exposure that stand above what the other exposures lead one to expect."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.masks import dilated
from ..._kernels.stacking import clipped_sums, excess_over
from ..._operators.blur import Blur, blurred_array
from ..._psf import PSF
from ..._psf.robust import robust_sigma
from ..._tiles import Array
from .thumbnail import bin_sums

_CLEAR, _RIM = 5.0, 2.5  # standard deviations: for any pixel, and for one beside that
_GROWTH = 2  # pixels
_SAMPLED = 11  # every so many rows and columns show the scatter

# A faint excess is sought in bins of 2 x 2 pixels.
_CLIP = 3.0  # standard deviations, for which a pixel counts at most
_BROAD = PSF.gaussian(2.2)
_SKY = 16  # bins, along the side of a square whose mean excess, if positive, is an error of the sky
_DARK = 3.0  # standard deviations of light, within a FWHM of which a broad excess may be the model's fault

AtPixels = Callable[[Array], Array]
"""Gives a value for each pixel of a mask."""


@dataclass(frozen=True)
class Comparison:
    """Of some pixels with a model, which may be wrong by `tolerance` times its light nearby.

    That spares the cores of undersampled stars.
    """

    light: Array
    weight: Array
    photon: float
    tolerance: float
    fwhm: float  # the PSF's

    def outliers(self, model: Array, median_at: AtPixels, lead_at: AtPixels) -> Array:
        """True at cosmic rays and hot pixels, and at faint trails and ghosts on a dark sky.

        What the exposures agree on is real even if the model lacks it, so an outlier must also stand above their
        median, and further than a star does if this exposure is the sharper one, which is by a factor of its lead.
        """
        sharp, broad = self._above(model)
        if broad is not None:
            upper, near = model.copy(), dilated(broad, 2 * len(_BROAD.array))
            upper[near] = np.maximum(model[near], median_at(near))
            is_lit = dilated(model * np.sqrt(self.weight) > _DARK, math.ceil(self.fwhm))
            broad = replace(self, weight=self.weight * ~is_lit)._above(upper)[1]
        if sharp.any():
            median = np.maximum(median_at(sharp), 0) * lead_at(sharp)
            variance = 1 / self.weight[sharp] + self.photon * median + (self.tolerance * median) ** 2
            sharp[sharp] = self.light[sharp] - median > _RIM * np.sqrt(variance)
        return sharp if broad is None else sharp | broad

    def _above(self, model: Array) -> tuple[Array, Array | None]:
        """The pixels that are by themselves, and any that are together with their neighbours."""
        excess = excess_over(self.light, self.weight, model, self.photon, self.tolerance)
        if (scatter := _scatter(excess, self.weight)) > 1:  # the model has noise of its own
            excess /= scatter
        if (sharp := excess > _CLEAR).any():
            rims = excess > _RIM
            for _ in range(_GROWTH):
                sharp = dilated(sharp) & rims
            excess[sharp] = 0
        if not (found := _broad(*clipped_sums(excess, self.weight, _CLIP))).any():
            return sharp, None
        return sharp, _enlarged(dilated(found), 2, model.shape) & (self.weight > 0)


def _broad(sums: Array, counts: Array) -> Array:
    offsets = np.maximum(bin_sums(sums, _SKY), 0) / np.maximum(bin_sums(counts, _SKY), 1)
    smooth = blurred_array(Blur(_BROAD, sums.shape), sums - _enlarged(offsets, _SKY, sums.shape) * counts)
    noise = max(_scatter(smooth, counts), 2 * float(np.linalg.norm(_BROAD.array)))
    return np.asarray(smooth > (_CLEAR + 1) * noise)


def _enlarged(bins: Array, side: int, shape: tuple[int, ...]) -> Array:
    return bins.repeat(side, 1).repeat(side, 0)[: shape[0], : shape[1]]


def _scatter(values: Array, weight: Array) -> float:
    every = np.s_[::_SAMPLED, ::_SAMPLED]
    return robust_sigma(values[every][weight[every] > 0])
