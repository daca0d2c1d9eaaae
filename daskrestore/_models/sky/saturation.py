"""Keep saturated stars from breaking into beads.

Left flat or empty, a core is fitted best by a ring of points, and the charge at the end of a bleed trail by one
more. So that charge is masked, and so is the core, unless a Moffat profile can be fitted in its place. That is a
guess, and no PSF is good enough for the wings of so bright a star, so both get little weight.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._base.boxes import Box, extent, grow, overlap, whole, within
from ..._base.masks import dilated
from ..._psf import width
from ..._tiles import Array, Field, Value, Window, flags_or_zero, halo, map_tiles, memory
from .moffat_core import MOST_WINGS, SPILL, fit_moffat_core

# What is lost.
_BRIGHT = 30.0  # standard deviations above the sky, for a flat top, spilt charge or the rim of a core
_TIES = 5  # equal pixels among 5 x 5 make a flat top; four can be equal by symmetry
_CLIFF = 8.0  # a fall from one pixel to the next that a star of FWHM 2 does not have near its peak
_WIDEST = 80  # pixels; a wider core stays empty
_RIMS = _BRIGHT * 4.0 ** np.arange(6)  # a trail is cut where its rim falls to the least of these that will do

# The doubt. In the wings it is as large as their light, of which the fit explains none beyond the PSF's stamp.
_CORE_DOUBT = 0.1  # of the profile's light, which has to hold the star's flux
_MOST_DOUBT = 300.0  # standard deviations; smaller weights would be lost in an FFT's rounding

REACH = _WIDEST + MOST_WINGS + 4 * SPILL


def repaired(
    image: Field, light: Field, weight: Field, stamp: Array, *apart: Field
) -> tuple[Field, Field, Value]:
    """The light above the sky, with Moffat cores where an image's own are lost; its weights; and 1 in those cores.

    Such a core is no narrower than the PSF's stamp. If there is none, the flags are a number, and take no memory.
    Where a field `apart` is 1, bad pixels are no part of the picture, and so hide no core.
    """
    windows = (halo(each, (REACH, REACH)) for each in (image, light, weight, *apart))
    fwhm = math.sqrt(math.prod(width.fwhm(line) for line in width.cuts(stamp)))
    light, weight, guessed = map_tiles(partial(_repair, fwhm), *windows, out=[light.layout] * 3)
    return light, weight, flags_or_zero(guessed)


def _repair(fwhm: float, box: Box, *windows: Window) -> list[Array]:
    around = grow(box, (REACH, REACH), (REACH, REACH))
    image, light, weight, *apart = (
        window.read(around, memory.empty(extent(around), window.dtype)) for window in windows
    )
    corners = _bright(light, weight)
    clipped, weights = _flat_tops(image, corners), sliding_window_view(weight, (5, 5))[corners]
    framed, guessed = np.zeros((2, *weight.shape), bool)
    framed[frame := within(overlap(around, whole(windows[0].shape)) or box, around)] = True
    for each in apart:
        framed &= each == 0
    if clipped.any() or not weights[sliding_window_view(framed, (5, 5))[corners]].all():
        light[frame], weight[frame], guessed[frame] = _mended(
            light[frame], weight[frame], clipped[frame], framed[frame], fwhm
        )
    return [memory.contiguous(each[within(box, around)], light.dtype) for each in (light, weight, guessed)]


def overflowed(image: Array, light: Array, weight: Array) -> Array:
    """The good pixels that saturation has spoilt: flat tops, and the ends of bleed trails."""
    if min(image.shape) < 5:
        return np.zeros(image.shape, bool)
    corners = _bright(light, weight)
    clipped = _flat_tops(image, corners)
    if clipped.any() or not sliding_window_view(weight, (5, 5))[corners].all():
        bad = (weight == 0) | clipped
        clipped |= _spilt(light, np.where(bad, 0, light * np.sqrt(weight)), bad)
    return clipped


def _flat_tops(image: Array, corners: tuple[Array, ...]) -> Array:
    """The equal pixels at the top of any of these 5 x 5 patches."""
    near, clipped = sliding_window_view(image, (5, 5))[corners], np.zeros(image.shape, bool)
    ties = near == near[:, 2:3, 2:3]
    flat = (near <= near[:, 2:3, 2:3]).all((1, 2)) & (ties.sum((1, 2)) >= _TIES)
    patch, down, across = np.nonzero(ties & flat[:, None, None])
    clipped[corners[0][patch] + down, corners[1][patch] + across] = True
    return clipped


def _mended(
    light: Array, weight: Array, clipped: Array, framed: Array, fwhm: float
) -> tuple[Array, Array, Array]:
    """New light and weights, and the guessed pixels. A thin bad line, such as a hot column, hides no core."""
    from scipy import ndimage

    bad = (weight == 0) & framed | clipped
    significance = np.where(bad, 0, light * np.sqrt(weight))
    spilt = _spilt(light, significance, bad)
    thick = dilated(ndimage.binary_erosion(bad)) | clipped
    trails, known = bad | spilt, ~dilated(thick | spilt, SPILL) & ~bad & framed
    new_light, lost = light.copy(), trails.copy()
    doubt, guessed = np.zeros_like(light), np.zeros_like(bad)
    for part, core, middle in _cores(thick, trails, significance):
        if found := fit_moffat_core(light[part], significance[part], known[part], core, middle, fwhm):
            (profile, wings), hole = found, dilated(core, SPILL) & framed[part]
            new_light[part][hole], guessed[part][hole] = profile[hole], True
            lost[part] |= dilated(ndimage.binary_propagation(core, mask=trails[part]), SPILL)
            sigma = np.median(weight[part][known[part]]) ** -0.5
            own = np.where(hole, np.hypot(sigma, _CORE_DOUBT * profile), wings)
            doubt[part] = np.maximum(doubt[part], np.minimum(own, _MOST_DOUBT * sigma))
    new_weight = np.where(lost, 0, weight / (1 + weight * doubt**2))
    new_weight[guessed] = doubt[guessed] ** -2
    return np.where(new_weight != 0, new_light, 0), new_weight, guessed


def _spilt(light: Array, significance: Array, bad: Array) -> Array:
    """The ends of bleed trails: bright pixels that have lost ones behind them, and a cliff ahead."""
    spilt = np.zeros_like(bad)
    for turns in range(4):
        level, height, lost, found = (np.rot90(each, turns) for each in (light, significance, bad, spilt))
        cliff = (level[2:-1] > _CLIFF * level[3:]) & ~lost[3:]
        found[2:-1] |= lost[:-3] & lost[1:-2] & (height[2:-1] > _BRIGHT) & cliff
    return spilt


def _cores(thick: Array, lost: Array, significance: Array) -> Iterator[tuple[Box, Array, Array]]:
    """The lost areas that have a bright rim: for each, a box with room for its wings, its mask and its middle."""
    from scipy import ndimage

    if not thick.any():
        return
    nearest = ndimage.distance_transform_edt(lost, return_distances=False, return_indices=True)
    rim, left = significance[tuple(nearest)], thick.copy()
    for least in _RIMS:
        left &= rim > least
        if not left.any():
            return
        labels, _ = ndimage.label(left)
        for number, spans in enumerate(ndimage.find_objects(labels), start=1):
            if max(extent(spans)) <= _WIDEST:
                part = overlap(grow(spans, *[(MOST_WINGS,) * 2] * 2), whole(lost.shape)) or spans
                core = labels[part] == number
                left[part] &= ~core
                yield part, core, np.array(ndimage.center_of_mass(rim[part] * core))


def _bright(light: Array, weight: Array) -> tuple[Array, ...]:
    """The corners of the 5 x 5 patches whose middle pixel is bright."""
    squares = np.abs(light, out=memory.empty(light.shape, light.dtype))
    squares *= light
    squares *= weight
    bright = squares[2:-2, 2:-2] > _BRIGHT**2
    return np.unravel_index(np.flatnonzero(bright), bright.shape)
