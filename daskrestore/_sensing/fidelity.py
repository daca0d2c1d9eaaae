"""Encoding to a stated error: the quantiser's step, and the entropy coding of one chunk.

The DCT is orthonormal, so the error of the coefficients is that of the pixels, and the encoder knows it.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.boxes import Box, cells, extent
from .._base.errors import InputError, warn
from .._base.options import number
from .._io.image import Image
from .._io.read import units
from .._io.source import Source
from .._kernels.entropy import LARGEST, pack
from .._kernels.quantise import ROUNDING, quantise, tally
from .._operators.sensing import Sensing
from .._tiles import Array
from .._tiles.sample import sample_boxes

_UNIFORM = math.sqrt(12)  # a uniform quantiser's step over its RMS error
# The range of the step, over the error. The least cannot exceed the error; the most bounds that of a rare feature.
_STEP_RANGE = (1.5, 16.0)
_BINS, _BINS_PER_ERROR = 4096, 32  # the size and resolution of the histogram of magnitudes
_COUNT_UNIT = 256  # what one coefficient adds to the histogram, whose counts are integers
_MARGIN = 0.998  # the part of the allowed error that is aimed at, so that a second attempt is rare
_DITHERED = 0.5  # the largest error, in sigmas, at which noise still makes rounding unbiased
_SAMPLE = (1 << 16, 64)  # the pixels from which the noise is read, and the side of their patches
_SIGMAS = re.compile(r"(?i)(.*?)\s*\*?\s*(sigmas?|\u03c3)?\s*")


@dataclass(frozen=True)
class AllowedError:
    """An RMS error, in the image's units or in its noise."""

    value: float
    in_sigmas: bool
    noise: Callable[[Any], float] = field(repr=False)
    """Estimates the noise's level from patches and their weights."""
    padding: Callable[[Source], float | None] = field(repr=False)
    """Finds the value that pads a plane, which is then kept exactly."""
    unit: str | None = None  # of a Quantity, until it is converted to an image's

    @classmethod
    def of(
        cls, given: Any, noise: Callable[[Any], float], padding: Callable[[Source], float | None]
    ) -> "AllowedError":
        if units.is_quantity(given):
            return cls(number("error", given.value, above=0), False, noise, padding, given.unit.to_string())
        unit = None
        if isinstance(given, str):
            try:
                digits, unit = _SIGMAS.fullmatch(given).groups()  # type: ignore[union-attr]
                given = float(digits)
            except (ValueError, AttributeError):
                raise InputError(
                    f"Cannot read error {given!r}. Give a number in the image's units, or one such as '0.3sigma'."
                ) from None
        error = cls(number("error", given, above=0), unit is not None, noise, padding)
        if error.in_sigmas and error.value > _DITHERED:
            warn(
                f"An error above {_DITHERED} sigma biases the flux of faint sources. For photometry, use 0.3sigma."
            )
        return error

    def in_units_of(self, image: Image) -> "AllowedError":
        scale = units.factor("error", self.unit, image, 1, strict=True)
        return replace(self, value=scale * self.value, unit=None)

    def of_plane(self, source: Source, padding: float | None) -> float:
        """An error in sigmas, in a plane's own units."""
        patches = ((p, np.isfinite(p) & (p != padding)) for p in _sampled(source))
        return self.value * self.noise([(np.where(good, p, 0), 1.0 * good) for p, good in patches])


@dataclass(frozen=True)
class Quantiser:
    """With no `step`, each chunk is rounded without a dead zone, and itself stays within the error."""

    error: float  # in the image's units
    step: float | None = None

    @property
    def noisy_level(self) -> float:
        """The magnitude that many of a block's coefficients must reach for it to have no dead zone."""
        return 0.0 if self.step is None else _UNIFORM / 2 * self.error

    def refined(self, reached: float) -> "Quantiser":
        """For another attempt, after one that erred by too much."""
        assert self.step is not None
        return Quantiser(self.error, self.step * _MARGIN * (self.error / reached) ** 2)


