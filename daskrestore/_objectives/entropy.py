"""The negative entropy of an image that is not negative (Kim 2002)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import NDArray

from .._engine import Field, Report, Value, log, map_tiles, maximum, total
from .._io.source import Box
from .priors import SeparablePrior


@dataclass(frozen=True)
class Entropy(SeparablePrior):
    """The sum of x log(x / reference), which is least at x = reference / e.

    Its slope at zero is infinite, so below `floor` it goes on as a parabola. That changes a pixel's term
    by at most half the floor.
    """

    reference: float = 1.0
    floor: float = 1e-12

    def value(self, x: Field) -> Report:
        z = maximum(x, self.floor)
        return total(x * self._log(z) + (x - z) * (x / z + 1) * 0.5)

    def gradient(self, x: Field) -> Value:
        z = maximum(x, self.floor)
        return self._log(z) + x / z

    def curvature(self, x: Field) -> Value:
        return 1 / maximum(x, self.floor)

    def prox(self, v: Field, step: float) -> Field:
        """With w = x / step, w + log w is known, and that defines Wright's omega function."""
        if step == 0:
            return maximum(v, 0)
        return step * map_tiles(partial(_omega, math.log(self.reference / step) - 1), v / step)

    def _log(self, z: Field) -> Field:
        return log(z) - math.log(self.reference)


def _omega(shift: float, box: Box, pixels: NDArray[Any]) -> NDArray[Any]:
    from scipy.special import wrightomega

    return wrightomega(pixels + shift).astype(pixels.dtype, copy=False)
