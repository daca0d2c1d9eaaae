"""Keep the width of a star that lies between pixels, when the result has a target resolution.

Shared among the pixels around it, such a star gains variance. So some is taken out of both the PSF and the target,
and a star that has gained less is widened afterwards.
"""

from typing import Any

import numpy as np

from ..._psf import target_kernel
from ..._psf.models import SIGMA_PER_FWHM
from ..._tiles import Array

_MOST_SHARING = 0.25  # pixels^2: the variance of a star that lies midway between two pixels


def restored_star(stamp: Array, target_fwhm: Any) -> Array:
    """What the model makes of a star on a pixel. It has the target's width, but is not quite a Gaussian."""
    sharing = sharing_variance(stamp, target_fwhm)
    star = np.pad(target_kernel(narrowed_target(target_fwhm, sharing).tolist(), stamp.ndim), 1)
    for axis, v in enumerate(sharing):
        star = (1 - v) * star + v / 2 * (np.roll(star, 1, axis) + np.roll(star, -1, axis))
    return star


def sharing_variance(stamp: Array, target_fwhm: Any) -> Array:
    """Along each axis, the variance to take out of both the PSF and the target.

    A star between pixels is then as narrow in the model as in the data, and as narrow in the result as the
    target. Neither may lose more than half of its own.
    """
    stamp = np.maximum(stamp, 0)
    target = (SIGMA_PER_FWHM * np.broadcast_to(target_fwhm, stamp.ndim)) ** 2
    profiles = (np.moveaxis(stamp, axis, 0).reshape(n, -1).sum(1) for axis, n in enumerate(stamp.shape))
    own = [np.cov(np.arange(line.size), aweights=line, bias=True) for line in profiles]
    return np.minimum(_MOST_SHARING, np.minimum(target, own) / 2)


def narrowed_target(target_fwhm: Any, sharing: Array) -> Array:
    return np.sqrt(np.square(target_fwhm) - sharing / SIGMA_PER_FWHM**2)


def narrowed(stamps: Array, variances: tuple[float, ...]) -> Array:
    """Stamps that give the original ones when smoothed by (v/2, 1 - v, v/2) along each of their last axes."""
    from scipy.linalg import solve_banded

    for axis, v in enumerate(variances, start=stamps.ndim - len(variances)):
        lines = np.moveaxis(stamps, axis, 0)
        bands = np.outer([v / 2, 1 - v, v / 2], np.ones(len(lines)))
        np.add.at(bands[1], [0, -1], v / 2)  # reflecting edges keep the flux
        stamps = np.moveaxis(
            solve_banded((1, 1), bands, lines.reshape(len(lines), -1)).reshape(lines.shape), 0, axis
        )
    return stamps


def widened(variances: tuple[float, ...], points: Array) -> Array:
    """Spread each clump of points until it has the variance that a star has under the narrowed PSF."""
    from scipy.ndimage import correlate1d

    lags, result = np.arange(-2.0, 3), points
    for axis, least in enumerate(variances):
        lines = points.astype(np.float64)
        for other in set(range(points.ndim)) - {axis}:
            lines = correlate1d(lines, np.ones(3), other)
        flux, first, second = (correlate1d(lines, lags**power, axis) for power in range(3))
        flux = np.maximum(flux, np.finfo(float).tiny)
        lacking = np.clip(least - second / flux + (first / flux) ** 2, 0, least)
        result = result + correlate1d(lacking * result, [0.5, -1, 0.5], axis)
    return result
