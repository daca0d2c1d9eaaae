"""Decide which of a scene's stars and shares of light are one source.

A fit needs only their sum to be right. So it may make two stars of one whose PSF is a little wrong, a star of a
galaxy's core, or extended light of a part of a star.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ..._tiles import Array
from ..sky.stars.joining import joined
from ..sky.stars.search import Search, pairs_within
from ..sky.stars.table import FLUX, PLACE, Table, X, Y
from .deblending import Share

_DISTINCT = (
    3.0  # standard deviations, of noise and of the PSF's error, by which a pair must differ from one star
)
_ROUNDS = 3  # of joining; a star that takes another's flux cannot give its own in the same one
_CONCENTRIC = 0.4  # resolutions
_NUCLEUS = 0.3  # a star is a galaxy's core if so much of that galaxy's light, over its own, lies under it
_COMPACT = 0.5  # otherwise light is the star's own if so much of it lies under the star


def distinct(stars: Table, search: Search) -> Table:
    """With each pair joined that one star would fit nearly as well. The formulae are those of Gaussian stars."""
    width = search.profile.width
    for _ in range(_ROUNDS):
        pairs, distances, _ = pairs_within(stars[:, PLACE], stars[:, PLACE], width)
        (weak, strong), q = abs(stars[pairs.T, FLUX]), 2 * math.pi * (distances / width) ** 2
        misfit = weak * strong / (weak + strong) * np.sqrt(np.maximum(1 - (1 + q) * np.exp(-q), 0))
        by_chance = np.hypot(
            search.faintest * (distances < width / 2), search.psf_error * strong * np.exp(-q / 4)
        )
        stars = joined(stars, pairs[is_one := misfit < _DISTINCT * by_chance], distances[is_one])
    return stars


def parted(stars: Table, shares: Sequence[Share], width: float) -> tuple[Array, list[Share], list[Share]]:
    """Whether each star is a core; the extended sources, with their cores; and the light that is a star's."""
    is_core, sources, own = np.zeros(len(stars), bool), [], []
    peaks = np.reshape([share.peak for share in shares], (-1, 2))
    around = KDTree(stars[:, PLACE]).query_ball_point(peaks, _CONCENTRIC * width)
    for share, near in zip(shares, around, strict=True):
        near = np.array([star for star in near if not is_core[star]], int)
        under = np.array([under_star(share, place, width) for place in stars[near, PLACE]])
        is_core[cores := near[under / stars[near, FLUX] > _NUCLEUS]] = True
        if len(cores) or not (under / share.light.sum() > _COMPACT).any():
            sources.append(_with_cores(share, stars[cores]))
        else:
            own.append(share)
    return is_core, sources, own


def under_star(share: Share, place: Array, width: float) -> float:
    """The flux that a share would add to a star's."""
    y, x = np.ogrid[share.box]
    return float(
        np.sum(share.light * np.exp(-math.pi * ((y - place[0]) ** 2 + (x - place[1]) ** 2) / width**2))
    )


def _with_cores(share: Share, cores: Table) -> Share:
    """Each is shared among the pixels around it."""
    (y, x), light = np.ogrid[share.box], share.light
    for core in cores:
        light += core[FLUX] * np.maximum(1 - abs(y - core[Y]), 0) * np.maximum(1 - abs(x - core[X]), 0)
    return share
