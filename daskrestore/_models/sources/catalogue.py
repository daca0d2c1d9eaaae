"""All the sources of a solved piece, or the fluxes at given places, with their formal errors."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ..._base.boxes import Shape, whole
from ..._base.errors import InputError
from ..._kernels.stars.clumps import cut_clumps, find_peaks
from ..._tiles import Array
from ..sky.stars.table import FLUX, PLACE, VARIANCES, Table
from .deblending import Share, deblended, smoothed_light
from .extended import measured_extended
from .parting import parted, under_star
from .points import measured_points
from .rows import Rows, in_box
from .solved import SolvedSky

_FAINTEST = 3.0  # the signal-to-noise ratio of extended light that is made a source, on a typical sky

_MOST_NEIGHBOURS = 16  # given places, within a resolution of one

# A given place is that of a star which was found so near.
_SAME_ERRORS = 3.0  # standard errors of the star's place
_SAME = 0.25, 0.5  # but at least and at most so many resolutions


def found_sources(sky: SolvedSky, signed: bool) -> Rows:
    """Extended sources are negative only in a `signed` image. Elsewhere such light mends the sky."""
    parts, light = parted(sky.stars, list(_shares(sky, signed)), sky.search), sky.light.copy()
    for share in parts.starlike:  # the stars' fluxes will take it up
        light[sky.A.frame][share.box] -= share.light
    stars, diffuse = _free_and_fixed(sky, light, parts.stars, ~parts.is_core)
    points, starlight = measured_points(
        sky, stars[:, PLACE], stars[:, FLUX], np.zeros(len(stars), bool), diffuse
    )
    return np.r_[points, measured_extended(sky, parts.galaxies, starlight, diffuse)]


def check_density(places: Array, shape: Shape, width: float) -> None:
    """Refuse given places that are too close together to have fluxes of their own."""
    places = places[in_box(places, whole(shape))]
    distances, _ = KDTree(places).query(places, [_MOST_NEIGHBOURS + 1], distance_upper_bound=width)
    if np.isfinite(distances).any():
        y, x = places[distances.argmin()]
        raise InputError(
            f"More than {_MOST_NEIGHBOURS} positions lie within {width:.1f} pixels of ({y:.1f}, {x:.1f}), and the "
            "PSF cannot tell so many apart. Leave out the faintest, and any that are given twice."
        )


def forced_sources(sky: SolvedSky, places: Array) -> Rows:
    """A row for each place, with the flux of a point there. It replaces any star that was found there."""
    tree, width = KDTree(places), sky.search.profile.width
    distances, nearest = tree.query(sky.stars[:, PLACE])
    reach = np.clip(_SAME_ERRORS * np.sqrt(sky.stars[:, VARIANCES].max(1)), *np.multiply(_SAME, width))
    is_given = distances < reach
    fluxes = np.bincount(nearest[is_given], sky.stars[is_given, FLUX], len(places))
    others, diffuse = _free_and_fixed(sky, sky.light, sky.stars[~is_given])
    is_fixed = np.arange(len(places) + len(others)) < len(places)
    all_places, fluxes = np.r_[places, others[:, PLACE]], np.r_[fluxes, others[:, FLUX]]
    rows = measured_points(sky, all_places, fluxes, is_fixed, diffuse)[0][is_fixed]
    rows["flux"] += _clump_fluxes(sky, tree)
    return rows


def _shares(sky: SolvedSky, signed: bool) -> Iterator[Share]:
    search, stamp = sky.search, sky.A.stamp
    least = _FAINTEST * search.faintest * float(np.linalg.norm(stamp) / stamp.sum())
    for sign in (1, -1) if signed else (1,):
        for share in deblended(np.maximum(sign * sky.light[sky.A.frame], 0), search.profile.width, least):
            if share.light.any():
                yield share if sign > 0 else share._replace(light=-share.light)


def _free_and_fixed(
    sky: SolvedSky, light: Array, stars: Table, is_free: Array | bool = True
) -> tuple[Table, Array]:
    """The free stars whose cores reach the data; and the image of the light and of the other stars."""
    is_free &= in_box(stars[:, PLACE], sky.box, sky.search.profile.radius)
    return stars[is_free], sky.blurred(light) + sky.image_of(stars[~is_free, PLACE], stars[~is_free, FLUX])


def _clump_fluxes(sky: SolvedSky, places: KDTree) -> Array:
    """What a point at each place takes of any peak of the extended light there, which a faint star can make."""
    width, radius = sky.search.profile.width, sky.search.profile.clump_radius
    border = 2 * math.ceil(radius) + 2
    light = np.pad(sky.light[sky.A.frame], border, "edge")
    smooth = smoothed_light(light, width)
    peaks = find_peaks(smooth, 0.0, border)
    distances, nearest = places.query(peaks - border)
    peaks, nearest = (each[distances < _SAME[1] * width] for each in (peaks, nearest))
    clumps, fluxes = cut_clumps(light, smooth, peaks, radius)[0], np.zeros(places.n)
    for clump, peak, at in zip(clumps, peaks - border, nearest, strict=True):
        box = tuple(slice(n - int(radius), n + int(radius) + 1) for n in peak)
        fluxes[at] += under_star(Share(peak, box, clump, False), places.data[at], width)
    return fluxes
