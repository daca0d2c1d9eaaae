"""The noise of a piece's data, by which a fit is judged and samples are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.caching import cached_property
from .._data.data_term import DataTerm
from .._estimate.choices import Choices
from .._estimate.data_noise import DataNoise
from .._estimate.noise import noise_by_scale
from .._estimate.noise_spectrum import NoiseSpectrum
from .._estimate.photon_noise import photon_slope
from .._objectives.losses import PhotonLimited, Poisson
from .._tiles import Field, full, maximum


@dataclass(frozen=True)
class PixelNoise:
    """In the units of the data term."""

    weight: Field  # one over each pixel's variance, photons included; 0 where the pixel was not fitted
    photon: float = 0.0  # the height of one photon
    by_scale: Sequence[float] = (1.0,)  # for each starlet band, the white noise that is as strong there
    is_counted: bool = False  # whether it is all that of the counts in a Poisson loss

    @cached_property
    def spectrum(self) -> NoiseSpectrum:
        """Of the noise times the root of its weight."""
        return NoiseSpectrum(self.by_scale, self.weight.shape)


@dataclass(frozen=True)
class MeasuredNoise(Choices):
    """For a model that has no account of its own. A pixel's variance is sigma^2 / weight + photon * light.

    Only on a sky can correlated noise, and photons that are not stated, be told from the scene.
    """

    sigma: float  # 0 for counts, whose light includes the background
    photon: float
    by_scale: list[float]

    @classmethod
    def of(cls, data: DataTerm, on_a_sky: bool) -> "MeasuredNoise":
        noise, gain = DataNoise(data), data.exposure.gain
        rounding = float(np.finfo(data.loss.b.dtype).eps)  # the data is of order one
        sigma, by_scale, counts = max(noise.sigma, rounding), [1.0], isinstance(data.loss, Poisson)
        if counts and gain:
            return cls(0.0, 1 / (gain * data.unit), by_scale)
        between_neighbours = sigma
        if on_a_sky:
            levels = np.maximum(noise_by_scale(data.patches), data.known_sigma or rounding)
            sigma = NoiseSpectrum(levels.tolist(), data.grid.shape).rms
            by_scale = (levels / sigma).tolist()
        if counts:
            return cls(0.0, max(noise.scatter(False) * (sigma / between_neighbours) ** 2, rounding), by_scale)
        unstated = on_a_sky and not data.exposure.states_noise
        return cls(sigma, photon_slope(data.patches, sigma, data.A.stamp) if unstated else 0.0, by_scale)

    def under(self, data: DataTerm, y: Field) -> PixelNoise:
        """Given the model of the data."""
        loss = data.loss
        if isinstance(loss, Poisson):  # with the variance of one photon at least
            weight = loss.good / (self.photon * maximum(y + loss.offset, self.photon))
        else:
            dark = full(y, self.sigma**-2) * loss.weight
            weight = PhotonLimited(loss.b, weight=dark, photon=self.photon).weight_under(y)
        return PixelNoise(weight, self.photon, self.by_scale, isinstance(loss, Poisson))
