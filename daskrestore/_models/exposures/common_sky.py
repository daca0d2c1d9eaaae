"""The level of sky that all the exposures share, which only their stack is deep enough to show.

A single frame's estimate lies on the faint sources and haloes that it cannot see, about a tenth of the noise too
high. That is of no harm to a result that keeps its sky, but a stack loses it.
"""

import math

import numpy as np

from ..._base.masks import dilated
from ..._estimate.noise import noise_level
from ..._psf import PSF, mean_stamp
from ..._tiles import Array
from ..sky.stars.profile import resolution
from .cycles import EquivalentImage
from .thumbnail import bin_sums

_SCALES = (1, 2, 4)  # the standard deviations of the filters, in bins of about the PSF's
_SOURCE = 3.0  # standard deviations
_LEAST_CLEAR = 0.05  # of the sample; with less, the sources leave no sky to measure
_ROUNDS = 3


def common_level(stack: EquivalentImage, psf: PSF) -> float:
    """The median of a sample of the stack, away from the sources of any size."""
    light, weight = stack.image, stack.weight.astype(float)
    side = max(round(resolution(mean_stamp(psf)) / 3), 2)
    sums, weights = bin_sums(np.where(weight > 0, light, 0) * weight, side), bin_sums(weight, side)
    means, level = sums / np.where(weights > 0, weights, np.inf), 0.0
    weights /= max(noise_level([(means, weights)]), 1) ** 2  # the exposures' own noise may be correlated
    for _ in range(_ROUNDS):
        clear = weights > 0
        for scale in _SCALES:
            clear &= ~dilated(_is_lit((means - level) * weights * clear, weights * clear, scale), 2 * scale)
        if clear.sum() < _LEAST_CLEAR * np.count_nonzero(weights):
            break
        level = float(np.median(means[clear]))
    return level


def _is_lit(sums: Array, weights: Array, scale: int) -> Array:
    from scipy.ndimage import gaussian_filter

    variance = gaussian_filter(weights, scale / math.sqrt(2), mode="constant") / (4 * math.pi * scale**2)
    return np.asarray(
        (gaussian_filter(sums, scale, mode="constant") > _SOURCE * np.sqrt(variance)) & (weights > 0)
    )
