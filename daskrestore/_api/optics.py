"""Which axes of an image the PSF covers, and which PSF each plane has."""

import hashlib
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._io.image import Image, default_dims, spatial_axes
from .._io.read import read_array, split_selector
from .._io.source import plane
from .._io.store import is_path
from .._psf import PSF, as_psf
from .job import Index, plane_indices
from .observation import NoiseModel


@dataclass(frozen=True)
class Optics:
    """One PSF for all planes, one for each channel, or one for each plane."""

    image: Image
    axes: tuple[int, ...]
    psfs: tuple[PSF, ...]

    @classmethod
    def of(cls, image: Image, psf: Any, **keywords: Any) -> "Optics":
        """`keywords` go to `as_psf`."""
        if _is_file(psf):
            psf = read_array(psf, name="PSF")
        ndim = psf.ndim if isinstance(psf, PSF) else len(getattr(psf, "shape", ()))
        if ndim == image.ndim == 3 and image.channel_axis is not None:
            if not isinstance(psf, PSF) and (split := _by_channel(np.asarray(psf), image)):
                psf = split
            elif image.path is None and image.dims == ("y", "x", "c"):  # a guess that the PSF proves wrong
                image = replace(image, dims=default_dims(3), channel_axis=None, alpha=None)
        spatial = spatial_axes(image)
        several = isinstance(psf, list | tuple) and all(
            isinstance(each, PSF) or is_path(each) or len(getattr(each, "shape", ())) >= 2 for each in psf
        )
        psfs = tuple(
            as_psf(each, ndim=min(len(spatial), 2), **keywords) for each in (psf if several else [psf])
        )
        if len({each.ndim for each in psfs}) != 1:
            raise InputError(
                f"The PSFs must have the same number of axes, but have {[p.ndim for p in psfs]}."
            )
        if psfs[0].ndim > len(spatial):
            raise InputError(
                f"The PSF has {psfs[0].ndim} axes {psfs[0].shape}, but the image has only {len(spatial)} to "
                f"blur along {image.shape}. Select one plane of the PSF, or give a model ndim={len(spatial)}."
            )
        optics = cls(image, spatial[-psfs[0].ndim :], psfs)
        planes = len(plane_indices(image.shape, optics.axes))
        if len(psfs) not in (1, planes) and not optics._is_by_channel:
            raise InputError(f"There are {len(psfs)} PSFs for {planes} planes. Give one, or one for each.")
        return optics

    @classmethod
    def from_stars(cls, noise: NoiseModel, **keywords: Any) -> "Optics":
        """Each plane's own PSF. An alpha plane, which is not restored, repeats the one before."""
        image = noise.image
        axes, psfs = spatial_axes(image)[-2:], list[PSF]()

        def measure(index: Index) -> PSF:
            pixels, mask = plane(image.source, index), noise.source("mask", index)
            saturation = noise.values.get("saturation", image.header.get("SATURATE"))
            return as_psf("stars", image=pixels, mask=mask, saturation=saturation, **keywords)

        for index in plane_indices(image.shape, axes):
            alpha = image.alpha is not None and index[image.channel_axis or 0] == image.alpha
            psfs.append(psfs[-1] if alpha and psfs else measure(index))
        return cls(image, axes, tuple(psfs))

    @property
    def _is_by_channel(self) -> bool:
        return len(self.psfs) in _channel_counts(self.image)

    def at(self, number: int, index: Index) -> PSF:
        if len(self.psfs) == 1:
            return self.psfs[0]
        if self._is_by_channel:
            return self.psfs[min(index[self.image.channel_axis or 0] or 0, len(self.psfs) - 1)]
        return self.psfs[number]

    @property
    def digest(self) -> str:
        summary = hashlib.sha256()
        for psf in self.psfs:
            summary.update(repr((psf.array.shape, psf.center, psf.blend)).encode() + psf.array.tobytes())
        return summary.hexdigest()[:16]


def _is_file(psf: Any) -> bool:
    return is_path(psf) and ("://" in os.fspath(psf) or os.path.exists(split_selector(psf)[0]))


def _channel_counts(image: Image) -> set[int]:
    """How many channels there are, with and without alpha."""
    if image.channel_axis is None:
        return set()
    count = image.shape[image.channel_axis]
    return {count, count - (image.alpha == count - 1)}


def _by_channel(array: Any, image: Image) -> list[Any]:
    """A stack of PSFs as a list, if it has one for each channel on the image's channel axis or on its first."""
    axis = next((a for a in (image.channel_axis, 0) if array.shape[a] in _channel_counts(image)), None)
    return [] if axis is None else list(np.moveaxis(array, axis, 0))
