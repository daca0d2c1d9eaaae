"""The pixels of an exposure that stand above what the other exposures lead one to expect."""

import numpy as np

from ..._base.masks import dilated
from ..._kernels.stacking import excess_over
from ..._operators.blur import Blur, blurred_array
from ..._psf import PSF
from ..._psf.robust import robust_sigma
from ..._tiles import Array
from .thumbnail import bin_sums

_CLEAR, _RIM = 5.0, 2.5  # standard deviations: for any pixel, and for one beside that
_GROWTH = 2  # pixels
_CLIP = 3.0  # standard deviations, for which a pixel counts at most among its neighbours
_BROAD = PSF.gaussian(4.7)
_SKY = 32  # pixels, along the side of a square whose mean excess is taken off first
_DARK = 3.0  # standard deviations of light, beyond which a broad excess may be the model's fault
_SAMPLED = 7  # every so many rows and columns show the scatter


def outlying(light: Array, weight: Array, model: Array, photon: float, tolerance: float) -> Array:
    """True at cosmic rays and hot pixels, and at faint trails and ghosts on a dark sky.

    The model may be wrong by `tolerance` times its light nearby, which spares the cores of undersampled stars.
    """
    excess, is_good = excess_over(light, weight, model, photon, tolerance), weight > 0
    if (scatter := _scatter(excess, is_good)) > 1:  # the model has noise of its own
        excess /= scatter
    outliers, rims = excess > _CLEAR, excess > _RIM
    for _ in range(_GROWTH):
        outliers = dilated(outliers) & rims
    excess[outliers] = 0
    np.clip(excess, -_CLIP, _CLIP, out=excess)
    offsets = bin_sums(excess, _SKY) / np.maximum(
        bin_sums(is_good, _SKY), 1
    )  # of the sky, and so no outliers
    excess -= (
        offsets.astype(excess.dtype).repeat(_SKY, 1).repeat(_SKY, 0)[: len(excess), : excess.shape[1]]
        * is_good
    )
    broad = blurred_array(Blur(_BROAD, excess.shape), excess)
    if (
        found := broad > (_CLEAR + 1) * max(_scatter(broad, is_good), float(np.linalg.norm(_BROAD.array)))
    ).any():
        outliers |= dilated(found, _GROWTH) & (model * np.sqrt(weight) < _DARK)
    return np.asarray(outliers & is_good)


def _scatter(values: Array, is_good: Array) -> float:
    every = np.s_[::_SAMPLED, ::_SAMPLED]
    return robust_sigma(values[every][is_good[every]])