def _sampled(source: Source) -> list[Array]:
    """Patches of a plane, from where it is neither missing nor blank."""
    patches: dict[str, Array] = {}

    def read(box: Box) -> Array:
        if (key := repr(box)) not in patches:
            patches[key] = source.read(box)
        return patches[key]

    def coverage(boxes: list[Box]) -> list[float]:
        patches.clear()
        return [float(np.mean(np.isfinite(p) & (p != np.roll(p, 1)))) for p in map(read, boxes)]

    return [read(box).astype(np.float64) for box in sample_boxes(source.shape, *_SAMPLE, coverage)]


def histogram_of(A: Sensing, box: Box, y: Array, bad: Array, error: float) -> Array:
    """The magnitudes of a chunk's coefficients. A block counts for the share of its pixels that are good."""
    sizes = A.sizes(cells(box, A.block)).ravel()
    weights = 1 - A.sums_by_block(1.0 * bad).ravel() / sizes if bad.any() else np.ones(len(sizes))
    histogram, level = np.zeros((len(ROUNDING), _BINS + 1)), Quantiser(error, error).noisy_level
    tally(y.reshape(len(sizes), -1), sizes, weights, level, error / _BINS_PER_ERROR, histogram)
    return np.rint(histogram * _COUNT_UNIT).astype(np.int64)  # whole numbers add up alike in any order


def coarsest(histogram: Array, error: float) -> Quantiser:
    """The largest step at which coefficients with this histogram stay within the error."""
    rows, bins = np.nonzero(histogram[:, :-1])
    counts = histogram[rows, bins]
    beyond = histogram[:, -1] @ (1 / 12 + np.square(0.5 - np.array(ROUNDING)))  # their errors are uniform
    sizes, rounding = (bins + 0.5) / _BINS_PER_ERROR, np.take(ROUNDING, rows)
    low, high = _STEP_RANGE
    while high / low > 1.001:
        step = math.sqrt(low * high)
        squares = np.sum(counts * np.square(step * np.floor(sizes / step + rounding) - sizes))
        squares += beyond * step**2
        low, high = (step, high) if squares <= _MARGIN**2 * histogram.sum() else (low, step)
    return Quantiser(error, low * error)


def coded(A: Sensing, box: Box, y: Array, bad: Array, quantiser: Quantiser) -> tuple[float, bytes, float]:
    """A chunk's step and its bytes, and the norm of the error that they leave in its good pixels."""
    sizes, peak = A.sizes(cells(box, A.block)).ravel(), max(float(y.max()), -float(y.min()))
    error, rows = quantiser.error, y.reshape(len(sizes), -1)
    if not error:  # a plane without noise can only be stored if it is blank
        if np.abs(rows[:, 1:]).max(initial=0) > peak / LARGEST * 2**6:
            raise InputError(
                "The image has no noise to measure the error by. Give error in the image's units."
            )
        error = peak / LARGEST * 2**8 or 1.0
    step = quantiser.step or _MARGIN * _UNIFORM * error
    codes, errors = np.empty(rows.shape, np.int64), np.empty_like(rows)
    while True:
        if peak > step * (LARGEST >> 4):
            raise InputError(
                f"An error of {error:.3g} is finer than double precision can hold beside the image's largest "
                "values. Allow a larger error, or mark huge pixels as NaN."
            )
        quantise(rows, sizes, quantiser.noisy_level, step, codes, errors)
        residual = A.back_project(box, errors.reshape(y.shape))[~bad] if bad.any() else errors.ravel()
        residual_norm = step * math.sqrt(np.einsum("i,i", residual, residual))
        allowed = error * math.sqrt(bad.size - np.count_nonzero(bad))
        if quantiser.step or residual_norm <= allowed:
            return step, pack(codes, extent(box), A.block), residual_norm
        step *= _MARGIN * allowed / residual_norm
