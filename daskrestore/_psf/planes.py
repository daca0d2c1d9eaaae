"""Match a PSF's axes with an image's: those that it blurs, and those along which each plane has its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.boxes import Shape
from .._base.errors import InputError, warn
from .axes import Axis, in_space
from .stored import Stored

Axes = tuple[Axis, ...]


def blurred_axes(axes: Axes, shape: Shape, channel: int | None, ndim: int) -> tuple[int, ...]:
    """The last axes of space; or, if there are too few, the last of any kind but the channels'.

    A PSF of one axis blurs the last whatever its kind, as it does spectra. Trailing axes of one pixel do not count.
    """
    usable = [a for a in range(len(shape)) if a != channel]
    while len(usable) > ndim and shape[usable[-1]] == 1:
        usable.pop()
    return in_space(axes, usable, ndim)


def named_axes(stored: Stored, axes: Axes) -> tuple[int, ...]:
    """The image's axes that bear the names of a stamp's, if all of those are there."""
    names, theirs = [axis.name for axis in stored.axes], [axis.name for axis in axes]
    if stored.nodes or stored.format in ("fits", "tiff") or not set(names) <= set(theirs) - {None}:
        return ()
    return tuple(sorted(map(theirs.index, names)))


def check_blurred(axes: Axes, shape: Shape, blurred: tuple[int, ...], sides: Shape) -> None:
    """Warn of a PSF that spreads light along time, wavelength, or an axis of one pixel."""
    for a, side in zip(blurred, sides, strict=True):
        if side == 1 or len(blurred) == 1:
            continue
        fewer = f"give a PSF of {len(blurred) - 1} {'axis' if len(blurred) == 2 else 'axes'}"
        if axes[a].kind != "space":
            warn(
                f"The PSF has {len(blurred)} axes, so it also blurs along the image's {axes[a]}. To leave that "
                f"alone, {fewer}, or a list of those. If it is meant, give the image as a plain array."
            )
        elif shape[a] == 1:
            warn(
                f"The PSF {sides} spreads light along axis {a} of the image {shape}, which has one pixel. "
                f"Remove that axis, or {fewer}."
            )


def as_planes(stored: Stored, axes: Axes, shape: Shape, channel: int | None) -> Stored:
    """A cube of stamps that does not name its axes, with the image's names if it has a stamp for each plane.

    That needs an image with only two axes of space. Unless those are on the sky, a cube with a focus stays a
    volume, since the depth of a stack is often mislabelled as time.
    """
    sides = tuple(getattr(stored.array, "shape", ()))
    space = [a for a, axis in enumerate(axes) if axis.kind == "space"]
    if len(space) != 2 or len(sides) < 3 or stored.nodes or any(axis.kind != "space" for axis in stored.axes):
        return stored
    if not axes[space[0]].celestial and _has_focus(stored.array):
        return stored
    layouts = [list(range(len(sides) - 2))]  # the planes come first, or lie as in the image
    if len(sides) == len(axes):
        layouts.insert(0, [a for a in range(len(axes)) if a not in space])
    for layout in layouts:
        own = list(stored.axes or [Axis()] * len(sides))
        free = [b for b in range(len(axes)) if b not in (*space, channel)]
        for a in layout:
            if fitting := [b for b in free if shape[b] == sides[a]]:
                own[a] = Axis(axes[fitting[0]].name, axes[fitting[0]].kind)
                free.remove(fitting[0])
        if all(own[a].kind != "space" for a in layout):
            return replace(stored, axes=tuple(own))
    return stored


def by_plane(stored: Stored, axes: Axes, shape: Shape) -> tuple[list[Stored], tuple[int, ...]]:
    """The stamps along a PSF's axes of time, wavelength and channels, and the image's axes that these follow."""
    for a in reversed(range(len(stored.axes))):
        if stored.axes[a].kind != "space":
            planes = np.moveaxis(stored.array, a, 0)
            if (planes == planes[0]).all():  # one step, or a grey picture that was saved in colour
                stored = stored.taken(a, 0)
    own = [a for a, axis in enumerate(stored.axes) if axis.kind != "space"]
    space = [a for a, axis in enumerate(axes) if axis.kind == "space"]
    ndim = len(stored.axes) - len(own)
    if not ndim:  # a line-spread function, or a response in time
        return [stored], ()
    along: dict[int, int] = {}
    for a in own:
        mine, count = stored.axes[a], stored.array.shape[a]
        # Unless it is told otherwise, ImageJ's format labels the slices of a stack as channels or as frames.
        mislabelled = stored.format == "tiff" and own == [0] and len(space) > ndim == 2
        matched = any(axis.kind != "space" and n == count for axis, n in zip(axes, shape, strict=True))
        if mislabelled and not matched and _has_focus(stored.array):
            warn(
                f"The PSF's file has a {mine} where the image has depth, and that is taken for depth too. If it "
                "is, correct the file's axes; if not, give a list with one PSF for each plane."
            )
            return [stored], ()
        free = [b for b in range(len(axes)) if b not in (*space[-ndim:], *along)]
        ranked = sorted(free, key=lambda b: (axes[b].name != mine.name, axes[b].kind != mine.kind))
        for b in ranked:
            if (order := _order(mine, count, axes[b], shape[b])) is not None:
                stored, along[b] = replace(stored, array=np.take(stored.array, order, a)), a
                break
        else:
            if len(stored.axes) <= len(axes) and ndim == 1 and any(axis.kind == mine.kind for axis in axes):
                return [stored], ()  # the stamp of a slit, with the image's own axes
            raise InputError(
                f"The PSF has {count} steps along its {mine}, but the image {shape} has no axis to match. "
                "Select one plane of the PSF. If that axis is meant to blur, give the PSF as a plain array."
            )
    order = [along[b] for b in sorted(along)]
    stamps = np.moveaxis(stored.array, order, range(len(order)))
    kept = tuple(axis for axis in stored.axes if axis.kind == "space")
    flat = stamps.reshape(-1, *stamps.shape[len(order) :])
    return [replace(stored, array=stamp, axes=kept) for stamp in flat], tuple(sorted(along))


def _has_focus(stamps: Any) -> bool:
    """Whether the planes are brightest between the first and the last, and by far, as a volume's are."""
    peaks = np.ptp(stamps.reshape(len(stamps), -1), axis=1)
    return bool(max(peaks[0], peaks[-1]) < peaks.max() / 2)


