"""Match a mask, a map or a reference to an image: by chip, by the names of its axes, and by their coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError, warn
from ..derived import taken, transposed, with_short_axes
from ..image import PIXEL_INDEX, Chips, Image, default_dims, package
from .inputs import read_image

_SAME_PLACE = 0.1  # pixels; coordinates that were stored in single precision differ by less


def read_beside(image: Image, given: Any, name: str) -> Image:
    """Open an input that describes the pixels of an image. Of several chips it takes the image's own."""
    other = read_for_chip(image.chips, given, name)
    # Axes of length 1 are dropped, so that a column can describe a signal.
    spare = other.ndim > image.ndim and not (is_named(other) and is_named(image))
    if spare and (squeezed := with_short_axes(other.source, image.shape)):
        return replace(other, source=squeezed, dims=default_dims(image.ndim), channel_axis=None, alpha=None)
    return aligned(other, image, name)


def read_for_chip(own: Chips | None, given: Any, name: str) -> Image:
    """Open an input. If it has a part for each of an image's chips, that is the part for the image's `own`."""
    other = read_image(given, name=name)
    if not (chips := other.chips):
        return other
    if own and len(own.parts) == len(chips.parts):
        if chips.by_default:
            return read_image(other.path or given, chips.parts[own.at], name=name)
        if own.at != chips.at:
            warn(
                f"The {name} [{chips.parts[chips.at]}] seems to belong to another chip than the image "
                f"[{own.parts[own.at]}]. Leave out its number, and each chip gets its own."
            )
    elif chips.by_default:
        warn(chips.remark(name))
    return other


def in_row_order(other: Image, header: Any, name: str) -> Image:
    """`other`, flipped if the card ROWORDER says that its rows run against those of an image with this header."""
    if "ROWORDER" not in other.attrs.get("fits_header", "") or other.ndim < 2:
        return other
    theirs, ours = (str(each.get("ROWORDER", "")).strip().upper() for each in (other.header, header))
    if {theirs, ours} == {"TOP-DOWN", "BOTTOM-UP"}:
        warn(f"The {name} has ROWORDER = {theirs}, and the image {ours}, so the {name} is flipped.")
        return replace(other, source=taken(other.source, other.ndim - 2, np.arange(other.shape[-2])[::-1]))
    if theirs and not ours:
        warn(
            f"The {name} has ROWORDER = {theirs}, but the image states no order. Their rows are taken to run the "
            f"same way. If they do not, flip the {name}."
        )
    return other


def is_named(image: Image) -> bool:
    """Whether an image's axes have names of their own, and not those that we give to any array."""
    ours = image.dims in (default_dims(image.ndim), ("y", "x", "c"))
    return package(image.given) == "xarray" or "axes" in image.attrs or bool(image.coords) or not ours


def shares_axes(other: Image, image: Image) -> bool:
    """Whether each axis of `other` is one of the image's, by name."""
    return is_named(other) and is_named(image) and set(other.dims) <= set(image.dims)


def aligned(other: Image, image: Image, name: str) -> Image:
    """`other`, with its axes and its pixels in the image's order. Without labels it is taken as it lies."""
    other = in_row_order(other, image.header, name)
    if not (is_named(other) and is_named(image)):
        return other
    shared = [dim for dim in image.dims if dim in other.dims]
    if not shares_axes(other, image):
        if shared != [dim for dim in other.dims if dim in shared]:
            raise InputError(
                f"The {name} has the axes {other.dims}, which do not match {image.dims}. Give them the same names."
            )
        return other
    source = transposed(other.source, tuple(map(other.dims.index, shared)))
    for axis, dim in enumerate(shared):
        (theirs, counted), (ours, counting) = _labels(other, dim), _labels(image, dim)
        if theirs is None or ours is None or counted != counting or theirs.size == 1:
            continue
        if counted and theirs.size != ours.size:  # each image counts the pixels of its own file
            continue
        if (positions := _positions(theirs, ours)) is not None:
            source = taken(source, axis, positions)
        elif theirs.size == ours.size and not counted:
            warn(
                f"The coordinate {dim!r} runs from {theirs[0]} to {theirs[-1]} in the {name}, but from {ours[0]} "
                f"to {ours[-1]} beside it, so they are matched by position. If that is wrong, regrid the {name}."
            )
    if source is other.source:
        return other
    return replace(other, source=source, dims=tuple(shared), channel_axis=None, alpha=None)


def _labels(image: Image, dim: str) -> tuple[NDArray[Any] | None, bool]:
    """An axis's coordinate, and whether it only counts pixels."""
    coords = image.given.coords if package(image.given) == "xarray" else image.coords
    if dim not in coords or tuple(coords[dim].dims) != (dim,):
        return None, False
    return np.asarray(coords[dim].values), PIXEL_INDEX in coords[dim].attrs


def _positions(labels: NDArray[Any], wanted: NDArray[Any]) -> NDArray[np.intp] | None:
    """Where each wanted label lies, if all are there."""
    if labels.tolist() == wanted.tolist():
        return np.arange(labels.size)
    if labels.dtype.kind == wanted.dtype.kind == "M":
        labels, wanted = (each.astype("M8[us]").astype(np.int64) for each in (labels, wanted))
    if not {labels.dtype.kind, wanted.dtype.kind} <= set("iuf"):
        places = {label: at for at, label in enumerate(labels.tolist())}
        found = np.array([places.get(label, -1) for label in wanted.tolist()])
        return found if found.min() >= 0 else None
    order = np.argsort(labels)
    rising = labels[order].astype(float)
    nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted)
    is_near = abs(rising[nearest] - wanted) <= _SAME_PLACE * np.diff(rising).min()
    return order[nearest] if is_near.all() else None
