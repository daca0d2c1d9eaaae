"""A scene of positive atoms of several widths, and the noise of the sky that it is fitted to."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._base.boxes import Shape
from ..._objectives.losses import Gaussian
from ..._objectives.priors import Prior
from ..._operators.blur import Blur
from ..._operators.forward_model import ForwardModel, effective_width
from ..._operators.smoothing import smoothed
from ..._psf import PSF
from ..._tiles import Array, Field, Reduction, clip, maximum, minimum, sqrt, square, total, where
from ..._tiles.neighbourhood import locally
from .pyramid import Levels, Pyramid

# The penalty.
_REWEIGHTING = 1.5  # the signal-to-noise ratio of an atom at which its penalty has halved
_POINT_REWEIGHTING = 0.4  # the same for a point, in a scene of points,
_SHARED = 0.2  # where only this part of its neighbours' flux counts, so that each star gathers in one pixel
_LEAST_SEEN = 0.1  # of an atom's light; one of which less is seen costs as much, and so stays zero
_FAINTEST_VIEW = 1e-4  # a share of an atom's light that still stands clear of an FFT's rounding

# The flux of stars.
_FAINT = 5.0  # standard deviations; below this the model is too noisy to divide by
_ON_A_PIXEL = 0.06  # a star's overlap with its neighbours, over its square, up to which it is left alone

# The weights.
_EVENED = 0.25  # of the PSF's effective width; weights that followed each pixel would bias the fit
_MOST_PASSES = 12
_NEIGHBOURS = 600  # pixels, over which the depth of a mosaic is measured
_OUTLIER = 4.0  # standard deviations; no residual counts for more in that
_SHALLOW = 1.2  # a mean square of the residual there, over its variance, that chance seldom exceeds
_ONSET = (
    3.0  # beyond it the variance rises so steeply, up to as much above the mean square, which fitting lowers
)
_DOUBT = 0.03  # of a peak's height; a pit that the first steps dug would stay
_MISFIT = 4.0  # a local mean square of the residual, over its variance, that noise does not reach
_DISTRUST = 3.0  # the variance added, over the misfit seen: the fit has absorbed most of the error
_WORST = 0.3  # the largest error allowed for, over the brightness; a star then stays significant


def _neighbourhood(shape: Shape) -> Blur:
    long = max(sum(n > 1 for n in shape), 1)
    widths = [min(_NEIGHBOURS ** (1 / long) / 1.5, n / 2) for n in shape]
    return Blur(PSF.gaussian(widths), shape, "reflect")


def _passes(model: ForwardModel) -> int:
    """How much to smooth a variance. Each pass adds half a pixel^2."""
    return min(math.ceil(2 * (_EVENED * effective_width(model.stamp)) ** 2), _MOST_PASSES)


def _distrusting(weight: Field, error: Field, model: ForwardModel) -> Field:
    """Weights that allow for a variance of the model. A star's wings are as wrong as its core, so it spreads."""
    spread = Blur(PSF(np.abs(model.stamp), model.psf.center), error.shape) @ smoothed(error, _passes(model))
    return weight / (1 + weight * maximum(spread, 0))


@dataclass(frozen=True, kw_only=True)
class WeightedSquares(Gaussian):
    """Least squares for light above a sky. `weight` is that of an empty sky, and light adds photon noise."""

    weight: Field  # 0 at bad pixels, and negated where b is a guess; `good` is not used
    photon: float = 0.0  # the variance that a unit of light adds

    def residual(self, y: Field) -> Field:
        return where(self.weight > 0, y - self.b, 0)

    def first_weight(self, model: ForwardModel) -> Field:
        """The weights by the data's own light. Until there is a fit, the PSF is in doubt at each peak."""
        seen = maximum(smoothed(abs(self.weight) > 0, _passes(model)), _LEAST_SEEN)
        light = smoothed(self.b, _passes(model)) / seen
        return _distrusting(self._under(light), square(_DOUBT * maximum(self.b - light, 0)), model)

    def noise_weight(self, model: ForwardModel, y: Field) -> Field:
        """The weights by the light of a fit y, and lower where its residual shows a mosaic to be shallow."""
        weight, around = self._under(smoothed(y, _passes(model))), _neighbourhood(y.shape)
        squares = around @ minimum(square(y - self.b) * weight, _OUTLIER**2)
        ratio = squares / maximum(around @ (weight > 0), _LEAST_SEEN)
        return weight / maximum(minimum(_SHALLOW * ratio, 1 + _ONSET * (ratio - _SHALLOW)), 1)

    def fitted_weight(self, model: ForwardModel, y: Field) -> Field:
        """The noise's weights, and lower around each source whose misfit shows that the PSF is wrong there."""
        weight = self.noise_weight(model, y)
        y.executor.flush(consuming=True)  # or the temporaries of both parts would be held at once
        excess = maximum(smoothed(square(y - self.b) * weight, 2) - _MISFIT, 0)
        excess = minimum(_DISTRUST * where(weight, excess / weight, 0), square(_WORST * maximum(y, 0)))
        return _distrusting(weight, excess, model)

    def _under(self, light: Field) -> Field:
        return abs(self.weight) / (1 + abs(self.weight) * self.photon * maximum(light, 0))


