"""The level at which a detector clipped its brightest sources, where no header states it rightly.

A peak has about as many pixels in each step of the logarithm of its light. Clipping piles those of all the upper
steps into one, which a flat field only spreads a little. An object with a level top piles them up too, but blur
rounds its edge, and so crowds the steps just below.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.boxes import Box, Shape, centred, corner_of, placed
from .._base.errors import warn
from .._data.exposure import Exposure
from .._data.observation import Observation
from .._tiles import Array, sample_boxes

_THOROUGH, _BRIEF = 1 << 24, 1 << 20  # pixels that are looked at: most whole frames; and for a mere warning
_SIDE, _WINDOW = 2048, 128  # pixels along a square with as many as a patch, and as the box around a top
_BRIGHTEST = 1e-3  # of a patch's pixels may be tops
_MOST_TOPS = 8  # in a patch

# Bands of light, as parts of the top's.
_FLAT = 0.03  # to either side of it, for the flat field's scatter
_FLANK = 0.7  # from here up to the top
_PILED = 0.6  # the top's pixels over the flank's. A round peak has 0.1, and a ridge 0.4
_ROUNDED = 0.85  # the flank's mean, which is 0.83 around a clipped top, and 0.87 on a blurred edge
_DARK = (
    0.1  # the most for the median; only a sky is flat-fielded, and a photograph has level things of its own
)
_FEWEST = 9  # pixels in a top, which noise does not make level
_FEWEST_VALUES = 32  # around it; a few photons are equal by chance


class Ceiling(NamedTuple):
    level: float  # the least value of a clipped pixel
    is_exact: bool  # whether they all have it


def with_ceiling(observation: Observation, stamp: Array, masks: bool, flat_fielded: bool) -> Observation:
    """Warn of clipped pixels. If the model `masks` them and it is safe to, their level becomes the saturation.

    It is safe if the level is surely that of every plane; and unless the image may be `flat_fielded`, exact.
    """
    if _is_piled_up(stamp / stamp.max(), fewest=5):  # as through a defocused lens, every source is then flat
        return observation
    exposures = observation.with_header_saturation().some_exposures()
    pixels = (_THOROUGH if masks else _BRIEF) // len(exposures)
    if not (found := [each for exposure in exposures if (each := ceiling_of(exposure, pixels))]):
        return observation
    level, is_exact = max(found)
    is_digital = is_exact and observation.image.dtype.kind in "iu"
    is_one_plane = observation.plane_shape == tuple(n for n in observation.image.shape if n > 1)
    said = f"The brightest sources have flat tops from {level:g} up, as if they were clipped."
    if masks and (is_digital or (is_one_plane and (is_exact or flat_fielded))):
        warn(f"{said} Those pixels are taken for saturated. To set another level, give saturation.")
        return replace(observation, values={**observation.values, "saturation": level})
    warn(
        f"{said} They are fitted as data. To leave them out, pass saturation={level:g} (--saturation {level:g})."
    )
    return observation


def ceiling_of(exposure: Exposure, pixels: int) -> Ceiling | None:
    """The lowest among the brightest tops of a sample of so many pixels. Bad ones do not count."""
    raw = replace(exposure, background=0.0, offset=0.0, gain=None)
    boxes = sample_boxes(raw.shape, pixels, min(_SIDE, int(pixels**0.5) // 2))
    tops = [top for box in boxes for top in _tops(raw, box)]
    highest = max((top.height for top in tops), default=0)
    return min((top.ceiling for top in tops if top.ceiling and top.height > _FLANK * highest), default=None)


class _Top(NamedTuple):
    height: float  # above the patch's floor
    ceiling: Ceiling | None


def _tops(exposure: Exposure, box: Box) -> Iterator[_Top]:
    """Those of a box, highest first. A top is as high as the lowest of its neighbours, so a hot pixel is none."""
    patch = exposure.pixels.read(box)
    some = patch.ravel()[:: patch.size // (1 << 14) | 1].astype(np.float64)
    if not (some := some[np.isfinite(some)]).size:
        return
    floor, median, bright = np.quantile(
        some, [0.1, 0.5, 1 - max(_BRIGHTEST, 8 * _FEWEST / max(patch.size, 16 * _FEWEST))]
    )
    places = np.array(
        np.unravel_index(np.flatnonzero(patch >= bright if bright > floor else patch > floor), patch.shape)
    )
    steps = np.r_[(unit := np.eye(patch.ndim, dtype=int)), -unit]
    around = (np.clip(places.T + step, 0, np.subtract(patch.shape, 1)).T for step in (0, *steps))
    heights = np.nan_to_num(np.min([patch[tuple(at)] for at in around], axis=0) - floor, posinf=0)
    if exposure.saturation is not None:
        heights[heights + floor >= exposure.saturation] = 0
    highest = 0.0
    for _ in range(_MOST_TOPS if heights.size else 0):
        if (height := float(heights[best := heights.argmax()])) <= _FLANK * highest:
            return
        side = round(_WINDOW ** (2 / patch.ndim))
        near = centred(tuple(places[:, best]), (side,) * patch.ndim, patch.shape)
        values, weight = exposure.read(placed(near, box))
        within = places.T - corner_of(near)
        source = _source_at(tuple(within[best]), (values - floor) / height)
        if weight[source].all():
            highest = max(highest, height)
            yield _Top(height, _ceiling(values, source, floor, height, median - floor < _DARK * height))
        inside = np.flatnonzero(((within >= 0) & (within < source.shape)).all(axis=1))
        heights[inside[source[tuple(within[inside].T)]]] = 0


def _source_at(place: Shape, light: Array) -> Array:
    """The pixels that join a top, down to the foot of its flank."""
    from scipy.ndimage import label

    labels, _ = label(light >= _FLANK)
    return np.asarray(labels == labels[place])


def _ceiling(values: Array, source: Array, floor: float, height: float, is_dark: bool) -> Ceiling | None:
    light = (own := values[source]) - floor
    if not _is_piled_up(light / height, _FEWEST) or np.unique(values).size < _FEWEST_VALUES:
        return None
    top = own[light >= (1 - _FLAT) * height]
    if np.median(top) == top.max():
        return Ceiling(float(top.max()), True)
    return Ceiling(float(f"{floor + (1 - _FLAT) * height:.6g}"), False) if is_dark else None


def _is_piled_up(light: Array, fewest: int) -> bool:
    """Whether a source whose top is 1 looks clipped there."""
    flank, above = light[(light >= _FLANK) & (light < 1 - _FLAT)], np.count_nonzero(light > 1 + _FLAT)
    is_level = int(np.sum(abs(light - 1) <= _FLAT)) >= max(fewest, _PILED * flank.size, 10 * int(above))
    return bool(is_level and (flank.size < _FEWEST or flank.mean() < _ROUNDED))  # a few pixels show no shape
