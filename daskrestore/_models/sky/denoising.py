"""The denoiser "multiscale": fit the sky's model through a PSF a little sharper than its stars, and blur it."""

from dataclasses import dataclass, replace

from ..._base.options import number
from ..._data.data_term import DataTerm
from ..._data.grid import Grid
from ..._estimate.scene import classify
from ..._operators.blur import smoothed
from ..._psf import PSF
from ..._tiles import Field, maximum, square
from ..base import Fit, Model, ModelCost, Request
from .multiscale import MultiscaleChoices, MultiscaleModel
from .statistics import star_width
from .weights import MISFIT

_SHARPER = 0.9  # the PSF's width over the stars', so that the model can fit a star wherever it lies


@dataclass(frozen=True, kw_only=True)
class SkyDenoisingChoices(MultiscaleChoices):
    scene: str
    fwhm: float | None = None  # of the stars, unless the user has given it


class SkyDenoising(Model[SkyDenoisingChoices]):
    """`fwhm` is the width of the image's stars, which by default is measured."""

    choices = SkyDenoisingChoices
    local = True
    needs_totals = False

    def __init__(self, request: Request, fwhm: float | None = None) -> None:
        super().__init__(request)
        self.fwhm = None if fwhm is None else number("fwhm", fwhm, above=0, most=100)
        self.sky_model = MultiscaleModel(request, points=False)

    def cost(self, grid: Grid, psf: None) -> ModelCost:
        return self.sky_model.cost(grid, PSF.gaussian(1.0, ndim=len(grid.shape)))

    def estimate(self, data: DataTerm) -> SkyDenoisingChoices:
        fwhm = self.fwhm or star_width(data.exposure)
        statistics = self.sky_model.estimate(_through_stars(data, fwhm)).statistics
        return SkyDenoisingChoices(statistics, scene=classify([data.exposure]), fwhm=fwhm)

    def build(self, data: DataTerm, choices: SkyDenoisingChoices) -> Fit[SkyDenoisingChoices]:
        fwhm = self.fwhm or choices.fwhm
        assert fwhm
        fit = self.sky_model.build(_through_stars(data, fwhm), choices)
        chosen = {"sigma": fit.chosen["sigma"], "strength": fit.chosen["strength"], "fwhm": fwhm}
        return Fit(replace(data, loss_unit=1.0), choices, fit.problem, fit.solver, chosen)

    def finish(self, fit: Fit[SkyDenoisingChoices], x: Field) -> Field:
        """What the model plainly fails to fit, such as a cosmic ray or a spike, stays as it was."""
        A, loss, given = fit.problem.A, fit.problem.loss, fit.data.loss
        y = A @ x
        fitted: Field = y + fit.choices.statistics.sky(fit.data)
        residual = (given.b - fitted) * given.good
        misfit = smoothed(square(residual) * loss.noise_weight(A, y), 2)
        kept = maximum(1 - MISFIT / maximum(misfit, MISFIT), 1 - loss.measured)
        return fitted + (residual if fit.choices.scene == "noiseless" else kept * residual)

    def residual(self, fit: Fit[SkyDenoisingChoices], x: Field) -> Field:
        return fit.data.loss.residual(self.finish(fit, x))


def _through_stars(data: DataTerm, fwhm: float) -> DataTerm:
    psf = PSF.gaussian(_SHARPER * fwhm, ndim=len(data.grid.shape))
    return replace(data, exposure=replace(data.exposure, psf=psf))
