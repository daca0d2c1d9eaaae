"""The prior "tv": isotropic total variation (Rudin, Osher and Fatemi 1992)."""

from dataclasses import replace
from typing import Any

from ..._engine import Shape
from ..._objectives.analysis import Analysis
from ..._objectives.problem import Problem
from ..._operators.blur import Blur
from ..._operators.gradient import Gradient
from . import Regulariser, Setting
from .search import Scales, best_strength

_BREAK_EVEN = 2.8


class TvPrior(Regulariser):
    """The sum over the pixels of the length of the gradient."""

    def __init__(self, blur: Blur) -> None:
        super().__init__(blur)
        self.fields = 6.0 * len(blur.shape_in)

    def choose_strength(self, setting: Setting) -> float:
        return best_strength(setting, self.blur, _total_variation, _guess, _BREAK_EVEN)

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        return replace(setting.plain, prior=_total_variation(self.blur.shape_in), strength=strength)


def _total_variation(shape: Shape) -> Analysis:
    return Analysis(Gradient(shape), grouped=True)


def _guess(scales: Scales) -> float:
    """The noise in the gradient of the loss; less as the scene stands further above the noise."""
    return 4 * scales.sigma * scales.norm * (scales.sigma / scales.spread) ** 0.5
