"""Slices in separate files, as one stack."""

import copy
import math
import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._base.boxes import Box, clipped, extent
from ..._base.errors import InputError, warn
from ..._base.options import listed
from .. import limits
from ..image import Image, default_dims
from ..raw import chunk_shape
from ..source import Array, ArraySource, DerivedSource, Source

_CARDS = {
    "WCS": ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"),
    "order of rows": ("ROWORDER",),
    "level of saturation": ("SATURATE",),
    "overscan": ("DATASEC", "TRIMSEC", "BIASSEC"),
}


def in_order(paths: Sequence[str]) -> list[str]:
    """By the numbers in their names, so that 2 comes before 10. A warning says if those are no plain count."""
    ordered = sorted(paths, key=_by_number)
    words = {path: re.split(r"(\d+)", path) for path in paths}
    numbers = {path: [*map(int, each[1::2])] for path, each in words.items()}
    if len({tuple(each[::2]) for each in words.values()}) == 1:
        varying = [
            each for each in zip(*map(numbers.__getitem__, ordered), strict=True) if len(set(each)) > 1
        ]
        if len(varying) <= 1 and all(len(set(np.diff(each).tolist())) == 1 for each in varying):
            return ordered
    warn(
        f"The slices' names do not count evenly, so some may be missing, or be of other channels or times. "
        f"The order is {listed([os.path.basename(path) for path in ordered])}. If it is wrong, narrow the pattern."
    )
    return ordered


def _by_number(path: str) -> list[Any]:
    return [int(word) if k % 2 else word for k, word in enumerate(re.split(r"(\d+)", path))]


def remark_on_order(names: Sequence[Any]) -> None:
    """Of a list, which keeps its order."""
    if (paths := [*map(os.fspath, names)]) == sorted(paths) != sorted(paths, key=_by_number):
        warn(
            f"The slices are sorted as text, with 10 before 2: {listed([*map(os.path.basename, paths)])}. "
            "To have them sorted by their numbers, give a pattern."
        )


def stacked(names: Sequence[Any], read: Callable[[Any], Image]) -> Image:
    """The images that are read from these files, along a new first axis. It has the first one's metadata."""
    first = read(names[0])
    if first.files and {*read(names[-1]).files} == {*first.files}:
        return first  # each file of an OME-TIFF set opens all of it
    if isinstance(first.source, ArraySource):
        size = len(names) * math.prod(first.shape) * first.dtype.itemsize
        limits.check_decoded(size, "Save the slices as TIFF, which is read tile by tile")
    images = [first]
    for name in names[1:]:
        images.append(image := read(name))
        if image.shape != first.shape:
            raise InputError(
                f"The slices of a stack have one shape, but {first.path} has {first.shape} and {image.path} has "
                f"{image.shape}. Leave out the files that are no slices."
            )
    _remark_on_differences(images)
    spare = (dim for dim in ("z", "t", *reversed(default_dims(limits.MAX_AXES + 1))) if dim not in first.dims)
    return Image(
        _joined([image.source for image in images]),
        (next(spare), *first.dims),
        {name: coord for name, coord in first.coords.items() if coord.dims},
        first.attrs,
        channel_axis=None if first.channel_axis is None else first.channel_axis + 1,
        alpha=first.alpha,
        format=first.format,
        zero_is_missing=all(image.zero_is_missing for image in images),
        companions={
            name: part
            for name, part in first.companions.items()
            if all(image.companions.get(name) == part for image in images)
        },
        files=tuple(path for image in images for path in image.paths),
    )


def _remark_on_differences(images: Sequence[Image]) -> None:
    def facts(image: Image) -> dict[str, Any]:
        header = image.header if "fits_header" in image.attrs else {}
        cards = {name: [*map(header.get, keys)] for name, keys in _CARDS.items()}
        return cards | {"unit": image.attrs.get("units"), "georeferencing": image.attrs.get("geotiff")}

    first, *others = map(facts, images)
    for name in (name for name in first if any(other[name] != first[name] for other in others)):
        warn(
            f"The slices differ in their {name}, and the stack has the first one's. To restore each file by "
            "itself, use a job file; to combine exposures of the sky, use coadd."
        )


def _joined(sources: list[Source]) -> Source:
    shape, dtype = (len(sources), *sources[0].shape), np.result_type(*{each.dtype for each in sources})
    if all(isinstance(each, ArraySource) for each in sources):
        return ArraySource(np.array([each.array for each in sources], dtype))  # type: ignore[attr-defined]
    chunks = chunk_shape(sources[0])
    return DerivedSource(partial(_read, sources, shape, dtype), shape, dtype, chunks and (1, *chunks))


def _read(sources: list[Source], shape: tuple[int, ...], dtype: np.dtype[Any], box: Box) -> Array:
    box = clipped(box, shape)
    pixels = np.empty(extent(box), dtype)
    for at, source in enumerate(sources[box[0]]):
        # A source may keep its file open, and there may be thousands. A copy closes it again.
        pixels[at] = (source if isinstance(source, ArraySource) else copy.deepcopy(source)).read(box[1:])
    return pixels
