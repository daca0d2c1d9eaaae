"""How far a model y = A x lies from the data. The robust losses are those of Kim (2002)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._tiles import Field, Reduction, Value, dot, full, largest, log, maximum, norm, sqrt, total, where

_LEAST_MODEL = 1e-6  # relative to the counts; about where an FFT's rounding lies in single precision

_ROOT = 1.5**0.5  # the transform of no counts


@dataclass(frozen=True)
class Loss(ABC):
    """A sum, or a maximum, over the pixels. Bad pixels have no weight, and their data is zero."""

    b: Field  # the image less its background
    good: Value = 1.0  # 0 at bad pixels, 1 elsewhere
    weight: Value = 1.0  # one over the variance, times `good`

    @property
    def root(self) -> Value:
        """The square root of the weight."""
        if self.weight is self.good:
            return self.good
        return sqrt(self.weight) if isinstance(self.weight, Field) else self.weight**0.5

    @property
    def nonzero_weight(self) -> Value:
        """The weight, with 1 in place of 0, for dividing by."""
        return where(self.weight, self.weight, 1) if isinstance(self.weight, Field) else self.weight

    def residual(self, y: Field) -> Field:
        return (y - self.b) * self.good

    def residual_norm(self, y: Field) -> Reduction:
        return norm(self.residual(y))

    @abstractmethod
    def value(self, y: Field) -> Reduction: ...


class SmoothLoss(Loss):
    @abstractmethod
    def gradient(self, y: Field) -> Field: ...

    @abstractmethod
    def curvature(self, y: Field) -> Value:
        """The diagonal of the Hessian."""

    def information(self, y: Field) -> Value:
        """The curvature to be expected if the model is right."""
        return self.curvature(y)

    @abstractmethod
    def variance(self) -> Value:
        """A rough variance at each good pixel, up to a factor, and zero at each bad one."""


@dataclass(frozen=True)
class Gaussian(SmoothLoss):
    """Half the weighted sum of squares."""

    def value(self, y: Field) -> Reduction:
        r = y - self.b
        return dot(r, r * self.weight).then(lambda squares: squares / 2)

    def gradient(self, y: Field) -> Field:
        return (y - self.b) * self.weight

    def curvature(self, y: Field) -> Value:
        return self.weight

    def variance(self) -> Value:
        if self.weight is self.good or not isinstance(self.weight, Field):
            return self.good
        return self.good / (self.weight + (1 - self.good))


@dataclass(frozen=True, kw_only=True)
class PhotonLimited(Gaussian):
    """Least squares in which light adds photon noise. `weight` is that of a pixel without light.

    It alone marks the bad pixels, by zeros.
    """

    photon: float = 0.0  # the variance that a unit of light adds

    @property
    def seen(self) -> Field:
        """1 at the good pixels."""
        return self.weight > 0 if isinstance(self.weight, Field) else full(self.b, float(self.weight > 0))

    def residual(self, y: Field) -> Field:
        return where(self.seen, y - self.b, 0)

    def weight_under(self, light: Field) -> Field:
        return self.weight / (1 + self.weight * self.photon * maximum(light, 0))


@dataclass(frozen=True, kw_only=True)
class Poisson(SmoothLoss):
    """The negative log likelihood, less its least value: the sum of m - c + c log(c / m).

    The counts are c = b + offset and the model is m = y + offset. The offset holds the background, and
    any shift that lifts negative pixels to zero (Kim 2002, eq. 8.8). Where m is next to nothing the
    loss goes on along its tangent, so that it stays finite and convex. The weight is the gain.
    """

    offset: Value = 0.0

    @property
    def counts(self) -> Field:
        return maximum(self.b + self.offset, 0)

    def ratio(self, y: Field) -> Field:
        """c / m."""
        counts = self.b + self.offset
        return counts / maximum(y + self.offset, _LEAST_MODEL * counts + _tiny(y))

    def value(self, y: Field) -> Reduction:
        return self.value_at(y, self.ratio(y))

    def value_at(self, y: Field, ratio: Field) -> Reduction:
        terms = (y + self.offset) * (1 - ratio) + (self.b + self.offset) * log(ratio + _tiny(y))
        return dot(terms, self.weight) if isinstance(self.weight, Field) else total(terms * self.weight)

    def gradient(self, y: Field) -> Field:
        return (1 - self.ratio(y)) * self.weight

    def curvature(self, y: Field) -> Value:
        ratio = self.ratio(y)
        return ratio * ratio / (self.b + self.offset + _tiny(y)) * self.weight

    def information(self, y: Field) -> Value:
        return self.weight / maximum(y + self.offset, _LEAST_MODEL)

    def variance(self) -> Field:
        return (self.b + self.offset) * self.good


def _tiny(field: Field) -> float:
    """Keeps 0 / 0 away. The data is scaled to order one, so this lies far below its rounding."""
    return float(np.finfo(field.dtype).tiny) ** 0.5


class NormLoss(Loss):
    def misfit(self, y: Field) -> Field:
        """sqrt(weight) * (y - b), which is zero at bad pixels."""
        return (y - self.b) * self.root


@dataclass(frozen=True)
class L1Loss(NormLoss):
    """The sum of the misfit's magnitudes. How far an outlier lies out does not move the fit."""

    def value(self, y: Field) -> Reduction:
        return total(abs(self.misfit(y)))


@dataclass(frozen=True)
class LinfLoss(NormLoss):
    """The largest of the misfit's magnitudes, which suits bounded noise such as rounding."""

    def value(self, y: Field) -> Reduction:
        return largest(abs(self.misfit(y)))


@dataclass(frozen=True, kw_only=True)
class Stabilised(Gaussian):
    """Least squares on counts made Gaussian by Anscombe's (1948) transform. The residual is the original's."""

    original: Poisson
    gain: float  # photons for each unit of the original

    @classmethod
    def of(cls, loss: Poisson, gain: float) -> "Stabilised":
        z = 2 * sqrt(loss.counts * gain + 3 / 8)
        return cls(z * loss.good, loss.good, loss.good, original=loss, gain=gain)

    def inverse(self, z: Field) -> Field:
        """The level whose transformed counts have the mean z (Mäkitalo and Foi 2011)."""
        z = maximum(z, _ROOT)
        u = 1 / z
        counts = z * z / 4 - 1 / 8 + u * (_ROOT / 4 + u * (-11 / 8 + u * (5 / 8 * _ROOT)))
        return maximum(counts, 0) / self.gain - self.original.offset

    def residual(self, y: Field) -> Field:
        return self.original.residual(self.inverse(y))
