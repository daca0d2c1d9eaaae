"""The model "hessian": fluorescence that is never negative, and smooth between its filaments and membranes.

Haze is light from other planes, so none of it is subtracted: the fit returns it to where it came from.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._data.data_term import DataTerm
from ..._data.grid import Grid
from ..._estimate.camera import Camera
from ..._estimate.choices import Choices
from ..._objectives.losses import Poisson
from ..._objectives.problem import Problem
from ..._operators.forward_model import effective_width
from ..._psf import PSF
from ..._tiles import Field, full
from ..base import Fit, Model, ModelCost
from ..noise import PixelNoise
from .curvature import Curvature, QuasiLikelihood
from .solver import PenalisedRl

_STRENGTH = 0.2
_SIEVE = 0.36  # pixels^2: the variance of the narrowest feature in a dim stack
_CLEAR = 45.0  # the contrast at which that has halved, and from which more steps pay
_STEPS = 18  # times the root of the PSF's effective width, since with momentum progress goes as their square
_FEWEST_STEPS, _MOST_STEPS = 40, 200


@dataclass(frozen=True)
class StackChoices(Choices):
    camera: Camera
    strength: float = _STRENGTH


class StackModel(Model[StackChoices]):
    """`strength` is in units of the noise, so one value suits any exposure."""

    choices = StackChoices
    local = masks_clipped = knows_noise = True
    needs_totals = False

    def cost(self, grid: Grid, psf: PSF) -> ModelCost:
        return ModelCost(PenalisedRl.footprint)

    def estimate(self, data: DataTerm) -> StackChoices:
        return StackChoices(Camera.of(data.exposure))

    def build(self, data: DataTerm, choices: StackChoices) -> Fit[StackChoices]:
        A, camera, strength = data.A, choices.camera, self.request.strength_or(choices.strength)
        light = (data.loss.b - camera.pedestal / data.unit) * data.loss.good
        typical = math.sqrt(camera.dark) / data.unit
        weight = full(light, typical**-2) * data.loss.good
        if data.known_sigma and not (camera.counts or isinstance(data.loss, Poisson)):
            weight = full(light, data.known_sigma**-2) * data.loss.weight
        loss = QuasiLikelihood(light, weight=weight, photon=camera.photon / data.unit)

        clarity = camera.contrast / _CLEAR
        steps = _STEPS * math.sqrt(effective_width(A.stamp) * max(clarity, 1))
        steps = round(min(max(steps, _FEWEST_STEPS), _MOST_STEPS))
        prior = Curvature(A, loss, _SIEVE / (1 + clarity**2), typical, steps)
        level = (camera.mean / data.unit or data.magnitude) / float(np.abs(A.stamp).sum())
        problem = Problem(A, loss, prior, strength, nonnegative=True, level=level)
        fitted = replace(data, loss=loss, loss_unit=1.0)  # the loss is half of chi-squared
        return Fit(fitted, choices, problem, PenalisedRl(problem), {"strength": strength, **camera.chosen})

    def finish(self, fit: Fit[StackChoices], x: Field) -> Field:
        return self.on_level(fit, super().finish(fit, x), fit.choices.camera.pedestal / fit.data.unit)

    def noise(self, fit: Fit[StackChoices], y: Field) -> PixelNoise:
        loss = fit.problem.loss
        return PixelNoise(loss.weight_under(y), loss.photon)
