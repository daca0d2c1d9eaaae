"""Padding: the zeros, or a mark such as -9999, with which a mosaic or a rotated frame is filled out to a box.

Padding lies at the frame's edge, between chips or in holes, and meets noisy pixels along a clean line. A clipped
shadow or a field of few photons frays into scattered zeros instead, and a simulation without noise is smooth.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.boxes import Box, Shape, centred, corner_of
from .._data.exposure import Exposure
from .._io.derived import mapped
from .._io.source import Array, Source
from .._tiles import even_tile, sample_boxes

HUGE = 1e19
"""A constant area of any lower positive value is taken for light: a white ground, or saturation."""

_PROBE = 16  # pixels along each side of a box at the frame's edge
_PATCH = 128  # and of a square with the pixels of a patch on the padding's rim
_LINE = 4608  # pixels along a line in search of a gap; a chip is seldom longer than 4096
_HOLE = 5  # pixels across a gap that does not run straight through the plane, at the least
_SEARCHED = 512  # pixels along the side of a square in a search for any that are not padding
_RIM = 5  # pixels, from the padding
_MOST_STRAY = 0.02  # of the pixels there may be zero by chance
# The share of them that lie above or below both neighbours: 2/3 in white noise, and 0.4 once resampled.
_LEAST_TURNING = 0.25
_FEWEST = 50  # pixels, for a verdict


def padding_of(exposure: Exposure) -> float | None:
    """The value of an exposure's padding, if it has any that nothing else marks as bad."""
    return padding_value(replace(exposure, background=0.0, offset=0.0, gain=None).good_pixels)


