"""A user's region of an image, and the metadata that goes with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, whole
from .._base.errors import InputError
from .image import Image, label, package
from .source import cropped


def as_box(region: Any, shape: Shape, solved: Sequence[int]) -> Box:
    """A region on all of an image's axes. The user gives all of them, or those that are `solved` together."""
    box = list(whole(shape))
    if region is None:
        return tuple(box)
    try:
        if isinstance(region, str):
            spans = [
                [int(at) if at.strip() else None for at in span.split(":")] for span in region.split(",")
            ]
        else:
            is_one_span = isinstance(region, slice) or (
                len(solved) == 1 and all(isinstance(at, int | np.integer) for at in region)
            )
            spans = [region] if is_one_span else list(region)
        slices = [span if isinstance(span, slice) else _pair(*span) for span in spans]
        axes = solved if len(slices) == len(solved) else range(len(box))
        for axis, span in zip(axes, slices, strict=True):
            n = shape[axis]
            start, stop, step = span.indices(n)
            if step != 1 or start >= stop or max(abs(span.start or 0), abs(span.stop or 0)) > n:
                raise IndexError
            box[axis] = slice(start, stop)
    except IndexError:
        raise InputError(
            f"The region {region!r} is empty, has a step or leaves the image, of shape {shape}."
        ) from None
    except (TypeError, ValueError):
        example = ",".join(["0:16"] * len(solved))
        raise InputError(
            f"Cannot read the region {region!r} of an image of shape {shape}. Give START:STOP for each axis, "
            f"as in '{example}' or numpy.s_[{example}]."
        ) from None
    return tuple(box)


def _pair(start: int | None, stop: int | None) -> slice:
    return slice(start, stop)


def in_text(box: Box) -> str:
    """A box as the text that `as_box` reads."""
    return ",".join(f"{span.start}:{span.stop}" for span in box)


def cut_out(image: Image, box: Box) -> Image:
    """A box of an image. Its coordinates, WCS, georeferencing and channel names follow it."""
    if box == whole(image.shape):
        return image
    from .metadata.labelled import from_data_array, without_transform

    blank = np.broadcast_to(np.float32(0), image.shape)
    moved, alpha = from_data_array(label(image, blank)[box]), image.alpha
    if alpha is not None:
        channels = box[image.channel_axis or 0]
        alpha = alpha - channels.start if channels.start <= alpha < channels.stop else None
    given = image.given[box] if package(image.given) in ("xarray", "dask", "numpy") else image.given
    source = cropped(image.source, box)
    return replace(
        image,
        source=source,
        coords=without_transform(moved.coords),
        attrs=moved.attrs,
        alpha=alpha,
        given=given,
    )
