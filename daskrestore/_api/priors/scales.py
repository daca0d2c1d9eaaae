"""The strength of a sparse prior, from the noise and the signal in each wavelet scale.

Take the blur to keep the wavelets of one band apart, and to scale each by the band's gain a. The prior then
soft-thresholds the data's own coefficients at strength / a, and Stein's unbiased estimate of the risk of that
(Donoho and Johnstone 1995), summed over the bands, says which strength is best. It needs no trial run.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine import evaluate, sample
from ..._objectives.losses import Gaussian, Poisson
from ..._objectives.robust import L1Loss
from ..._operators.blur import Blur
from ..._operators.wavelet import Wavelet
from ..._psf import PSF
from ..noise import Patches
from ..observation import Observation

_OVERLAP = 1.35  # blurred wavelets do overlap, which spreads noise among them and calls for more strength
_PROBE_PIXELS = 1 << 16
_CANDIDATES = np.geomspace(1e-4, 4, 160)  # thresholds in sigmas, for the band of most gain


@dataclass(frozen=True)
class Noise:
    """The data as least squares would see it: a pixel's variance is sigma^2 over its weight."""

    patches: Patches
    sigma: float
    slope: float  # the loss's gradient is about so many times that of this least squares

    @classmethod
    def of(cls, data: Observation) -> "Noise":
        loss, patches, sigma, slope = data.loss, data.patches, data.sigma, 1.0
        if isinstance(loss, Poisson):
            from scipy.ndimage import uniform_filter

            counts = [uniform_filter(c.astype(float), 5) for c in evaluate(sample(loss.variance()))[0]]
            if mean := float(np.mean(counts)):
                weights = [mean / np.maximum(c, mean / 10) for c in counts]
                patches = [(b, good * w) for (b, good), w in zip(patches, weights, strict=True)]
                sigma, slope = (data.scatter() * mean) ** 0.5, 1 / mean
        sigma = max(sigma, float(np.finfo(loss.b.dtype).eps) * data.magnitude)
        if sigma and not isinstance(loss, Gaussian | Poisson):
            slope = 1 / sigma if isinstance(loss, L1Loss) else 1 / (sigma * loss.b.size)
        return cls(patches, sigma, slope)


def mean_psf(blur: Blur) -> PSF:
    psf = blur.psf
    return PSF(psf.array.reshape(-1, *psf.shape).mean(axis=0), center=psf.center, normalize=False)


def band_gains(blur: Blur, W: Wavelet) -> dict[tuple[int, str], float]:
    """By level and kind, the norm of a blurred wavelet: the size of blurred white noise in its band."""
    side = max(round(_PROBE_PIXELS ** (1 / len(W.shape_in))), 2 << W.levels)
    shape = tuple(min(n, side) for n in W.shape_in)
    small = W._resized(shape)
    probe = small @ (
        Blur(mean_psf(blur), shape, "periodic") @ np.random.default_rng(0).standard_normal(shape)
    )
    parts = {(band.level, band.kind): probe[band.index] for band in small._bands}
    return {key: float(np.sqrt(np.mean(part**2))) for key, part in parts.items() if part.any()}


def least_risk(noise: Noise, blur: Blur, W: Wavelet) -> float:
    """The best strength for the details in an orthogonal wavelet basis."""
    gains = band_gains(blur, W)
    W = W._resized(noise.patches[0][0].shape)
    bands = [(band.index, gain) for band in W._bands[1:] if (gain := gains.get((band.level, band.kind)))]
    if not (bands and noise.sigma):
        return noise.sigma * noise.slope
    strengths, risk = _CANDIDATES * max(gain for _, gain in bands), np.zeros(_CANDIDATES.size)
    for pixels, weights in noise.patches:
        if weights.any():
            coefficients = W @ (_filled(pixels, weights > 0).astype(float) / noise.sigma)
            for band, gain in bands:
                good = weights[band] > 0
                risk += _risk(coefficients[band][good], weights[band][good].astype(float), strengths / gain)
    return _OVERLAP * float(strengths[np.argmin(risk)]) * noise.sigma * noise.slope


def _risk(d: NDArray[Any], weight: NDArray[Any], thresholds: NDArray[Any]) -> NDArray[Any]:
    """Stein's estimate, up to a constant, for shrinking each d, of variance 1 / weight, by threshold / weight."""
    first_to_zero = np.searchsorted(thresholds, np.abs(d) * weight)

    def by_threshold(values: NDArray[Any] | None) -> NDArray[Any]:
        return np.bincount(first_to_zero, values, thresholds.size + 1)

    def over_kept(values: NDArray[Any] | None) -> NDArray[Any]:
        return np.cumsum(by_threshold(values)[:0:-1])[::-1]

    lost = np.cumsum(by_threshold(weight * d * d)[:-1])
    risk: NDArray[Any] = lost + thresholds**2 * over_kept(1 / weight) + 2 * over_kept(None)
    return risk


def _filled(pixels: NDArray[Any], good: NDArray[Any]) -> NDArray[Any]:
    """Each bad pixel takes the value of the nearest good one, so that holes do not count as detail."""
    if good.all():
        return pixels
    from scipy.ndimage import distance_transform_edt

    filled: NDArray[Any] = pixels[
        tuple(distance_transform_edt(~good, return_distances=False, return_indices=True))
    ]
    return filled
