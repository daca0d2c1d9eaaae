"""The strength of a sparse prior, from the noise and the signal in each wavelet scale.

Take the blur to keep the wavelets of one band apart, and to scale each by the band's gain a. The prior then
soft-thresholds the data's own coefficients at strength / a, and Stein's unbiased estimate of the risk of that
(Donoho and Johnstone 1995), summed over the bands, says which strength is best. It needs no trial run.
"""

import numpy as np

from ...._base.boxes import Box, Shape
from ...._denoisers.repair import nearest_filled
from ...._estimate.data_noise import GaussianEquivalent
from ...._operators.forward_model import ForwardModel
from ...._operators.wavelet import Band, Wavelet, bands_of, resized
from ...._tiles import Array

_OVERLAP = 1.35  # blurred wavelets do overlap, which spreads noise among them and calls for more strength
_WRAPPING = 3  # so many wavelets at each edge of a band wrap around, and are left out
_MOST_RISE = 3  # a scene's power grows by at most this factor from a scale to a finer one
_WINDOW = 64  # coefficients of the finest band, over which the noise is measured
_PROBE_PIXELS = 1 << 16  # of the white noise from which the bands' gains are measured
_CANDIDATES = np.geomspace(1e-4, 40, 200)  # thresholds in sigmas, for the band of most gain


def pixel_noise(noise: GaussianEquivalent, model: ForwardModel) -> float:
    """The standard deviation that noise gives the loss's gradient at one pixel."""
    return noise.sigma * noise.slope * float(np.linalg.norm(model.stamp))


def band_gains(model: ForwardModel, W: Wavelet) -> dict[tuple[int, str], float]:
    """By level and kind, the norm of a blurred wavelet: the size of blurred white noise in its band."""
    side = max(round(_PROBE_PIXELS ** (1 / len(W.shape_in))), 2 << W.levels)
    shape = tuple(min(n, side) for n in W.shape_in)
    small = resized(W, shape)
    probe = small @ (model.averaged(shape, "periodic") @ np.random.default_rng(0).standard_normal(shape))
    parts = {(band.level, band.kind): probe[band.index] for band in bands_of(small)}
    return {key: float(np.sqrt(np.mean(part**2))) for key, part in parts.items() if part.any()}


def least_risk(noise: GaussianEquivalent, model: ForwardModel, W: Wavelet) -> float:
    """The best strength for the details in an orthogonal wavelet basis."""
    gains, W = band_gains(model, W), resized(W, noise.patches[0][0].shape)
    bands = [(band, gain) for band in bands_of(W)[1:] if (gain := gains.get((band.level, band.kind)))]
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


def _local_variance(power: Array, diagonal: dict[int, tuple[Box, float]]) -> Array:
    """The noise's variance over the stated one: 1, except where it is plainly more, as in a bright object.

    A band of more gain limits how much of the finest band's power can be signal. The rest must be noise.
    """
    from scipy.ndimage import uniform_filter

    def local(band: Box, level: int) -> Array:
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


def _risk(d: Array, weight: Array, variance: Array, thresholds: Array) -> Array:
    """Stein's estimate, up to a constant, for shrinking each d by threshold / weight."""
    first_to_zero = np.searchsorted(thresholds, np.abs(d) * weight)

    def by_threshold(values: Array) -> Array:
        return np.bincount(first_to_zero, values, thresholds.size + 1)

    def over_kept(values: Array) -> Array:
        return np.cumsum(by_threshold(values)[:0:-1])[::-1]

    lost = np.cumsum(by_threshold(weight * d * d)[:-1])
    risk: Array = lost + thresholds**2 * over_kept(1 / weight) + 2 * over_kept(variance)
    return risk
