"""Put opened exposures on one grid: the user's, or one that covers them all."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from .._base.boxes import Box, extent, whole
from .._base.errors import InputError, warn
from .._base.options import listed, number
from .._data.footprints import STAND_IN_PIXEL, Astrometry, covering, default_pixel, neighbours
from .._data.observation import Observation
from .._data.warp import Warp
from .._io import limits, store
from .._io.image import Image, default_dims
from .._io.metadata import fits_header
from .._io.metadata.upsampled import is_surface_brightness
from .._io.read.inputs import naming_input, read_image
from .._io.read.units import plain
from .._io.source import Array, DerivedSource
from .._models.exposures.placed import PlacedExposure
from .._models.exposures.registration import registered_on_stars
from .._models.exposures.set import ExposureSet, Origin
from .._operators.base import as_shape, working_type
from .._psf.axes import axes_of
from .arguments import CoaddArguments, MeasureArguments, PsfOptions
from .exposures import OpenedExposure, opened

Call = CoaddArguments | MeasureArguments

# Cards of the first exposure that are about its own pixels.
_OF_THE_DETECTOR = re.compile(
    r"RADE(C?)SYS|EQUINOX|EPOCH|L(ON|AT)POLE|WAT\d_\d+|WCSDIM|WCSNAME\w?|LT[VM][\d_]+|\w*SEC[A-D]?|E?GAIN\w*|RDNOISE\w*|"
    r"PIXELSCL|PIXSCAL\w?|PXSCAL\d|SECPIX\d?|[AB]_DMAX"
)
_COARSEST, _FINEST = 1.5, 64.0  # the grid's pixels to the narrowest FWHM


def on_one_grid(call: Call, exposures: Any, psfs: Any, fits_sky: bool) -> dict[str, Any]:
    """The fields of a `JointJob` that follow from a call's exposures, their noise, their PSFs and the grid."""
    keywords = (
        vars(call)
        | {"psf": psfs}
        | ({"background": None} if isinstance(call.background, str) and call.background == "auto" else {})
    )
    found, files = opened(
        exposures, call.hdu, keywords, {name: getattr(call, name) for name in PsfOptions.by_name()}
    )
    scales, seeks = _scales(call.scales, len(found)), call.outliers is not False
    places, offsets = _located(found, seeks)
    grid, attrs = _grid(call, found, places)
    placed = _placed(found, places, grid)
    by_origin = groupby(placed, lambda each: id(found[each.number].observation))
    origins = [
        Origin(found[planes[0].number].observation, planes)
        for planes in (list(group) for _, group in by_origin)
    ]
    first = origins[0].observation.image
    dtype = call.dtype or working_type(first.dtype)
    image = Image(
        DerivedSource(partial(_zeros, dtype), grid.shape, dtype), ("y", "x"), attrs=_attributes(first, attrs)
    )
    about = [(each.exposure.wcs, each.psf_digest, each.observation.settings) for each in found]
    digest = hashlib.sha256(
        repr([about, attrs if call.grid is not None else call.pixel_size, fits_sky]).encode()
    ).hexdigest()[:16]
    files += [call.grid] if store.is_path(call.grid) else []
    names = [each.name for each in found]
    exposure_set = ExposureSet(names, origins, scales, fits_sky, seeks, offsets, files, digest)
    return {"exposures": exposure_set, "observation": Observation(image, (0, 1)), "dtype": dtype}


def _zeros(dtype: Any, box: Box) -> Array:
    return np.zeros(extent(box), dtype)


