"""The priors "l1", "wavelet" and "starlet": few pixels, or few coefficients, are not zero."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine import Field
from ..._objectives.analysis import Analysis
from ..._objectives.priors import L1
from ..._objectives.problem import Problem
from ..._operators.blur import Blur
from ..._operators.starlet import Starlet
from ..._operators.wavelet import Wavelet
from ..._options import flag
from . import Regulariser, Setting


class L1Prior(Regulariser):
    """The sum of the pixels' magnitudes."""

    def choose_strength(self, setting: Setting) -> float:
        return setting.data.sigma * float(np.linalg.norm(self.blur.psf.array))

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        return replace(setting.plain, prior=L1(), strength=strength)


class WaveletPrior(Regulariser):
    """The sum of the magnitudes of the details in an orthogonal wavelet basis, which are the unknowns."""

    fields = 2.0

    def __init__(
        self, blur: Blur, wavelet: str = "sym4", levels: int | None = None, penalize_coarse: bool = False
    ) -> None:
        super().__init__(blur)
        self.W = Wavelet(wavelet, blur.shape_in, levels)
        self.align = self.W._align
        self.penalize_coarse = flag("penalize_coarse", penalize_coarse)

    def choose_strength(self, setting: Setting) -> float:
        return 0.1 * setting.data.sigma + 1e-9

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        plain, W = setting.plain, self.W
        details = [1.0] * (len(W._bands) - 1)
        prior = L1() if self.penalize_coarse else L1(W._by_band([0.0, *details], plain.loss.b))
        return replace(
            plain, A=plain.A @ W.T, prior=prior, strength=strength, origin=lambda: W @ plain.start()
        )

    def chosen(self, setting: Setting) -> dict[str, Any]:
        return {"wavelet": self.W.wavelet, "levels": self.W.levels}

    def image(self, x: Field) -> Field:
        return self.W._adjoint(x)


class StarletPrior(Regulariser):
    """The sum of the magnitudes of the starlet's details, each scale weighted by its share of white noise."""

    def __init__(self, blur: Blur, levels: int | None = None) -> None:
        super().__init__(blur)
        self.S = Starlet(blur.shape_in, levels)
        self.fields = 4.0 * self.S.levels

    def choose_strength(self, setting: Setting) -> float:
        return 0.1 * setting.data.sigma

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        return replace(setting.plain, prior=Analysis(self.S._details(), self.S._noise()), strength=strength)

    def chosen(self, setting: Setting) -> dict[str, Any]:
        return {"levels": self.S.levels}
