"""The dictionary of the sky's model, positive atoms of several widths, and the penalty on their fluxes."""

import math
from dataclasses import dataclass
from functools import partial

from ..._base.caching import cached_property
from ..._objectives.priors import Prior
from ..._operators.blur import smoothed
from ..._operators.forward_model import ForwardModel
from ..._tiles import Field, Reduction, clip, maximum, sqrt, total
from ..._tiles.neighbourhood import locally
from .pyramid import Levels, Pyramid
from .subpixel import widened
from .weights import LEAST_SEEN, WORST_ERROR, WeightedSquares

# The penalty.
_REWEIGHTING = 1.5  # the signal-to-noise ratio of an atom at which its penalty has halved
_POINT_REWEIGHTING = 0.4  # the same for a point, in a scene of points
# The part of its neighbours' flux that counts for such a point, so that a star gathers in one pixel.
_SHARED = 0.2
_FAINTEST_VIEW = 1e-4  # a share of an atom's light that still stands clear of an FFT's rounding

# The flux of stars.
_FAINT = 5.0  # standard deviations; below this the model is too noisy to divide by
_ON_A_PIXEL = 0.06  # a star's overlap with its neighbours, over its square, up to which it is left alone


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
    noise_by_level: tuple[float, ...]  # the noise at each level's scale, over that of white noise
    typical: float  # the root of the weight of an empty sky
    points: bool  # whether the scene is mostly of points, which are then favoured from the start
    deepest: float  # how far the widest atoms may lower the sky
    sharing: tuple[float, ...] = ()  # by axis, the variance by which the model's PSF is narrowed, if it is

    def value(self, x: Field) -> Reduction:
        """The scene's flux. The penalty itself is on the atoms, and their solver reports it."""
        return total(x)

    def forward(self, fluxes: Levels, magnitudes: bool = False) -> Field:
        return (self.magnitudes if magnitudes else self.model) @ self.pyramid.synthesise(fluxes)

    def adjoint(self, y: Field, magnitudes: bool = False) -> Levels:
        return self.pyramid.analyse((self.magnitudes if magnitudes else self.model).T @ y)

    def norms(self, weight: Field) -> Levels:
        """About the norm of each atom's weighted image: its gain, times the root weight and the part seen.

        The roots are averaged, and not the weights, whose range is beyond single precision. An atom that
        lies almost wholly on bad pixels is penalised as if more of it were seen, and so stays zero.
        """
        roots, seen = (self.adjoint(each, magnitudes=True) for each in (sqrt(weight), weight > 0))
        return tuple(
            gain
            * (maximum(root, 0) + _FAINTEST_VIEW * self.typical)
            / (maximum(part, 0) + _FAINTEST_VIEW)
            * sqrt(maximum(part, LEAST_SEEN))
            for gain, root, part in zip(self.gains, roots, seen, strict=True)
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
                flux, reweighting = _SHARED * flux + (1 - _SHARED) * abs(fluxes[0]), _POINT_REWEIGHTING
            gradient = strength * self.thresholds[level] * self.noise_by_level[level] * norm
            gradients.append(gradient / (1 + flux * norm / (self.noise_by_level[level] * reweighting)))
        return tuple(gradients)

    def scene(self, fluxes: Levels, loss: WeightedSquares) -> Field:
        """The image of the atoms, less the flux that least squares adds to a star between pixels.

        Such a star is narrower than any mix of the pixels around it, and the fit buys the missing peak with
        several percent of flux. One Richardson-Lucy step, which conserves flux, takes that back from its points.
        """
        if self.sharing:
            return self.pyramid.synthesise(
                (locally(partial(widened, self.sharing), 4, fluxes[0]), *fluxes[1:])
            )
        points, y = fluxes[0], self.forward(fluxes)
        excess = self.magnitudes.T @ (loss.residual(y) / (maximum(y, 0) + _FAINT / self.typical))
        excess = clip(
            excess / maximum(self.magnitudes.T @ loss.measured, LEAST_SEEN), -WORST_ERROR, WORST_ERROR
        )
        del y
        points.executor.flush(consuming=True)  # or the temporaries of both parts would be held at once
        own, faint = smoothed(points * points), (self.typical * self.gains[0]) ** -2
        around = 2 ** len(points.shape) * smoothed(points * smoothed(points)) - own
        shared = clip((around / (own + faint) - _ON_A_PIXEL) / _ON_A_PIXEL, 0, 1)
        return self.pyramid.synthesise((points * (1 - shared * excess), *fluxes[1:]))

    @property
    def lowest(self) -> list[float]:
        """The lower bound on the fluxes of each level."""
        *finer, widest = self.pyramid.spacings
        return [0.0] * len(finer) + [-self.deepest * math.prod(widest) * bool(finer)]

    @cached_property
    def magnitudes(self) -> ForwardModel:
        return self.model.magnitudes()

    @cached_property
    def gains(self) -> list[float]:
        return self.pyramid.gains(self.model.stamp)
