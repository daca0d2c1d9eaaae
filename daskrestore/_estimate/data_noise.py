"""The noise of a data term, in the solver's units."""

from dataclasses import dataclass

import numpy as np

from .._base.caching import cached_property
from .._data.data_term import DataTerm
from .._objectives.losses import Gaussian, L1Loss, Poisson
from .._tiles import Array, sample
from .noise import Patches, correlated_level, noise_level
from .photon_noise import local_counts, photon_weights

_MOST_CORRELATED = 6  # the true noise over the scatter between neighbours


@dataclass(frozen=True)
class GaussianEquivalent:
    """The data as least squares would see it: a pixel's variance is sigma^2 over its weight."""

    patches: Patches
    sigma: float
    slope: float  # the loss's gradient is about so many times that of this least squares


@dataclass(frozen=True)
class DataNoise:
    """Each figure is measured on the data's sample, when it is first asked for."""

    data: DataTerm

    @cached_property
    def sigma(self) -> float:
        """The standard deviation of the noise in b * sqrt(weight): as given, or else estimated."""
        return self.data.known_sigma or noise_level(self.data.patches)

    def scatter(self, nonnegative: bool) -> float:
        """The variance measured at a typical pixel, over that which the loss assumes there."""
        patches = self.data.patches
        if not isinstance(self.data.loss, Poisson):
            measured = max(noise_level(patches), correlated_level(patches) if nonnegative else 0)
            # An error map knows of correlated noise too; but one that is far off gives only relative weights.
            known = self.data.known_sigma or 0.0
            return (known if measured < known < _MOST_CORRELATED * measured else measured) ** 2
        weighted = []
        for (b, good), counts in zip(patches, self._counts, strict=True):
            mean = local_counts(counts, good)
            lit = mean > np.finfo(counts.dtype).eps * mean.max()
            weighted.append((b, np.divide(good, mean, out=np.zeros(b.shape), where=lit)))
        return noise_level(weighted) ** 2

    @cached_property
    def least_squares(self) -> GaussianEquivalent:
        """The problem that stands in for the loss, when a strength is chosen by formula."""
        data, loss, patches, sigma, slope = self.data, self.data.loss, self.data.patches, self.sigma, 1.0
        if isinstance(loss, Poisson):
            weights, mean = photon_weights(
                list(zip(self._counts, (good for _, good in patches), strict=True))
            )
            patches = [(b, weight) for (b, _), weight in zip(patches, weights, strict=True)]
            sigma, slope = (self.scatter(False) * mean) ** 0.5, 1 / mean
        elif data.mean > data.magnitude / 2:  # light on a sky, so what lies below zero is noise
            sigma = max(sigma, correlated_level(patches))
        sigma = max(sigma, float(np.finfo(loss.b.dtype).eps) * data.magnitude)
        if sigma and not isinstance(loss, Gaussian | Poisson):
            slope = 1 / sigma if isinstance(loss, L1Loss) else 1 / (sigma * loss.b.size)
        return GaussianEquivalent(patches, sigma, slope)

    @cached_property
    def _counts(self) -> list[Array]:
        loss = self.data.loss
        assert isinstance(loss, Poisson)
        return sample(loss.good, loss.variance())[0]
