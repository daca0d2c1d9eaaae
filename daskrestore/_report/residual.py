"""The normalised residual of a finished run, worked out box by box from its input and its result."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.boxes import Box, extent, placed, whole
from .._base.caching import cached_property
from .._data.exposure import Exposure
from .._data.observation import Observation
from .._data.optics import Optics
from .._estimate.background import with_background
from .._io.derived import mapped
from .._io.source import Array, Index, Source, placed_plane, plane, plane_indices
from .._models.sky.model import corrected_psf
from .._models.sky.subpixel import restored_star
from .._operators.blur import Blur, blurred_box
from .._psf import PSF, mean_stamp, target_kernel, with_stamps
from .._psf.grids import cropped_psf
from .views import Blanked, View

_UNSEEN = 0.02  # a pixel with this share of its PSF beyond the frame has no residual to show
_HIDDEN = 8  # but no more than one part in this many of an axis is hidden at each end
_FAINT = 1e-3  # frequencies that the target damps below this are lost


@dataclass(frozen=True)
class ByPlane:
    """A source of the image's shape, made of what a function gives for a box of each plane."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    of_plane: Callable[[Index, Box], View]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def read(self, box: Box) -> View:
        pixels = np.empty(extent(box))
        spans = ([None] if axis in self.axes else range(s.start, s.stop) for axis, s in enumerate(box))
        for index in itertools.product(*spans):
            place = tuple(slice(None) if i is None else i - s.start for i, s in zip(index, box, strict=True))
            pixels[place] = self.of_plane(index, tuple(box[axis] for axis in self.axes))
        return pixels


