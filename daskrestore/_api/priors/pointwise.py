"""The priors "l2" and "entropy", which weigh each pixel by itself."""

import math
from dataclasses import replace
from typing import Any

from ..._objectives.entropy import Entropy
from ..._objectives.priors import L2
from ..._objectives.problem import Problem
from ..._operators.blur import Blur
from ..._options import number
from . import Regulariser, Setting
from .search import Scales, best_strength

_BREAK_EVEN = 10.0  # high, since these priors hold down the frequencies that the blur hides like any others
_AMPLE = 80.0  # times the ratio of noise to signal, which would suit a white scene
_FLOOR = 1e-6  # of the data's mean magnitude


class L2Prior(Regulariser):
    """Half the squared norm."""

    degree = 2

    def choose_strength(self, setting: Setting) -> float:
        def guess(scales: Scales) -> float:
            return _curvature(scales, math.hypot(scales.spread, setting.data.mean))

        return best_strength(setting, self.blur, lambda shape: L2(), guess, _BREAK_EVEN)

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        return replace(setting.plain, prior=L2(), strength=strength)


class EntropyPrior(Regulariser):
    """The sum of x log(x / reference), with `reference` in the image's units.

    With a given strength the reference is 1, which makes it the sum of x log x. That depends on the units,
    so with the automatic strength it is e times the flat image that fits best, which is then the image
    that the prior prefers.
    """

    def __init__(self, blur: Blur, reference: float | None = None) -> None:
        super().__init__(blur)
        self.reference = None if reference is None else number("reference", reference, above=0)

    def choose_strength(self, setting: Setting) -> float:
        def guess(scales: Scales) -> float:
            """The prior's curvature at x is 1 / x."""
            return _curvature(scales, scales.spread) * setting.plain.level

        return best_strength(setting, self.blur, lambda shape: self._entropy(setting), guess, _BREAK_EVEN)

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        return replace(setting.plain, prior=self._entropy(setting), strength=strength)

    def chosen(self, setting: Setting) -> dict[str, Any]:
        return {"reference": self._entropy(setting).reference * setting.data.unit}

    def _entropy(self, setting: Setting) -> Entropy:
        data = setting.data
        if self.reference is None and setting.automatic:
            reference = math.e * setting.plain.level or 1.0
        else:
            reference = (self.reference or 1.0) / data.unit
        return Entropy(reference, _FLOOR * (data.magnitude or 1.0))


def _curvature(scales: Scales, signal: float) -> float:
    """A first guess at the curvature that a prior should have, for a signal of some size in the data."""
    return (scales.gain * scales.sigma / signal) ** 2 * _AMPLE
