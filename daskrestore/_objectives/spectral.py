"""Quadratic penalties that weigh each frequency: Tikhonov's and Wiener's (Kim 2002, section 3.2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import Field, Report, Value, dot
from .._operators.harmonics import Frequencies, Harmonics, Symbol
from .priors import Prior, SeparablePrior


@dataclass(frozen=True)
class Spectral(Prior):
    """Half of ||Q x||^2, where Q^T Q has the eigenvalues `symbol` in the basis C."""

    C: Harmonics
    symbol: Symbol

    def value(self, x: Field) -> Report:
        c = self.C @ x
        return WeightedL2(self.C.diagonal(self.symbol, c)).value(c)


@dataclass(frozen=True)
class WeightedL2(SeparablePrior):
    """A spectral penalty, as a function of the coefficients."""

    q: Field

    def value(self, x: Field) -> Report:
        return dot(x, x * self.q).then(lambda squares: squares / 2)

    def gradient(self, x: Field) -> Field:
        return x * self.q

    def curvature(self, x: Field) -> Field:
        return self.q

    def prox(self, v: Field, step: Value) -> Field:
        return v / (1 + step * self.q)


def identity(frequencies: Frequencies) -> NDArray[Any]:
    return np.ones([len(f) for f in frequencies])


def second_difference(frequencies: Frequencies) -> NDArray[Any]:
    """The symbol of minus the Laplacian: the squared angular frequency, where that is low."""
    return np.asarray(sum(4 * np.sin(np.pi * f) ** 2 for f in np.ix_(*frequencies)))


def laplacian(frequencies: Frequencies) -> NDArray[Any]:
    """The symbol of Q^T Q for the Laplacian Q."""
    return second_difference(frequencies) ** 2
