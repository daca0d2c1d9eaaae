"""How the stars' size and shape change over the field, as polynomials in the row and the column."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base.boxes import Box, Shape
from .models import Stamp

_EXTRAPOLATION = 0.2  # the PSF varies for this part of the stars' span beyond them, and then stays as it is


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Products of Legendre polynomials up to a total degree, over the box that holds some places."""

    degree: int
    middle: Stamp
    half: Stamp

    @classmethod
    def over(cls, places: Stamp, degree: int) -> "Polynomials":
        low, high = places.min(0), places.max(0)
        return cls(degree, (low + high) / 2, np.maximum((high - low) / 2, 1))

    def domain(self, shape: Shape) -> Box:
        """The part of an image over which the terms change."""
        low, high = (self.middle + sign * (1 + 2 * _EXTRAPOLATION) * self.half for sign in (-1, 1))
        return tuple(
            slice(max(0, int(a)), min(n, int(b) + 1)) for a, b, n in zip(low, high, shape, strict=True)
        )

    def __call__(self, places: ArrayLike) -> Stamp:
        """A row of terms for each (row, column). The first is the constant."""
        y, x = np.clip(
            (np.asarray(places) - self.middle) / self.half, -1 - 2 * _EXTRAPOLATION, 1 + 2 * _EXTRAPOLATION
        ).T
        terms = np.polynomial.legendre.legvander2d(y, x, (self.degree, self.degree))
        return terms[:, np.add.outer(*[np.arange(self.degree + 1)] * 2).ravel() <= self.degree]


def count_terms(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def spread_out(places: Stamp, count: int) -> Stamp:
    """The indices of up to `count` places, taken in turn from each of 8 x 8 cells, and within a cell in order."""
    cells = cell_numbers(places, 8)
    turns = [(cells[:k] == cell).sum() for k, cell in enumerate(cells)]
    return np.sort(np.argsort(turns, kind="stable")[:count])


def cell_numbers(places: Stamp, side: int) -> Stamp:
    """Which of side x side equal cells of their box each place lies in."""
    scaled = (places - places.min(0)) / (np.ptp(places, axis=0) + 1)
    return (scaled * side).astype(int) @ [side, 1]
