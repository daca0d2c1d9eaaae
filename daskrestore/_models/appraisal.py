"""A fit beside its data: its residual over the noise, where it is poor, and how significant its light is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.caching import cached_property
from .._base.errors import warn
from .._operators.blur import Blur
from .._psf import PSF, mean_stamp, with_stamps
from .._psf.grids import cropped_psf
from .._tiles import Field, Value, full, maximum, minimum, sqrt, square, where
from .base import Fit, Model, Solution
from .noise import MeasuredNoise, PixelNoise

FLAG_BITS = {"masked": 1, "saturated": 2, "outlier": 4, "poor_fit": 8}

COUNTS = ("poor_fit", "below_sky", "outliers", "rejected_by_exposure", "good_by_exposure")
"""The names in `chosen` of counts of pixels, which add up over tiles, planes and chips."""

_BEYOND_NOISE = 6.0  # standard deviations, which noise passes once in 500 megapixels
_PRECISION = 0.002  # of the model's light: a sampled PSF cannot be moved between pixels more exactly
_CORE = 0.02  # of a PSF's peak; fainter wings add nothing to a matched filter
_LEAST_SEEN = 1e-3  # of the filter's power: a pixel that has less on good ones has no significance


class PoorFit(NamedTuple):
    """Each is 1 at such pixels."""

    poor_fit: Field  # the residual is beyond noise, in the pixel itself or under the PSF
    below_sky: Field  # the data lies so far below even the sky, as at a negative source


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
        return where(self.fitted, -self.residual * self._root_weight, math.nan)

    @cached_property
    def misfit(self) -> PoorFit:
        core, weight = self._core, self.noise.weight
        root = sqrt(weight / (1 + weight * square(_PRECISION * self._light)))
        sigmas, through = -self.residual * root, self.noise.spectrum.through(core.array)
        # Under the PSF, in standard deviations. Beside bad pixels that comes out too small.
        filtered = with_stamps(core, core.array / through)
        matched: Field = Blur(filtered, root.shape).T @ (sigmas * self.fitted)
        # A few photons reach further above their mean than Gaussian noise does (Cornish and Fisher 1938).
        tail = root * (self.noise.photon * (_BEYOND_NOISE**2 - 1) / 6)
        high = maximum(sigmas - tail, matched - tail * float(np.sum(core.array**3)))
        low = -minimum(sigmas, matched)
        light = maximum(self._light, 0) * root
        lowest = -minimum(sigmas + light, matched + light * float(filtered.array.sum()))
        return PoorFit(*(self.fitted * (each > _BEYOND_NOISE) for each in (maximum(high, low), lowest)))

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
            "poor_fit": self.misfit.poor_fit,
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


def warn_of_poor_fit(chosen: Mapping[str, Any]) -> None:
    """From the counts of a whole run."""
    if not (poor := chosen.get("poor_fit")):
        return
    message = (
        f"The model does not fit the data at {poor:,} pixels, where the residual is beyond noise, so the result is "
        "in doubt there. The usual causes are a PSF that is wrong for bright stars, and saturated or bad "
        "pixels that are not masked. To see where, pass extras=('flags', 'residual') (--extras flags,residual)."
    )
    if below := chosen.get("below_sky"):
        message += (
            f" At {below:,} of them the data lies below the model and below the sky: negative sources there are "
            "lost. Pass prior='sky' and nonnegative=False to restore them."
        )
    warn(message)
