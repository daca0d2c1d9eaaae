"""One plane's data as a denoiser sees it, for each kind of noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._denoisers.repair import fill, spikes
from ..._estimate.camera import Camera
from ..._estimate.noise import Patches
from ..._estimate.noise_pca import contaminated_noise, photon_gain, white_noise
from ..._estimate.observation import DataTerm
from ..._objectives.denoising import DenoisingProblem
from ..._objectives.losses import Gaussian, Poisson
from ..._objectives.stabilised import Stabilised
from ..._operators.smoothing import smoothed
from ..._tiles import Array, Field, Value, full, maximum, sample, sqrt
from ..._tiles.piece import Piece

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
    sigma: float  # to report, in the observation's units
    deviation: Callable[[], Value]  # the noise's standard deviation at each pixel of the problem
    units: tuple[float, float]  # of the problem's pixels and of its loss, for the strength
    inverse: Callable[[Field], Field] = lambda x: x


def treat(seen: DataTerm, plane: Piece, loss: str, gain: float | None, exact: bool) -> Treatment:
    """With `exact`, the method handles the loss itself; otherwise the noise is first made Gaussian."""
    fit = seen.loss
    pieces = list(zip(*samples(fit.good, fit.b, fit.good), strict=True))
    spread = float(np.mean([np.abs((b - seen.mean) * good).mean(dtype=float) for b, good in pieces]))
    spread = plane.remember("spread", lambda: spread or 1.0)
    data = DenoisingProblem(fit, _filled(fit.b, fit.good, seen.mean), spread, bad_share=seen.bad_share)
    if isinstance(fit, Poisson):
        return _photons(seen, data, plane, pieces, gain, exact)
    if loss == "l1":
        return _outliers(seen, data, plane, exact)
    sigma = seen.known_sigma or plane.remember("sigma", lambda: white_noise(pieces))
    data = replace(data, sigma=sigma)
    return Treatment(data, sigma, partial(_deviation, data, sigma), (seen.unit, seen.loss_unit))


def by_light(treatment: Treatment, camera: Camera, unit: float) -> Treatment:
    """For Gaussian loss: a variance that follows the light. Unlike Anscombe's transform, it biases no dim level."""
    data, sigma = treatment.data, camera.sigma / unit
    light = smoothed(data.filled, 2) - (camera.pedestal + camera.mean) / unit
    variance = maximum(sigma**2 + camera.photon / unit * light, _DARKEST * sigma**2)
    data = replace(data, loss=replace(data.loss, weight=sigma**2 / variance * data.loss.good), sigma=sigma)
    return Treatment(data, sigma, partial(_deviation, data, sigma), (unit, 1 / sigma**2))


def _outliers(seen: DataTerm, data: DenoisingProblem, plane: Piece, exact: bool) -> Treatment:
    fit = data.loss

    def measure() -> tuple[float, float]:
        return contaminated_noise(
            list(zip(*samples(fit.good, data.filled, fit.good), strict=True)), seen.known_sigma
        )

    sigma, total = plane.remember("sigma", measure)
    data = replace(data, sigma=sigma, total_sigma=total)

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


def _photons(
    seen: DataTerm, data: DenoisingProblem, plane: Piece, pieces: Patches, gain: float | None, exact: bool
) -> Treatment:
    fit = data.loss
    assert isinstance(fit, Poisson)
    offset = fit.offset
    assert isinstance(offset, float)
    counts = [(b + offset, good) for b, good in pieces]
    photons = gain * seen.unit if gain else plane.remember("gain", lambda: photon_gain(counts))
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
