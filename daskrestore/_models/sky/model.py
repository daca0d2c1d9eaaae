"""The prior "multiscale": a smooth sky, plus positive atoms from points to 40 pixels across.

Atoms that are never negative cannot ring, and each must be significant by itself, so empty sky stays empty and
galaxies stay smooth. It is kin to multiscale CLEAN (Cornwell 2008) and to Magain, Courbin and Sohy (1998).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.method import Footprint, Reach
from ..._base.options import flag, integer
from ..._objectives.losses import Gaussian
from ..._objectives.problem import Problem
from ..._operators.forward_model import ForwardModel
from ..._psf import target_kernel
from ..._psf.models import SIGMA_PER_FWHM
from ..._tiles import Array, Field, full
from ..classical.priors.base import Regulariser
from ..classical.strength.strength_search import StrengthContext
from .atoms import Atoms, WeightedSquares
from .pyramid import Pyramid
from .saturation import REACH, repaired
from .statistics import SkyStatistics

_LEVELS = 5
_THRESHOLD = 3.35  # standard deviations at which a point is detected: a few dozen false ones in a megapixel
_THRESHOLD_FALL = 0.11  # of that for each level, whose atoms are fewer and harm less when false
_LEAST_THRESHOLD = 0.45
_AMONG_POINTS = 4.0  # times the threshold, for extended atoms in a scene of points, where they mimic blends
_DEEPEST = 1.0  # standard deviations by which the fit may lower the sky; more would let it dig moats
_MARGIN = 5  # spacings of the widest atoms, beyond which the data hardly moves a pixel
_SHARING = 0.25  # pixels^2: the most variance that a star gains from being shared among pixels


class MultiscalePrior(Regulariser):
    """`strength` is the threshold of detection. The widest atoms lie 2^`levels` pixels apart.

    With `points` the scene is taken to be of stars. By default it is if the sample says so and there is no target.
    """

    degree = 0
    local = surveys = True

    def __init__(self, model: ForwardModel, levels: int = _LEVELS, points: bool | None = None) -> None:
        super().__init__(model)
        self.points = None if points is None else flag("points", points)
        self.pyramid = Pyramid(model.shape_in, integer("levels", levels, least=0, most=8), model.shape_out)
        self.footprint = Footprint(align=self.pyramid.align)
        margins = (
            max(_MARGIN * spacing, REACH * (len(model.shape_in) == 2))
            for spacing in self.pyramid.spacings[-1]
        )
        self.reach = Reach(tuple(margins), self.pyramid.align)

    def loss_unit(self, context: StrengthContext) -> float:
        return 1.0  # the loss is half of chi-squared

    def choose_strength(self, context: StrengthContext) -> float:
        return _THRESHOLD

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        data, statistics, model = context.data, _statistics(context), self.model
        if context.target_fwhm is not None:
            model = model.with_stamps(_narrowed(model.psf.array, self._sharing(context)))
        sky, sigma = self.sky(context)(), statistics.sigma / data.unit
        light = data.loss.b - (model @ sky / model.stamp.sum() if model.boundary == "zero" else sky)
        weight = full(light, sigma**-2) * data.loss.good
        if statistics.weighted:
            assert data.known_sigma
            weight = full(light, (statistics.sigma * data.known_sigma) ** -2) * data.loss.weight
        light = light * data.loss.good
        if len(light.shape) == 2:
            light, weight = repaired(data.loss.b, light, weight, self.model.stamp)
        loss = WeightedSquares(light, weight=weight, photon=statistics.photon / data.unit)

        typical, points = math.sqrt(statistics.typical) / sigma, self._favours_points(context)
        thresholds = np.maximum(1 - _THRESHOLD_FALL * np.arange(len(self.pyramid)), _LEAST_THRESHOLD)
        thresholds[1:-1] *= _AMONG_POINTS if points else 1
        atoms = Atoms(
            model,
            self.pyramid,
            thresholds=tuple(thresholds.tolist()),
            points=points,
            colour=statistics.colour_at(self.pyramid.gains(model.stamp / model.stamp.sum()), model.shape_out),
            sharing=() if context.target_fwhm is None else tuple(self._sharing(context).tolist()),
            typical=typical,
            deepest=_DEEPEST / typical / float(model.stamp.sum()),
        )
        return replace(context.plain, A=model, loss=loss, prior=atoms, strength=strength)

    def chosen(self, context: StrengthContext) -> dict[str, Any]:
        statistics = _statistics(context)
        stated = context.data.known_sigma if statistics.weighted else None
        return {
            "sigma": stated * context.data.unit if stated else statistics.sigma,
            "sky": float(np.median(statistics.mesh)),
            "photon_variance": statistics.photon,
            "levels": len(self.pyramid) - 1,
            "points": self._favours_points(context),
        }

    def restoration(self, context: StrengthContext) -> Callable[[Field], Field]:
        target, sky = context.target_fwhm, self.sky(context)
        if target is not None:
            target = _narrowed_target(target, self._sharing(context))
        return lambda x: self.model.framed(x, target) + sky() / float(self.model.stamp.sum())

    def _favours_points(self, context: StrengthContext) -> bool:
        return (
            context.target_fwhm is None and _statistics(context).points
            if self.points is None
            else self.points
        )

    def sky(self, context: StrengthContext) -> Callable[[], Field]:
        """What makes the smooth sky that the atoms lie on, as it is in the data."""
        plane, unit = context.plane, context.data.unit
        source = _statistics(context).sky(context.noise.plane_shape, plane.dtype)
        return lambda: plane.load(source) / unit

    def _sharing(self, context: StrengthContext) -> Array:
        return _sharing(self.model.stamp, context.target_fwhm)


def restored_star(stamp: Array, target_fwhm: Any) -> Array:
    """What the model makes of a star on a pixel. It has the target's width, but is not quite a Gaussian."""
    sharing = _sharing(stamp, target_fwhm)
    star = np.pad(target_kernel(_narrowed_target(target_fwhm, sharing).tolist(), stamp.ndim), 1)
    for axis, v in enumerate(sharing):
        star = (1 - v) * star + v / 2 * (np.roll(star, 1, axis) + np.roll(star, -1, axis))
    return star


