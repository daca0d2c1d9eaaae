"""The priors "l1", "wavelet" and "starlet": few pixels, or few coefficients, are not zero."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._engine import Field, maximum
from ..._objectives.analysis import Analysis
from ..._objectives.priors import L1
from ..._objectives.problem import Problem
from ..._operators.blur import Blur
from ..._operators.matrix import ScaledColumns
from ..._operators.starlet import Starlet
from ..._operators.wavelet import Wavelet
from ..._options import flag
from ..._psf import mean_stamp
from . import Regulariser, Setting
from .scales import Noise, band_gains, least_risk, pixel_noise

_WAVELET = "sym4"
_MOST_SCALE = 4.0  # a wavelet that an edge cuts has more gain than its band, and would shorten every step
_SIGNIFICANCE = 2.0  # in sigmas of the data correlated with the PSF, for a pixel to be other than zero
_SPECKLESS = 1.5  # a lone pixel costs the starlet prior about twice its height, so this is 3 sigmas
_REDUNDANCY = 2.0  # the starlet prior's strength over the wavelet prior's


class L1Prior(Regulariser):
    """The sum of the pixels' magnitudes."""

    def choose_strength(self, setting: Setting) -> float:
        return _SIGNIFICANCE * pixel_noise(Noise.of(setting.data), self.blur)

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        return replace(setting.plain, prior=L1(), strength=strength)


class WaveletPrior(Regulariser):
    """The sum of the magnitudes of the details in an orthogonal wavelet basis.

    The unknowns are the coefficients, each over a scale that makes up for some of what the blur takes from
    its band (after Vonesch and Unser 2008). The objective is the same, and any method needs fewer steps.
    """

    fields = 3.0

    def __init__(
        self, blur: Blur, wavelet: str = _WAVELET, levels: int | None = None, penalize_coarse: bool = False
    ) -> None:
        super().__init__(blur)
        self.W = Wavelet(wavelet, blur.shape_in, levels)
        if levels is None and (needed := _levels_past(blur)) > self.W.levels:
            self.W = Wavelet(wavelet, blur.shape_in, needed)
        self.align = self.W._align
        self.penalize_coarse = flag("penalize_coarse", penalize_coarse)

    def choose_strength(self, setting: Setting) -> float:
        return least_risk(Noise.of(setting.data), self.blur, self.W)

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        plain, W = setting.plain, self.W
        weight = W._by_band(self._weights, plain.loss.b)
        return replace(
            plain,
            A=plain.A @ ScaledColumns(W.T, lambda: maximum(weight, 1)),
            prior=L1(weight),
            strength=strength,
            origin=lambda: W @ plain.start(),  # it is flat, so it has no details to scale
        )

    def chosen(self, setting: Setting) -> dict[str, Any]:
        return {"wavelet": self.W.wavelet, "levels": self.W.levels}

    def image(self, x: Field) -> Field:
        return self.W._adjoint(x * maximum(self.W._by_band(self._weights, x), 1))

    @cached_property
    def _weights(self) -> list[float]:
        """Of each band's unknowns. They are its scale too, except that the approximation's scale is always 1."""
        gains = band_gains(self.blur, self.W)
        top = max(gains.values())
        losses = [top / gains.get((band.level, band.kind), top) for band in self.W._bands[1:]]
        return [float(self.penalize_coarse), *(min(loss**0.5, _MOST_SCALE) for loss in losses)]


def _levels_past(blur: Blur) -> int:
    """Enough levels for the blur to pass the coarsest scale, in which nothing holds the noise down."""
    psf = mean_stamp(blur.psf)
    width = (psf.sum() ** 2 / np.sum(psf**2)) ** (1 / max(sum(n > 1 for n in psf.shape), 1))
    return min(int(2 * width), max(blur.shape_in)).bit_length() - 1


class StarletPrior(Regulariser):
    """The sum of the magnitudes of the starlet's details, each scale weighted by its share of white noise."""

    def __init__(self, blur: Blur, levels: int | None = None) -> None:
        super().__init__(blur)
        self.S = Starlet(blur.shape_in, levels)
        self.fields = 4.0 * self.S.levels

    def choose_strength(self, setting: Setting) -> float:
        noise = Noise.of(setting.data)
        smooth = _REDUNDANCY * least_risk(noise, self.blur, WaveletPrior(self.blur).W)
        return max(smooth, _SPECKLESS * pixel_noise(noise, self.blur))

    def pose(self, setting: Setting, strength: float) -> Problem[Any]:
        return replace(setting.plain, prior=Analysis(self.S._details(), self.S._noise()), strength=strength)

    def chosen(self, setting: Setting) -> dict[str, Any]:
        return {"levels": self.S.levels}
