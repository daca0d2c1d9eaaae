"""Which axes of an image the PSF covers, and which PSF each plane has."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.errors import InputError, warn
from .._io.image import Image, default_dims, spatial_axes
from .._io.read.inputs import read_image
from .._io.source import Index, plane, plane_indices
from .._io.store import is_path
from .._psf import PSF, as_psf, with_stamps
from .._psf.axes import axes_of
from .._psf.digest import digest_like
from .._psf.microscope import KINDS
from .._psf.models import Stamp
from .._psf.pedestal import check_floor
from .._psf.planes import Axes, aligned, as_planes, blurred_axes, by_plane, check_blurred, named_axes
from .._psf.spec import bead_file, means_stars, named, stored_psf
from .._psf.stored import Stored, is_of_stpsf
from .observation import Observation


@dataclass(frozen=True)
class Optics:
    """One PSF for all planes, or one for each position on the axes `along`, in C order."""

    image: Image
    axes: tuple[int, ...]
    psfs: tuple[PSF, ...]
    along: tuple[int, ...] = ()

    @classmethod
    def of(cls, image: Image, psf: Any, **keywords: Any) -> "Optics":
        """`keywords` go to `as_psf`."""
        several = (
            isinstance(psf, list | tuple)
            and not is_of_stpsf(psf)
            and all(
                isinstance(each, PSF) or is_path(each) or len(getattr(each, "shape", ())) >= 2 for each in psf
            )
        )
        frame = tuple(image.shape[a] for a in star_axes(image))
        given = [
            each
            if isinstance(each, PSF) or named(each)
            else stored_psf(each, frame, image.header, image.chips)
            for each in (psf if several else [psf])
        ]
        along = None
        if len(given) == 1:
            image, given, along = _for_each_plane(image, given[0])
        about = axes_of(image)
        channels = range(len(given)) if len(given) in _channel_counts(image) else [None] * len(given)
        psfs = tuple(
            _fitted(each, image, about, c, keywords) for each, c in zip(given, channels, strict=True)
        )
        if len({each.ndim for each in psfs}) != 1:
            raise InputError(
                f"The PSFs must have the same number of axes, but have {[p.ndim for p in psfs]}."
            )
        if psfs[0].ndim > (depth := len(spatial_axes(image))):
            raise InputError(
                f"The PSF has {psfs[0].ndim} axes {psfs[0].shape}, but the image has only {depth} to "
                f"blur along {image.shape}. Select one plane of the PSF, or give a model ndim={depth}."
            )
        axes = named_axes(given[0], about) if isinstance(given[0], Stored) else ()
        if len(axes) != psfs[0].ndim or any(a == image.channel_axis or image.shape[a] == 1 for a in axes):
            axes = blurred_axes(about, image.shape, image.channel_axis, psfs[0].ndim)
        check_blurred(about, image.shape, axes, psfs[0].shape)
        return cls(image, axes, psfs, _listed_along(image, axes, len(psfs)) if along is None else along)

    @classmethod
    def from_stars(cls, observation: Observation, spec: str = "stars", **keywords: Any) -> "Optics":
        """Each plane's own PSF, from the pixels that the fit uses. An alpha plane repeats the one before."""
        image = observation.image
        axes, psfs = star_axes(image), list[PSF]()
        for index in plane_indices(image.shape, axes):
            # Stars have their own sky taken off.
            exposure = replace(replace(observation, axes=axes).exposure(index), background=0.0)
            saturation = exposure.header_saturation if exposure.saturation is None else exposure.saturation
            if psfs and image.is_opacity(index):
                psfs.append(psfs[-1])
            else:
                psfs.append(as_psf(spec, image=exposure.good_pixels, saturation=saturation, **keywords))
        return cls(image, axes, tuple(psfs), tuple(a for a in range(image.ndim) if a not in axes))

    def at(self, index: Index) -> PSF:
        position = 0
        for axis in self.along:
            position = position * self.image.shape[axis] + (index[axis] or 0)
        return self.psfs[min(position, len(self.psfs) - 1)]  # an alpha plane has none of its own

    def in_one_shape(self) -> "Optics":
        """The same PSFs, padded with zeros to one shape and centre, so that their scenes have one grid."""
        before = np.max([psf.center for psf in self.psfs], axis=0)
        after = np.max([np.subtract(psf.shape, psf.center) for psf in self.psfs], axis=0)

        def padded(psf: PSF) -> PSF:
            widths = list(zip(before - psf.center, after + psf.center - psf.shape, strict=True))
            stamps = np.pad(psf.array, [(0, 0)] * (psf.array.ndim - psf.ndim) + widths)
            return with_stamps(psf, stamps, tuple(before.tolist())) if np.any(widths) else psf

        return replace(self, psfs=tuple(map(padded, self.psfs)))

    def digest(self, stored: str | None) -> str:
        """It equals the `stored` one if that was made from the same PSFs."""
        return digest_like(stored, self._digest)

    def _digest(self, as_bytes: Callable[[Stamp], bytes]) -> str:
        summary = hashlib.sha256()
        for psf in self.psfs:
            summary.update(repr((psf.array.shape, psf.center, psf.blend)).encode() + as_bytes(psf.array))
            summary.update(repr(psf.nodes).encode() if psf.nodes else b"")
        return summary.hexdigest()[:16]


