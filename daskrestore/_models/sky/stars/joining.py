"""Make one star of two that the data cannot tell apart."""

import math
from functools import partial

import numpy as np

from ...._base.boxes import Box
from ...._tiles import Array, Window, map_tiles
from .search import Search, pairs_within
from .table import FLUX, PLACE, Stars, Table, pack, pixels_of, read, widened

_GHOST = 3.5  # times the flux that the PSF's error is expected to leave at a place


def joined(stars: Table, pairs: Array, distances: Array) -> Table:
    """The first star of a pair gives its flux to the nearest second that is brighter and of its sign.

    It does not if that star is giving its own.
    """
    weak, strong = stars[pairs.T, FLUX]
    able = (weak * strong > 0) & (abs(weak) < abs(strong))
    pairs = pairs[able][np.lexsort((distances[able], pairs[able, 0]))]
    pairs = pairs[np.unique(pairs[:, 0], return_index=True)[1]]
    givers, takers = pairs[~np.isin(pairs[:, 1], pairs[:, 0])].T
    fluxes, moments = stars[:, FLUX].copy(), np.zeros((len(stars), 2))
    np.add.at(moments, takers, (stars[givers, PLACE] - stars[takers, PLACE]) * fluxes[givers, None])
    np.add.at(stars[:, FLUX], takers, fluxes[givers])
    stars[takers, PLACE] += moments[takers] / stars[takers, FLUX, None]
    stars[givers, FLUX] = 0
    return stars[stars[:, FLUX] != 0]


def without_ghosts(search: Search, stars: Stars) -> Stars:
    """A companion that the PSF's error can explain helps a bright star's fit, but is part of that star."""
    if not search.psf_error:
        return stars
    reach = 3 * math.ceil(search.profile.width)
    return Stars.of_slots(
        *map_tiles(partial(_join_tile, search, reach), *stars.windows(reach), out=stars.layouts)
    )


def _join_tile(search: Search, reach: int, slots: Box, *windows: Window) -> list[Array]:
    """The error's variance is taken to fall off as the overlap of two Gaussian stars does."""
    stars, width = read(widened(box := pixels_of(slots), reach), windows), search.profile.width
    pairs, distances, _ = pairs_within(stars[:, PLACE], stars[:, PLACE], width)
    ghost, host = abs(stars[pairs.T, FLUX])
    explained = ghost < _GHOST * search.psf_error * host * np.exp(-math.pi / 2 * (distances / width) ** 2)
    return pack(box, joined(stars, pairs[explained], distances[explained]))
