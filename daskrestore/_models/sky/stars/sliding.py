"""Add stars where the residual shows them, move all to their best places, and join those that prove to be one.

With the solver's steps on the fluxes in between, this is the sliding Frank-Wolfe method (Denoyelle et al. 2019).
"""

import math
from functools import partial

import numpy as np

from ...._base.boxes import Box
from ...._kernels.stars.clumps import find_peaks
from ...._kernels.stars.gauss_newton import correlations, local_steps, overlaps
from ...._kernels.stars.images import add_images, draw_all
from ...._tiles import Array, Field, Window, halo, map_tiles
from .joining import joined
from .search import FIRM, Search, by_blocks, pairs_within
from .table import (
    FLUX,
    PLACE,
    PRECISION,
    VARIANCES,
    Stars,
    Table,
    habitat,
    lies_in,
    moved,
    pack,
    pixels_of,
    read,
    table_of,
    widened,
)

_STEPS = 2  # of Gauss and Newton
_FLOOR = 3.0  # standard deviations; a smaller flux is too uncertain to divide by
_DISTINCT = 2.5  # the signal-to-noise ratio that a star must keep when its neighbours are free
_BLENDED = 2.0  # the factor by which free neighbours raise the variance of a blended star's flux
_LEAST_ERROR = 0.005  # of a star's light that may pass for a neighbour, even under a PSF that seems right

# A bright star's fit takes up most of a close companion. So among points, fainter peaks are tried beside it.
_HOST = 15.0  # its signal-to-noise ratio
_COMPANION = 0.5  # of the threshold

# In resolutions.
NEIGHBOURHOOD = 1.3  # stars so near are solved for together
_MOVE = 0.1  # the longest in one step
_PLACE_PRIOR = 0.15  # the standard deviation of a move, before the data. No star is added so near to another
_BLEND = 0.5  # stars so near may be one
_HOSTING = 0.8  # how far such a companion may lie


def slid(search: Search, stars: Stars, residual: Field, weight: Field, significance: Field | None) -> Stars:
    """New stars come from the `significance` of the residual's matched filter, on the scene, if that is given."""
    reach = _reach(search)
    data = (search.data_window(each, reach) for each in (residual, weight))
    found = [] if significance is None else [halo(significance, (reach, reach))]
    inputs = (*data, *stars.windows(reach), *found)
    return Stars.of_slots(*map_tiles(partial(_slide_tile, search), *inputs, out=stars.layouts))


def _reach(search: Search) -> int:
    """Each step reads the neighbourhood, whose residual holds the images of stars that lie further out."""
    width, side = search.profile.width, 2 * search.profile.radius + 2
    return math.ceil(_STEPS * ((NEIGHBOURHOOD + _MOVE) * width + side) + 2 * _BLEND * width + side / 2 + 2)


def _slide_tile(search: Search, slots: Box, *windows: Window) -> list[Array]:
    box = pixels_of(slots)
    return pack(box, by_blocks(partial(_slide_block, search, windows), box, _reach(search)))


def _slide_block(search: Search, windows: tuple[Window, ...], block: Box) -> Table:
    profile, reach = search.profile, _reach(search)
    border = profile.radius + 2 + math.ceil(_STEPS * _MOVE * profile.width)
    box, home = widened(block, reach), habitat(profile.shape)
    old = moved(read(widened(box, -border), windows[2:9]), box)
    new = _found(search, windows[9].read(box), old, border) if windows[9:] else old[:0]
    stars = np.r_[old, new[lies_in(moved(new, box, 1), home)]]
    if not len(stars):
        return stars
    order = _in_order(stars)
    stars, absent = stars[order], order >= len(old)  # from the residual, so far
    (residual, weight), cores = search.read_data(box, *windows[:2]), profile.on(box)
    bounds = np.array([(span.start, span.stop - 1) for span in home]).T - [span.start for span in box]
    for step in range(_STEPS):
        images, corners = draw_all(cores, stars)
        add_images(images, corners, -stars[:, FLUX] * absent, residual)
        after, doubtful = _stepped(search, stars, images, corners, residual, weight)
        if step < _STEPS - 1:
            add_images(images, corners, stars[:, FLUX].copy(), residual)
        del images  # before the next are drawn
        after[:, PLACE] = np.clip(after[:, PLACE], *bounds)
        kept = np.flatnonzero(after[:, FLUX])
        order = kept[_in_order(after[kept])]
        stars, doubtful, absent = after[order], doubtful[order], np.ones(len(order), bool)
    pairs, distances, _ = pairs_within(stars[:, PLACE], stars[:, PLACE], _BLEND * profile.width)
    stars = joined(stars, pairs[doubtful[pairs[:, 0]]], distances[doubtful[pairs[:, 0]]])
    return moved(stars, box, 1)


