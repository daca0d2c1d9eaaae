"""The prior "hessian": fluorescence that is never negative, and smooth between its filaments and membranes.

Haze is light from other planes, so none of it is subtracted: the fit returns it to where it came from.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._estimate.camera import Camera
from ..._objectives.losses import Poisson
from ..._objectives.problem import Problem
from ..._operators.forward_model import effective_width
from ..._tiles import Field, full
from ..classical.priors.base import Regulariser
from ..classical.strength.strength_search import StrengthContext
from .curvature import CameraNoise, Curvature

_STRENGTH = 0.2
_SIEVE = 0.36  # pixels^2: the variance of the narrowest feature in a dim stack
_CLEAR = 45.0  # the contrast at which that has halved, and from which more steps pay
_STEPS = 18  # times the root of the PSF's effective width, since with momentum progress goes as their square
_FEWEST_STEPS, _MOST_STEPS = 40, 200


class HessianPrior(Regulariser):
    """`strength` is in units of the noise, so one value suits any exposure."""

    degree = 0
    local = surveys = True

    def loss_unit(self, context: StrengthContext) -> float:
        return 1.0  # the loss is half of chi-squared

    def choose_strength(self, context: StrengthContext) -> float:
        return _STRENGTH

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        data, camera, model = context.data, camera_of(context), self.model
        light = (data.loss.b - camera.pedestal / data.unit) * data.loss.good
        typical = math.sqrt(camera.dark) / data.unit
        weight = full(light, typical**-2) * data.loss.good
        if data.known_sigma and not (camera.counts or isinstance(data.loss, Poisson)):
            weight = full(light, data.known_sigma**-2) * data.loss.weight
        loss = CameraNoise(light, weight=weight, photon=camera.photon / data.unit)

        clarity = camera.contrast / _CLEAR
        steps = _STEPS * math.sqrt(effective_width(model.stamp) * max(clarity, 1))
        steps = round(min(max(steps, _FEWEST_STEPS), _MOST_STEPS))
        prior = Curvature(model, loss, _SIEVE / (1 + clarity**2), typical, steps)
        level = (camera.mean / data.unit or data.magnitude) / float(np.abs(model.stamp).sum())
        return replace(context.plain, A=model, loss=loss, prior=prior, strength=strength, level=level)

    def chosen(self, context: StrengthContext) -> dict[str, Any]:
        return camera_of(context).chosen

    def restoration(self, context: StrengthContext) -> Callable[[Field], Field]:
        framed, pedestal = super().restoration(context), camera_of(context).pedestal / context.data.unit
        return lambda x: framed(x) + pedestal / float(self.model.stamp.sum())


def camera_of(context: StrengthContext) -> Camera:
    return Camera.remembered(context.noise, context.plane)
