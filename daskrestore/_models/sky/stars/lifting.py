"""Turn the clumps of extended light that are points into stars.

Light starts as atoms, which can fit anything. At each of its peaks, the data is fitted again with one star in
place of the clump, and with two. They replace it only if they fit about as well. A galaxy's core, a knot or a
stretch of an arc fits worse, and stays as it is; so no star is made from them, and none has to be handed back.
"""

import math
from functools import partial

import numpy as np

from ...._base.boxes import Box, extent
from ...._kernels.stars.clumps import cut_clumps, find_peaks
from ...._kernels.stars.substitution import substitute
from ...._operators.blur import smoothed
from ...._tiles import Array, Field, Value, Window, full, halo, map_tiles
from .search import AROUND, Search, by_blocks, density, pairs_within
from .table import FLUX, PLACE, Stars, Table, habitat, lies_in, moved, pack, read, table_of, widened

# In chi-squared. A star may fit so much worse than a lone clump, which has more ways to follow the noise.
_ALLOWANCE = 8.0
_STAR_COST = 20.0  # and must fit so much better than a ripple on bright light
_SECOND_STAR_COST = (14.0, 4.0)  # in diffuse light; and among stars, where blends outnumber galaxies
_SPLIT = 12.0  # by which two stars must fit better than one
_MIXTURE = 6.0  # by which a star may fit worse than the same with some of the clump
_HOSTED = 16.0  # by which such a mixture must fit better than the clump, for a star on a galaxy

_LEAST_ERROR = 0.03  # of a star's image, that it may miss besides, even under a PSF that seems right
_ERROR_SPREAD = 1.5  # and so many times the PSF's own error, which is that of the cleaner stars
_HALF_CONTRAST = 0.5  # a clump's flux, over the light under it, at which half of the allowance is made
_HOST = 0.7  # the most of the clump that this mixture may keep
_RIDGE = 0.1  # a peak that lies so much on a ridge is part of an arc or a disc, unless the scene is of stars
_PASS = 6.3  # pixels of resolution; peaks are sought after (resolution / this)^2 passes of smoothing
_FAINTEST = 0.5  # the signal-to-noise ratio of a clump that is looked at
_NEIGHBOURHOOD = 1.2  # resolutions, within which other sources are fitted with a clump
_DENSE = 0.75  # stars in a square resolution, from which blends of three or more far outnumber galaxies
_MOVE = 0.15  # resolutions, in one step of such a fit


def lifted(
    search: Search, stars: Stars, light: Field, residual: Field, weight: Field, diffuse: Value, blends: bool
) -> tuple[Stars, Field]:
    """The stars with the new ones, and the light that those replace. Unless `diffuse`, it is mostly stars.

    With `blends`, any clump among dense stars is taken for stars, even if it takes more than two to fit it.
    """
    reach = _reaches(search, blends)[-1]
    smooth = smoothed(light, max(round((search.profile.width / _PASS) ** 2), 1))
    scenes = (
        halo(each, (reach, reach), mode="reflect") for each in (light, smooth, full(light, 0) + diffuse)
    )
    data = (search.data_window(each, reach) for each in (residual, weight))
    inputs = (*scenes, *data, *stars.windows(reach))
    replaced, *slots = map_tiles(
        partial(_lift_tile, search, blends), *inputs, out=[light.layout, *stars.layouts]
    )
    return Stars.of_slots(*slots), replaced


def _reaches(search: Search, blends: bool) -> tuple[int, int, int]:
    """From a block: to the peaks that matter to it, to their neighbours, and to the pixels that those need."""
    profile = search.profile
    own = math.ceil(profile.clump_radius) + 1
    neighbours = own + math.ceil(_NEIGHBOURHOOD * profile.width)
    counted = own + math.ceil(AROUND * profile.width) if blends else 0
    return own, neighbours, max(neighbours + max(2 * own + 1, profile.radius + 2), counted)


def _lift_tile(search: Search, blends: bool, box: Box, *windows: Window) -> list[Array]:
    replaced = np.zeros(extent(box), windows[0].dtype)
    stars = by_blocks(
        partial(_lift_block, search, blends, windows, box, replaced), box, _reaches(search, blends)[-1]
    )
    return [replaced, *pack(box, stars)]