def _scales(given: Any, count: int) -> list[float] | None:
    if given is None:
        return None
    scales = [number("Each of scales", each, above=0) for each in np.ravel(given).tolist()]
    if len(scales) not in (1, count):
        raise InputError(f"There are {len(scales)} scales for {count} exposures. Give one for each, or none.")
    return scales * (count // len(scales))


def _with_warp(at: int, each: OpenedExposure, warp: Warp) -> PlacedExposure:
    return PlacedExposure(
        at, each.name, each.exposure, each.psf, each.fwhm, warp, is_surface_brightness(each.observation.image)
    )


def _located(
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
    places, offsets = places or {0: Astrometry.stand_in(found[0].exposure.shape)}, {}
    for at, (anchor, affine) in registered_on_stars(frames, list(places), seeks_outliers).items():
        places[at], middle = (
            Astrometry(places[anchor].wcs, found[at].exposure.shape, affine),
            frames[at].warp.middle,
        )
        offsets[at] = (middle - np.r_[middle, 1] @ affine).tolist()
    if lost := [each.name for at, each in enumerate(found) if at not in places]:
        cause = (
            f"There is no WCS in {listed(lost)}, and too few of its stars match those of the other exposures"
        )
        if len(places) == 1:
            raise InputError(f"{cause}. Check that they are of one field, or give each a WCS.")
        warn(f"{cause}, so it is left out.")
    return dict(sorted(places.items())), offsets


def _grid(
    call: Call, found: Sequence[OpenedExposure], places: dict[int, Astrometry]
) -> tuple[Astrometry, Mapping[str, Any]]:
    """With the attributes that say where it lies. Exposures that lie far from the others leave `places`."""
    on_sky = any(each.exposure.wcs for each in found)
    if call.grid is not None:
        if call.pixel_size is not None:
            raise InputError("A grid has the size of its pixels in it. Give either grid or pixel_size.")
        return _given_grid(call.grid, on_sky)
    if far := [
        at for at, is_near in zip(places, neighbours(list(places.values())), strict=True) if not is_near
    ]:
        warn(
            f"By its WCS, {listed([found[at].name for at in far])} overlaps none of the other exposures and lies "
            "far from them, so it is left out. Check its WCS, or give a grid that holds it."
        )
        for at in far:
            del places[at]
    images = list(places.values())
    if call.pixel_size is None:
        pixel = default_pixel(images, [found[at].fwhm for at in places])
    else:
        size = number(
            "pixel_size", plain("pixel_size", call.pixel_size, "arcsec" if on_sky else "pix"), above=0
        )
        pixel = size * (1 / 3600 if on_sky else STAND_IN_PIXEL)
    grid = covering(images, pixel)
    with naming_input("grid", None):
        limits.check_shape(grid.shape)
    if on_sky:
        return grid, {"fits_header": fits_header.text(grid.wcs.to_header())}
    # IRAF's cards say where the first frame's pixels lie.
    zoom, (down, across) = STAND_IN_PIXEL / pixel, images[0].onto(grid.wcs, np.array([-1.0, -1.0])) + 1
    cards = {"LTM1_1": zoom, "LTM2_2": zoom, "LTV1": across, "LTV2": down}
    return grid, {
        "fits_header": fits_header.text(fits.Header({key: round(float(v), 6) for key, v in cards.items()}))
    }


def _given_grid(given: Any, on_sky: bool) -> tuple[Astrometry, Mapping[str, Any]]:
    with naming_input("grid", given):
        image = _as_image(given)
        limits.check_shape(image.shape)
    axes = (
        tuple(at for at, axis in enumerate(axes_of(image)) if axis.celestial) or tuple(range(image.ndim))[-2:]
    )
    wcs, shape = Observation(image, axes).wcs, tuple(image.shape[axis] for axis in axes)
    if len(shape) != 2 or bool(wcs) != on_sky:
        cause = (
            "has no celestial WCS, but the exposures have"
            if on_sky
            else "must have two axes, and no WCS if no exposure has one"
        )
        raise InputError(f"The grid {cause}. Give another, or leave it out.")
    if not wcs:
        return Astrometry.stand_in(shape), {}
    described, *tables = wcs.parsed.to_fits(relax=True)
    return Astrometry(wcs.parsed, shape), fits_header.attributes(
        described.header
    ) | fits_header.tables_attribute(tables)


def _as_image(given: Any) -> Image:
    """One without pixels stands for a header, or for a WCS and its shape."""
    shape = None
    if type(given) in (list, tuple) and len(given) == 2 and isinstance(given[0], WCS | fits.Header):
        given, shape = given
    if not isinstance(given, WCS | fits.Header):
        return read_image(given, name="grid")
    tables: list[Any] = []
    if isinstance(given, WCS):
        shape, (described, *tables) = shape or given.array_shape, given.to_fits(relax=True)
        given = described.header
    shape = shape or [given.get(f"NAXIS{k}") for k in range(given.get("NAXIS", 2), 0, -1)]
    if len(shape) < 2 or None in shape:
        raise InputError(
            "It does not say how large it is. Give (wcs, shape), or a header with NAXIS1 and NAXIS2."
        )
    shape = as_shape(shape)
    attrs = fits_header.attributes(
        fits_header.parse(given.tostring().encode())
    ) | fits_header.tables_attribute(tables)
    return Image(
        DerivedSource(partial(_zeros, "f4"), shape, np.dtype("f4")), default_dims(len(shape)), attrs=attrs
    )


def _placed(
    found: Sequence[OpenedExposure], places: Mapping[int, Astrometry], grid: Astrometry
) -> list[PlacedExposure]:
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


def _attributes(first: Image, of_grid: Mapping[str, Any]) -> dict[str, Any]:
    """The first exposure's cards and unit, with the grid's WCS."""
    header = fits.Header(
        [card for card in fits.Header(first.header).cards if not _OF_THE_DETECTOR.fullmatch(card.keyword)]
    )
    fits_header.drop_wcs(header)
    header.update(fits.Header.fromstring(of_grid.get("fits_header", "")))
    attrs = {name: first.attrs[name] for name in ("units",) if name in first.attrs}
    return attrs | dict(of_grid) | {"fits_header": fits_header.text(header)}