def _in_order(stars: Table) -> Array:
    """The indices that sort them by row, and then by column."""
    return np.lexsort(stars[:, 1::-1].T)


def _found(search: Search, significance: Array, old: Table, border: int) -> Table:
    """Each starts with less than the flux that the threshold leaves it, and so with none at the threshold."""
    width, threshold = search.profile.width, search.threshold
    peaks = find_peaks(significance, threshold * (_COMPANION if search.points else 1), border)
    heights, nearest = significance[*peaks.T].astype(float), np.full(len(peaks), np.inf)
    bright = old[abs(old[:, FLUX]) > _HOST * search.faintest] if search.points else old[:0]
    for stars, reach in ((bright, _HOSTING * width), (old, _PLACE_PRIOR * width)):
        pairs, distances, _ = pairs_within(peaks, stars[:, PLACE], reach)
        np.minimum.at(nearest, pairs[:, 0], distances)
    excess = abs(heights) - threshold * np.where(np.isfinite(nearest), _COMPANION, 1)
    born = (excess > 0) & (nearest > _PLACE_PRIOR * width)
    return table_of(peaks[born], (np.sign(heights) * excess)[born] * search.faintest / 2)


def _stepped(
    search: Search, stars: Table, images: Array, corners: Array, residual: Array, weight: Array
) -> tuple[Table, Array]:
    """The stars after a step, and whether each is a doubtful part of a blend."""
    width, fluxes = search.profile.width, stars[:, FLUX].copy()
    pairs, distances, starts = pairs_within(stars[:, PLACE], stars[:, PLACE], 2 * NEIGHBOURHOOD * width)
    blocks, own = normal_blocks(images, corners, weight, pairs), pairs[:, 0] == pairs[:, 1]
    norms = np.maximum(np.sqrt(blocks[own, 0, 0]), search.least_norm)
    floors, sizes = _FLOOR / norms, abs(fluxes)
    moves = np.maximum(sizes, floors) * _PLACE_PRIOR * width
    blocks[own] += np.c_[1e-4 * norms**2, moves**-2, moves**-2][..., None] * np.eye(3)
    b = correlations(images, corners, residual, weight)
    near = distances < NEIGHBOURHOOD * width
    _, variances = local_steps(starts, pairs, blocks, near, 0 * b, fluxes, floors, 2 * _MOVE * width)
    precisions = variances[:, 0] ** -0.5
    b[:, 0] -= np.sign(fluxes) * precisions * np.maximum(search.threshold - sizes * precisions / FIRM, 0)
    steps, _ = local_steps(starts, pairs, blocks, near, b, fluxes, floors, 2 * _MOVE * width)
    shared = np.maximum(blocks[:, 0, 0], 0) * sizes[pairs[:, 1]] * (near & ~own)
    shed = (_LEAST_ERROR + search.psf_error) * np.bincount(pairs[:, 0], shared) / norms**2  # by a wrong PSF
    errors = np.hypot(1 / precisions, shed)

    sizes, after = np.maximum(sizes + np.sign(fluxes) * steps[:, 0], 0), stars.copy()
    scales = (np.sign(fluxes) * np.maximum(sizes, floors))[:, None]
    after[:, PLACE] += np.clip(steps[:, 1:] / scales, -_MOVE * width, _MOVE * width)
    after[:, FLUX], after[:, VARIANCES] = np.sign(fluxes) * sizes, variances[:, 1:] / scales**2
    after[:, PRECISION] = precisions
    return after, (sizes < _DISTINCT * errors) & ((errors * norms) ** 2 > _BLENDED)


def normal_blocks(images: Array, corners: Array, weight: Array, pairs: Array) -> Array:
    """The blocks of the normal matrix, of which only half are computed."""
    upper, blocks = pairs[:, 0] <= pairs[:, 1], np.empty((len(pairs), 3, 3))
    blocks[upper] = overlaps(images, corners, weight, pairs[upper])
    mirrored = np.lexsort(pairs.T)
    blocks[~upper] = blocks[mirrored[~upper]].mT
    return blocks
