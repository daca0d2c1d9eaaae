"""The model "multiscale": a smooth sky, plus positive atoms from points to 40 pixels across.

Atoms that are never negative cannot ring, and each must be significant by itself, so empty sky stays empty and
galaxies stay smooth. It is kin to multiscale CLEAN (Cornwell 2008) and to Magain, Courbin and Sohy (1998).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._base.method import Footprint, Reach
from ..._base.options import flag, integer
from ..._data.data_term import DataTerm
from ..._data.grid import Grid
from ..._estimate.choices import Choices
from ..._estimate.noise_spectrum import NoiseSpectrum
from ..._objectives.problem import Problem
from ..._operators.blur import smoothed
from ..._operators.forward_model import ForwardModel
from ..._operators.starlet import Starlet, noise_gains
from ..._psf import PSF
from ..._tiles import Field, Value
from ..base import Fit, Model, ModelCost, Request, Solution
from ..noise import PixelNoise
from .atoms import Atoms
from .light import above_sky, outliers_in, without
from .pyramid import Pyramid
from .saturation import REACH
from .solver import ScaledFista
from .statistics import SkyStatistics
from .subpixel import narrowed, narrowed_target, sharing_variance
from .weights import WeightedSquares

LEVELS = 5
_THRESHOLD = 3.35  # standard deviations at which a point is detected: a few dozen false ones in a megapixel
# Times the threshold, for each level. Wider atoms are fewer, and harm less when false.
_THRESHOLDS = [max(1 - 0.11 * level, 0.45) for level in range(7)]
_AMONG_POINTS = 4.0  # times the threshold, for extended atoms in a scene of points, where they mimic blends
_DEEPEST = 1.0  # standard deviations by which the fit may lower the sky; more would let it dig moats
_MARGIN = 5  # spacings of the widest atoms, beyond which the data hardly moves a pixel


@dataclass(frozen=True)
class MultiscaleChoices(Choices):
    stored_as: ClassVar = {"statistics": "survey"}

    statistics: SkyStatistics
    strength: float = _THRESHOLD


class MultiscaleModel(Model[MultiscaleChoices]):
    """`strength` is the threshold of detection. The widest atoms lie 2^`levels` pixels apart.

    With `points` the scene is taken to be of stars. By default it is if the sample says so and there is no target.
    """

    choices: ClassVar[type[Choices]] = MultiscaleChoices
    local = heeds_saturation = masks_clipped = finds_outliers = finds_sky = knows_noise = True
    needs_totals = False
    seeks_outliers = False  # unless the user says

    def __init__(self, request: Request, levels: int = LEVELS, points: bool | None = None) -> None:
        super().__init__(request)
        self.levels = integer("levels", levels, least=0, most=8)
        self.points = None if points is None else flag("points", points)

    def cost(self, grid: Grid, psf: PSF) -> ModelCost:
        pyramid, cores = self._pyramid(grid.forward_model(psf)), REACH if len(grid.shape) == 2 else 0
        margin = tuple(max(_MARGIN * spacing, cores) for spacing in pyramid.spacings[-1])
        return ModelCost(ScaledFista.footprint + Footprint(align=pyramid.align), Reach(margin, pyramid.align))

    def estimate(self, data: DataTerm) -> MultiscaleChoices:
        return MultiscaleChoices(SkyStatistics.of(data.exposure, self._is_weighted(data), data.A.stamp))

    def build(self, data: DataTerm, choices: MultiscaleChoices) -> Fit[MultiscaleChoices]:
        statistics, strength = choices.statistics, self.request.strength_or(choices.strength)
        A, target = data.A, data.grid.target_fwhm
        sharing = () if target is None else tuple(sharing_variance(A.stamp, target).tolist())
        if sharing:
            A = A.with_stamps(narrowed(A.psf.array, sharing))
        points = statistics.points and target is None if self.points is None else self.points
        atoms = replace(self._atoms_through(A, data, statistics, points, _THRESHOLDS), sharing=sharing)
        data = self._fitted(data, statistics, A)
        problem: Problem[Any] = Problem(A, data.loss, atoms, strength, nonnegative=True)
        return Fit(
            data, choices, problem, ScaledFista(problem), self._chosen(data, statistics, atoms, strength)
        )

    def finish(self, fit: Fit[MultiscaleChoices], x: Solution) -> Field:
        A, target = fit.data.A, fit.data.grid.target_fwhm
        if target is not None:
            target = narrowed_target(target, sharing_variance(A.stamp, target))
        return self.on_level(fit, A.framed(x, target), self.sky(fit))

    def noise(self, fit: Fit[MultiscaleChoices], y: Field) -> PixelNoise:
        """The statistics are right about each band of correlated noise, but understate that of a single pixel."""
        loss, levels = squares_of(fit.data), fit.choices.statistics.noise_by_scale
        rms = NoiseSpectrum(levels, fit.data.grid.shape).rms
        # A gain gives the photon noise of a large sum, which resampling keeps. A measured slope goes with sigma.
        photon = loss.photon * (rms / levels[-1] if fit.data.exposure.gain else rms) ** 2
        # The residual's finest band alone shows where the data is shallow, or a poor fit would pass for noise.
        residual, band = y - loss.b, noise_gains(Starlet(y.shape, 1))[0] * levels[0] / rms
        finest = (residual - smoothed(residual, 2)) / band
        weight = replace(loss, b=y - finest, weight=loss.weight / rms**2, photon=photon).noise_weight(
            fit.data.A, y
        )
        return PixelNoise(weight * (1 - loss.guessed), photon, [level / rms for level in levels])

    def sky(self, fit: Fit[MultiscaleChoices]) -> Field:
        return fit.choices.statistics.sky(fit.data)

    def saturated(self, fit: Fit[MultiscaleChoices]) -> Value:
        return squares_of(fit.data).guessed

    def _pyramid(self, A: ForwardModel) -> Pyramid:
        return Pyramid(A.shape_in, self.levels, A.shape_out)

    def _is_weighted(self, data: DataTerm) -> bool:
        return self.request.loss == "gaussian" and data.exposure.errors is not None

    def _fitted(self, data: DataTerm, statistics: SkyStatistics, A: ForwardModel) -> DataTerm:
        """Its loss is half of chi-squared."""
        data = replace(data, loss=(light := above_sky(data, statistics, A)), loss_unit=1.0)
        seeks = self.seeks_outliers if self.request.outliers is None else self.request.outliers
        return without(data, outliers_in(light, A)) if seeks else data

    def _chosen(
        self, data: DataTerm, statistics: SkyStatistics, atoms: Atoms, strength: float
    ) -> dict[str, Any]:
        stated = data.known_sigma if statistics.weighted else None
        return {
            "strength": strength,
            "sigma": stated * data.unit if stated else statistics.sigma,
            "sky": 0.0 if data.exposure.automatic_background else float(np.median(statistics.mesh)),
            "photon_variance": statistics.photon,
            "levels": len(atoms.pyramid) - 1,
            "points": atoms.points,
        }

    def _atoms_through(
        self,
        A: ForwardModel,
        data: DataTerm,
        statistics: SkyStatistics,
        points: bool,
        by_level: Sequence[float],
    ) -> Atoms:
        """The last of the thresholds `by_level` holds for any further levels too."""
        pyramid = self._pyramid(A)
        thresholds = np.take(by_level, range(len(pyramid)), mode="clip")
        thresholds[1:-1] *= _AMONG_POINTS if points else 1
        typical = math.sqrt(statistics.typical) / (statistics.sigma / data.unit)
        return Atoms(
            A,
            pyramid,
            thresholds=tuple(thresholds.tolist()),
            noise_by_level=statistics.noise_through(pyramid.gains(A.stamp / A.stamp.sum()), A.shape_out),
            typical=typical,
            points=points,
            deepest=_DEEPEST / typical / float(A.stamp.sum()),
        )


def squares_of(data: DataTerm) -> WeightedSquares:
    assert isinstance(data.loss, WeightedSquares)
    return data.loss
