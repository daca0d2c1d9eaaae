"""Where a field of stars has diffuse light, such as a galaxy, which must not be broken into more stars."""

from functools import partial

import numpy as np

from ..._base.masks import dilated
from ..._operators.blur import smoothed
from ..._tiles import Array, Field, Value, flags_or_zero
from ..._tiles.neighbourhood import locally
from .stars.search import Search

_LEAST = 2.0  # the signal-to-noise ratio of the light in a square resolution
_DIP = 0.5  # of the local mean
# In resolutions.
_GAPLESS = 0.3  # half the side of a square that holds no gap
_OUTSKIRTS = 2.0  # around such a square

_FEWEST = 2  # pixels, for either


def diffuse_parts(points: Field, search: Search) -> Value:
    """1 there, from point atoms that have begun to sharpen. Stars then have gaps between them, however dense."""
    width = search.profile.width
    half, around = (max(round(share * width), _FEWEST) for share in (_GAPLESS, _OUTSKIRTS))
    lit = partial(_gapless, _LEAST * search.faintest / width**2, half, around)
    return flags_or_zero(smoothed(locally(lit, 2 * half + around, points, smoothed(points, 2)), 2))


def _gapless(least: float, half: int, around: int, points: Array, mean: Array) -> Array:
    return dilated(~dilated(abs(points) < np.maximum(least, _DIP * abs(mean)), half), half + around)
