"""The means of square bins of an exposure's pixels: small enough to hold, however large the exposure is."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.boxes import Box, cells, extent, grid, within
from ..._tiles import Array

_SIDE = 320  # bins, at the most


@dataclass(frozen=True)
class Thumbnail:
    box: Box
    binning: int
    means: Array  # NaN where there is no weight
    weights: Array

    @classmethod
    def empty(cls, box: Box, least_binning: int) -> "Thumbnail":
        binning = max(math.ceil(max(extent(box)) / _SIDE), least_binning, 1)
        shape = grid(extent(box), (binning, binning))
        return cls(box, binning, np.full(shape, np.nan), np.zeros(shape))

    @property
    def corner(self) -> Array:
        """Where the middle of the first bin lies in the exposure."""
        return np.array([span.start + (self.binning - 1) / 2 for span in self.box])

    def fill(self, block: Box, light: Array, weight: Array) -> None:
        """From a block that starts where a bin does."""
        at = cells(within(block, self.box), (self.binning, self.binning))
        self.weights[at] = total = bin_sums(weight, self.binning)
        self.means[at] = bin_sums(light * weight, self.binning) / np.where(total > 0, total, np.nan)

    def around(self, places: Array, sigma: float) -> tuple[Array, Array, Array]:
        """Under a Gaussian at each place of the exposure: the mean, its error, and the share that is seen."""
        seen, at, sigma = (
            np.isfinite(self.means),
            (places - self.corner) / self.binning,
            max(sigma / self.binning, 0.6),
        )
        down, across = (
            np.exp(-0.5 * ((np.arange(n) - line[:, None]) / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma)
            for n, line in zip(seen.shape, at.T, strict=True)
        )
        light, share, weight = (
            (down @ np.where(seen, each, 0) * across).sum(1) for each in (self.means, 1.0, self.weights)
        )
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return light / share, (4 * math.pi * sigma**2 * weight) ** -0.5, share


def bin_sums(pixels: Array, binning: int) -> Array:
    """The last bin along each axis may be cut short."""
    rows = np.array([pixels[at : at + binning].sum(0) for at in range(0, len(pixels), binning)])
    return np.asarray(np.add.reduceat(rows, range(0, rows.shape[1], binning), 1))
