"""Guess the lost core of a bright source: the elliptical Moffat profile that fits the light around it."""

import math

import numpy as np

from ..._base.masks import dilated
from ..._tiles import Array

SPILL = 2  # pixels around saturated ones, into which charge has leaked
MOST_WINGS = 40  # pixels from a core's middle, within which its wings end

_WINGS = 4  # radii of the core, at which they end otherwise
_FITTED = 2.0  # radii of the core, out to which the light is fitted
_DIMMEST = 20.0  # standard deviations at the core's edge; fainter wings extrapolate worse than the PSF does
_FAINTEST = 3.0  # standard deviations, for a pixel to be fitted: the fit is to the logarithm
_FEWEST = 20  # such pixels, for its seven parameters
_NARROWEST = 0.4  # of the core's radius, for the FWHM; a taller peak would drown the sky in an FFT's rounding
_BETAS = (1.0, 5.0)  # from a galaxy's wings to nearly a Gaussian's
_OUTLIER = 0.1  # a misfit of the logarithm beyond which a pixel counts less, as on a neighbour or a spike
_WORST_MISFIT = 0.2  # the median of that, beyond which the light is not one source's
_LEAST_SEEN = 0.7  # of the profile, in the pixels next to the core
_FEW = 0.1  # the share of pixels that may fail a test, as on a neighbour


def fit_moffat_core(
    light: Array, significance: Array, known: Array, core: Array, middle: Array, fwhm: float
) -> tuple[Array, Array] | None:
    """The profile that fits around a core, and its part above where its wings end.

    None unless the light is bright, falls away on all sides, and is that of one source which peaks in the core.
    """
    places = np.indices(core.shape) - middle[:, None, None]
    distance = np.hypot(*places)
    radius = distance.min(where=known, initial=np.inf)
    around = known & (distance < _FITTED * radius)
    inner, fitted = around & (distance < radius + SPILL), around & (significance > _FAINTEST)
    if fitted.sum() < _FEWEST or np.median(significance[inner]) < _DIMMEST:
        return None
    if np.quantile(light[inner], _FEW) < np.median(light[around]):
        return None
    base, narrowest = np.median(light[fitted]), max(fwhm, _NARROWEST * radius)
    logs = np.log(light[fitted] / base, dtype=float)
    parameters, misfit = _fit_moffat(logs, places[:, fitted], radius, narrowest)
    profile = base * np.exp(_log_moffat(parameters, *places))
    spared = (significance != 0) & ~known & dilated(core, SPILL)  # not fitted, and leaks only add to them
    overshoots = np.count_nonzero(light[spared] < profile[spared] * _LEAST_SEEN) > _FEW * spared.sum()
    if misfit > _WORST_MISFIT or overshoots or not core.flat[profile.argmax()]:
        return None
    beyond = profile.max(where=distance >= min(_WINGS * radius, MOST_WINGS), initial=0)
    return profile, np.maximum(profile - beyond, 0)


def _fit_moffat(logs: Array, places: Array, farthest: float, narrowest: float) -> tuple[Array, float]:
    """The parameters of `_log_moffat` that fit best within limits on the peak's place and width, and the misfit."""
    from scipy.optimize import least_squares

    def misfit(parameters: Array) -> Array:
        return _log_moffat(parameters, *places) - logs

    start = np.array([0, 0, 0, 1.2 * narrowest, np.mean(_BETAS), 0, 0])
    start[0] = -np.median(misfit(start))
    limits = (-np.inf, np.inf), *[(-farthest, farthest)] * 2, (narrowest, np.inf), _BETAS, (-1, 1), (-1, 1)
    best = least_squares(misfit, start, bounds=np.transpose(limits), loss="soft_l1", f_scale=_OUTLIER)
    return best.x, float(np.median(np.abs(best.fun)))


def _log_moffat(parameters: Array, y: Array, x: Array) -> Array:
    """The logarithm of an elliptical Moffat profile. Stretch and shear leave its area as it is."""
    peak, down, across, fwhm, beta, stretch, shear = parameters
    y, x = y - down, x - across
    squares = math.hypot(1, stretch, shear) * (y * y + x * x) + stretch * (y * y - x * x) + 2 * shear * x * y
    return np.asarray(peak - beta * np.log1p(squares * 4 * (2 ** (1 / beta) - 1) / fwhm**2))
