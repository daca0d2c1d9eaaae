"""The strength of a sparse prior, from the noise and the signal in each wavelet scale.

Take the blur to keep the wavelets of one band apart, and to scale each by the band's gain a. The prior then
soft-thresholds the data's own coefficients at strength / a, and Stein's unbiased estimate of the risk of that
(Donoho and Johnstone 1995), summed over the bands, says which strength is best. It needs no trial run.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine import Shape, evaluate, maximum, sample
from ..._io.boxes import Box
from ..._objectives.losses import Gaussian, Poisson
from ..._objectives.robust import L1Loss
from ..._operators.blur import Blur
from ..._operators.repair import nearest_filled
from ..._operators.wavelet import Band, Wavelet
from ..._psf import PSF, mean_stamp
from ..noise import Patches, correlated_level
from ..observation import Observation

_OVERLAP = 1.35  # blurred wavelets do overlap, which spreads noise among them and calls for more strength
_WRAPPING = 3  # wavelets of each band, from each edge
_MOST_RISE = 3  # of a scene's power, from a scale to a finer one
_WINDOW = 64  # coefficients of the finest band, over which the noise is measured
_PROBE_PIXELS = 1 << 16
_CANDIDATES = np.geomspace(1e-4, 40, 200)  # thresholds in sigmas, for the band of most gain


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

            counts = [
                uniform_filter(c.astype(float), 5)
                for c in evaluate(sample(maximum(loss.b + loss.offset, 0)))[0]
            ]
            if mean := float(np.mean(counts)):
                weights = [mean / np.maximum(c, mean / 10) for c in counts]
                patches = [(b, good * w) for (b, good), w in zip(patches, weights, strict=True)]
                sigma, slope = (data.scatter(False) * mean) ** 0.5, 1 / mean
        elif data.mean > data.magnitude / 2:  # light on a sky, so what lies below zero is noise
            sigma = max(sigma, correlated_level(patches))
        sigma = max(sigma, float(np.finfo(loss.b.dtype).eps) * data.magnitude)
        if sigma and not isinstance(loss, Gaussian | Poisson):
            slope = 1 / sigma if isinstance(loss, L1Loss) else 1 / (sigma * loss.b.size)
        return cls(patches, sigma, slope)


def pixel_noise(noise: Noise, blur: Blur) -> float:
    """The standard deviation that noise gives the loss's gradient at one pixel."""
    return noise.sigma * noise.slope * float(np.linalg.norm(mean_stamp(blur.psf)))


def band_gains(blur: Blur, W: Wavelet) -> dict[tuple[int, str], float]:
    """By level and kind, the norm of a blurred wavelet: the size of blurred white noise in its band."""
    side = max(round(_PROBE_PIXELS ** (1 / len(W.shape_in))), 2 << W.levels)
    shape = tuple(min(n, side) for n in W.shape_in)
    small = W._resized(shape)
    psf = PSF(mean_stamp(blur.psf), blur.psf.center, normalize=False)
    probe = small @ (Blur(psf, shape, "periodic") @ np.random.default_rng(0).standard_normal(shape))
    parts = {(band.level, band.kind): probe[band.index] for band in small._bands}
    return {key: float(np.sqrt(np.mean(part**2))) for key, part in parts.items() if part.any()}


def least_risk(noise: Noise, blur: Blur, W: Wavelet) -> float:
    """The best strength for the details in an orthogonal wavelet basis."""
    gains, W = band_gains(blur, W), W._resized(noise.patches[0][0].shape)
    bands = [(band, gain) for band in W._bands[1:] if (gain := gains.get((band.level, band.kind)))]
    if not (bands and noise.sigma):
        return noise.sigma * noise.slope
    strengths, risk = _CANDIDATES * max(gain for _, gain in bands), np.zeros(_CANDIDATES.size)
    diagonal = {band.level: (band.index, gain) for band, gain in bands if "a" not in band.kind}
    for pixels, weight in noise.patches:
        if not weight.any():
            continue
        d = W @ (nearest_filled(pixels, weight > 0).astype(float) / noise.sigma)
        variance = _local_variance(weight * d * d, diagonal)
        for band, gain in bands:
            index = _inner(band, d.shape)
            good = weight[index] > 0
            risk += _risk(d[index][good], weight[index][good], variance[index][good], strengths / gain)
    return _OVERLAP * float(strengths[np.argmin(risk)]) * noise.sigma * noise.slope


def _local_variance(power: NDArray[Any], diagonal: dict[int, tuple[Box, float]]) -> NDArray[Any]:
    """The noise's variance over the stated one: 1, except where it is plainly more, as in a bright object.

    A band of more gain limits how much of the finest band's power can be signal. The rest must be noise.
    """
    from scipy.ndimage import uniform_filter

    def local(band: Box, level: int) -> NDArray[Any]:
        spread = np.zeros(power.shape)
        spread[band] = power[band] * (power.size / power[band].size)
        side = max(4 * round(_WINDOW ** (1 / power.ndim) / 2), 2 << level)
        return np.asarray(uniform_filter(spread, side))

    if 1 in diagonal and power[diagonal[1][0]].size:
        finest, low = diagonal[1]
        for level, (above, high) in sorted(diagonal.items()):
            if (passed := _MOST_RISE * (low / high) ** 2) < 0.5 and power[above].size:
                variance = (local(finest, level) - passed * local(above, level)) / (1 - passed)
                return np.where(variance > 2, variance, 1.0)
    return np.ones(power.shape)


def _inner(band: Band, shape: Shape) -> Box:
    """A band without the wavelets that wrap around the edges, where the jump would count as detail."""
    step = 1 << band.level
    margins = (step * min(_WRAPPING, n // (4 * step)) for n in shape)
    return tuple(slice(s.start + k, n - k, step) for s, n, k in zip(band.index, shape, margins, strict=True))


def _risk(
    d: NDArray[Any], weight: NDArray[Any], variance: NDArray[Any], thresholds: NDArray[Any]
) -> NDArray[Any]:
    """Stein's estimate, up to a constant, for shrinking each d by threshold / weight."""
    first_to_zero = np.searchsorted(thresholds, np.abs(d) * weight)

    def by_threshold(values: NDArray[Any]) -> NDArray[Any]:
        return np.bincount(first_to_zero, values, thresholds.size + 1)

    def over_kept(values: NDArray[Any]) -> NDArray[Any]:
        return np.cumsum(by_threshold(values)[:0:-1])[::-1]

    lost = np.cumsum(by_threshold(weight * d * d)[:-1])
    risk: NDArray[Any] = lost + thresholds**2 * over_kept(1 / weight) + 2 * over_kept(variance)
    return risk