def _order(mine: Axis, count: int, theirs: Axis, length: int) -> list[int] | None:
    """Which of a PSF's steps each of an image's has: by their labels, or else by position."""
    if mine.labels is not None and theirs.labels is not None and mine.kind == theirs.kind:
        listed, wanted = mine.labels.tolist(), theirs.labels.tolist()
        if set(wanted) <= set(listed):
            return [listed.index(label) for label in wanted]
        if set(wanted) & set(listed):
            return None
    kinds = {mine.kind, theirs.kind}
    if "time" in kinds and kinds & {"wavelength", "channel"}:
        return None
    if theirs.kind == "channel" and (count, length) == (3, 4):
        return [0, 1, 2, 0]  # the alpha channel has no PSF of its own
    return list(range(count)) if count == length else None


def aligned(stored: Stored, axes: Axes, shape: Shape) -> Stored:
    """A stamp without the axes of one pixel that the image lacks, in the order and direction of the image's."""
    sides = tuple(getattr(stored.array, "shape", ()))
    if stored.nodes or not sides or not all(sides):
        return stored
    depth = sum(axis.kind != "channel" for axis in axes)
    is_line = sum(n > 1 for n in shape) == 1 and sum(n > 1 for n in sides) == 1 and len(sides) < 4
    for a in reversed([a for a, n in enumerate(sides) if n == 1 and len(sides) < 4]):
        if stored.array.ndim > (1 if is_line and np.argmax(sides[::-1]) != np.argmax(shape[::-1]) else depth):
            stored = stored.taken(a, 0)
    if not (theirs := [axes[a] for a in named_axes(stored, axes)]):
        return stored
    order = [[axis.name for axis in stored.axes].index(axis.name) for axis in theirs]
    array = np.transpose(stored.array, order)
    own = tuple(stored.axes[a] for a in order)
    flipped = [a for a, axis in enumerate(own) if axis.direction * theirs[a].direction < 0]
    return replace(stored, array=np.flip(array, tuple(flipped)), axes=own)
