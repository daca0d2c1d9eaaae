"""Denoise by a named filter or variational method, which is given the noise and the strength."""

from dataclasses import replace
from typing import Any

from ..._base.method import Configured
from ..._data.data_term import DataTerm
from ..._data.grid import Grid
from ..._estimate.camera import Camera
from ..._solvers.denoising.method import Denoiser
from ..._tiles import Field
from ..base import Fit, Model, ModelCost, Request
from .strength.denoiser_sure import choose_amount
from .treatment import DenoisingChoices, Treatment, measure, treat


class ClassicalDenoising(Model[DenoisingChoices]):
    """`exact` says whether the denoiser minimises the request's loss itself.

    With `by_camera` it is given a variance that follows the light, in place of one level of noise.
    """

    choices = DenoisingChoices

    def __init__(self, request: Request, denoiser: Configured, *, exact: bool, by_camera: bool) -> None:
        super().__init__(request)
        self.denoiser, self.exact, self.by_camera = denoiser, exact, by_camera
        self.local, self.joins_colours = denoiser.kind.local, denoiser.kind.joins_colours

    def cost(self, grid: Grid, psf: None) -> ModelCost:
        denoiser: Denoiser = self.denoiser(grid.shape)
        return ModelCost(denoiser.footprint, denoiser.reach)

    def estimate(self, data: DataTerm) -> DenoisingChoices:
        choices = replace(measure(data), camera=Camera.of(data.exposure) if self.by_camera else None)
        if self.request.strength is not None:
            return choices
        denoiser = self.denoiser(data.piece.layout.shape)
        return replace(choices, strength=choose_amount(denoiser, treat(data, choices, self.exact)))

    def build(self, data: DataTerm, choices: DenoisingChoices) -> Fit[DenoisingChoices]:
        denoiser: Denoiser = self.denoiser(data.piece.layout.shape)
        treatment = treat(data, choices, self.exact)
        unit = denoiser.strength_unit(*treatment.units)
        amount, strength = choices.strength or (None, (self.request.strength or 0.0) / unit)
        chosen: dict[str, Any] = {"sigma": treatment.sigma * data.unit, "strength": strength * unit}
        if choices.camera and choices.camera.is_noisy:
            chosen |= choices.camera.chosen
        fitted = replace(data, loss=treatment.data.loss, loss_unit=treatment.units[1])
        return Fit(fitted, choices, treatment, denoiser.solver(treatment.data, strength, amount), chosen)

    def finish(self, fit: Fit[DenoisingChoices], x: Field) -> Field:
        treatment: Treatment = fit.problem
        return treatment.inverse(x)

    def residual(self, fit: Fit[DenoisingChoices], x: Field) -> Field:
        return fit.data.loss.residual(x)
