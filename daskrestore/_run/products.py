"""The arrays that a run makes: the image, any extras beside it, and samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._base.boxes import Box, Shape, scaled_box
from .._base.errors import InputError, collecting
from .._base.method import Footprint
from .._io.image import Image, without
from .._io.metadata.upsampled import upsampled
from .._io.read.flags import with_bit_names
from .._io.source import Index, blank
from .._models.appraisal import FLAG_BITS

_ON_DATA = ("residual", "flags")  # the others are on the result's pixels
_PURE_NUMBERS = ("residual", "flags", "significance", "weight")  # or not in the image's unit
_PSFS = ("psf", "stack_psf")


@dataclass(frozen=True)
class Products:
    """All but the PSFs have the image's axes, and are made piece by piece. "samples" has one more, its first."""

    extras: tuple[str, ...] = ()
    samples: int = 0
    seed: int = 0
    upsample: int = 1
    rows: bool = False  # whether each piece gives the rows of a table, and no array at all

    @property
    def settings(self) -> dict[str, Any]:
        """Only those that are used, so that runs from before they existed resume."""
        used = {name: value for name, value in vars(self).items() if value != getattr(Products, name)}
        return used | ({"seed": self.seed} if self.samples else {})

    @property
    def planes(self) -> tuple[str, ...]:
        """The extras that follow from a piece's one fit."""
        return tuple(name for name in self.extras if name not in _PSFS)

    @property
    def psfs(self) -> tuple[str, ...]:
        """The extras that are small, and are made once all pieces are."""
        return tuple(name for name in self.extras if name in _PSFS)

    @property
    def tiled(self) -> tuple[str, ...]:
        """The names of all that pieces deliver."""
        if self.rows:
            return ()
        return ("image", *self.planes, *(("samples", "error") if self.samples else ()))

    @property
    def beside_the_image(self) -> tuple[str, ...]:
        return (*self.tiled[1:], *self.psfs)

    @property
    def need_noise(self) -> bool:
        return bool(self.samples or set(self.planes) - {"sky"})

    def footprint(self, ndim: int) -> Footprint:
        """Beyond a fit's. The image and its extras are made once the solver's state is freed."""
        finer = self.upsample**ndim
        made = (2 + sum(name not in _ON_DATA for name in self.planes)) * (finer - 1)
        # What the samples are drawn from, the data and the weights of the first fit, and a mean and a scatter.
        kept = 4 + 2 * finer if self.samples else 0
        return Footprint(peak_arrays=made + kept, state_arrays=kept)

    def factor(self, name: str) -> int:
        """An array's pixels to one of the data's, along each axis that is solved."""
        return 1 if name in _ON_DATA else self.upsample

    def samples_of(self, name: str) -> Sequence[int | None]:
        return range(self.samples) if name == "samples" else [None]

    def box(self, name: str, box: Box, axes: Sequence[int], sample: int | None = None) -> Box:
        """Where in an array a box of the input goes."""
        box = scaled_box(box, [self.factor(name) if axis in axes else 1 for axis in range(len(box))])
        return box if sample is None else (slice(sample, sample + 1), *box)

    def chunks(self, name: str, tile: Shape, axes: Sequence[int], ndim: int) -> Shape:
        """Those of an array that has one for each tile."""
        sides = dict(zip(axes, tile, strict=False))
        chunks = tuple(sides[axis] * self.factor(name) if axis in sides else 1 for axis in range(ndim))
        return (1, *chunks) if name == "samples" else chunks

    def dtype(self, name: str, of_image: DTypeLike) -> np.dtype[Any]:
        if name == "image":
            return np.dtype(of_image)
        return np.dtype("u1" if name == "flags" else "f8" if np.dtype(of_image) == np.float64 else "f4")

    def described(self, image: Image, axes: Sequence[int]) -> Mapping[str, Image]:
        """For each of the `tiled` arrays of an input, an image with its shape and its metadata."""
        if not self.beside_the_image and self.upsample == 1:
            return dict.fromkeys(self.tiled, image)
        needed = {*self.beside_the_image, "sample"} if self.samples else set(self.beside_the_image)
        if clash := needed & {*image.dims, *image.coords}:
            raise InputError(
                f"The result needs the name {min(clash)!r}, which an axis or a coordinate has. Rename that."
            )
        result = image if self.upsample == 1 else upsampled(image, axes, self.upsample)
        extras = {name: self._extra(name, image if name in _ON_DATA else result) for name in self.tiled[1:]}
        return {"image": result, **extras}

    def _extra(self, name: str, like: Image) -> Image:
        like = replace(like, attrs=_attributes(like, name in _PURE_NUMBERS))
        if name == "flags":
            return with_bit_names(like, FLAG_BITS)
        if name != "samples":
            return like
        return replace(
            like,
            source=blank((self.samples, *like.shape), like.dtype),
            dims=("sample", *like.dims),
            channel_axis=None if like.channel_axis is None else like.channel_axis + 1,
        )


def index_of(index: Index, sample: int | None) -> Index:
    """That of a plane, or of one of its samples."""
    return index if sample is None else (sample, *index)


def _attributes(image: Image, unitless: bool) -> Mapping[str, Any]:
    """Without what describes the input's values, and not its pixels' places."""
    attrs = without(image.attrs, "long_name", "standard_name")
    if "fits_header" in attrs:
        from .._io.metadata import fits_header

        with collecting():  # the image itself draws any warning
            attrs |= fits_header.attributes_after_run(replace(image, attrs=attrs), {"command": "deconvolve"})
        attrs = fits_header.with_cards(attrs, {}, removed="BUNIT") if unitless else attrs
    return without(attrs, "units") if unitless else attrs