@dataclass(frozen=True)
class FittedResult:
    """A result beside the data that it was fitted to. Without `optics` there is no blur, as in denoising."""

    restored: Source
    observation: Observation
    optics: Optics | None
    sigma: float | Sequence[float]  # as estimated, for all planes or for each; `observation` takes precedence
    boundary: str = "unknown"
    target_fwhm: Any = None
    photon_variance: float | Sequence[float] = 0.0  # as estimated, for each unit of light above the sky
    sky: float | Sequence[float] = 0.0
    prior: str | None = field(default=None, kw_only=True)
    corrects_psf: bool = field(default=False, kw_only=True)  # whether the run did, from the image's stars
    colour: bool = field(default=False, kw_only=True)  # whether the colours were restored jointly
    region: Box | None = field(default=None, kw_only=True)  # the part of the image that was restored
    padding: Source | None = field(default=None, kw_only=True)  # true where the result holds no scene
    _exposures: dict[Index, Exposure] = field(default_factory=dict, init=False)  # each with its background
    _corrected: dict[Index, PSF] = field(default_factory=dict, init=False)

    def data(self, index: Index, box: Box) -> View:
        """The image less its background, and less any offset that the result lacks."""
        return self._read(index, box)[0] + self._kept_offset(index, box)

    def residual(self, index: Index, box: Box) -> View:
        """Data minus model in standard deviations, with NaN at the pixels that were not fitted."""
        data, weight = self._read(index, box)
        sigma, photon, sky = (
            self._of_plane(each, index) for each in (self.sigma, self.photon_variance, self.sky)
        )
        model, variance = self._model(index, box), 1 / np.where(weight > 0, weight, np.nan)
        if not self.observation.states_noise:
            variance *= (sigma or np.nan) ** 2 + photon * np.maximum(model - sky, 0)
        if self.prior == "sky" and self.target_fwhm is None:
            variance += _sharing_error(model) ** 2
        return (data - model) / np.sqrt(variance)

    @property
    def is_rough(self) -> bool:
        """Whether the residual is shown where it depends on the scene beyond the frame, which is not stored."""
        if self.optics is None or not self._is_open:
            return False
        sides = list(enumerate(self.restored.shape[axis] for axis in self.observation.axes))
        return any(max(_margins(psf, axis)) > n // _HIDDEN for psf in self.optics.psfs for axis, n in sides)

    @property
    def _is_open(self) -> bool:
        """Whether the scene goes on beyond the result."""
        return self.boundary == "unknown" or self.region is not None

    def _in_image(self, index: Index, box: Box) -> tuple[Index, Box]:
        if self.region is None:
            return index, box
        return placed_plane(index, self.region), placed(
            box, tuple(self.region[a] for a in self.observation.axes)
        )

    def _read(self, index: Index, box: Box) -> tuple[View, View]:
        index, box = self._in_image(index, box)
        return self._exposure(index).read(box)

    def _exposure(self, index: Index) -> Exposure:
        if index not in self._exposures:
            self._exposures[index] = with_background(self.observation.exposure(index))
        return self._exposures[index]

    def _psf(self, given: PSF, index: Index) -> PSF:
        if self.corrects_psf and index not in self._corrected:
            exposure = replace(self._exposure(index), psf=given)
            self._corrected[index] = corrected_psf(exposure, exposure.errors is not None)
        return self._corrected.get(index, given)

    def _kept_offset(self, index: Index, box: Box) -> View | float:
        """A denoised result keeps the camera's offset, and a deblurred one does not."""
        index, box = self._in_image(index, box)
        offset = self.observation.exposure(index).offset if self.optics is None else 0.0
        return offset if isinstance(offset, float) else offset.read(box)

    def _of_plane(self, chosen: Any, index: Index) -> float:
        """A run lists a choice by problem, and then by joined colour, wherever those differ."""
        if isinstance(chosen, Sequence) and len(chosen) == len(self._problems):
            chosen = chosen[self._problems.get(self._problem_of(index), 0)]
        if isinstance(chosen, Sequence):
            channel, alpha = self._channel(index) or 0, self.observation.image.alpha
            chosen = chosen[channel - (alpha is not None and channel >= alpha)]
        return float(chosen or 0)

    @cached_property
    def _problems(self) -> dict[Index, int]:
        """Their numbers. An alpha plane is copied, and so is none."""
        planes, alpha = (
            plane_indices(self.restored.shape, self.observation.axes),
            self.observation.image.alpha,
        )
        solved = (self._problem_of(i) for i in planes if alpha is None or self._channel(i) != alpha)
        return {problem: k for k, problem in enumerate(dict.fromkeys(solved))}

    def _problem_of(self, index: Index) -> Index:
        joined = self.observation.image.channel_axis if self.colour else None
        return tuple(None if axis == joined else i for axis, i in enumerate(index))

    def _channel(self, index: Index) -> int | None:
        """In the image, of a plane of the result."""
        index = index if self.region is None else placed_plane(index, self.region)
        return index[self.observation.image.channel_axis or 0]

    def _restored_star(self, psf: PSF) -> Array:
        if self.prior == "multiscale":
            return restored_star(mean_stamp(psf), self.target_fwhm)
        return target_kernel(self.target_fwhm, psf.ndim)

    def _model(self, index: Index, box: Box) -> View:
        x, own = plane(self.restored, index), index
        if self.optics is None:
            return x.read(box).astype(np.float64) - self._kept_offset(index, box)
        index, part = self._in_image(index, whole(x.shape))
        psf = cropped_psf(self._psf(self.optics.at(index), index), self.observation.plane_shape, part)
        edge = "reflect" if self._is_open else self.boundary
        kernel = psf if self.target_fwhm is None else _quotient(psf, self._restored_star(psf))
        blur = Blur(kernel, x.shape, edge)
        if self.padding is None:
            model = blurred_box(blur, x, box)
        else:
            padding = plane(self.padding, own)
            unseen = blurred_box(blur, mapped(padding, functools.partial(np.multiply, 1.0), float), box)
            model = blurred_box(blur, Blanked(x, padding, 0.0), box)
            model /= np.where(abs(unseen) > _UNSEEN, np.nan, 1 - unseen)
        if self._is_open:  # what was solved for beyond the frame is not stored
            for axis, (s, n) in enumerate(zip(box, x.shape, strict=True)):
                first, last = (min(margin, n // _HIDDEN) for margin in _margins(psf, axis))
                at = np.arange(s.start, s.stop)
                np.moveaxis(model, axis, 0)[(at < first) | (at >= n - last)] = np.nan
        return model


def _sharing_error(model: View) -> View:
    """A point that is shared among pixels is wider than the star that was fitted, by up to a quarter pixel^2."""
    from scipy.ndimage import correlate1d, maximum_filter

    curvature = sum(abs(correlate1d(np.nan_to_num(model), [1, -2, 1], axis)) for axis in range(model.ndim))
    return np.asarray(maximum_filter(curvature, 3) / 8)


def _margins(psf: PSF, axis: int) -> tuple[int, int]:
    """How many pixels at each end of an axis take a notable share of their light from beyond it."""
    kept = len(psf.cells) + axis
    profile = psf.array.sum(tuple(a for a in range(psf.array.ndim) if a != kept))
    below, c = profile.cumsum() / profile.sum(), psf.center[axis]
    return int((1 - below[c:] > _UNSEEN).sum()), int((below[:c] > _UNSEEN).sum())


def _quotient(psf: PSF, target: Array) -> PSF:
    """The kernel that takes the target to the PSF, and so a result at that resolution to the data."""
    axes = tuple(range(-psf.ndim, 0))
    padded = np.pad(psf.array, [(0, 0)] * len(psf.cells) + [(2 * n, 2 * n) for n in target.shape])
    shape = padded.shape[-psf.ndim :]
    G = np.abs(np.fft.rfftn(target, shape, axes))  # real and positive, once the target is centred
    taps = np.fft.irfftn(
        np.fft.rfftn(padded, axes=axes) * G * (1 + _FAINT**2) / (G**2 + _FAINT**2), shape, axes
    )
    return with_stamps(psf, taps, tuple(c + 2 * n for c, n in zip(psf.center, target.shape, strict=True)))