def _lift_block(
    search: Search, blends: bool, windows: tuple[Window, ...], tile: Box, replaced: Array, block: Box
) -> Table:
    (own, neighbours, reach), profile = _reaches(search, blends), search.profile
    box, radius = widened(block, reach), profile.clump_radius
    light, smooth, old = windows[0].read(box), windows[1].read(box), read(box, windows[5:])
    least = _FAINTEST * search.faintest
    peaks = find_peaks(smooth, least / (math.pi * radius**2), reach - neighbours)
    clumps, levels, ridges = cut_clumps(light, smooth, peaks, radius)
    found = table_of(peaks, clumps.sum((1, 2)))
    real = (abs(found[:, FLUX]) > least) & lies_in(moved(found, box, 1), habitat(profile.shape))
    among_stars = windows[2].read(box)[*peaks.T] < 0.5
    judged = real & lies_in(moved(found, box, 1), widened(block, own)) & (among_stars | (ridges < _RIDGE))
    others = np.r_[found[real], moved(old, box)][:, PLACE]
    peaks, clumps, levels, fluxes = peaks[judged], clumps[judged], levels[judged], found[judged, FLUX]

    pairs, distances, _ = pairs_within(peaks, others, _NEIGHBOURHOOD * profile.width)
    pairs = pairs[(distances > 0) | (pairs[:, 1] >= real.sum())]
    starts = np.searchsorted(pairs[:, 0], np.arange(len(peaks) + 1))
    data, move = search.read_data(box, *windows[3:5]), _MOVE * profile.width
    energies, misfits, kept, fits = substitute(
        profile.on(box), clumps, peaks, starts, others[pairs[:, 1]], *data, move
    )
    stays_near = np.linalg.norm(fits[..., PLACE] - peaks[:, None], axis=2) < radius
    misfits[~stays_near[:, 0], 1] = misfits[~stays_near[:, 1:].all(1), 2] = np.inf
    contrasts = abs(fluxes) / (abs(fluxes) + _HALF_CONTRAST * np.maximum(levels, 0) * profile.width**2)
    counts = _star_counts(search, energies, misfits, contrasts, among_stars[judged])
    if blends:
        is_blend = (counts == 0) & (density(peaks, moved(old, box)[:, PLACE], profile.width) > _DENSE)
        counts[is_blend] = np.where(misfits[:, 2] + _SPLIT < misfits[:, 1], 2, stays_near[:, 0])[is_blend]
    hosted = (counts == 0) & stays_near[:, 0] & (kept < _HOST) & (misfits[:, 3] + _HOSTED < misfits[:, 0])
    shares, counts = (
        np.where(hosted, 1 - kept / 2, 1),
        counts + hosted,
    )  # what is kept holds much of the star too
    clumps, fluxes = clumps * shares[:, None, None], fluxes * shares

    fits[:, 0, FLUX] = fluxes  # which keeps the model's flux, whatever the neighbours would have taken
    fits[:, 1:, FLUX] *= (fluxes / fits[:, 1:, FLUX].sum(1))[:, None]
    new = np.r_[fits[counts == 1, 0], fits[counts == 2, 1:].reshape(-1, 3)]
    new = moved(table_of(new[:, PLACE], new[:, FLUX]), box, 1)
    _paste(clumps[counts > 0], peaks[counts > 0] - reach, block, tile, replaced)
    return np.r_[old, new[lies_in(new, habitat(profile.shape))]]


def _star_counts(
    search: Search, energies: Array, misfits: Array, contrasts: Array, among_stars: Array
) -> Array:
    """How many stars each clump is: 0, 1 or 2."""
    clump, one, two, mixture = misfits.T
    wrong = (_LEAST_ERROR**2 + (_ERROR_SPREAD * search.psf_error) ** 2) * energies
    allowed = (_ALLOWANCE + wrong) * contrasts - _STAR_COST * (1 - contrasts)
    single = (one < clump + allowed) & (one < mixture + _MIXTURE + wrong)
    double = two + np.take(_SECOND_STAR_COST, 1 * among_stars) < np.minimum(
        clump + allowed, mixture + wrong * contrasts
    )
    return np.where(double & (~single | (two + _SPLIT + wrong < one)), 2, single)


def _paste(clumps: Array, peaks: Array, block: Box, tile: Box, out: Array) -> None:
    """Put into a tile's array the part of the clumps that lies in a block. Their peaks count from its corner."""
    which, *offsets = np.nonzero(clumps)
    at = peaks[which] + np.transpose(offsets) - clumps.shape[1] // 2
    inside = ((at >= 0) & (at < extent(block))).all(1)
    at += [b.start - t.start for b, t in zip(block, tile, strict=True)]
    out[*at[inside].T] = clumps[which, *offsets][inside]
