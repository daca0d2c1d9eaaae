"""Each loss as a splitting method sees it: the convex conjugate F* of F(r), for the residual r = y - b."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np

from .._tiles import (
    Field,
    Reduction,
    Value,
    clip,
    dot,
    evaluate,
    log,
    maximum,
    minimum,
    sqrt,
    square,
    total,
    where,
)
from .losses import Gaussian, L1Loss, LinfLoss, Loss, Poisson

L = TypeVar("L", bound=Loss)

_LEAST_COUNTS = 0.1  # added to the counts over their mean, so that an empty pixel does not count as exact
_OUTLIER = 10.0  # a misfit of more than so many times the mean is trimmed
_MOST_NEWTON_STEPS = 60


class Conjugate(ABC, Generic[L]):
    """Its argument p stands for the slope of the loss at each pixel, and is zero at bad ones."""

    curvature = 0.0  # a smooth loss's rough curvature, over the square of `profile`; else zero

    def __init__(self, loss: L) -> None:
        self.loss = loss

    @abstractmethod
    def prox(self, w: Field, sigma: Field, near: float) -> Field:
        """The p that minimises F*(p) + sum (p - w)^2 / (2 sigma). `near` is a recent value of the loss."""

    def value(self, p: Field) -> Reduction | float:
        """F*(p), for a p that `prox` gave."""
        return 0.0

    def trimmed(self, y: Field, before: float) -> Reduction | None:
        """The loss with its outliers capped, given a recent value of that; None if the loss is not robust."""
        return None

    def profile(self) -> Value:
        """The usual size of p at each pixel, up to a factor."""
        return self.loss.root

    @abstractmethod
    def slope(self, residual: float) -> float:
        """The factor on `profile`, roughly, for residuals of a given size."""


class _OfGaussian(Conjugate[Gaussian]):
    curvature = 1.0

    def prox(self, w: Field, sigma: Field, near: float) -> Field:
        return w * self.loss.weight / (self.loss.nonzero_weight + sigma)

    def value(self, p: Field) -> Reduction:
        return dot(p, p / self.loss.nonzero_weight).then(lambda squares: squares / 2)

    def slope(self, residual: float) -> float:
        return 0.3 * residual  # p falls as the fit gets better, so it never reaches the first residual


class _OfPoisson(Conjugate[Poisson]):
    def __init__(self, loss: Poisson) -> None:
        super().__init__(loss)
        self.mean = float(total(self.loss.counts * loss.good)) / loss.b.size or 1.0
        self.curvature = 1 / self.mean

    def prox(self, w: Field, sigma: Field, near: float) -> Field:
        """The lesser root of p^2 - (1 + w + sigma c) p + w, in the form that does not cancel."""
        sc = sigma * self.loss.counts
        middle = 1 + w + sc
        root = sqrt(square(1 - w - sc) + 4 * sc)
        return where(middle > 0, 2 * w / (middle + root), (middle - root) * 0.5)

    def value(self, p: Field) -> Reduction:
        return dot(-self.loss.counts, p + log(maximum(1 - p, float(np.finfo(p.dtype).eps))))

    def profile(self) -> Value:
        return self.loss.good / sqrt(self.loss.counts / self.mean + _LEAST_COUNTS)

    def slope(self, residual: float) -> float:
        return 0.3 * residual / self.mean


class _OfL1(Conjugate[L1Loss]):
    def prox(self, w: Field, sigma: Field, near: float) -> Field:
        root = self.loss.root
        return clip(w, -root, root)

    def trimmed(self, y: Field, before: float) -> Reduction:
        return total(minimum(abs(self.loss.misfit(y)), _OUTLIER * before / y.size))

    def slope(self, residual: float) -> float:
        return 1.0


class _OfLinf(Conjugate[LinfLoss]):
    def prox(self, w: Field, sigma: Field, near: float) -> Field:
        """Soft thresholding onto the ball sum |p| / root <= 1.

        That sum is convex and piecewise linear in the threshold, so Newton's method finds the threshold
        exactly (Michelot 1986). At a solution it is the value of the loss, which thus makes a good start.
        """
        root = self.loss.root
        inverse = where(root, 1 / root, 0) if isinstance(root, Field) else 1 / root
        rate = sigma * inverse
        theta, before = near, -1.0
        for _ in range(_MOST_NEWTON_STEPS):
            active = abs(w) > theta * rate
            count, size, fall = evaluate(
                total(active), dot(active, abs(w) * inverse), dot(active, rate * inverse)
            )
            if count == before:
                break
            theta, before = max((size - 1) / fall, 0) if fall else 0.0, count
        return w - clip(w, -theta * rate, theta * rate)

    def slope(self, residual: float) -> float:
        return 1 / self.loss.b.size


def conjugate(loss: Loss) -> Conjugate[Any]:
    kinds: dict[type, Any] = {Gaussian: _OfGaussian, Poisson: _OfPoisson, L1Loss: _OfL1, LinfLoss: _OfLinf}
    return kinds[type(loss)](loss)
