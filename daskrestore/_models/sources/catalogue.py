"""All the sources of a solved piece, or the fluxes at given places, with their formal errors."""

import numpy as np
from scipy.ndimage import grey_opening
from scipy.spatial import KDTree

from ..._base.masks import dilated
from ..._tiles import Array
from ..sky.stars.table import FLUX, PLACE, VARIANCES
from .extended import measured_extended
from .points import measured_points
from .rows import Rows, in_box
from .solved import SolvedSky

# A given place is that of a star which was found so near.
_SAME_ERRORS = 3.0  # standard errors of the star's place
_SAME = 0.25, 0.5  # but at least and at most so many resolutions


def found_sources(sky: SolvedSky, signed: bool) -> Rows:
    """Extended sources are negative only in a `signed` image. Elsewhere such light mends the sky."""
    stars, diffuse = _with_seen_stars(sky, sky.light, sky.stars)
    points, starlight = measured_points(
        sky, stars[:, PLACE], stars[:, FLUX], np.zeros(len(stars), bool), diffuse
    )
    return np.r_[points, measured_extended(sky, starlight, diffuse, (1, -1) if signed else (1,))]


def forced_sources(sky: SolvedSky, places: Array) -> Rows:
    """A row for each place, with the flux of a point there. It replaces whatever compact light was found there."""
    width = sky.search.profile.width
    distances, nearest = KDTree(places).query(sky.stars[:, PLACE])
    reach = np.clip(_SAME_ERRORS * np.sqrt(sky.stars[:, VARIANCES].max(1)), *np.multiply(_SAME, width))
    is_given = distances < reach
    fluxes = np.bincount(nearest[is_given], sky.stars[is_given, FLUX], len(places))
    others, diffuse = _with_seen_stars(sky, _without_peaks(sky, places), sky.stars[~is_given])
    is_fixed = np.arange(len(places) + len(others)) < len(places)
    rows, _ = measured_points(
        sky, np.r_[places, others[:, PLACE]], np.r_[fluxes, others[:, FLUX]], is_fixed, diffuse
    )
    return rows[is_fixed]


def _with_seen_stars(sky: SolvedSky, light: Array, stars: Array) -> tuple[Array, Array]:
    """The stars whose cores reach the data; and the image of the light and of the other stars."""
    is_seen = in_box(stars[:, PLACE], sky.box, sky.search.profile.radius)
    return stars[is_seen], sky.blurred(light) + sky.image_of(stars[~is_seen, PLACE], stars[~is_seen, FLUX])


def _without_peaks(sky: SolvedSky, places: Array) -> Array:
    """The extended light, less what stands out from it at each place. Much of a faint star can lie there."""
    radius, marks = round(sky.search.profile.clump_radius), np.zeros(sky.light.shape, bool)
    marks[*np.rint(places + sky.A.margin).astype(int).T] = True
    opened = sum(sign * grey_opening(np.maximum(sign * sky.light, 0), 2 * radius + 1) for sign in (1, -1))
    return np.where(dilated(marks, radius), opened, sky.light)
