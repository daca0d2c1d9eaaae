"""The priors "l2" and "entropy", which weigh each pixel by itself."""

import math
from dataclasses import replace
from typing import Any

from ...._base.options import number
from ...._objectives.priors import L2, Entropy
from ...._objectives.problem import Problem
from ...._operators.forward_model import ForwardModel
from ..strength.strength_search import Scales, StrengthContext, best_strength
from .penalty import Penalty

_BREAK_EVEN = 10.0  # high, since these priors hold down the frequencies that the blur hides like any others
_AMPLE = 80.0  # times the ratio of noise to signal, which would suit a white scene
_FLOOR = 1e-6  # of the data's mean magnitude


class L2Prior(Penalty):
    """Half the squared norm."""

    degree = 2

    def choose_strength(self, context: StrengthContext) -> float:
        def guess(scales: Scales) -> float:
            return _curvature(scales, math.hypot(scales.spread, context.data.mean))

        return best_strength(context, self.model, lambda shape: L2(), guess, _BREAK_EVEN)

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        return replace(context.plain, prior=L2(), strength=strength)


class EntropyPrior(Penalty):
    """The sum of x log(x / reference), with `reference` in the image's units.

    With a given strength the reference is 1, which makes it the sum of x log x. That depends on the units,
    so with the automatic strength it is e times the flat image that fits best, which is then the image
    that the prior prefers.
    """

    def __init__(self, model: ForwardModel, reference: float | None = None) -> None:
        super().__init__(model)
        self.reference = None if reference is None else number("reference", reference, above=0)

    def choose_strength(self, context: StrengthContext) -> float:
        def guess(scales: Scales) -> float:
            """The prior's curvature at x is 1 / x."""
            return _curvature(scales, scales.spread) * context.plain.level

        return best_strength(context, self.model, lambda shape: self._entropy(context), guess, _BREAK_EVEN)

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        return replace(context.plain, prior=self._entropy(context), strength=strength)

    def chosen(self, context: StrengthContext) -> dict[str, Any]:
        return {"reference": self._entropy(context).reference * context.data.unit}

    def _entropy(self, context: StrengthContext) -> Entropy:
        data = context.data
        if self.reference is None and context.automatic:
            reference = math.e * context.plain.level or 1.0
        else:
            reference = (self.reference or 1.0) / data.unit
        return Entropy(reference, _FLOOR * (data.magnitude or 1.0))


def _curvature(scales: Scales, signal: float) -> float:
    """A first guess at the curvature that a prior should have, for a signal of some size in the data."""
    return (scales.gain * scales.sigma / signal) ** 2 * _AMPLE
