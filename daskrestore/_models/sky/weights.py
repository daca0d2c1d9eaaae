"""The loss of the sky's model: least squares, whose weights allow for photons, shallow parts and a wrong PSF."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.boxes import Shape
from ..._objectives.losses import PhotonLimited
from ..._operators.blur import Blur, smoothed
from ..._operators.forward_model import ForwardModel, effective_width
from ..._psf import PSF
from ..._tiles import Field, Value, maximum, minimum, square, where
from .psf.rings import polar
from .stars.profile import core_radius

LEAST_SEEN = 0.1  # a local mean is divided by its share of good pixels, but by no smaller share than this
WORST_ERROR = 0.3  # the largest error of the model that is allowed for, over its brightness
MISFIT = 4.0  # a local mean square of the residual, over its variance, that noise does not reach

# Weights that followed each pixel would bias the fit, so the light is smoothed first.
_SMOOTHING = 0.25  # standard deviation of that filter, over the PSF's effective width
_MOST_PASSES = 12

# A shallow part of a mosaic shows as a mean square of the residual that exceeds the variance.
_NEIGHBOURS = 600  # pixels, over which that mean is taken
_OUTLIER = 4.0  # standard deviations; no residual counts for more in it
_SHALLOW = 1.2  # the ratio of the two that chance seldom exceeds
_ONSET = 3.0  # the slope with which the variance rises beyond that ratio

# A wrong PSF shows as a misfit at bright sources.
_PEAK_ERROR = 0.03  # of a peak's height, before there is a fit; a pit that the first steps dug would stay
_DISTRUST = 3.0  # the variance added, over the misfit seen: the fit has absorbed most of the error
_LOCAL_DISTRUST = 0.5  # the same where it does not spread; with more, a star's peak would be let go


@dataclass(frozen=True, kw_only=True)
class WeightedSquares(PhotonLimited):
    """For the light above a sky."""

    guessed: Value = 0.0  # 1 where b is no measurement but a guess, as in a saturated core
    wing_doubt: float = 0.0  # the share of a star's wings by which the PSF may be wrong

    @property
    def measured(self) -> Field:
        """1 at the pixels that are neither bad nor guessed."""
        return self.seen * (1 - self.guessed)

    def residual(self, y: Field) -> Field:
        return where(self.measured, y - self.b, 0)

    def first_weight(self, model: ForwardModel) -> Field:
        """The weights by the data's own light. Until there is a fit, the PSF is in doubt at each peak."""
        seen = maximum(smoothed(self.seen, _passes(model)), LEAST_SEEN)
        light = smoothed(self.b, _passes(model)) / seen
        return _distrusting(self.weight_under(light), square(_PEAK_ERROR * maximum(self.b - light, 0)), model)

    def noise_weight(self, model: ForwardModel, y: Field) -> Field:
        """The weights by the light of a fit y, and lower where its residual shows a mosaic to be shallow."""
        weight, around = self.weight_under(smoothed(y, _passes(model))), _neighbourhood(y.shape)
        squares = around @ minimum(square(y - self.b) * weight, _OUTLIER**2)
        ratio = squares / maximum(around @ (weight > 0), LEAST_SEEN)
        return weight / maximum(minimum(_SHALLOW * ratio, 1 + _ONSET * (ratio - _SHALLOW)), 1)

    def fitted_weight(self, model: ForwardModel, y: Field) -> Field:
        """The noise's weights, and lower around each source whose misfit shows that the PSF is wrong there."""
        weight = self.noise_weight(model, y)
        y.executor.flush(consuming=True)  # or the temporaries of both parts would be held at once
        excess = maximum(smoothed(square(y - self.b) * weight, 2) - MISFIT, 0)
        excess = minimum(_DISTRUST * where(weight, excess / weight, 0), square(WORST_ERROR * maximum(y, 0)))
        return _distrusting(weight, excess, model)

    def weight_among_stars(self, model: ForwardModel, y: Field) -> Field:
        """The noise's weights, and lower at the misfit itself but not around it, so that no neighbour is hidden."""
        weight = self._beside_stars(self.noise_weight(model, y), model)
        y.executor.flush(consuming=True)
        excess = maximum(smoothed(square(y - self.b) * weight, 2) - MISFIT, 0)
        return weight / (1 + minimum(_LOCAL_DISTRUST * excess, weight * square(WORST_ERROR * y)))

    def _beside_stars(self, weight: Field, model: ForwardModel) -> Field:
        """Lower in the wings of each star. Their errors add as squares, so extended light counts for little."""
        if not self.wing_doubt:
            return weight
        stamp, center = model.stamp, model.psf.center
        outer = np.clip(polar(stamp.shape, center)[0] / core_radius(stamp) - 0.5, 0, 1)
        variance = np.square(self.wing_doubt * outer * stamp) / np.square(stamp).sum()
        spread = Blur(PSF(variance, center, normalize=False), weight.shape) @ square(self.b)
        return weight / (1 + weight * maximum(spread, 0))


def _neighbourhood(shape: Shape) -> Blur:
    long = max(sum(n > 1 for n in shape), 1)
    widths = [min(_NEIGHBOURS ** (1 / long) / 1.5, n / 2) for n in shape]
    return Blur(PSF.gaussian(widths), shape, "reflect")


def _passes(model: ForwardModel) -> int:
    """How much to smooth a variance. Each pass adds half a pixel^2."""
    return min(math.ceil(2 * (_SMOOTHING * effective_width(model.stamp)) ** 2), _MOST_PASSES)


def _distrusting(weight: Field, error: Field, model: ForwardModel) -> Field:
    """Weights that allow for a variance of the model. A star's wings are as wrong as its core, so it spreads."""
    spread = Blur(PSF(np.abs(model.stamp), model.psf.center), error.shape) @ smoothed(error, _passes(model))
    return weight / (1 + weight * maximum(spread, 0))
