"""Find where each opened exposure lies: on the sky, and then on a grid."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._base.boxes import whole
from .._base.errors import InputError, warn
from .._base.options import listed
from .._data.footprints import Astrometry
from .._data.warp import Warp
from .._io.metadata.upsampled import is_surface_brightness
from .._io.read.inputs import naming_input
from .._models.exposures.placed import PlacedExposure
from .._models.exposures.registration import registered_on_stars
from .exposures import OpenedExposure

_COARSEST, _FINEST = 1.5, 64.0  # the grid's pixels to the narrowest FWHM


def located(
    found: Sequence[OpenedExposure], seeks_outliers: bool
) -> tuple[dict[int, Astrometry], dict[int, list[float]]]:
    """By their numbers, all that have a WCS or can be registered; and how far each of the latter is shifted."""
    places = {}
    for at, each in enumerate(found):
        if each.exposure.wcs:
            with naming_input(f"WCS of {each.name}", None):
                places[at] = Astrometry(each.exposure.wcs.parsed, each.exposure.shape)
    if len(places) == len(found):
        return places, {}
    frames = [
        _with_warp(at, each, Warp.of(np.asarray, whole(each.exposure.shape))) for at, each in enumerate(found)
    ]
    anchors, offsets = dict(places), {}
    for at, (anchor, affine) in registered_on_stars(frames, list(anchors), seeks_outliers).items():
        if at not in anchors:
            wcs = (anchors.get(anchor) or Astrometry.stand_in(found[anchor].exposure.shape)).wcs
            places[at], middle = Astrometry(wcs, found[at].exposure.shape, affine), frames[at].warp.middle
            offsets[at] = (middle - np.r_[middle, 1] @ affine).tolist()
    if lost := [each.name for at, each in enumerate(found) if at not in places]:
        cause = (
            f"There is no WCS in {listed(lost)}, and too few of its stars match those of the other exposures"
        )
        if len(places) == 1:
            raise InputError(f"{cause}. Check that they are of one field, or give each a WCS.")
        warn(f"{cause}, so it is left out.")
    return dict(sorted(places.items())), offsets


def placed_on(
    found: Sequence[OpenedExposure], places: Mapping[int, Astrometry], grid: Astrometry
) -> list[PlacedExposure]:
    """Those that overlap the grid."""
    placed, off = [], []
    for at, place in places.items():
        with naming_input(f"WCS of {found[at].name}", None):
            warp = place.warp(grid)
        if warp:
            placed.append(_with_warp(at, found[at], warp))
        else:
            off.append(found[at].name)
    if not placed:
        raise InputError(
            f"No exposure overlaps the grid: not {listed(off)}. Check the WCS of each and of the grid."
        )
    if off:
        warn(f"By its WCS, {listed(off)} does not overlap the grid, so it is left out.")
    sharpest = min(placed, key=lambda each: each.fwhm * each.pixel)
    if (width := sharpest.fwhm * sharpest.pixel) > _FINEST:
        raise InputError(
            f"The sharpest PSF would be {width:.0f} of the grid's pixels wide, and the limit is {_FINEST:.0f}. "
            "Give larger pixels; pixel_size is in arcseconds."
        )
    if width < _COARSEST:
        warn(
            f"The PSF of {sharpest.name} is only {width:.2g} of the grid's pixels wide, so bright stars will be "
            "fitted poorly. Give finer pixels, or leave them to be chosen."
        )
    return placed


def _with_warp(at: int, each: OpenedExposure, warp: Warp) -> PlacedExposure:
    return PlacedExposure(
        at, each.name, each.exposure, each.psf, each.fwhm, warp, is_surface_brightness(each.observation.image)
    )
