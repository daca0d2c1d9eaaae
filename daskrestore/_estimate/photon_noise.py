"""Photon noise: the variance that light adds.

Where the gain is known or the loss is Poisson's, that gives weights. Otherwise its slope against the light is
measured: above a dark sky by `photon_slope`, and in a hazy stack, which has no dark part, by `transfer_curve`.
Neither serves for the other: the stack's second differences take sharp stars for noise, and the sky's bins need
a dark ground.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._tiles import Array, threads
from .noise import Patches

_PHOTON_WINDOW = 5  # pixels along each axis
_DARKEST = 0.1  # of the mean count; darker pixels weigh no more, since their variance is poorly known
_MOST_LEAK = 3.0  # of a source's differences at its very peak, over the median of the sky's
SCATTER = 4.0  # the relative error of a variance from n differences, which overlap, times the root of n
_FEWEST_IN_AN_OCTAVE = 24  # pixels, for a measurement at one brightness
_FEWEST_LONE = 5  # single pixels that are taken for photons
BIN_EDGES = (*np.arange(0.1, 0.95, 0.1), 0.95, 0.98, 0.995, 0.999)  # of the bins of brightness, as quantiles
_FEWEST_IN_A_BIN = 100  # voxels in a bin
_WILD = 36.0  # times a bin's mean square; a hot pixel counts for no more


def local_counts(counts: NDArray[Any], good: NDArray[Any]) -> NDArray[np.float64]:
    """The mean of the good counts around each pixel: its photon variance, less noisy than its own count."""
    from scipy.ndimage import uniform_filter

    sums, share = (uniform_filter(each.astype(np.float64), _PHOTON_WINDOW) for each in (counts * good, good))
    return np.asarray(sums / np.maximum(share, 0.5 * _PHOTON_WINDOW**-counts.ndim))


def photon_weights(counts: Patches) -> tuple[list[NDArray[np.float64]], float]:
    """Weights that even out photon noise, each 1 at the mean count; and that mean."""
    total = sum(float((np.maximum(c, 0) * good).sum(dtype=float)) for c, good in counts)
    mean = total / max(sum(float(good.sum(dtype=float)) for _, good in counts), 1) or 1.0
    return [good * mean / np.maximum(local_counts(c, good), _DARKEST * mean) for c, good in counts], mean


def lone_count(patches: Patches) -> float:
    """The height of single pixels on a level ground, as few photons give and no blur does; or else 0.

    It is that of the lower ones, since hot pixels are single too.
    """
    from scipy.ndimage import uniform_filter

    heights = []
    for b, weight in patches:
        above = np.where(weight > 0, b - b.min(where=weight > 0, initial=np.inf), 0)
        lit = uniform_filter(1.0 * ((above > 0) | (weight <= 0)), 3) * 3**b.ndim
        heights += above[(above > 0) & (lit < 1.5)].tolist()
    return float(np.quantile(heights, 0.1)) if len(heights) >= _FEWEST_LONE else 0.0


def photon_slope(patches: Patches, sigma: float, stamp: Array) -> float:
    """The variance that a unit of light adds, where the sky's own is sigma^2 over the weight.

    Fourth differences along every axis leave the noise, and little of a blurred source. Pixels near a peak that
    would leave more than noise, as a bright star does under a sharp PSF, are left out. The others go into bins
    of brightness, whose medians give the slope.
    """
    detail, _, peak = _roughness(np.pad(stamp, [(8 * (n > 1),) * 2 for n in patches[0][0].shape]))
    leak = np.nanmax(np.abs(detail)) / max(peak.max(), np.finfo(float).tiny)

    def columns(patch: tuple[Array, Array]) -> Array:
        (b, weight), root = patch, np.sqrt(patch[1])
        detail, light, peak = _roughness(np.where(weight > 0, b, np.nan))
        return np.stack([detail * root, leak * peak * root, light * root, light * weight])[
            :, np.isfinite(detail)
        ]

    detail, leaked, significance, light = np.concatenate(threads.each(columns, patches), axis=1)
    octave = np.log2(np.maximum(significance / sigma, 1)).astype(int)
    dark = octave <= octave.min(initial=64)
    if dark.sum() < _FEWEST_IN_AN_OCTAVE or not (base := np.median(np.abs(detail[dark]))):
        return 0.0
    usable, slopes, errors = ~dark & (leaked < _MOST_LEAK * base), [], []
    for k in np.flatnonzero(np.bincount(octave[usable]) >= _FEWEST_IN_AN_OCTAVE):
        inside = usable & (octave == k)
        ratio, per_light = (
            (np.median(np.abs(detail[inside])) / base) ** 2,
            sigma**2 / np.median(light[inside]),
        )
        slopes.append((ratio - 1) * per_light)
        errors.append(SCATTER * max(ratio, 1) * per_light / math.sqrt(inside.sum()))
    if not slopes:
        return 0.0
    mean, precision = np.average(slopes, weights=np.power(errors, -2), returned=True)
    return (
        max(float(mean), 0.0) + float(precision) ** -0.5
    )  # too little would let specks grow; too much is mild


def _roughness(b: Array) -> tuple[Array, Array, Array]:
    """The fourth differences along every axis; the local mean; and the height of any peak nearby."""
    from scipy.ndimage import correlate1d, maximum_filter, uniform_filter

    detail = b
    for axis in np.flatnonzero(np.array(b.shape) >= 5):
        detail = correlate1d(detail, [1, -4, 6, -4, 1], axis, mode="constant", cval=np.nan)
    narrow, wide = (uniform_filter(np.nan_to_num(b), side) for side in (3, 7))
    return detail, wide, maximum_filter(np.abs(narrow - wide), 5)


def light_and_squares(patches: Patches) -> tuple[Array, Array]:
    """At each good voxel the local mean, and the squared second difference along every axis or else NaN."""
    from scipy.ndimage import correlate1d, gaussian_filter

    columns = []
    for b, weight in patches:
        good = weight > 0
        detail = np.where(good, b, np.nan)
        for axis in np.flatnonzero(np.array(b.shape) >= 3):
            detail = correlate1d(detail, np.array([1, -2, 1]) / 6**0.5, axis, mode="constant", cval=np.nan)
        sums, shares = (gaussian_filter(each, 1.0)[good] for each in (np.where(good, b, 0), 1.0 * good))
        columns.append([sums / shares, detail[good] ** 2 * (max(b.shape) >= 3)])
    light, squares = np.concatenate(columns, axis=1)
    return light, squares


def transfer_curve(light: Array, squares: Array, overlap: float) -> tuple[float, float, float, float]:
    """A line through the variance against the light: a level, the variance there, the slope, and its error."""
    light, squares = (each[np.isfinite(squares)] for each in (light, squares))
    if not squares.any():
        return 0.0, 0.0, 0.0, 0.0
    ranked = np.split(np.argsort(light, kind="stable"), (np.array(BIN_EDGES) * light.size).astype(int))
    bins = [each for each in ranked if each.size >= _FEWEST_IN_A_BIN and squares[each].any()]
    x = np.array([light[each].mean() for each in bins])
    if len(bins) < 3 or x[0] == x[-1]:
        return float(light.mean()), float(squares.mean()), 0.0, 0.0
    y = np.array([np.minimum(squares[each], _WILD * squares[each].mean()).mean() for each in bins])
    # The darkest bins do not weigh without bound, since clipping and rounding spoil them first.
    weight = np.array([each.size for each in bins]) / (2 * overlap * np.maximum(y, np.median(y) / 4) ** 2)
    level, variance = np.average(x, weights=weight), np.average(y, weights=weight)
    spread = weight @ (x - level) ** 2
    slope = weight @ ((x - level) * y) / spread
    misfit = weight @ (y - variance - slope * (x - level)) ** 2 / (len(bins) - 2)
    return float(level), float(variance), float(slope), math.sqrt(max(misfit, 1) / spread)
