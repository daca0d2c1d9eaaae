"""Find the peaks of an image, measure their size and shape, and pick the stars among them.

Peaks are sized by adaptive moments (Bernstein and Jarvis 2002). Stars are the sharpest group that shares one
size and shape: galaxies, blends and saturated stars are wider, and cosmic rays are narrower than any optics allow.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .models import SIGMA_PER_FWHM, Stamp
from .robust import robust_fit, robust_sigma
from .stack import MIN_STARS
from .variation import Polynomials, cell_numbers

_DETECTION = 8  # the least height of a peak, in standard deviations of the smoothed image
_MAX_FWHM = 24
_MIN_FWHM = 1.15  # a peak with a narrower minor axis is a cosmic ray or a hot pixel
# The sigma, in pixels, of the smoothing without which the moments of an undersampled star depend on its phase.
SMOOTHING = 1.0
_LOCUS_WIDTH = 0.08  # stars agree this closely in log size, and in each component of shear
_PEAKS_PER_CELL = 15  # a part of the field needs about so many peaks for its stars to be told apart


@dataclass(frozen=True, eq=False)
class Peak:
    pixels: Stamp  # its window, with NaN at bad pixels
    y: float
    x: float
    fwhm: float
    shear: tuple[float, float]
    ellipse: Stamp  # the square root of its covariance, in FWHM

    @property
    def features(self) -> tuple[float, float, float]:
        return math.log(self.fwhm), *self.shear


def detect_peaks(pixels: Stamp) -> list[tuple[float, int, int]]:
    """The signal-to-noise ratio, row and column of each significant local maximum."""
    good = np.isfinite(pixels)
    if not good.any():
        return []
    filled = np.where(good, pixels - np.median(pixels[good]), 0)
    smooth = ndimage.gaussian_filter(filled, 1.2) - ndimage.uniform_filter(filled, 31)
    # Differences see the noise, but neither crowding nor nebulosity.
    noise = robust_sigma((smooth[4:] - smooth[:-4])[good[4:]]) / math.sqrt(2)
    if smooth.max() <= 0:
        return []
    smooth /= max(noise, 1e-5 * smooth.max())
    rows, columns = np.nonzero((smooth > _DETECTION) & (smooth == ndimage.maximum_filter(smooth, 7)))
    return list(zip(smooth[rows, columns].tolist(), rows.tolist(), columns.tolist(), strict=True))


def cutout(pixels: Stamp, y: int, x: int, radius: int) -> Stamp:
    """A square about a pixel, with NaN beyond the window."""
    top, left = max(0, y - radius), max(0, x - radius)
    part = pixels[top : y + radius + 1, left : x + radius + 1]
    square = np.full((2 * radius + 1, 2 * radius + 1), np.nan)
    square[top - y + radius :, left - x + radius :][: part.shape[0], : part.shape[1]] = part
    return square


def sky_subtracted(square: Stamp) -> Stamp:
    """Subtract the median of the outer quarter of the radius."""
    rim = max(1, len(square) // 8)
    outer = np.isfinite(square)
    outer[rim:-rim, rim:-rim] = False
    return square - (np.median(square[outer]) if outer.any() else np.nan)


def measure_peak(pixels: Stamp, y: int, x: int, smoothing: float = SMOOTHING) -> Peak | None:
    """The centre, size and shear of the best-fitting Gaussian, or None for what cannot be a usable star."""
    for radius in (12, 24, 2 * _MAX_FWHM):
        square = sky_subtracted(cutout(pixels, y, x, radius))
        fit = _adaptive_moments(ndimage.gaussian_filter(np.nan_to_num(square), smoothing))
        if fit is None:
            return None
        (dy, dx), C = fit
        variances, axes = np.linalg.eigh(C)
        minor, major = np.sqrt(np.maximum(variances - smoothing**2, 0)) / SIGMA_PER_FWHM
        if major <= radius / 2:
            core = math.ceil(1.25 * major)
            whole = np.isfinite(cutout(square, radius, radius, core)).all()
            if not whole or minor < max(_MIN_FWHM, major / 3) or math.hypot(dy, dx) > max(1, major / 3):
                return None
            shear = (C[1, 1] - C[0, 0]) / (2 * C.trace()), C[0, 1] / C.trace()
            ellipse = (axes * (minor, major)) @ axes.T
            return Peak(pixels, y + dy, x + dx, math.sqrt(minor * major), shear, ellipse)
    return None


def _adaptive_moments(square: Stamp) -> tuple[Stamp, Stamp] | None:
    """Centre and covariance, by iterating a Gaussian weight to match. Such a weight halves the covariance."""
    radius = len(square) // 2
    points, values = np.indices(square.shape).reshape(2, -1) - float(radius), square.ravel()
    centre, C = np.zeros(2), np.eye(2) * (radius / 8) ** 2
    for _ in range(50):
        d = points - centre[:, None]
        w = values * np.exp(-0.5 * (d * (np.linalg.inv(C) @ d)).sum(0))
        if w.sum() <= 0:
            return None
        w /= w.sum()
        step = d @ w
        previous, centre, C = C, centre + 2 * step, 2 * ((d * w) @ d.T - np.outer(step, step))
        if C[0, 0] <= 0 or np.linalg.det(C) < 1e-3 or np.abs(centre).max() > radius / 2:
            return None
        change = max(np.abs(step).max(), np.abs(C - previous).max() / C.trace())
        if change < 1e-3 or C.trace() > radius**2 / 2:
            break
    return centre, C


def stellar_locus(peaks: list[Peak]) -> list[Peak]:
    """The members of the sharpest well-filled clump in size and shear, in their given order."""
    if not peaks:
        return []
    members = on_locus(np.array([p.features for p in peaks]))
    return [p for p, member in zip(peaks, members, strict=True) if member]


def on_locus(features: Stamp) -> Any:
    """The same, as flags for rows of log size and the two components of shear."""

    def near(point: Stamp) -> Any:
        return np.abs(features - point).max(1) < _LOCUS_WIDTH

    counts = np.array([near(f).sum() for f in features])
    filled = counts >= min(counts.max(), max(MIN_STARS, counts.max() / 3))
    point = features[filled][features[filled, 0].argmin()]
    for _ in range(3):  # climb from the clump's edge to its middle
        point = np.median(features[near(point)], axis=0)
    return near(point)


def varying_locus(peaks: list[Peak], places: Stamp, weights: Stamp, degree: int) -> Any:
    """The indices of the stars: found in each part of the field, and then as those that one polynomial fits."""
    cells = cell_numbers(places, int(np.clip(math.sqrt(len(peaks) / _PEAKS_PER_CELL), 2, 8)))
    local = {
        p
        for cell in np.unique(cells)
        for p in stellar_locus([peaks[k] for k in np.flatnonzero(cells == cell)])
    }
    members = np.flatnonzero([p in local for p in peaks])
    features = np.array([p.features for p in peaks])
    for order in (1, 1, *range(1, degree + 1), degree):
        terms = Polynomials.over(places, order)(places)
        if len(members) < terms.shape[1]:
            break
        misfit = features - terms @ robust_fit(terms[members], features[members], weights[members])
        members = np.flatnonzero(np.abs(misfit).max(1) < _LOCUS_WIDTH)
    return members