def star_axes(image: Image) -> tuple[int, ...]:
    """Those that a PSF of two axes covers."""
    return blurred_axes(axes_of(image), image.shape, image.channel_axis, 2)


def _for_each_plane(image: Image, given: Any) -> tuple[Image, list[Any], tuple[int, ...] | None]:
    """The PSFs in one that holds or stands for several, and the image's axes that they follow, if it says."""
    if model := named(given):
        channels = max(_channel_counts(image), default=1)
        if model.name == "beads":
            return image, _beads_by_channel(bead_file(model), channels), None
        return image, [given] * (channels if model.name in KINDS else 1), None
    if isinstance(given, Stored):
        given = as_planes(given, about := axes_of(image), image.shape, image.channel_axis)
        if any(axis.kind != "space" for axis in given.axes):
            return image, *by_plane(given, about, image.shape)
    shape = given.shape if isinstance(given, PSF) else getattr(given.array, "shape", ())
    counts = _channel_counts(image)
    if len(shape) == image.ndim == 3 and counts:
        axis = next((a for a in (image.channel_axis or 0, 0) if shape[a] in counts), None)
        if isinstance(given, Stored) and axis is not None:
            return image, [given.taken(axis, k) for k in range(shape[axis])], None
        if image.path is None and image.dims == ("y", "x", "c"):  # a guess that the PSF proves wrong
            image = replace(image, dims=default_dims(3), channel_axis=None, alpha=None)
    elif len(shape) == 4 <= image.ndim and shape[0] in counts - {1} and not given.nodes:
        warn(
            f"The PSF {shape} has four axes, and so is taken for a grid over the field. If it holds a volume for "
            "each channel, give those as a list; if it is a grid, PSF.grid says so."
        )
    return image, [given], None


def _beads_by_channel(path: str, channels: int) -> list[PSF]:
    beads = read_image(path, name="stack of beads")
    if (c := beads.channel_axis) is None or beads.shape[c] == 1:
        return [PSF.from_beads(beads)]
    if beads.shape[c] != channels:
        raise InputError(
            f"The beads have {beads.shape[c]} channels, and the image {channels}. Select the beads' channel."
        )
    rest = replace(beads, dims=beads.dims[:c] + beads.dims[c + 1 :], channel_axis=None, alpha=None)
    indices = (tuple(k if a == c else None for a in range(beads.ndim)) for k in range(channels))
    return [PSF.from_beads(replace(rest, source=plane(beads.source, index))) for index in indices]


def _fitted(given: Any, image: Image, about: Axes, channel: int | None, keywords: dict[str, Any]) -> PSF:
    """One PSF, on the image's pixels."""
    if isinstance(given, Stored):
        given = aligned(given, about, image.shape)
    elif isinstance(given, PSF) and not given.cells:
        check_floor(given.array, mend=False)
    long = sum(image.shape[a] > 1 for a in spatial_axes(image)) or len(spatial_axes(image))
    pixel = [axis.pixel for axis in about if axis.kind == "space"]
    source = None if means_stars(given) else image
    return as_psf(given, image=source, ndim=min(long, 2), pixel=pixel, channel=channel, mend=True, **keywords)


def _listed_along(image: Image, axes: tuple[int, ...], count: int) -> tuple[int, ...]:
    """The axes that a list of PSFs follows: the channels', all that are not blurred, or the only one that fits."""
    others = tuple(a for a in range(image.ndim) if a not in axes)
    fitting = tuple(a for a in others if image.shape[a] == count)
    if count == 1:
        return ()
    if count in _channel_counts(image):
        return (image.channel_axis or 0,)
    if count == (planes := len(plane_indices(image.shape, axes))):
        return others
    if len(fitting) == 1:
        return fitting
    raise InputError(f"There are {count} PSFs for {planes} planes. Give one, or one for each.")


def _channel_counts(image: Image) -> set[int]:
    """How many channels there are, with and without alpha."""
    if image.channel_axis is None:
        return set()
    count = image.shape[image.channel_axis]
    return {count, count - (image.alpha == count - 1)}
