"""A small sky that is drawn from formulae, and a model that uses every hook of a run."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

import daskrestore as dr
from daskrestore._api.catalogue import Listing
from daskrestore._models.sky.multiscale import MultiscaleModel
from daskrestore._models.sky.solver import ScaledFista
from daskrestore._operators.upsampling import finer
from daskrestore._tiles import Field
from tests.star_fields import draw, moffat

PSF = moffat(*np.ogrid[-8:9, -8:9])
SKY, SIGMA = 100.0, 5.0
STARS = {(20, 24): 3e3, (22, 70): 600.0, (50, 40): 2e4, (48, 76): 1e3}
SHAPE = (72, 96)
QUICK = {"prior": "multiscale", "iterations": 12, "options": {"levels": 2}}
ALL = ("residual", "sky", "flags", "significance", "psf")


def light(stars=STARS, shape=SHAPE):
    """Each star is cut off where the PSF's stamp is."""
    points = np.zeros(shape)
    points[tuple(np.transpose(list(stars)))] = list(stars.values())
    return ndimage.convolve(points, PSF / PSF.sum(), mode="constant")


def noise(seed=0, shape=SHAPE, correlation=0.0):
    """Of unit variance."""
    white = np.random.default_rng(seed).standard_normal(shape)
    point = ndimage.gaussian_filter(np.pad([[1.0]], 12), correlation)
    return ndimage.gaussian_filter(white, correlation, mode="wrap") / np.linalg.norm(point)


IMAGE = np.float32(SKY + light() + SIGMA * noise())


def restore(image=IMAGE, psf=PSF, **keywords):
    return dr.deconvolve(image, psf, **QUICK | keywords)


@dataclass(frozen=True)
class Opaque:
    scene: Field


class OpaqueFista(ScaledFista):
    def solution(self, state):
        return Opaque(super().solution(state))


class Hooked(MultiscaleModel):
    """Its solution is no field, its PSF has a wider stamp, and it calls the very lowest pixels outliers."""

    upsamples = warns_of_poor_fit = True

    def build(self, data, choices):
        fit = super().build(data, choices)
        return replace(fit, solver=OpaqueFista(fit.problem))

    def finish(self, fit, x):
        return self.on_level(fit, finer(fit.data.A.framed(x.scene), fit.data.grid.upsample), self.sky(fit))

    def residual(self, fit, x):
        return super().residual(fit, x.scene)

    def psf(self, given, choices):
        return dr.PSF(np.pad(given.array, round(np.median(choices.statistics.mesh) / SKY)))

    def outliers(self, fit, x):
        return fit.data.loss.b * fit.data.unit < -100 * SIGMA


def hook(monkeypatch):
    """Make `prior="multiscale"` that model."""
    load = Listing.load
    monkeypatch.setattr(
        Listing, "load", lambda *given: {MultiscaleModel: Hooked}.get(load(*given), load(*given))
    )


def with_dip(image, at=(30, 50), flux=2e3):
    return np.float32(image - draw(image.shape, [at], [flux]))
