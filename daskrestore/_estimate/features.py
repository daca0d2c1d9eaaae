"""What a blurred picture is made of: points, steps, and the ground that they lie on.

No measure depends on the units or the zero point. `scale` is the PSF's standard deviation in pixels, and `sigma` is
that of the noise. Bad pixels must hold a typical value.
"""

import math
from typing import NamedTuple

import numpy as np

from .._tiles import Array
from .noise import Patches

_REACH = 3.0  # scales, within which a feature is judged
_CLEAR = 5.0  # standard deviations of the filtered noise, from which a feature counts

# The correlation with the PSF that stars reach, and the corners and dots of photographs seldom do.
_ALIKE = 0.9

# Scales; at this one a step keeps half of its gradient, a slope all, and a star's flank a fifth.
_COARSE = 2.5
_STEP_GRADIENT = math.sqrt(2 / (1 + _COARSE**2))
_STEP_TOLERANCE = 0.2  # halfway to either of those, or less
_STRAIGHT = 0.7  # the coherence of the gradients along an edge; in a cloud it is about 0.3
_OBLIQUE = math.sin(
    2 * math.radians(6)
)  # an edge so far from both axes is no bleed trail or border of a chip

_DARKEST, _BRIGHTEST = 0.02, 0.999  # the quantiles between which the light ranges


class Points(NamedTuple):
    found: int  # peaks and pits that have the shape of the PSF
    extrema: int  # those of any shape


class Steps(NamedTuple):
    """Shares of the picture's total variation."""

    straight: float
    oblique: float


class Ground(NamedTuple):
    """Of the smoothed picture, whose light has some range."""

    level: float  # the median's place in that range
    spread: float  # the interquartile range, over that of all the light
    contrast: float  # the range itself, in standard deviations of the smoothed noise


def points_in(patches: Patches, stamp: Array, scale: float, sigma: float) -> Points:
    """From the extrema of a difference of Gaussians, in which the smooth light under a star has no part."""
    from scipy.ndimage import gaussian_filter, maximum_filter

    def detail(b: Array) -> Array:
        return gaussian_filter(b, scale / math.sqrt(2)) - gaussian_filter(b, scale * math.sqrt(2))

    def shapes(image: Array, places: Array) -> Array:
        rows, columns = places.T[:, :, None] + np.arange(-reach, reach + 1)
        windows = image[rows[:, :, None], columns[:, None, :]].reshape(len(places), (2 * reach + 1) ** 2)
        windows -= windows.mean(axis=1, keepdims=True)
        return windows / np.linalg.norm(windows, axis=1, keepdims=True)

    reach = round(_REACH * scale)
    star, impulse = (detail(np.pad(each, 2 * reach)) for each in (stamp, np.ones((1, 1))))
    (template,) = shapes(star, np.argwhere(star == star.max())[:1])
    least, found, extrema = _CLEAR * sigma * np.linalg.norm(impulse), 0, 0
    for b, weight in patches:
        size = np.abs(band := detail(b))
        places = np.argwhere(
            (size == maximum_filter(size, 2 * reach + 1)) & (size > least) & _inner(weight, scale)
        )
        found += int((np.abs(shapes(band, places) @ template) > _ALIKE).sum())
        extrema += len(places)
    return Points(found, extrema)


def steps_in(patches: Patches, scale: float, sigma: float) -> Steps:
    """From the places where the gradient falls with the scale as a step's does, and keeps its direction nearby."""
    from scipy.ndimage import gaussian_filter

    def gradient(b: Array, width: float) -> Array:
        return gaussian_filter(b, width, (0, 1)) + 1j * gaussian_filter(b, width, (1, 0))

    least, sums = _CLEAR * sigma / (math.sqrt(8 * math.pi) * scale**2), np.zeros(3)
    for b, weight in patches:
        fine, coarse = (gradient(b, k * scale) for k in (1, _COARSE))
        size, squares = np.abs(fine), (fine - coarse) ** 2  # squaring makes opposite directions agree
        along, power = (gaussian_filter(each, _COARSE * scale) for each in (squares, np.abs(squares)))
        clear = (size > least) & _inner(weight, scale)
        steps = clear & (np.abs(coarse - _STEP_GRADIENT * fine) < _STEP_TOLERANCE * size)
        steps &= np.abs(along) > _STRAIGHT * power
        oblique = steps & (np.abs((fine**2).imag) > _OBLIQUE * size**2)
        sums += [size[each].sum() for each in (steps, oblique, clear)]
    return Steps(*(sums[:2] / (sums[2] or 1)).tolist())


def ground_of(patches: Patches, scale: float, sigma: float) -> Ground:
    """There must be a good pixel."""
    from scipy.ndimage import gaussian_filter

    light = np.concatenate([gaussian_filter(b, scale)[w > 0] for b, w in patches])
    quantiles = [1 - _BRIGHTEST, _DARKEST, 0.25, 0.5, 0.75, _BRIGHTEST]
    least, dark, lower, median, upper, most = np.quantile(light, quantiles).tolist()
    if most == dark:
        return Ground(0.0, 0.0, 0.0)
    contrast = (most - least) * math.sqrt(4 * math.pi) * scale / sigma if sigma else math.inf
    return Ground((median - dark) / (most - dark), (upper - lower) / (most - least), contrast)


def _inner(weight: Array, scale: float) -> Array:
    """The pixels that have no bad one, and no edge of the patch, within reach."""
    from scipy.ndimage import minimum_filter

    return minimum_filter(weight > 0, 2 * round(_REACH * scale) + 1, mode="constant")
