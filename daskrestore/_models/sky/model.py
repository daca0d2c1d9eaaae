"""The model "sky": stars at free places, and extended light that is sparse where faint and smooth where bright.

It starts as the multiscale model does. Points then leave the atoms and become stars, whose places are not bound
to the pixels, and bright light comes under a prior on its curvature. The PSF is first corrected from the frame's
own stars.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ..._base.errors import InputError, warn
from ..._base.method import Footprint
from ..._base.options import flag
from ..._data.data_term import DataTerm
from ..._data.exposure import Exposure
from ..._data.grid import Grid
from ..._estimate.choices import Choices
from ..._objectives.problem import Problem
from ..._operators.blur import Blur
from ..._operators.upsampling import finer
from ..._psf import PSF, mean_stamp, target_kernel
from ..._tiles import Array, Field
from ..base import Fit, ModelCost, Request
from .multiscale import LEVELS, MultiscaleChoices, MultiscaleModel, squares_of
from .psf.bright_stars import peak_density
from .psf.correction import MOST_STRETCH, PsfCorrection
from .sliding_fista import Scene, Schedule, SlidingFista
from .smoothness import Smoothness
from .stars.drawing import with_stars
from .stars.joining import without_ghosts
from .stars.profile import Profile, resolution
from .stars.search import Search
from .statistics import SkyStatistics

# For each pixel: the peaks of noise that pass the threshold, most of them with little flux.
_FALSE_STARS = 20e-6
# In a scene of points, so many for each significant peak, as under a false discovery rate. Most are in blends.
_FALSE_SHARE = 0.3
# Over the stars' threshold, those of the atoms, finest first. That one is high, so faint points become stars.
_ATOMS = (1.3, 1.0, 0.87, 0.78, 0.65, 0.5)
_MOST_FALSE = 0.07  # in a square resolution, which is at 2.3 standard deviations
_WIDEST = 12.0  # pixels; a coarser resolution does not lower the threshold further
_PLACE_ERROR = 0.28  # resolutions, for each unit of the PSF's error: the standard deviation of a Gaussian PSF
_NOTABLE = 0.1  # a stretch of the PSF that is worth a warning


@dataclass(frozen=True, kw_only=True)
class SkyChoices(MultiscaleChoices):
    correction: PsfCorrection
    crowding: float = 1.0  # the share of the strength that is the threshold for points


class SkyModel(MultiscaleModel):
    """With `correct_psf` false, the PSF is taken as it is stated."""

    choices: ClassVar[type[Choices]] = SkyChoices
    upsamples = warns_of_poor_fit = seeks_outliers = True
    schedule = Schedule()

    def __init__(
        self, request: Request, levels: int = LEVELS, points: bool | None = None, correct_psf: bool = True
    ) -> None:
        super().__init__(request, levels, points)
        self.correct_psf = flag("correct_psf", correct_psf)

    def cost(self, grid: Grid, psf: PSF) -> ModelCost:
        if len(grid.shape) != 2:
            raise InputError(
                f"The prior 'sky' is for images, but what is solved has shape {grid.shape}. Give "
                "prior='multiscale' for a signal or a volume, or a PSF of two axes for each plane."
            )
        footprint, reach = super().cost(grid, psf)
        return ModelCost(SlidingFista.footprint + Footprint(align=footprint.align), reach)

    def estimate(self, data: DataTerm) -> SkyChoices:
        statistics = _statistics(data.exposure, self._is_weighted(data), data.A.stamp)
        correction = PsfCorrection.of(data.exposure, statistics) if self.correct_psf else PsfCorrection()
        _remark_on(correction)
        width = resolution(data.A.stamp)
        density = peak_density(data.exposure, statistics, width) if self._is_of_points(statistics) else 0.0
        usual, crowded = (
            _threshold(width, max(_FALSE_STARS, false)) for false in (0, _FALSE_SHARE * density)
        )
        return SkyChoices(statistics, usual, correction=correction, crowding=crowded / usual)

    def psf(self, given: PSF, choices: MultiscaleChoices) -> PSF:
        return _own(choices).correction.applied_to(given)

    def build(self, data: DataTerm, choices: MultiscaleChoices) -> Fit[MultiscaleChoices]:
        assert data.exposure.psf is not None
        statistics, strength = choices.statistics, self.request.strength_or(choices.strength)
        A = data.grid.forward_model(self.psf(data.exposure.psf, choices), data.piece)
        points, crowding = self._is_of_points(statistics), _own(choices).crowding
        atoms, among_stars = self._atoms_through(A, data, statistics, False, _ATOMS), None
        if points:
            among_stars = self._atoms_through(A, data, statistics, True, (crowding * _ATOMS[0], *_ATOMS[1:]))
        data = self._fitted(data, statistics, A)
        loss = replace(squares_of(data), wing_doubt=_own(choices).correction.spokes.doubt)
        noise = atoms.noise_by_level[0]
        search = Search(
            Profile.of(A),
            threshold=strength * crowding,
            noise=noise,
            faintest=noise / atoms.typical / atoms.gains[0],
            psf_error=_own(choices).correction.error,
            points=points,
        )
        problem: Problem[Any] = Problem(A, loss, atoms, strength, nonnegative=True)
        smoothness = Smoothness(noise / atoms.typical, search.profile.width)
        signed = self._signed(data, statistics)
        solver = SlidingFista(problem, search, smoothness, among_stars, signed, self.schedule)
        chosen = self._chosen(data, statistics, atoms, strength) | _reported(_own(choices).correction)
        return Fit(
            data, choices, problem, solver, chosen | {"points": points, "signed": solver.signed is True}
        )

    def finish(self, fit: Fit[MultiscaleChoices], x: Scene) -> Field:
        A, grid, search = fit.problem.model, fit.data.grid, solver_of(fit).search
        is_finer = grid.upsample > 1
        light = _upsampled(A.framed(x.light), grid) if is_finer else A.framed(x.light, grid.target_fwhm)
        error = _PLACE_ERROR * search.profile.width * search.psf_error
        image = with_stars(
            light, without_ghosts(search, x.stars), A.margin, grid.target_fwhm, grid.upsample, error
        )
        return self.on_level(fit, image, 0.0 if fit.data.exposure.automatic_background else self.sky(fit))

    def residual(self, fit: Fit[MultiscaleChoices], x: Scene) -> Field:
        return fit.data.loss.residual(solver_of(fit).image_of(x))

    def _is_of_points(self, statistics: SkyStatistics) -> bool:
        return statistics.points if self.points is None else self.points

    def _signed(self, data: DataTerm, statistics: SkyStatistics) -> bool | None:
        if not self.request.nonnegative:
            return True
        return False if self.is_clipped(data) else statistics.signed or None


def corrected_psf(exposure: Exposure, weighted: bool) -> PSF:
    """The PSF that the model fits an exposure with, measured again."""
    assert exposure.psf is not None
    statistics = _statistics(exposure, weighted, mean_stamp(exposure.psf))
    return PsfCorrection.of(exposure, statistics).applied_to(exposure.psf)


def _statistics(exposure: Exposure, weighted: bool, stamp: Array) -> SkyStatistics:
    return SkyStatistics.of(exposure, weighted, stamp, stiff=True).of_single_pixels(exposure)


def _threshold(width: float, false: float) -> float:
    """Filtered noise has v exp(-v^2 / 2) / sqrt(2 pi) peaks above v sigmas in width^2 pixels (Adler 1981)."""
    v, share = 4.0, min(min(width, _WIDEST) ** 2 * false, _MOST_FALSE)
    for _ in range(4):
        v = math.sqrt(2 * math.log(v / (math.sqrt(2 * math.pi) * share)))
    return round(v, 2)


def _own(choices: MultiscaleChoices) -> SkyChoices:
    assert isinstance(choices, SkyChoices)
    return choices


def solver_of(fit: Fit[MultiscaleChoices]) -> SlidingFista:
    assert isinstance(fit.solver, SlidingFista)
    return fit.solver


def _upsampled(light: Field, grid: Grid) -> Field:
    fine = finer(light, grid.upsample, keeps_sign=True)
    return (
        fine
        if grid.target_fwhm is None
        else Blur(target_kernel(grid.target_fwhm, 2), fine.shape, "reflect") @ fine
    )


def _reported(correction: PsfCorrection) -> dict[str, Any]:
    return {
        "psf_stars": correction.stars,
        "psf_scale": math.exp(correction.stretch[0]) if correction.stretch else 1.0,
        "psf_wings": correction.wings.radius,
        "psf_error": correction.error,
    }


def _remark_on(correction: PsfCorrection) -> None:
    if correction.stretch and abs(size := correction.stretch[0]) > _NOTABLE:
        warn(
            f"The {correction.stars} brightest points of this image are {math.exp(size):.2f} times as wide as "
            "the PSF, which was corrected to fit them. If they are not stars, pass "
            "options={'correct_psf': False} (--option correct_psf=false); to deconvolve, with prior='sky'."
        )
    elif correction.size < -MOST_STRETCH:
        warn(
            f"The {correction.stars} brightest points of this image are much sharper than the PSF, too much for it "
            "to be corrected. Check its width and the size of its pixels, or pass psf='stars'."
        )