def padding_value(plane: Source) -> float | None:
    """The value of a plane's padding, if it has any. Its bad pixels must be NaN."""
    if sum(n >= _PROBE for n in plane.shape) < 2:
        return None
    places: dict[float, list[Shape]] = {}
    for place in itertools.product(*({0, n // 2, n - 1} for n in plane.shape)):
        for value in _constants_at_the_edge(plane, place):
            places.setdefault(value, []).append(place)
    for value, blank in itertools.chain(places.items(), _gaps(plane), _holes(plane)):
        zeroed = mapped(plane, partial(_zero_only_at, value), np.float64)
        if not 0 < value < HUGE and _zeros_are_padding(zeroed, blank):
            return value
    return None


def _gaps(plane: Source) -> Iterator[tuple[float, list[Shape]]]:
    """The value and a place of each gap that a middle line meets, as a run of that value."""
    middle = tuple(n // 2 for n in plane.shape)
    axes = [axis for axis, n in enumerate(plane.shape) if n >= _PROBE][-2:]
    for axis, other in (axes, axes[::-1]):
        start, line = _line(plane, middle, axis)
        starts = np.flatnonzero(np.r_[True, line[1:] != line[:-1]])
        lengths, values = np.diff(starts, append=line.size), line[starts]
        lengths[~((values == 0) | ((lengths > 1) & _may_pad(values)))] = 0
        if 0 < lengths[run := lengths.argmax()] < line.size:
            place = (*middle[:axis], int(start + starts[run] + lengths[run] // 2), *middle[axis + 1 :])
            along = _line(plane, place, other)[1]
            if lengths[run] >= _HOLE or ((along == values[run]) | np.isnan(along)).all():
                yield float(values[run]), [place]


def _holes(plane: Source) -> Iterator[tuple[float, list[Shape]]]:
    """The same of the first hole that a sample of an image meets."""
    for box in sample_boxes(plane.shape, _SEARCHED**2, _PATCH) if len(plane.shape) == 2 else ():
        pixels = plane.read(box)
        corners = pixels[: 1 - _HOLE, : 1 - _HOLE]
        level = _may_pad(corners) & (corners == pixels[_HOLE - 1 :, _HOLE - 1 :])
        for k in range(1, _HOLE) if level.any() else ():  # both diagonals of a square
            rows, columns = (slice(at, at + n) for at, n in zip((k, _HOLE - 1 - k), level.shape, strict=True))
            level &= (corners == pixels[rows, k : k + level.shape[1]]) & (corners == pixels[rows, columns])
        if level.any():
            at = np.argwhere(level)[np.count_nonzero(level) // 2]
            yield float(corners[*at]), [tuple((at + corner_of(box) + _HOLE // 2).tolist())]
            return


def _may_pad(values: Array) -> Array:
    return np.asarray((values <= 0) | (values >= HUGE))


def _line(plane: Source, place: Shape, axis: int) -> tuple[int, Array]:
    """The pixels along an axis around a place, and where they start."""
    box = centred(place, tuple(_LINE if at == axis else 1 for at in range(len(place))), plane.shape)
    return box[axis].start, plane.read(box).ravel()


def pixels_of(value: float) -> str:
    return f"The pixels that are exactly {f'{value:g}' if value else 'zero'}"


def _zero_only_at(value: float, pixels: Array) -> Array:
    return np.where(pixels == value, 0, np.where(pixels == 0, np.finfo(float).tiny, pixels))


def _zeros_are_padding(plane: Source, blank: list[Shape]) -> bool:
    shape, inside = plane.shape, _a_value(plane)
    if inside is None:
        return False
    sides = even_tile(shape, _PATCH**2)
    rims = {_crossing(plane, place, inside) for place in blank[:: len(blank) // 4 + 1]}
    rim, stray, triples, turning = np.sum(
        [_rim(plane.read(centred(at, sides, shape))) for at in rims], axis=0
    )
    return bool(triples >= _FEWEST and stray <= _MOST_STRAY * rim and turning >= _LEAST_TURNING * triples)


def _constants_at_the_edge(plane: Source, place: Shape) -> set[float]:
    ends = [axis for axis, n in enumerate(plane.shape) if n > 1 and place[axis] in (0, n - 1)]
    if not ends:
        return set()
    pixels = plane.read(centred(place, (_PROBE,) * len(place), plane.shape))
    faces = (pixels.take(-1 if place[axis] else 0, axis).ravel() for axis in ends)
    return {float(face[0]) for face in faces if np.isfinite(face[0]) and (face == face[0]).all()}


def _a_value(plane: Source) -> Shape | None:
    """The place of a good pixel that is not zero."""

    def coverage(boxes: list[Box]) -> list[float]:
        return [float((abs(plane.read(box)) > 0).mean()) for box in boxes]

    box = sample_boxes(plane.shape, _SEARCHED**2, _SEARCHED, coverage)[0]
    found = np.argwhere(abs(plane.read(box)) > 0)
    return (
        tuple(int(at) + s.start for at, s in zip(found[len(found) // 2], box, strict=True))
        if found.size
        else None
    )


def _crossing(plane: Source, outside: Shape, inside: Shape) -> Shape:
    """Where the zeros end on the way between two places, by bisection."""
    while max(abs(a - b) for a, b in zip(outside, inside, strict=True)) > _RIM:
        middle = tuple((a + b) // 2 for a, b in zip(outside, inside, strict=True))
        if (abs(plane.read(centred(middle, (3,) * len(middle), plane.shape))) > 0).any():
            inside = middle
        else:
            outside = middle
    return outside


def _rim(pixels: Array) -> tuple[int, int, int, int]:
    """Beside areas or lines of zeros: the pixels, the stray zeros, runs of three values, and those that turn."""
    from scipy.ndimage import maximum_filter, minimum_filter

    zero = pixels == 0
    lines = [size for size in 1 + _PROBE * np.eye(zero.ndim, dtype=int) if (size <= zero.shape).all()]
    area = np.any(
        [maximum_filter(minimum_filter(zero, size, mode="nearest"), size) for size in (3, *lines)], 0
    )
    rim = maximum_filter(area, 2 * _RIM + 1) & ~area & np.isfinite(pixels)
    values, triples, turning = np.where(rim & ~zero, pixels, np.nan), 0, 0
    for axis in np.flatnonzero(np.array(pixels.shape) >= 3):
        steps = np.sign(np.diff(np.moveaxis(values, axis, 0), axis=0))
        bends = steps[1:] * steps[:-1]
        triples, turning = triples + np.isfinite(bends).sum(), turning + (bends < 0).sum()
    return int(rim.sum()), int((rim & zero).sum()), int(triples), int(turning)
