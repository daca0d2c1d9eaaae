"""Measure a PSF from the stars of an image.

The stars are picked from the bright peaks in a fixed sample of the image, and are then registered and stacked.

Where the PSF varies, the stars' size and shear are polynomials in their place. Each star is warped to a common
size and shear before it is stacked, and what still changes over the field is fitted pixel by pixel.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from .._base.boxes import Box, Shape, corner_of, extent, split
from .._base.errors import InputError, warn
from .._base.options import integer, number
from .._io.image import package
from .._io.read import units
from .._io.read.align import read_beside
from .._io.read.inputs import read_image
from .._io.source import Source
from .._tiles import even_tile, sample_boxes
from .field import Nodes, moved, tabulate
from .models import Stamp
from .peaks import (
    SMOOTHING,
    Peak,
    cutout,
    detect_peaks,
    measure_peak,
    sky_subtracted,
    stellar_locus,
    varying_locus,
)
from .robust import robust_fit, robust_sigma
from .stack import MIN_STARS, stack
from .variation import Polynomials, count_terms, spread_out

_WINDOW, _WINDOWS = 1024, 9  # the sample is about this many windows of this width
_CANDIDATES, _STACKED = 600, 100  # the most peaks that are measured, and the most stars that are stacked
_FIELD_WINDOW, _FIELD_WINDOWS = 512, 64  # a PSF that varies is sampled in more and smaller windows
_FIELD_CANDIDATES, _FIELD_STACKED = 2500, 800  # the most peaks and stars for a PSF that varies
_MOST_HELD = 2**23  # the most pixels in all the stars' stamps together, for a PSF that varies
_MOST_DEGREE, _STARS_PER_TERM = 5, 2
# The error allowed in blending, relative to the peak: stars give the PSF no better, and each node costs time in
# the blur.
_BLEND_TOLERANCE = 4e-3
# The PSF is nowhere wider, or narrower, by more than this factor than where there are stars.
_MOST_EXTRAPOLATION = 1.1
_BRIGHT = 20  # the height of a bright peak, in standard deviations of the smoothed image
_FEWEST_PEAKS = 40  # with fewer bright peaks than this, faint ones are added
_PADDING_SIDE = 9  # the side of the smallest square of zeros that counts as padding
_REACH = 4.5  # the stamp's default radius, in FWHM
_REMEDY = "Give a PSF file, or a model such as moffat:FWHM,BETA."


def measure_psf(
    image: Any, degree: int, *, size: int | None, mask: Any, saturation: float | None
) -> tuple[Stamp, Nodes]:
    """An odd, centred, nonnegative stamp; or with a `degree`, a grid of them and its nodes."""
    degree = integer("The PSF's degree", degree, most=_MOST_DEGREE)
    if size is not None and integer("size", size, least=5, most=255) % 2 == 0:
        raise InputError(f"size must be odd, so that the star lies on the middle pixel, but is {size}.")
    source, mask, limit = _opened(image, mask, saturation)
    side, count = (_FIELD_WINDOW, _FIELD_WINDOWS) if degree else (_WINDOW, _WINDOWS)
    boxes, windows = _sample(source, mask, side, count)
    limit = min(limit, _clipping_level(windows))
    for pixels in windows:
        pixels[pixels >= limit] = np.nan

    found = sorted(((*p, k) for k, w in enumerate(windows) for p in detect_peaks(w)), reverse=True)
    found = found[: max(_FEWEST_PEAKS * (1 + degree), sum(height > _BRIGHT for height, *_ in found))]
    found = found[:: math.ceil(len(found) / (_FIELD_CANDIDATES if degree else _CANDIDATES)) or 1]
    measured = [(p, height, boxes[k]) for height, y, x, k in found if (p := measure_peak(windows[k], y, x))]
    peaks = [p for p, *_ in measured]
    if degree and peaks:
        places = np.array([(p.y + box[0].start, p.x + box[1].start) for p, _, box in measured])
        weights = np.minimum([height for _, height, _ in measured], 5 * _BRIGHT) ** 2
        return _varying(peaks, places, weights, source.shape, degree, size, len(found))

    stars = stellar_locus(peaks)
    if len(stars) < MIN_STARS:
        raise _too_few(len(found), len(stars), 0)
    fwhm = float(np.median([s.fwhm for s in stars]))
    radius, field = _radii(fwhm, size)
    stamps = [_register(s, field) for s in stars[:_STACKED]]
    basis, count = stack(stamps, fwhm, radius, np.ones((len(stamps), 1)))
    if basis is None:
        raise _too_few(len(found), count, 0)
    if count < 2 * MIN_STARS:
        warn(
            f"The PSF (FWHM {fwhm:.2f} pixels) rests on only {count} sources, which may not all be stars. "
            f"Look at the result. {_REMEDY}"
        )
    return basis[0], ()


def _varying(
    peaks: list[Peak], places: Stamp, weights: Stamp, shape: Shape, degree: int, size: int | None, found: int
) -> tuple[Stamp, Nodes]:
    needed = _STARS_PER_TERM * count_terms(degree)
    members = varying_locus(peaks, places, weights, degree)
    if len(members) < needed:
        raise _too_few(found, len(members), degree)
    polynomials = Polynomials.over(places[members], degree)
    # Smoothed in proportion to their widths, stars of one profile have moments in proportion too.
    typical = np.median([peaks[k].fwhm for k in members])
    stars = [
        measure_peak(p.pixels, round(p.y), round(p.x), SMOOTHING * p.fwhm / typical) or p
        for p in (peaks[k] for k in members)
    ]
    warp, fwhm, widest = _warps(stars, polynomials, places[members], weights[members])
    padded_size = None if size is None else 2 * math.ceil(size // 2 * _MOST_EXTRAPOLATION * widest) + 1
    radius, field = _radii(fwhm, padded_size)
    most = int(np.clip(_MOST_HELD // (2 * field + 1) ** 2, 2 * needed, _FIELD_STACKED))
    members = members[spread_out(places[members], most)]
    stamps = [_register(peaks[k], field, A) for k, A in zip(members, warp(places[members]), strict=True)]
    basis, count = stack(stamps, fwhm, radius, polynomials(places[members]))
    if basis is None or count < needed:
        raise _too_few(found, count, degree)
    reach = math.ceil(radius * widest) if size is None else size // 2

    domain = polynomials.domain(shape)
    corner = np.array(corner_of(domain))

    def stamps_at(offsets: list[tuple[float, float]]) -> Stamp:
        wanted = corner + offsets
        common = np.tensordot(polynomials(wanted), basis, 1)
        unwarped = [
            _warped(stamp, (radius, radius), np.linalg.inv(A), reach, "grid-constant")
            for stamp, A in zip(common, warp(wanted), strict=True)
        ]
        stamps = np.array(unwarped).clip(0)
        return stamps / stamps.sum((1, 2), keepdims=True)

    grid, nodes = tabulate(stamps_at, extent(domain), _BLEND_TOLERANCE)
    return grid, moved(nodes, (-corner).tolist())


def _warps(
    stars: list[Peak], polynomials: Polynomials, places: Stamp, weights: Stamp
) -> tuple[Callable[[Stamp], Stamp], float, float]:
    """The matrices from the typical star's shape to that at any places; its FWHM; and their greatest stretch."""
    terms = polynomials(places)
    coefficients = robust_fit(terms, np.array([star.ellipse.ravel() for star in stars]), weights)
    fitted = (terms @ coefficients).reshape(-1, 2, 2)
    typical, widths = fitted.mean(0), np.linalg.eigvalsh(fitted)

    def warp(wanted: Stamp) -> Stamp:
        sizes, axes = np.linalg.eigh((polynomials(wanted) @ coefficients).reshape(-1, 2, 2))
        sizes = np.clip(sizes, max(widths.min() / _MOST_EXTRAPOLATION, 1), widths.max() * _MOST_EXTRAPOLATION)
        return (axes * sizes[:, None]) @ axes.mT @ np.linalg.inv(typical)

    return warp, math.sqrt(np.linalg.det(typical)), float(np.linalg.norm(warp(places), 2, (1, 2)).max())


