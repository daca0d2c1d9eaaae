"""Draw the stars on the result's pixels, each with its flux and its centroid, and never with a negative lobe."""

import math
from functools import partial
from typing import Any

import numpy as np

from ...._base.boxes import Box, grow
from ...._kernels.stars.interpolation import add_outer_products
from ...._psf.models import SIGMA_PER_FWHM
from ...._tiles import Array, Field, Window, map_tiles
from .table import FLUX, PLACE, VARIANCES, Stars, read, widened

_TAILS = 5.0  # standard deviations of a Gaussian that are drawn
_MOST_DOUBT = 2.0  # of the data's pixels; an error of place that is drawn as no larger
_NARROWEST = 0.6  # pixels; a Gaussian with a smaller standard deviation would lose its centroid on the pixels
# Standard errors, by which a point must lie off a pixel's centre to be shared with the next.
_OFF_CENTRE = 2.5


def with_stars(
    image: Field, stars: Stars, margin: tuple[int, ...], target_fwhm: Any, upsample: int, place_error: float
) -> Field:
    """An image of the frame, plus the stars of a scene that has this margin around it.

    `place_error` is what a wrong PSF may add to any star's error of place.
    """
    sigmas = np.broadcast_to(0.0 if target_fwhm is None else np.multiply(target_fwhm, SIGMA_PER_FWHM), 2)
    reach = math.ceil(_TAILS * math.hypot(sigmas.max() / upsample, _MOST_DOUBT)) + 1
    kernel = partial(_draw, margin, sigmas, upsample, place_error, reach)
    return map_tiles(kernel, image, *stars.windows(reach + max(margin)))


def _draw(
    margin: tuple[int, ...],
    sigmas: Array,
    upsample: int,
    place_error: float,
    reach: int,
    box: Box,
    image: Array,
    *windows: Window,
) -> Array:
    frame = tuple(slice(span.start // upsample, span.stop // upsample) for span in box)
    stars = read(widened(grow(frame, [-at for at in margin], margin), reach), windows)
    places = (stars[:, PLACE] - margin + 0.5) * upsample - 0.5
    variances = np.minimum(stars[:, VARIANCES], _MOST_DOUBT**2) * upsample**2
    (top, down), (left, across) = (
        _profiles(places[:, axis], variances[:, axis], sigmas[axis], place_error * upsample, reach * upsample)
        for axis in range(2)
    )
    out, corners = image.copy(), np.c_[top - box[0].start, left - box[1].start]
    add_outer_products(corners, down * stars[:, FLUX, None], across, out)
    return out


def _profiles(
    places: Array, variances: Array, sigma: float, place_error: float, reach: int
) -> tuple[Array, Array]:
    """Along one axis, each star's first pixel and its shares of flux.

    Through a target, a star is wider by the error of its place, which is what it looks like on average. A point is
    shared between two pixels, but only as far as it is known to lie off the centre of one.
    """
    nearest = np.rint(places)
    offsets, steps = (places - nearest)[:, None], np.arange(-reach, reach + 1)
    if sigma >= _NARROWEST:
        shares = _gaussian(steps - offsets, np.sqrt(sigma**2 + variances)[:, None])
    else:
        doubt = _OFF_CENTRE**2 * (variances[:, None] + place_error**2)
        offsets = offsets * (1 - doubt / np.maximum(offsets**2, doubt + np.finfo(float).tiny))
        spread = [_gaussian(steps - k, max(sigma, 1e-3)) for k in (0, np.where(offsets < 0, -1, 1))]
        shares = (1 - abs(offsets)) * spread[0] + abs(offsets) * spread[1]
    return nearest.astype(np.intp) - reach, shares


def _gaussian(distances: Array, sigma: Any) -> Array:
    heights = np.where(abs(distances) < _TAILS * sigma, np.exp(-0.5 * (distances / sigma) ** 2), 0)
    return np.asarray(heights / heights.sum(-1, keepdims=True))
