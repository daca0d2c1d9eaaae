"""Penalties on the solution. `strength` multiplies them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from .._engine import Field, Report, Value, clip, dot, total


class Prior(ABC):
    @abstractmethod
    def value(self, x: Field) -> Report: ...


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


class L2(SeparablePrior):
    """Half the squared norm."""

    def value(self, x: Field) -> Report:
        return dot(x, x).then(lambda squares: squares / 2)

    def gradient(self, x: Field) -> Value:
        return x

    def curvature(self, x: Field) -> Value:
        return 1.0

    def prox(self, v: Field, step: Value) -> Field:
        return v / (1 + step)


@dataclass(frozen=True)
class L1(SeparablePrior):
    """The weighted sum of magnitudes."""

    weight: Value = 1.0

    def value(self, x: Field) -> Report:
        return total(abs(x) * self.weight)

    def gradient(self, x: Field) -> Value:
        return self.weight

    def curvature(self, x: Field) -> Value:
        return 0.0

    def prox(self, v: Field, step: Value) -> Field:
        threshold = step * self.weight
        return v - clip(v, -threshold, threshold)