def _radii(fwhm: float, size: int | None) -> tuple[int, int]:
    """The stamp's radius, and the radius out to where the sky is clear of the wings."""
    radius = max(7, math.ceil(_REACH * fwhm)) if size is None else size // 2
    return radius, math.ceil(1.6 * max(radius, _REACH * fwhm))


def _too_few(peaks: int, stars: int, degree: int) -> InputError:
    needed = _STARS_PER_TERM * count_terms(degree) if degree else MIN_STARS
    purpose = f" for degree {degree}" if degree else ""
    return InputError(
        f"Too few stars to measure the PSF: of {peaks} peaks, {stars} are isolated, unsaturated point sources of "
        f"one shape, and at least {needed} are needed{purpose}. "
        f"{'Lower the degree.' if stars >= MIN_STARS else _REMEDY}"
    )


def _opened(image: Any, mask: Any, saturation: Any) -> tuple[Source, Source | None, float]:
    """The pixels, the mask in their order, and the saturation level in their unit. A Source stays as it is."""
    if package(image) != "daskrestore":
        given = read_image(image)
        image, mask = given.source, None if mask is None else read_beside(given, mask, "mask").source
        if units.is_quantity(saturation):
            scale = units.factor("saturation", saturation.unit.to_string(), given, 1, strict=True)
            saturation = scale * saturation.value
    return image, mask, math.inf if saturation is None else number("saturation", saturation)