@dataclass(frozen=True)
class Atoms(Prior):
    """The sum over the atoms of threshold * noise * flux, where noise is that of the atom's matched filter.

    An atom therefore enters the scene when the residual shows it at `strength` standard deviations. The
    penalty falls as the atom's own signal-to-noise ratio rises, which leaves the flux nearly unbiased
    (reweighted l1; Candès, Wakin and Boyd 2008). The widest atoms may be a little negative, to mend the sky.
    """

    model: ForwardModel
    pyramid: Pyramid
    thresholds: tuple[float, ...]  # of each level, over the strength
    colour: tuple[float, ...]  # the noise at each level's scale, over that of white noise
    typical: float  # the root of the weight of an empty sky
    points: bool  # whether the scene is mostly of points, which are then favoured from the start
    sharing: tuple[float, ...]  # by axis, the variance by which the model's PSF is narrowed, if it is
    deepest: float  # how far the widest atoms may lower the sky

    def value(self, x: Field) -> Reduction:
        """The scene's flux. The penalty itself is on the atoms, and their solver reports it."""
        return total(x)

    def forward(self, fluxes: Levels, magnitudes: bool = False) -> Field:
        return (self._magnitudes if magnitudes else self.model) @ self.pyramid.synthesise(fluxes)

    def adjoint(self, y: Field, magnitudes: bool = False) -> Levels:
        return self.pyramid.analyse((self._magnitudes if magnitudes else self.model).T @ y)

    def norms(self, weight: Field) -> Levels:
        """About the norm of each atom's weighted image: its gain, times the root weight and the part seen.

        The roots are averaged, and not the weights, whose range is beyond single precision.
        """
        roots, seen = (self.adjoint(each, magnitudes=True) for each in (sqrt(weight), weight > 0))
        return tuple(
            gain
            * (maximum(root, 0) + _FAINTEST_VIEW * self.typical)
            / (maximum(part, 0) + _FAINTEST_VIEW)
            * sqrt(maximum(part, _LEAST_SEEN))
            for gain, root, part in zip(self._gains, roots, seen, strict=True)
        )

    def gradients(
        self, strength: float, norms: Levels, fluxes: Levels, pooled: Levels, sharp: bool
    ) -> Levels:
        """The penalty on a unit of each atom's flux, given the fluxes so far and their local means.

        Until the sources are `sharp`, reweighting would favour whichever atoms took the flux first.
        """
        gradients = []
        for level, norm in enumerate(norms):
            flux = 2 ** len(norm.shape) * pooled[level]  # a source between nodes is shared among so many
            reweighting = _REWEIGHTING if sharp else math.inf
            if self.points and level == 0:
                flux, reweighting = _SHARED * flux + (1 - _SHARED) * fluxes[0], _POINT_REWEIGHTING
            gradient = strength * self.thresholds[level] * self.colour[level] * norm
            gradients.append(gradient / (1 + flux * norm / (self.colour[level] * reweighting)))
        return tuple(gradients)

    def scene(self, fluxes: Levels, loss: WeightedSquares) -> Field:
        """The image of the atoms, less the flux that least squares adds to a star between pixels.

        Such a star is narrower than any mix of the pixels around it, and the fit buys the missing peak with
        several percent of flux. One Richardson-Lucy step, which conserves flux, takes that back from its points.
        """
        if self.sharing:
            return self.pyramid.synthesise(
                (locally(partial(_widened, self.sharing), 4, fluxes[0]), *fluxes[1:])
            )
        points, y = fluxes[0], self.forward(fluxes)
        excess = self._magnitudes.T @ (loss.residual(y) / (maximum(y, 0) + _FAINT / self.typical))
        excess = clip(excess / maximum(self._magnitudes.T @ (loss.weight > 0), _LEAST_SEEN), -_WORST, _WORST)
        del y
        points.executor.flush(consuming=True)  # or the temporaries of both parts would be held at once
        own, faint = smoothed(points * points), (self.typical * self._gains[0]) ** -2
        around = 2 ** len(points.shape) * smoothed(points * smoothed(points)) - own
        shared = clip((around / (own + faint) - _ON_A_PIXEL) / _ON_A_PIXEL, 0, 1)
        return self.pyramid.synthesise((points * (1 - shared * excess), *fluxes[1:]))

    @property
    def lowest(self) -> list[float]:
        """The lower bound on the fluxes of each level."""
        *finer, widest = self.pyramid.spacings
        return [0.0] * len(finer) + [-self.deepest * math.prod(widest) * bool(finer)]

    @cached_property
    def _magnitudes(self) -> ForwardModel:
        return self.model.magnitudes()

    @cached_property
    def _gains(self) -> list[float]:
        return self.pyramid.gains(self.model.stamp)


def _widened(variances: tuple[float, ...], points: Array) -> Array:
    """Spread each clump of points until it has the variance that a star has under the narrowed PSF."""
    from scipy.ndimage import correlate1d

    lags, result = np.arange(-2.0, 3), points
    for axis, least in enumerate(variances):
        lines = points.astype(np.float64)
        for other in set(range(points.ndim)) - {axis}:
            lines = correlate1d(lines, np.ones(3), other)
        flux, first, second = (correlate1d(lines, lags**power, axis) for power in range(3))
        flux = np.maximum(flux, np.finfo(float).tiny)
        lacking = np.clip(least - second / flux + (first / flux) ** 2, 0, least)
        result = result + correlate1d(lacking * result, [0.5, -1, 0.5], axis)
    return result
