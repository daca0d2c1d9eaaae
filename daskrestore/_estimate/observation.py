"""The data as a solver sees it: scaled to order one, less its background, weighted and masked."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._objectives.losses import Gaussian, Loss, Poisson
from .._objectives.robust import L1Loss
from .._tiles import Array, sample
from .noise import Patches, correlated_level, local_counts, noise_level, photon_weights

_MOST_CORRELATED = 6  # the true noise over the scatter between neighbours


@dataclass(frozen=True)
class Noise:
    """The data as least squares would see it: a pixel's variance is sigma^2 over its weight."""

    patches: Patches
    sigma: float
    slope: float  # the loss's gradient is about so many times that of this least squares


@dataclass(frozen=True)
class DataTerm:
    """One plane's data, in units of `unit`."""

    sample_size: ClassVar[tuple[int, int]] = (1 << 20, 256)  # pixels in all, and along the side of a patch

    loss: Loss
    unit: float  # a power of two, so that scaling rounds nothing
    loss_unit: float  # the user's loss is so many times this one
    mean: float  # of the good pixels of b
    magnitude: float  # of their magnitudes
    bad: int
    known_sigma: float | None  # the noise of b * sqrt(weight), if the user has said
    bad_share: float = 0.0  # of the whole plane, even if this is a part of it
    is_empty: bool = False  # whether no pixel is good

    @cached_property
    def patches(self) -> Patches:
        """The sample of b, each patch with its Gaussian weight, which is zero at bad pixels."""
        loss, (pixels, side) = self.loss, self.sample_size
        return list(zip(*sample(loss.good, loss.b, loss.weight, pixels=pixels, side=side), strict=True))

    @cached_property
    def sigma(self) -> float:
        """The standard deviation of the noise in b * sqrt(weight): as given, or else estimated."""
        return self.known_sigma or noise_level(self.patches)

    def scatter(self, nonnegative: bool) -> float:
        """The variance measured at a typical pixel, over that which the loss assumes there."""
        if not isinstance(self.loss, Poisson):
            measured = max(noise_level(self.patches), correlated_level(self.patches) if nonnegative else 0)
            # An error map knows of correlated noise too; but one that is far off gives only relative weights.
            known = self.known_sigma or 0.0
            return (known if measured < known < _MOST_CORRELATED * measured else measured) ** 2
        weighted = []
        for (b, good), counts in zip(self.patches, self._counts, strict=True):
            mean = local_counts(counts, good)
            lit = mean > np.finfo(counts.dtype).eps * mean.max()
            weighted.append((b, np.divide(good, mean, out=np.zeros(b.shape), where=lit)))
        return noise_level(weighted) ** 2

    @cached_property
    def noise(self) -> Noise:
        """The least-squares problem that stands in for the loss, when a strength is chosen by formula."""
        loss, patches, sigma, slope = self.loss, self.patches, self.sigma, 1.0
        if isinstance(loss, Poisson):
            weights, mean = photon_weights(
                list(zip(self._counts, (good for _, good in patches), strict=True))
            )
            patches = [(b, weight) for (b, _), weight in zip(patches, weights, strict=True)]
            sigma, slope = (self.scatter(False) * mean) ** 0.5, 1 / mean
        elif self.mean > self.magnitude / 2:  # light on a sky, so what lies below zero is noise
            sigma = max(sigma, correlated_level(patches))
        sigma = max(sigma, float(np.finfo(loss.b.dtype).eps) * self.magnitude)
        if sigma and not isinstance(loss, Gaussian | Poisson):
            slope = 1 / sigma if isinstance(loss, L1Loss) else 1 / (sigma * loss.b.size)
        return Noise(patches, sigma, slope)

    @cached_property
    def _counts(self) -> list[Array]:
        assert isinstance(self.loss, Poisson)
        return sample(self.loss.good, self.loss.variance())[0]
