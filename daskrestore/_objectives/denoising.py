"""What a denoiser is given: the loss of an image that is noisy but not blurred, and its noise level."""

from dataclasses import dataclass

from .._tiles import Field, Reduction, Value, maximum, minimum, total, where
from .losses import Gaussian, L1Loss, Loss, Poisson, SmoothLoss


@dataclass(frozen=True)
class DenoisingProblem:
    loss: Loss
    filled: Field  # the data, with a guess at each bad pixel
    spread: float  # how far the pixels typically lie from their mean
    sigma: float = 0.0  # the noise of b * sqrt(weight); with Poisson loss, at the mean level
    level: float = 0.0  # the mean of the counts, with Poisson loss
    total_sigma: float = 0.0  # the noise with its outliers, where `sigma` is without them
    bad_share: float | None = None  # of the whole plane's pixels, if it is known

    @classmethod
    def plain(cls, v: Field, spread: float = 1.0) -> "DenoisingProblem":
        """For the loss ||x - v||^2 / 2."""
        return cls(Gaussian(v), v, spread)

    @property
    def is_plain(self) -> bool:
        return isinstance(self.loss, Gaussian) and not isinstance(self.loss.weight, Field)

    def variance(self, sigma: float) -> Value:
        """At each pixel, for a noise level. A bad pixel has that of the average weight."""
        return sigma**2 / self.loss.nonzero_weight

    def step_lengths(self, strength: float) -> Field:
        """Relative to tau: one over the loss's curvature, but never enough to overshoot the spread."""
        loss = self.loss
        curvature: Value = loss.weight if isinstance(loss, Gaussian) else 0.0
        if isinstance(loss, Poisson):
            curvature = loss.weight / maximum(self.filled + loss.offset, self.spread)
        return 1 / (self.filled * 0 + curvature + strength / self.spread)

    def loss_gap(self, x: Field, g: Field) -> Reduction:
        """By how much loss(x) + <g, x> exceeds its least value: the loss's part of the duality gap.

        Pixels may move by the spread at most, or the gap would be infinite wherever the loss is flat.
        """
        loss = self.loss
        if isinstance(loss, L1Loss):
            r = x - loss.b
            return total(
                maximum(loss.root * abs(r) + g * r + self.spread * maximum(abs(g) - loss.root, 0), 0)
            )
        assert isinstance(loss, SmoothLoss)
        slope, curvature = loss.gradient(x) + g, loss.curvature(x)
        if self.is_plain:
            return total(slope * slope * 0.5)
        move = where(abs(slope) < curvature * self.spread, abs(slope) / curvature, self.spread)
        if isinstance(loss, Poisson):
            move = where(slope > 0, minimum(move, maximum(x + loss.offset, 0)), move)
        return total(move * (abs(slope) - curvature * move * 0.5))
