"""Penalties on the solution. `strength` multiplies them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._operators.fourier import FourierTransform, Frequencies, Symbol
from .._tiles import Array, Field, Reduction, Value, clip, dot, exp, full, log, maximum, total, where

_LEAST_LOG = -36.0  # far below rounding, yet clear of the slow subnormal numbers
_NEWTON_STEPS = 4


class Prior(ABC):
    @abstractmethod
    def value(self, x: Field) -> Reduction: ...


class Cost(Prior):
    """A convex function whose epigraph can be projected onto."""

    @abstractmethod
    def subgradient(self, x: Field) -> Field: ...

    def feasible(self, x: Field) -> Field:
        """The nearest point at which the cost is finite."""
        return x


class SeparablePrior(Prior):
    """A sum over the pixels. It is smooth at least where x is positive."""

    @abstractmethod
    def gradient(self, x: Field) -> Value: ...

    @abstractmethod
    def curvature(self, x: Field) -> Value:
        """The diagonal of the Hessian."""

    @abstractmethod
    def prox(self, v: Field, step: Value) -> Field:
        """The x that minimises step * value(x) + ||x - v||^2 / 2."""


@dataclass(frozen=True)
class L2(SeparablePrior):
    """Half the weighted sum of squares."""

    weight: Value = 1.0

    def value(self, x: Field) -> Reduction:
        return dot(x, x * self.weight).then(lambda squares: squares / 2)

    def gradient(self, x: Field) -> Value:
        return x * self.weight

    def curvature(self, x: Field) -> Value:
        return self.weight

    def prox(self, v: Field, step: Value) -> Field:
        return v / (1 + step * self.weight)


@dataclass(frozen=True)
class L1(SeparablePrior, Cost):
    """The weighted sum of magnitudes."""

    weight: Value = 1.0

    def value(self, x: Field) -> Reduction:
        return total(abs(x) * self.weight)

    def gradient(self, x: Field) -> Value:
        return self.weight

    def subgradient(self, x: Field) -> Field:
        return ((x > 0) - (x < 0)) * self.weight

    def curvature(self, x: Field) -> Value:
        return 0.0

    def prox(self, v: Field, step: Value) -> Field:
        threshold = step * self.weight
        return v - clip(v, -threshold, threshold)


@dataclass(frozen=True)
class Entropy(SeparablePrior, Cost):
    """The sum of x log(x / reference), which is least at x = reference / e (Kim 2002).

    Its slope at zero is infinite, so below `floor` it goes on as a parabola. That changes a pixel's term
    by at most half the floor.
    """

    reference: float = 1.0
    floor: float = 1e-12

    def value(self, x: Field) -> Reduction:
        z = maximum(x, self.floor)
        return total(x * self._log(z) + (x - z) * (x / z + 1) * 0.5)

    def gradient(self, x: Field) -> Field:
        z = maximum(x, self.floor)
        return self._log(z) + x / z

    subgradient = gradient

    def feasible(self, x: Field) -> Field:
        return maximum(x, 0)

    def curvature(self, x: Field) -> Value:
        return 1 / maximum(x, self.floor)

    def prox(self, v: Field, step: Value) -> Field:
        """With w = x / step, the sum z = w + log w is known, and Newton's method finds w from it."""
        if not isinstance(step, Field):
            if step == 0:
                return maximum(v, 0)
            step = full(v, step)
        z = maximum(v / step - self._log(step) - 1, _LEAST_LOG)
        w = where(z > 1, z - log(z), 1 / (1 + exp(-z)))  # within 27% of the root
        for _ in range(_NEWTON_STEPS):
            w = (1 + z - log(w)) * (w / (1 + w))
        return step * w

    def _log(self, z: Field) -> Field:
        return log(z) - math.log(self.reference)


@dataclass(frozen=True)
class Spectral(Prior):
    """Half of ||Q x||^2, where Q^T Q has the eigenvalues `symbol` in the basis C (Kim 2002, section 3.2)."""

    C: FourierTransform
    symbol: Symbol

    def value(self, x: Field) -> Reduction:
        c = self.C @ x
        return L2(self.C.diagonal(self.symbol, c)).value(c)


def identity(frequencies: Frequencies) -> Array:
    return np.ones([len(f) for f in frequencies])


def second_difference(frequencies: Frequencies) -> Array:
    """The symbol of minus the Laplacian: the squared angular frequency, where that is low."""
    return np.asarray(sum(4 * np.sin(np.pi * f) ** 2 for f in np.ix_(*frequencies)))


def laplacian(frequencies: Frequencies) -> Array:
    """The symbol of Q^T Q for the Laplacian Q."""
    return second_difference(frequencies) ** 2
