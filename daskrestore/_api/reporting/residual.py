"""The normalised residual of a finished run, worked out box by box from its input and its result."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine import Mode, extent, overlap, within
from ..._engine.window import images
from ..._io.boxes import Box
from ..._io.source import Source, plane
from ..._operators.convolution import Convolution
from ..._operators.varying import Cells, VaryingConvolution
from ..._psf import PSF, target_kernel
from ..job import Index, plane_indices
from ..observation import NoiseModel
from ..optics import Optics
from .views import View

_UNSEEN = 0.02  # a pixel with this share of its PSF beyond the frame has no residual to show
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
class Fit:
    """A result beside the data that it was fitted to. Without `optics` there is no blur, as in denoising."""

    restored: Source
    noise: NoiseModel
    optics: Optics | None
    sigma: float | Sequence[float]  # as estimated, for all planes or for each; `noise` takes precedence
    boundary: str = "unknown"
    target_fwhm: Any = None
    _skies: dict[Index, Source | float] = field(default_factory=dict)

    def data(self, index: Index, box: Box) -> View:
        """The image less its background."""
        if index not in self._skies:
            self._skies[index] = self.noise.background(index)
        sky = self._skies[index]
        return self._image(index, box) - (sky if isinstance(sky, float) else sky.read(box))

    def residual(self, index: Index, box: Box) -> View:
        """Data minus model in standard deviations, with NaN at the pixels that were not fitted."""
        with np.errstate(all="ignore"):
            z = (self.data(index, box) - self._model(index, box)) / self._sigma(index, box)
        if "saturation" in self.noise.values:
            z[self._image(index, box) >= self.noise.values["saturation"]] = np.nan
        if mask := self.noise.source("mask", index):
            z[mask.read(box) != 0] = np.nan
        return z

    @functools.cached_property
    def _numbers(self) -> dict[Index, int]:
        return {index: k for k, index in enumerate(plane_indices(self.restored.shape, self.noise.axes))}

    def _image(self, index: Index, box: Box) -> View:
        return plane(self.noise.image.source, index).read(box).astype(np.float64)

    def _sigma(self, index: Index, box: Box) -> View | float:
        values = self.noise.values
        for name, power in (("sigma", 1.0), ("variance", 0.5), ("inverse_variance", -0.5)):
            if source := self.noise.source(name, index):
                given = source.read(box).astype(np.float64)
                return np.where(np.isfinite(given) & (given > 0), given, np.nan) ** power
            if name in values:
                return float(values[name] ** power)
        if gain := values.get("gain"):
            electrons = np.maximum(gain * self._image(index, box), 0) + values.get("read_noise", 0) ** 2
            return np.sqrt(np.maximum(electrons, 1)) / gain
        return (
            self.sigma[self._numbers[index]] if isinstance(self.sigma, Sequence) else self.sigma
        ) or np.nan

    def _model(self, index: Index, box: Box) -> View:
        x = plane(self.restored, index)
        if self.optics is None:
            return x.read(box).astype(np.float64)
        psf = self.optics.at(self._numbers[index], index)
        mode: Mode = (
            "zero" if self.boundary == "zero" else "periodic" if self.boundary == "periodic" else "reflect"
        )
        taps, center = (
            (psf.array, psf.center) if self.target_fwhm is None else _quotient(psf, self.target_fwhm)
        )

        def read(needed: Box, out: NDArray[Any]) -> None:
            out.fill(0)
            for part, origin, flip in images(needed, x.shape, mode):
                pixels = held[within(origin, reach)] if overlap(origin, reach) == origin else x.read(origin)
                out[within(part, needed)] = pixels[flip]

        reach = tuple(
            slice(max(0, s.start - k), min(n, s.stop + k))
            for s, k, n in zip(box, taps.shape[-psf.ndim :], x.shape, strict=True)
        )
        held, model = x.read(reach), np.empty(extent(box))
        if psf.cells:
            cells = tuple(
                Cells(count, n, 0, psf.blend, mode) for count, n in zip(psf.cells, x.shape, strict=True)
            )
            VaryingConvolution(taps, center, cells)(read, box, model)
        else:
            Convolution(taps, center)(read, box, model)
        if self.boundary == "unknown":  # what was solved for beyond the frame is not stored
            for axis, (s, n) in enumerate(zip(box, x.shape, strict=True)):
                first, last = (min(margin, n // 8) for margin in _margins(psf, axis))
                at = np.arange(s.start, s.stop)
                np.moveaxis(model, axis, 0)[(at < first) | (at >= n - last)] = np.nan
        return model


def _margins(psf: PSF, axis: int) -> tuple[int, int]:
    """How many pixels at each end of an axis take a notable share of their light from beyond it."""
    kept = len(psf.cells) + axis
    profile = psf.array.sum(tuple(a for a in range(psf.array.ndim) if a != kept))
    below, c = profile.cumsum() / profile.sum(), psf.center[axis]
    return int((1 - below[c:] > _UNSEEN).sum()), int((below[:c] > _UNSEEN).sum())


def _quotient(psf: PSF, target_fwhm: Any) -> tuple[View, tuple[int, ...]]:
    """The kernel that takes the target to the PSF, and so a result at that resolution to the data."""
    target = target_kernel(target_fwhm, psf.ndim)
    axes = tuple(range(-psf.ndim, 0))
    padded = np.pad(psf.array, [(0, 0)] * len(psf.cells) + [(2 * n, 2 * n) for n in target.shape])
    shape = padded.shape[-psf.ndim :]
    G = np.abs(np.fft.rfftn(target, shape, axes))  # real and positive, once the target is centred
    taps = np.fft.irfftn(
        np.fft.rfftn(padded, axes=axes) * G * (1 + _FAINT**2) / (G**2 + _FAINT**2), shape, axes
    )
    return taps, tuple(c + 2 * n for c, n in zip(psf.center, target.shape, strict=True))
