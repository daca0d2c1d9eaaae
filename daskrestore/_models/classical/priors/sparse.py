"""The priors "l1", "wavelet", "starlet" and "tv": few pixels, coefficients or gradients are not zero."""

from dataclasses import replace
from typing import Any

from ...._base.boxes import Shape
from ...._base.caching import cached_property
from ...._base.method import Footprint
from ...._base.options import flag
from ...._objectives.analysis import Analysis
from ...._objectives.priors import L1
from ...._objectives.problem import Problem
from ...._operators.base import cut_constraints
from ...._operators.forward_model import ForwardModel, effective_width
from ...._operators.gradient import Gradient
from ...._operators.matrix import ScaledColumns
from ...._operators.starlet import Starlet, details_only, noise_gains
from ...._operators.wavelet import Wavelet, bands_of, by_band
from ...._tiles import maximum
from ..strength.strength_search import Scales, StrengthContext, best_strength
from ..strength.wavelet_sure import band_gains, least_risk, pixel_noise
from .penalty import Penalty

_WAVELET = "sym4"
_MOST_SCALE = 4.0  # a wavelet that an edge cuts has more gain than its band, and would shorten every step
_SIGNIFICANCE = 2.0  # in sigmas of the data correlated with the PSF, for a pixel to be other than zero
_SPECKLESS = 1.5  # a lone pixel costs the starlet prior about twice its height, so this is 3 sigmas
_REDUNDANCY = 2.0  # the starlet prior's strength over the wavelet prior's

_BREAK_EVEN = 2.8  # for `best_strength`; a little above the best fit's 2, since flat parts hide little noise


class L1Prior(Penalty):
    """The sum of the pixels' magnitudes."""

    def choose_strength(self, context: StrengthContext) -> float:
        return _SIGNIFICANCE * pixel_noise(context.noise.least_squares, self.model)

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        return replace(context.plain, prior=L1(), strength=strength)


class WaveletPrior(Penalty):
    """The sum of the magnitudes of the details in an orthogonal wavelet basis.

    The unknowns are the coefficients, each over a scale that makes up for some of what the blur takes from
    its band (after Vonesch and Unser 2008). The objective is the same, and any method needs fewer steps.
    """

    def __init__(
        self,
        model: ForwardModel,
        wavelet: str = _WAVELET,
        levels: int | None = None,
        penalize_coarse: bool = False,
    ) -> None:
        super().__init__(model)
        self.W = Wavelet(wavelet, model.shape_in, levels)
        if levels is None and (needed := _levels_past(model)) > self.W.levels:
            self.W = Wavelet(wavelet, model.shape_in, needed)
        self.footprint = Footprint(3, 3, align=cut_constraints(self.W)[1])
        self.penalize_coarse = flag("penalize_coarse", penalize_coarse)

    def choose_strength(self, context: StrengthContext) -> float:
        return least_risk(context.noise.least_squares, self.model, self.W)

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        plain, W = context.plain, self.W
        weight = by_band(W, self._weights, plain.loss.b)
        return replace(
            plain,
            A=plain.A @ ScaledColumns(W.T, lambda: maximum(weight, 1)),
            prior=L1(weight),
            strength=strength,
            origin=lambda: W @ plain.start(),  # it is flat, so it has no details to scale
            synthesis=lambda x: W.T @ (x * maximum(by_band(W, self._weights, x), 1)),
        )

    def chosen(self, context: StrengthContext) -> dict[str, Any]:
        return {"wavelet": self.W.wavelet, "levels": self.W.levels}

    @cached_property
    def _weights(self) -> list[float]:
        """Each band's weight in the penalty, which for a band of details is also the scale of its unknowns."""
        gains = band_gains(self.model, self.W)
        top = max(gains.values())
        losses = [top / gains.get((band.level, band.kind), top) for band in bands_of(self.W)[1:]]
        return [float(self.penalize_coarse), *(min(loss**0.5, _MOST_SCALE) for loss in losses)]


def _levels_past(model: ForwardModel) -> int:
    """Enough levels for the blur to pass the coarsest scale, in which nothing holds the noise down."""
    return min(int(2 * effective_width(model.stamp)), max(model.shape_in)).bit_length() - 1


class StarletPrior(Penalty):
    """The sum of the magnitudes of the starlet's details, each scale weighted by its share of white noise."""

    def __init__(self, model: ForwardModel, levels: int | None = None) -> None:
        super().__init__(model)
        self.S = Starlet(model.shape_in, levels)
        self.footprint = Footprint(4, 4) * self.S.levels

    def choose_strength(self, context: StrengthContext) -> float:
        noise = context.noise.least_squares
        smooth = _REDUNDANCY * least_risk(noise, self.model, WaveletPrior(self.model).W)
        return max(smooth, _SPECKLESS * pixel_noise(noise, self.model))

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        return replace(
            context.plain, prior=Analysis(details_only(self.S), noise_gains(self.S)), strength=strength
        )

    def chosen(self, context: StrengthContext) -> dict[str, Any]:
        return {"levels": self.S.levels}


class TvPrior(Penalty):
    """The sum over the pixels of the length of the gradient (Rudin, Osher and Fatemi 1992)."""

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
