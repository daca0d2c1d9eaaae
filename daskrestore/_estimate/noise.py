"""The level of the noise, from a sample.

`noise_level` is for white noise in a blurred image, and `noise_by_scale` for a sky, whose noise may be correlated.
Both take the detail of a sharp image for noise, so that needs `noise_pca`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._operators.starlet import Starlet, noise_gains
from .._tiles import Array, threads

Patches = Sequence[tuple[NDArray[Any], NDArray[Any]]]
"""Pixels, each array with its weights."""

MAD_TO_SIGMA = 1.482602218505602  # one over the normal distribution's upper quartile
_BLANK = 1e-3  # a median difference below this part of the mean one says that most of the image is blank
_BIN = 4  # pixels along each axis, beyond which resampling no longer correlates noise

_BANDS = 4  # of the starlet; noise is seldom correlated beyond its 16 pixels
_SEEN = 0.25  # the least share of good pixels around one that counts
_DARK = 0.5  # the part of the sample in which the noise is measured; the rest has more photon noise
_SOURCE = 3.5  # standard deviations, from which a peak is a source's
_SOURCE_ROUNDS = 4  # of finding the sources and measuring between them
_LEAST_CLEAR = 0.1  # of the dark part counts as lying between the sources
_SLACK = 1.15  # on the first rise, for noise that is part white and part correlated
_FEWEST = 24  # pixels for a measurement


def noise_level(patches: Patches, order: int = 2) -> float:
    """The standard deviation of white noise in pixels * sqrt(weights), or 0 if there is too little to go by.

    A second difference along every axis leaves little of a blurred image (Immerkaer 1996), and the median
    ignores what bright stars leave. A difference of higher `order` sees only still higher frequencies.
    """
    details, taps = [], [(-1) ** k * math.comb(order, k) for k in range(order + 1)]
    for pixels, weights in patches:
        detail = pixels.astype(np.float64)
        variance = 1 / np.where(weights > 0, weights, np.nan)
        for axis in np.flatnonzero(np.array(detail.shape) > order):
            d, v = np.moveaxis(detail, axis, 0), np.moveaxis(variance, axis, 0)
            parts = [(tap, slice(k, len(d) - order + k)) for k, tap in enumerate(taps)]
            detail = np.moveaxis(reduce(np.add, (tap * d[part] for tap, part in parts)), 0, axis)
            variance = np.moveaxis(reduce(np.add, (tap**2 * v[part] for tap, part in parts)), 0, axis)
        if detail.shape != pixels.shape:
            details.append(np.abs(detail / np.sqrt(variance))[np.isfinite(variance)])
    found = np.concatenate(details) if details else np.zeros(0)
    if not found.size:
        return 0.0
    median, mean = float(np.median(found)), float(found.mean())
    # Where most of the image is blank, as with few photons, the median says nothing of the rest.
    return MAD_TO_SIGMA * median if median > _BLANK * mean else math.sqrt(math.pi / 2) * mean


def correlated_level(patches: Patches) -> float:
    """The white noise that matches an empty sky's at the scale of a few pixels, or 0 if there is no such sky.

    Resampled mosaics have far more noise at that scale than between neighbours. Where the scene is not
    negative, whatever lies below zero is noise, which tells such noise from a crowded field.
    """
    blocks = [(_binned(b * np.sqrt(w)), _binned(w == 0) == 0) for b, w in patches if min(b.shape) >= 3 * _BIN]
    values = np.concatenate([sums[whole] for sums, whole in blocks] or [np.zeros(0)])
    below = values[values < 0]
    if below.size < max(values.size / 20, 50):
        return 0.0
    return min(
        -MAD_TO_SIGMA * float(np.median(below)), noise_level([(s, 1.0 * whole) for s, whole in blocks])
    )


def _binned(pixels: NDArray[Any]) -> NDArray[np.float64]:
    """The sums of blocks, scaled so that white noise keeps its level."""
    cut = pixels[tuple(slice(n - n % _BIN) for n in pixels.shape)]
    blocks = cut.reshape([side for n in cut.shape for side in (n // _BIN, _BIN)])
    return blocks.sum(axis=tuple(range(1, blocks.ndim, 2)), dtype=np.float64) / _BIN ** (cut.ndim / 2)


def bands(b: Array, weight: Array, count: int | None = None) -> Array:
    """The starlet of b * sqrt(weight), with details in which white noise keeps its level, and NaN where it is bad.

    Bad pixels count as zeros, so b must be less its sky.
    """
    S, good = Starlet(b.shape, count or min(_BANDS, max(max(b.shape).bit_length() - 3, 1))), weight > 0
    planes = S @ np.where(good, b * np.sqrt(weight), 0)
    planes[:-1] /= np.reshape(noise_gains(S), (-1, *[1] * b.ndim))
    if not good.all():
        shares = np.cumsum((S @ good.astype(float))[::-1], axis=0)[::-1]  # of good pixels under each filter
        planes /= np.sqrt(np.maximum(shares, _SEEN**2))
        good &= shares[-1] >= min(_SEEN, shares[-1].max() / 2)
    return np.where(good, planes, np.nan)


def noise_by_scale(patches: Patches) -> list[float]:
    """For each band of the starlet, the white noise that is as strong there, between the sources.

    Correlation makes the level rise from band to band, ever more slowly. Sources too faint to leave out make it
    rise ever faster. So each rise limits the next, from that between the highest frequencies and the first band.
    """
    *details, smooth = np.stack([bands(b, weight) for b, weight in patches], axis=1)
    if np.isnan(smooth).all():
        return [0.0]
    dark = smooth <= np.nanquantile(smooth, _DARK)
    highest = noise_level([(b, weight * inside) for (b, weight), inside in zip(patches, dark, strict=True)])
    found = threads.each(lambda band: _between_sources(details[band], dark, 3 << band), range(len(details)))
    levels, most = [], math.inf
    for band, level in enumerate(found):
        levels.append(min(level, most))
        if before := levels[-2] if band else highest:
            rise = max(levels[-1] / before, 1)
            most = levels[-1] * (rise**0.5 if band else _SLACK * rise**1.5)
    return levels


def _between_sources(details: Array, dark: Array, reach: int) -> float:
    """The clipped RMS of a stack of patches, further than `reach` from any peak, as a peak's dark ring reaches.

    Unlike a median, an RMS is right for the few values that coarse rounding or few photons leave.
    """
    from scipy.ndimage import maximum_filter

    window = (1, *[2 * reach + 1] * (dark.ndim - 1))
    peaks, sizes = maximum_filter(np.nan_to_num(details), window)[dark], np.abs(details[dark])
    lowest = np.quantile(peaks, min(max(_LEAST_CLEAR, _FEWEST / peaks.size), 1))
    level = MAD_TO_SIGMA * float(np.median(sizes))
    for _ in range(_SOURCE_ROUNDS):
        clear = sizes[peaks <= max(_SOURCE * level, lowest)]
        limit = max(_SOURCE * level, np.median(clear))
        level = math.sqrt(np.mean(np.square(clear[clear <= limit])))
    return level
