"""The prior "tv": isotropic total variation (Rudin, Osher and Fatemi 1992)."""

from dataclasses import replace
from typing import Any

from ..._objectives.analysis import Analysis
from ..._objectives.problem import Problem
from ..._operators.blur import Blur
from ..._operators.gradient import Gradient
from . import Regulariser, Setting


class TvPrior(Regulariser):
    """The sum over the pixels of the length of the gradient."""

    def __init__(self, blur: Blur) -> None:
        super().__init__(blur)
        self.fields = 5.0 * len(blur.shape_in)

    def choose_strength(self, setting: Setting) -> float:
        return 0.05 * setting.data.sigma

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        return replace(
            setting.plain, prior=Analysis(Gradient(self.blur.shape_in), grouped=True), strength=strength
        )
