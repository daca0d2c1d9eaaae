"""Measure a PSF from the stars of an image.

Bright peaks in a fixed sample of the image are sized by adaptive moments (Bernstein and Jarvis 2002).
Stars are the sharpest group that shares one size and shape: galaxies, blends and saturated stars are wider,
and cosmic rays are narrower than any optics allow. They are then registered and stacked.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._errors import InputError, warn
from .._io.boxes import Box
from .._io.source import Source
from .._options import integer, number
from .models import SIGMA_PER_FWHM, Stamp
from .stack import MIN_STARS, robust_sigma, stack

_WINDOW, _WINDOWS = 1024, 3  # the sample is at most this many windows of this width on each axis
_CANDIDATES, _STACKED = 600, 100
_BRIGHT, _FAINT = 20, 8  # standard deviations of the smoothed image
_ENOUGH = 40  # faint peaks make up the number to this many
_MAX_FWHM = 24
_MIN_FWHM = 1.15  # along the minor axis; anything sharper is a cosmic ray or a hot pixel
_SOFTEN = 1.0  # pixels of smoothing, without which the moments of an undersampled star depend on its phase
_LOCUS = 0.08  # stars agree this closely in log size, and in each component of shear
_REACH = 4.5  # the stamp's default radius, in FWHM
_REMEDY = "Give a PSF file, or a model such as moffat:FWHM,BETA."


@dataclass(frozen=True, eq=False)
class _Peak:
    pixels: Stamp  # its window, with NaN at bad pixels
    y: float
    x: float
    fwhm: float
    shear: tuple[float, float]


def measure_psf(image: Any, *, size: int | None, mask: Any, saturation: float | None) -> Stamp:
    """An odd, centred, nonnegative stamp."""
    if size is not None and integer("size", size, least=5, most=255) % 2 == 0:
        raise InputError(f"size must be odd, so that the star lies on the middle pixel, but is {size}.")
    limit = math.inf if saturation is None else number("saturation", saturation)
    windows = _sample(_source(image, "image"), None if mask is None else _source(mask, "mask"))
    limit = min(limit, _clipping_level(windows))
    for pixels in windows:
        pixels[pixels >= limit] = np.nan

    found = sorted(((*p, k) for k, w in enumerate(windows) for p in _detect(w)), reverse=True)
    found = found[: max(_ENOUGH, sum(height > _BRIGHT for height, *_ in found))]
    found = found[:: math.ceil(len(found) / _CANDIDATES) or 1]
    stars = _stellar_locus([p for _, y, x, k in found if (p := _measure(windows[k], y, x))])
    if len(stars) >= MIN_STARS:
        fwhm = float(np.median([s.fwhm for s in stars]))
        radius = max(7, math.ceil(_REACH * fwhm)) if size is None else size // 2
        field = math.ceil(1.6 * max(radius, _REACH * fwhm))  # out to where the sky is clear of the wings
        stamp, count = stack([_register(s, field) for s in stars[:_STACKED]], fwhm, radius)
    else:
        stamp, count = None, len(stars)
    if stamp is None:
        raise InputError(
            f"Too few stars to measure the PSF: of {len(found)} peaks, {count} are isolated, unsaturated "
            f"point sources of one shape, and at least {MIN_STARS} are needed. {_REMEDY}"
        )
    if count < 2 * MIN_STARS:
        warn(
            f"The PSF (FWHM {fwhm:.2f} pixels) rests on only {count} sources, which may not all be stars. "
            f"Look at the result. {_REMEDY}"
        )
    return stamp


def _source(image: Any, name: str) -> Source:
    if hasattr(image, "read") and hasattr(image, "shape"):
        return image
    from .._io.read import read_image

    return read_image(image, name=name).source


def _sample(source: Source, mask: Source | None) -> list[Stamp]:
    """Windows spread evenly over the image, which cover it if it is small."""
    if len(source.shape) != 2:
        raise InputError(
            f"Stars are measured in a 2-D image, but this one has shape {source.shape}. "
            f"Select one plane. {_REMEDY}"
        )
    if mask is not None and mask.shape != source.shape:
        raise InputError(f"The mask has shape {mask.shape}, and the image {source.shape}. They must agree.")

    def spans(n: int) -> list[slice]:
        count = min(_WINDOWS, math.ceil(n / _WINDOW))
        half = min(n / count, _WINDOW) / 2
        return [slice(round(c - half), round(c + half)) for c in (np.arange(count) + 0.5) * n / count]

    def read(box: Box) -> Stamp:
        pixels = source.read(box).astype(np.float64)
        pixels[np.isinf(pixels)] = np.nan
        if mask is not None:
            pixels[mask.read(box) != 0] = np.nan
        return pixels

    return [read((rows, columns)) for rows in spans(source.shape[0]) for columns in spans(source.shape[1])]


def _clipping_level(windows: list[Stamp]) -> float:
    """The highest value, if a plateau of it shows that the image was clipped there."""
    top = max(np.fmax.reduce(w, axis=None, initial=-np.inf) for w in windows)
    plateaus = (np.bincount(ndimage.label(w == top)[0].ravel())[1:] for w in windows)
    return top if any((p > 4).any() for p in plateaus) else math.inf  # four can be equal by symmetry


def _detect(pixels: Stamp) -> list[tuple[float, int, int]]:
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
    rows, columns = np.nonzero((smooth > _FAINT) & (smooth == ndimage.maximum_filter(smooth, 7)))
    return list(zip(smooth[rows, columns].tolist(), rows.tolist(), columns.tolist(), strict=True))


def _cutout(pixels: Stamp, y: int, x: int, radius: int) -> Stamp:
    """A square about a pixel, with NaN beyond the window."""
    top, left = max(0, y - radius), max(0, x - radius)
    part = pixels[top : y + radius + 1, left : x + radius + 1]
    square = np.full((2 * radius + 1, 2 * radius + 1), np.nan)
    square[top - y + radius :, left - x + radius :][: part.shape[0], : part.shape[1]] = part
    return square


def _less_sky(square: Stamp) -> Stamp:
    """Subtract the median of the outer quarter of the radius."""
    rim = max(1, len(square) // 8)
    outer = np.isfinite(square)
    outer[rim:-rim, rim:-rim] = False
    return square - (np.median(square[outer]) if outer.any() else np.nan)


def _measure(pixels: Stamp, y: int, x: int) -> _Peak | None:
    """The centre, size and shear of the best-fitting Gaussian, or None for what cannot be a usable star."""
    for radius in (12, 24, 2 * _MAX_FWHM):
        square = _less_sky(_cutout(pixels, y, x, radius))
        fit = _adaptive_moments(ndimage.gaussian_filter(np.nan_to_num(square), _SOFTEN))
        if fit is None:
            return None
        (dy, dx), C = fit
        minor, major = np.sqrt(np.maximum(np.linalg.eigvalsh(C) - _SOFTEN**2, 0)) / SIGMA_PER_FWHM
        if major <= radius / 2:
            core = math.ceil(1.25 * major)
            whole = np.isfinite(_cutout(square, radius, radius, core)).all()
            if not whole or minor < max(_MIN_FWHM, major / 3) or math.hypot(dy, dx) > max(1, major / 3):
                return None
            shear = (C[1, 1] - C[0, 0]) / (2 * C.trace()), C[0, 1] / C.trace()
            return _Peak(pixels, y + dy, x + dx, math.sqrt(minor * major), shear)
    return None


def _adaptive_moments(square: Stamp) -> tuple[Stamp, Stamp] | None:
    """Centre and covariance under a Gaussian weight iterated to match them, which halves the latter."""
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
        if (
            C.trace() > radius**2 / 2
            or max(np.abs(step).max(), np.abs(C - previous).max() / C.trace()) < 1e-3
        ):
            break
    return centre, C


def _stellar_locus(peaks: list[_Peak]) -> list[_Peak]:
    """The members of the sharpest well-filled clump in size and shear, in their given order."""
    if not peaks:
        return []
    features = np.array([(math.log(p.fwhm), *p.shear) for p in peaks])

    def near(point: Stamp) -> Any:
        return np.abs(features - point).max(1) < _LOCUS

    counts = np.array([near(f).sum() for f in features])
    filled = counts >= min(counts.max(), max(MIN_STARS, counts.max() / 3))
    point = features[filled][features[filled, 0].argmin()]
    for _ in range(3):  # climb from the clump's edge to its middle
        point = np.median(features[near(point)], axis=0)
    return [p for p, member in zip(peaks, near(point), strict=True) if member]


def _register(star: _Peak, radius: int) -> Stamp:
    """The star less its sky, shifted onto the middle pixel of a stamp, with NaN at bad pixels."""
    y, x = round(star.y), round(star.x)
    square = _less_sky(_cutout(star.pixels, y, x, radius + 4))
    shifted = ndimage.shift(np.nan_to_num(square), (y - star.y, x - star.x), order=5, mode="nearest")
    shifted[ndimage.maximum_filter(np.isnan(square), 3)] = np.nan
    return shifted[4:-4, 4:-4]
