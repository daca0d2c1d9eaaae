"""Decide which of a scene's stars and shares of light are one source.

A fit needs only their sum to be right. So it may make two stars of one whose PSF is a little wrong, a star of a
galaxy's core, or extended light of a part of a star.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._tiles import Array
from ..sky.stars.joining import joined
from ..sky.stars.search import Search, pairs_within
from ..sky.stars.table import FLUX, PLACE, Table, X, Y, table_of
from .deblending import Share

_DISTINCT = (
    3.0  # standard deviations, of noise and of the PSF's error, by which a pair must differ from one star
)
_ROUNDS = 3  # of joining; a star that takes another's flux cannot give its own in the same one
_CONCENTRIC = 0.4  # resolutions
_NUCLEUS = 0.3  # a star is a galaxy's core if so much of that galaxy's light, over its own, lies under it
_COMPACT = 0.5  # otherwise light is the star's own if so much of it lies under the star
_UNRESOLVED = 0.75  # in a field of stars, light of which so much lies under one is a star, or a close blend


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


class Parts(NamedTuple):
    stars: Table  # with any new ones
    is_core: Array  # for each of those
    galaxies: list[Share]  # with their cores
    starlike: list[Share]  # the light that is a star's own


def parted(stars: Table, shares: Sequence[Share], search: Search) -> Parts:
    width, is_core, galaxies, starlike, new = (
        search.profile.width,
        np.zeros(len(stars), bool),
        [],
        [],
        [stars],
    )
    peaks = np.reshape([share.peak for share in shares], (-1, 2))
    around = KDTree(stars[:, PLACE]).query_ball_point(peaks, _CONCENTRIC * width)
    for share, near in zip(shares, around, strict=True):
        near, flux = np.array([star for star in near if not is_core[star]], int), share.light.sum()
        under = np.array([under_star(share, place, width) for place in stars[near, PLACE]])
        cores = near[under / stars[near, FLUX] > _NUCLEUS]
        if search.points and under_star(share, share.centre, width) / flux > _UNRESOLVED:
            starlike.append(share)
            if not len(near):
                new.append(table_of([share.centre], [flux]))
        elif not len(cores) and (under / flux > _COMPACT).any():
            starlike.append(share)
        else:
            is_core[cores] = True
            galaxies.append(_with_cores(share, stars[cores]))
    stars = np.concatenate(new)
    return Parts(stars, np.pad(is_core, (0, len(stars) - len(is_core))), galaxies, starlike)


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
