"""One plane's data as a denoiser sees it, for each kind of noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._data.data_term import DataTerm
from ..._data.keywords import ERROR_POWERS
from ..._denoisers.repair import fill, spikes
from ..._estimate.camera import Camera
from ..._estimate.choices import Choices
from ..._estimate.noise import Patches
from ..._estimate.noise_pca import contaminated_noise, photon_gain, white_noise
from ..._objectives.denoising import DenoisingProblem
from ..._objectives.losses import Gaussian, L1Loss, Poisson, Stabilised
from ..._operators.blur import smoothed
from ..._tiles import Array, Field, Value, full, maximum, sample, sqrt

_SAMPLE = 1 << 19  # pixels
_SIDES = (128, 128, 256)  # of a square with the pixels of one of its pieces, in one to three dimensions
_DARKEST = 0.01  # the least variance of a pixel, over that at the mean light


def sample_size(ndim: int) -> tuple[int, int]:
    """The pixels on which a denoiser's trial runs are cheap, and the side of a patch."""
    return _SAMPLE, _SIDES[ndim - 1]


def samples(good: Value, b: Field, *values: Value) -> list[list[Array]]:
    pixels, side = sample_size(len(b.shape))
    return sample(good, b, *values, pixels=pixels, side=side)


@dataclass(frozen=True)
class Treatment:
    """The problem to solve, and the way back from its solution."""

    data: DenoisingProblem
    sigma: float  # to report, in the data term's units
    deviation: Callable[[], Value]  # the noise's standard deviation at each pixel of the problem
    units: tuple[float, float]  # of the problem's pixels and of its loss, for the strength
    inverse: Callable[[Field], Field] = lambda x: x


@dataclass(frozen=True)
class DenoisingChoices(Choices):
    """In the solver's units. Each loss and each denoiser needs only some."""

    spread: float  # how far the pixels typically lie from their mean
    sigma: Any = None  # of the noise; with outliers, a pair: without them and with them
    gain: float | None = None  # photons for each unit
    camera: Camera | None = None
    strength: tuple[float, float] | None = None  # the automatic amount, and the strength that stands for it


def measure(data: DataTerm) -> DenoisingChoices:
    """The noise, in the terms that the data's loss needs."""
    loss = data.loss

    def patches_of(image: Field) -> Patches:
        return list(zip(*samples(loss.good, image, loss.good), strict=True))

    patches = patches_of(loss.b)
    spread = float(np.mean([np.abs((b - data.mean) * good).mean(dtype=float) for b, good in patches])) or 1.0
    if isinstance(loss, Poisson):
        counts = [(b + loss.offset, good) for b, good in patches]
        return DenoisingChoices(spread, gain=None if data.exposure.gain else photon_gain(counts))
    if isinstance(loss, L1Loss):
        filled = patches_of(_filled(loss.b, loss.good, data.mean))
        return DenoisingChoices(spread, contaminated_noise(filled, data.known_sigma))
    return DenoisingChoices(spread, None if data.known_sigma else white_noise(patches))


def treat(data: DataTerm, choices: DenoisingChoices, exact: bool) -> Treatment:
    """With `exact`, the method handles the loss itself; otherwise the noise is first made Gaussian."""
    loss, bad_share = data.loss, 1 - data.totals.good / data.totals.size
    problem = DenoisingProblem(
        loss, _filled(loss.b, loss.good, data.mean), choices.spread, bad_share=bad_share
    )
    if isinstance(loss, Poisson):
        return _photons(
            data, problem, data.exposure.gain * data.unit if data.exposure.gain else choices.gain, exact
        )
    if isinstance(data.exposure.errors, float) and data.exposure.error_power == ERROR_POWERS["sigma"]:
        # One `sigma` is a level of noise, and does not weight the loss.
        data = replace(data, loss_unit=data.unit if isinstance(loss, L1Loss) else data.unit**2)
    if isinstance(loss, L1Loss):
        sigma, total = choices.sigma
        return _outliers(data, replace(problem, sigma=sigma, total_sigma=total), exact)
    if choices.camera and choices.camera.is_noisy:
        return _by_light(problem, choices.camera, data.unit)
    problem = replace(problem, sigma=data.known_sigma or choices.sigma)
    return Treatment(
        problem, problem.sigma, partial(_deviation, problem, problem.sigma), (data.unit, data.loss_unit)
    )


def _by_light(data: DenoisingProblem, camera: Camera, unit: float) -> Treatment:
    """For Gaussian loss: a variance that follows the light. Unlike Anscombe's transform, it biases no dim level."""
    sigma = camera.sigma / unit
    light = smoothed(data.filled, 2) - (camera.pedestal + camera.mean) / unit
    variance = maximum(sigma**2 + camera.photon / unit * light, _DARKEST * sigma**2)
    data = replace(data, loss=replace(data.loss, weight=sigma**2 / variance * data.loss.good), sigma=sigma)
    return Treatment(data, sigma, partial(_deviation, data, sigma), (unit, 1 / sigma**2))


def _outliers(seen: DataTerm, data: DenoisingProblem, exact: bool) -> Treatment:
    fit, sigma, total = data.loss, data.sigma, data.total_sigma
    deviation = partial(_deviation, data, sigma)
    if exact:  # it starts without the wildest outliers, which a filter would take for detail
        return Treatment(
            replace(data, filled=data.filled - spikes(data.filled, _deviation(data, total))),
            sigma,
            lambda: maximum(deviation(), abs(spikes(data.filled, deviation()))),
            (seen.unit, seen.loss_unit),
        )
    outlying = spikes(data.filled, _deviation(data, total))
    kept = abs(outlying) <= 0
    inliers = Gaussian(fit.b * kept, kept * fit.good, kept * fit.weight)
    masked = replace(data, bad_share=None, loss=inliers, filled=data.filled - outlying, sigma=total)
    return Treatment(masked, sigma, partial(_deviation, masked, total), (seen.unit, seen.loss_unit**2))


def _deviation(data: DenoisingProblem, sigma: float) -> Field:
    return sqrt(full(data.filled, 1) * data.variance(sigma))


def _photons(seen: DataTerm, data: DenoisingProblem, photons: float | None, exact: bool) -> Treatment:
    fit = data.loss
    assert isinstance(fit, Poisson)
    offset = fit.offset
    assert isinstance(offset, float)
    level = max(seen.mean + offset, 0.0)
    if not (photons and level):
        noiseless = replace(data, loss=fit if exact else Gaussian(fit.b, fit.good, fit.good), level=1.0)
        return Treatment(noiseless, 0.0, lambda: 0.0, (seen.unit, seen.loss_unit))
    sigma = math.sqrt(level / photons)
    if exact:
        data = replace(data, sigma=sigma, level=level)
        return Treatment(
            data, sigma, lambda: sqrt(maximum(fit.b + offset, 0) / photons), (seen.unit, seen.loss_unit)
        )
    z = Stabilised.of(fit, photons)
    filled = _filled(z.b, z.good, 2 * math.sqrt(level * photons + 3 / 8))
    return Treatment(
        DenoisingProblem(z, filled, data.spread / sigma, 1.0, bad_share=data.bad_share),
        sigma,
        lambda: 1.0,
        (1.0, 1.0),
        z.inverse,
    )


def _filled(b: Field, good: Value, mean: float) -> Field:
    return fill(b, good, mean) if isinstance(good, Field) else b