def _sharing(stamp: Array, target_fwhm: Any) -> Array:
    """Along each axis, the variance to take out of both the PSF and the target.

    A star between pixels is then as narrow in the model as in the data, and as narrow in the result as the
    target. Neither may lose more than half of its own.
    """
    stamp = np.maximum(stamp, 0)
    target = (SIGMA_PER_FWHM * np.broadcast_to(target_fwhm, stamp.ndim)) ** 2
    profiles = (np.moveaxis(stamp, axis, 0).reshape(n, -1).sum(1) for axis, n in enumerate(stamp.shape))
    own = [np.cov(np.arange(line.size), aweights=line, bias=True) for line in profiles]
    return np.minimum(_SHARING, np.minimum(target, own) / 2)


def _narrowed_target(target_fwhm: Any, sharing: Array) -> Array:
    return np.sqrt(np.square(target_fwhm) - sharing / SIGMA_PER_FWHM**2)


def _statistics(context: StrengthContext) -> SkyStatistics:
    noise, plane, stamp = context.noise, context.plane, context.plain.model.stamp
    weighted = isinstance(context.data.loss, Gaussian) and noise.is_stated and "gain" not in noise.values
    return SkyStatistics(
        **plane.remember("survey", lambda: SkyStatistics.of(noise, plane.index, weighted, stamp).to_json())
    )


def _narrowed(stamps: Array, variances: Array) -> Array:
    """Stamps that give the original ones when smoothed by (v/2, 1 - v, v/2) along each of their last axes."""
    from scipy.linalg import solve_banded

    for axis, v in enumerate(variances, start=stamps.ndim - len(variances)):
        lines = np.moveaxis(stamps, axis, 0)
        bands = np.outer([v / 2, 1 - v, v / 2], np.ones(len(lines)))
        np.add.at(bands[1], [0, -1], v / 2)  # reflecting edges keep the flux
        stamps = np.moveaxis(
            solve_banded((1, 1), bands, lines.reshape(len(lines), -1)).reshape(lines.shape), 0, axis
        )
    return stamps
