"""Data as it might have been: a fitted model under fresh noise, for a parametric bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.boxes import Box, Shape, corner_of, grow
from .._data.data_term import DataTerm
from .._estimate.noise_spectrum import NoiseSpectrum
from .._objectives.losses import Poisson
from .._operators.base import input_layout
from .._operators.blur import Blur
from .._psf import PSF
from .._simulation.blocks import white_noise
from .._solvers.state import Record
from .._tiles import Array, Field, generate, map_tiles, maximum, sqrt, where
from .appraisal import Appraisal

_FEW_PHOTONS = 16  # from this mean up, counts are drawn as skewed Gaussian noise
_MOST_COUNTS = 50  # of that few, but for a chance of 1e-12


@dataclass(frozen=True)
class ExpectedData(Record, tag="expected-data"):
    """A pixel that was not fitted has no noise and no residual. So a cosmic ray or a saturated core recurs."""

    residual: Field  # model minus data
    sigma: Field
    photon: float  # its height, if the data are counts; otherwise 0
    by_scale: tuple[float, ...]

    @classmethod
    def of(cls, appraisal: Appraisal) -> "ExpectedData":
        fitted, noise = appraisal.fitted, appraisal.noise
        sigma = where(fitted, 1 / sqrt(noise.weight), 0)
        photon = float(noise.photon) if noise.is_counted else 0.0
        return cls(appraisal.residual * fitted, sigma, photon, tuple(map(float, noise.by_scale)))

    def drawn(self, data: DataTerm, seed: int, sample: int) -> DataTerm:
        """The data that was fitted, with one sample's pixels. Their noise depends on their place alone."""
        loss, normal = data.loss, correlated_noise(data, self.by_scale, seed, sample)
        b = loss.b + self.residual
        if isinstance(loss, Poisson) and self.photon:
            mean = maximum(b + loss.offset, 0) / self.photon
            counted = map_tiles(_counts, mean, normal) * self.photon - loss.offset
            return replace(data, loss=replace(loss, b=where(self.sigma, counted, b)))
        return replace(data, loss=replace(loss, b=b + self.sigma * normal))


def correlated_noise(data: DataTerm, by_scale: Sequence[float], seed: int, sample: int) -> Field:
    """Noise of unit variance, with the data's correlation."""
    piece, kernel = data.piece, NoiseSpectrum(by_scale, data.grid.shape).kernel
    correlate = Blur(PSF(kernel, normalize=False), piece.layout.shape, "unknown")
    corner = corner_of(piece.box) if piece.box else (0,) * kernel.ndim
    start = tuple(at - span.start for at, span in zip(corner, correlate.frame, strict=True))
    stream = (sample, *(at for at in piece.index if at is not None))
    white = partial(_white, seed, stream, data.grid.shape, start)
    normal: Field = correlate @ generate(
        piece.executor, white, input_layout(correlate, piece.layout), piece.dtype
    )
    return normal


def _white(seed: int, stream: tuple[int, ...], shape: Shape, start: Shape, box: Box) -> Array:
    return white_noise(seed, stream, shape, grow(box, [-at for at in start], start))


def _counts(box: Box, mean: Array, normal: Array) -> Array:
    """The Poisson counts that have the quantiles of standard normal numbers."""
    from scipy.special import ndtr

    counts, few = np.maximum(mean + np.sqrt(mean) * normal + (normal**2 - 1) / 6, 0), mean < _FEW_PHOTONS
    rate, left = mean[few].astype(np.float64), ndtr(normal[few].astype(np.float64))
    chance, count = np.exp(-rate), np.zeros_like(rate)
    for k in range(1, _MOST_COUNTS):
        left -= chance
        count += left > 0
        chance *= rate / k
    counts[few] = count
    return counts
