"""The prior "tv": isotropic total variation (Rudin, Osher and Fatemi 1992)."""

from dataclasses import replace
from typing import Any

from ...._base.boxes import Shape
from ...._base.method import Footprint
from ...._objectives.analysis import Analysis
from ...._objectives.problem import Problem
from ...._operators.forward_model import ForwardModel
from ...._operators.gradient import Gradient
from ..strength.strength_search import Scales, StrengthContext, best_strength
from .penalty import Penalty

_BREAK_EVEN = 2.8  # for `best_strength`; a little above the best fit's 2, since flat parts hide little noise


class TvPrior(Penalty):
    """The sum over the pixels of the length of the gradient."""

    def __init__(self, model: ForwardModel) -> None:
        super().__init__(model)
        self.footprint = Footprint(6, 6) * len(model.shape_in)

    def choose_strength(self, context: StrengthContext) -> float:
        return best_strength(context, self.model, _total_variation, _guess, _BREAK_EVEN)

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        return replace(context.plain, prior=_total_variation(self.model.shape_in), strength=strength)


def _total_variation(shape: Shape) -> Analysis:
    return Analysis(Gradient(shape), grouped=True)


def _guess(scales: Scales) -> float:
    """The noise in the gradient of the loss; less as the scene stands further above the noise."""
    return 4 * scales.sigma * scales.norm * (scales.sigma / scales.spread) ** 0.5
