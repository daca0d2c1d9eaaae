"""What a solved sky says of its noise, now that the sources are fitted.

In a dense cluster no pixel is free of stars. Measured between them, the noise comes out up to several times too
high and seems correlated, and the sky too high, so that the fainter half of the stars is never sought. In a sparse
field the photon noise is poorly known, and is first taken too high, which would inflate the bright stars' errors.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.exposure import Exposure
from ..._estimate.noise import noise_by_scale, noise_level
from ..._estimate.noise_spectrum import NoiseSpectrum
from ..._estimate.photon_noise import SCATTER
from ..._tiles import Array, gather
from ..base import Fit
from ..sky.model import solver_of
from ..sky.multiscale import squares_of
from ..sky.sliding_fista import Scene
from ..sky.statistics import SkyStatistics, above_the_gaps

_HIGHEST = 6  # the order of a difference that no star has a part in
_CORRELATED = 1.1  # times the noise in that, which second differences show only if the noise is not white
# A change is worth solving again if it is at least so large.
_NOTABLE = 0.1  # the fall of the noise, as a share, or of the sky, in standard deviations
_LOWER = 0.7  # what is left of the photon noise's variance


class Remains(NamedTuple):
    """Of a patch, in the image's units."""

    without_stars: Array  # the data above the sky
    residual: Array
    light: Array  # the model's
    weight: Array  # one over the variance that the statistics give

    @classmethod
    def of(cls, fit: Fit[Any], scene: Scene) -> "Remains":
        loss, unit, model = squares_of(fit.data), fit.data.unit, solver_of(fit).image_of(scene)
        residual, weight = loss.b - model, loss.weight_under(model) * loss.measured
        fields = residual + fit.problem.model @ scene.light, residual, model, weight
        without_stars, left, light, weights = (gather(field).astype(float) for field in fields)
        return cls(without_stars * unit, left * unit, light * unit, weights / unit**2)


def among_stars(statistics: SkyStatistics, patches: Sequence[Remains], exposure: Exposure) -> SkyStatistics:
    """The same statistics, unless the noise or the sky proves notably lower. A stated error stays a lower limit."""
    residuals = [(each.residual, each.weight) for each in patches]
    high, highest = noise_level(residuals), noise_level(residuals, _HIGHEST)
    if not highest:
        return statistics
    levels = np.full(len(statistics.noise_by_scale), highest)
    if high > _CORRELATED * highest:  # the stars have taken up much of the coarser bands
        measured = np.maximum.accumulate(np.maximum(noise_by_scale(residuals), high))
        levels = measured.take(range(len(levels)), mode="clip")
    if statistics.weighted:
        levels = np.maximum(levels, min(1 / statistics.sigma, *statistics.noise_by_scale))
    band = min(1, len(levels) - 1)
    excess = above_the_gaps([(each.without_stars, each.weight) for each in patches], levels[band])
    sigma = statistics.sigma * levels[band] / math.sqrt(statistics.typical)
    if levels[-1] > (1 - _NOTABLE) * statistics.noise_by_scale[-1] and excess < _NOTABLE * sigma:
        return statistics
    rms = NoiseSpectrum(levels.tolist(), exposure.shape).rms
    return replace(
        statistics,
        mesh=np.subtract(statistics.mesh, excess).tolist(),
        sigma=statistics.sigma * rms,
        noise_by_scale=(levels / rms).tolist(),
        photon=statistics.photon * (1 if exposure.gain else rms**2),
    )


def under_sources(statistics: SkyStatistics, patches: Sequence[Remains]) -> SkyStatistics:
    """The same statistics, unless the residual is notably smoother than they say where photons dominate."""
    shares = [statistics.photon * each.light * each.weight for each in patches]  # of the variance
    pairs = list(zip(patches, shares, strict=True))
    lit = noise_level([(each.residual, each.weight * (share > 0.5)) for each, share in pairs])
    dark = noise_level([(each.residual, each.weight * (share < 0.5)) for each, share in pairs])
    if not (lit and dark):
        return statistics
    bright = np.concatenate([share[share > 0.5] for share in shares])
    error = SCATTER / math.sqrt(len(bright)) * np.array([-1, 1])
    least, factor = np.maximum(1 - (1 - (lit / dark) ** 2 * (1 + error)) / bright.mean(), 0).tolist()
    if statistics.weighted and not least:  # the stated errors hold the photons already
        factor = 0.0
    return replace(statistics, photon=statistics.photon * factor) if factor < _LOWER else statistics
