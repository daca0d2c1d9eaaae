"""A fit beside its data: its residual over the noise, where it is poor, and how significant its light is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import warn
from .._operators.blur import Blur
from .._psf import PSF, mean_stamp, with_stamps
from .._psf.grids import cropped_psf
from .._tiles import Field, Value, full, maximum, sqrt, where
from .base import Fit, Model, Solution
from .noise import MeasuredNoise, PixelNoise

FLAG_BITS = {"masked": 1, "saturated": 2, "outlier": 4, "poor_fit": 8}

COUNTS = ("poor_fit", "below_sky", "outliers")
"""The names in `chosen` of counts of pixels, which add up over tiles, planes and chips."""

_BEYOND_NOISE = 6.0  # standard deviations, which noise passes once in 500 megapixels
_CORE = 0.02  # of a PSF's peak; fainter wings add nothing to a matched filter
_LEAST_SEEN = 1e-3  # of the filter's power: a pixel that has less on good ones has no significance


@dataclass(frozen=True)
class Appraisal:
    """Each field is on the data's pixels, and is recorded when it is first asked for."""

    model: Model[Any]
    fit: Fit[Any]
    solution: Solution
    measured: MeasuredNoise | None  # if the model does not know the noise

    @cached_property
    def residual(self) -> Field:
        """Model minus data."""
        return self.model.residual(self.fit, self.solution)

    @cached_property
    def noise(self) -> PixelNoise:
        if self.measured:
            return self.measured.under(self.fit.data, self._light)
        return self.model.noise(self.fit, self._light)

    @cached_property
    def outliers(self) -> Field | None:
        return self.model.outliers(self.fit, self.solution)

    @cached_property
    def fitted(self) -> Field:
        """1 at the pixels that the model has to answer for."""
        return (self.noise.weight > 0) * (1.0 if self.outliers is None else 1 - self.outliers)

    def normalised_residual(self) -> Field:
        """Data minus model in standard deviations, and NaN where nothing was fitted."""
        return where(self.fitted, self._sigmas, math.nan)

    @cached_property
    def poor_fit(self) -> Field:
        """1 where the residual is beyond noise, in the pixel itself or under the PSF."""
        core = self._core.array
        skew = self.noise.photon * self._root_weight
        in_pixel = _beyond_noise(self._sigmas, skew)
        return self.fitted * maximum(in_pixel, _beyond_noise(self._matched, skew * float(np.sum(core**3))))

    def below_sky(self) -> Field:
        """1 where the fit is poor because the data lies below even the sky, as at a negative source."""
        core = self._core.array
        light = maximum(self._light, 0) * self._root_weight
        gain = float(core.sum()) / self.noise.spectrum.through(core)
        lowest = maximum(-self._sigmas - light, -self._matched - gain * light)
        return self.poor_fit * (lowest > _BEYOND_NOISE)

    def flags(self) -> Field:
        """The sum of the `FLAG_BITS` that hold."""
        data = self.fit.data
        pixels, level = data.exposure.load(data.piece, gaussian=False), data.exposure.saturation
        outliers: Value = 0.0 if self.outliers is None else self.outliers
        # A model has no other reason to leave out a good pixel than charge that has spilt into it.
        saturated = maximum(pixels.good * (1 - self.fitted) * (1 - outliers), self.model.saturated(self.fit))
        planes = {
            "masked": 1 - pixels.good,
            "saturated": saturated if level is None else maximum(saturated, pixels.raw >= level),
            "outlier": outliers,
            "poor_fit": self.poor_fit,
        }
        return full(saturated, 0) + sum(plane * FLAG_BITS[name] for name, plane in planes.items())

    def significance(self) -> Field:
        """The model's light under a filter that is matched to a point there, over that filter's noise."""
        data, psf = self.fit.data, self._psf
        psf = cropped_psf(psf, data.grid.shape, data.piece.box) if data.piece.box else psf
        stamp, shape = mean_stamp(psf), self.residual.shape
        power = float(np.sum(stamp**2))
        matched, squared = (Blur(each, shape).T for each in (psf, with_stamps(psf, psf.array**2)))
        # The pixels are whitened first, since the range of their weights can be beyond single precision.
        seen = squared @ self.fitted
        signal = matched @ (self._light * self._root_weight * self.fitted)
        noise = sqrt(maximum(seen, _LEAST_SEEN * power)) * self.noise.spectrum.through(stamp)
        return where(seen > _LEAST_SEEN * power, signal / noise, 0)

    @property
    def _light(self) -> Field:
        """The model of the light above the sky."""
        return self.fit.data.loss.b + self.residual

    @property
    def _root_weight(self) -> Field:
        return sqrt(self.noise.weight)

    @property
    def _sigmas(self) -> Field:
        return -self.residual * self._root_weight

    @cached_property
    def _matched(self) -> Field:
        """The residual under the PSF, in standard deviations. Beside bad pixels it is too small."""
        core = self._core
        filtered: Field = Blur(core, self.residual.shape).T @ (self._sigmas * self.fitted)
        return filtered / self.noise.spectrum.through(core.array)

    @cached_property
    def _psf(self) -> PSF:
        given = self.fit.data.exposure.psf
        assert given is not None
        return self.model.psf(given, self.fit.choices)

    @cached_property
    def _core(self) -> PSF:
        """The bright part of the mean PSF, with a norm of one."""
        stamp, centre = np.maximum(mean_stamp(self._psf), 0), self._psf.center
        bright = np.array([centre, *np.argwhere(stamp >= _CORE * stamp.max())])
        core = stamp[tuple(map(slice, bright.min(0), bright.max(0) + 1))]
        return PSF(core / np.linalg.norm(core), (centre - bright.min(0)).tolist(), normalize=False)


def _beyond_noise(sigmas: Field, skew: Field) -> Field:
    """A few photons reach further above their mean than Gaussian noise does (Cornish and Fisher 1938)."""
    return maximum(sigmas > _BEYOND_NOISE + skew * ((_BEYOND_NOISE**2 - 1) / 6), sigmas < -_BEYOND_NOISE)


def warn_of_poor_fit(chosen: Mapping[str, Any]) -> None:
    """From the counts of a whole run."""
    if not (poor := chosen.get("poor_fit")):
        return
    message = (
        f"The model does not fit the data at {poor:,} pixels, where the residual is beyond noise, so the result is "
        "in doubt there. The usual causes are a PSF that is wrong for bright stars, and bad pixels that are not "
        "masked. To see where, pass extras=('flags', 'residual') (--extras flags,residual)."
    )
    if below := chosen.get("below_sky"):
        message += (
            f" At {below:,} of them the data lies below the model and below the sky: negative sources there are "
            "lost. Restore the image's negative to get them."
        )
    warn(message)
