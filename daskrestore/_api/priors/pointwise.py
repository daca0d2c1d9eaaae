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

_FLOOR = 1e-6  # of the data's mean magnitude


class L2Prior(Regulariser):
    """Half the squared norm."""

    degree = 2

    def choose_strength(self, setting: Setting) -> float:
        data = setting.data
        return (data.sigma / data.magnitude) ** 2 if data.magnitude else 0.0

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
        data = setting.data
        return data.sigma**2 / data.magnitude if data.magnitude else 0.0

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        plain, data = setting.plain, setting.data
        if self.reference is None and setting.automatic:
            reference = math.e * plain.level or 1.0
        else:
            reference = (self.reference or 1.0) / data.unit
        return replace(plain, prior=Entropy(reference, _FLOOR * (data.magnitude or 1.0)), strength=strength)