def _sample(source: Source, mask: Source | None, side: int, count: int) -> tuple[list[Box], list[Stamp]]:
    """About so many windows of that side, spread evenly over the image, which they cover if it is small."""
    if len(source.shape) != 2:
        raise InputError(
            f"Stars are measured in a 2-D image, but this one has shape {source.shape}. "
            f"Select one plane. {_REMEDY}"
        )
    if mask is not None and mask.shape != source.shape:
        raise InputError(f"The mask has shape {mask.shape}, and the image {source.shape}. They must agree.")

    @lru_cache(maxsize=2 * count)  # the windows that are searched first are usually those that are kept
    def read(*bounds: tuple[int, int]) -> Stamp:
        box = tuple(slice(*span) for span in bounds)
        pixels = source.read(box).astype(np.float64)
        pixels[np.isinf(pixels) | _padding(pixels)] = np.nan
        if mask is not None:
            pixels[mask.read(box) != 0] = np.nan
        return pixels

    def coverage(boxes: list[Box]) -> list[float]:
        return [float(np.isfinite(read(*_bounds(box))).mean()) for box in boxes]

    boxes = sample_boxes(source.shape, count * math.prod(even_tile(source.shape, side**2)), side, coverage)
    boxes = [window for box in boxes for window in split(box, even_tile(extent(box), _WINDOW**2))]
    return boxes, [read(*_bounds(box)) for box in boxes]


def _bounds(box: Box) -> list[tuple[int, int]]:
    return [(span.start, span.stop) for span in box]


def _padding(pixels: Stamp) -> Any:
    """Blocks of exact zeros, unless the light fades into them, as in an image without noise or with few photons."""
    zero = pixels == 0
    if zero.all() or not zero.any():
        return zero
    blocks = ndimage.maximum_filter(ndimage.minimum_filter(zero, _PADDING_SIDE), _PADDING_SIDE)
    lit = np.isfinite(pixels) & ~zero
    edge = pixels[ndimage.maximum_filter(blocks, 3) & lit]
    return blocks & bool(robust_sigma(edge) and np.median(np.abs(edge)) > np.median(np.abs(pixels[lit])) / 2)


def _clipping_level(windows: list[Stamp]) -> float:
    """The highest value, if a plateau of it shows that the image was clipped there."""
    top = max(np.fmax.reduce(w, axis=None, initial=-np.inf) for w in windows)
    plateaus = (np.bincount(ndimage.label(w == top)[0].ravel())[1:] for w in windows)
    return top if any((p > 4).any() for p in plateaus) else math.inf  # four can be equal by symmetry


def _register(star: Peak, radius: int, warp: Stamp | None = None) -> Stamp:
    """The star less its sky, shifted onto the middle pixel of a stamp, with NaN at bad pixels.

    A `warp` takes offsets in the stamp to offsets in the image.
    """
    y, x = round(star.y), round(star.x)
    if warp is not None:
        reach = math.ceil(radius * np.abs(warp).sum(1).max()) + 4
        square = sky_subtracted(cutout(star.pixels, y, x, reach))
        middle = reach + star.y - y, reach + star.x - x
        bad = _warped(ndimage.maximum_filter(np.isnan(square), 3) * 1.0, middle, warp, radius, "nearest", 0)
        return np.where(bad, np.nan, _warped(np.nan_to_num(square), middle, warp, radius, "nearest"))
    square = sky_subtracted(cutout(star.pixels, y, x, radius + 4))
    shifted = ndimage.shift(np.nan_to_num(square), (y - star.y, x - star.x), order=5, mode="nearest")
    shifted[ndimage.maximum_filter(np.isnan(square), 3)] = np.nan
    return shifted[4:-4, 4:-4]


def _warped(
    square: Stamp, middle: tuple[float, float], warp: Stamp, radius: int, mode: Any, order: Any = 5
) -> Stamp:
    """The values at `middle` plus `warp` times the offsets of a stamp's pixels."""
    offset = np.subtract(middle, warp @ (radius, radius))
    return np.asarray(
        ndimage.affine_transform(square, warp, offset, (2 * radius + 1,) * 2, order=order, mode=mode)
    )
