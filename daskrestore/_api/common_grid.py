"""The grid of several exposures, with its header: the user's, or one that covers them all."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from .._base.errors import InputError, warn
from .._base.options import listed, number
from .._data.footprints import STAND_IN_PIXEL, Astrometry, covering, default_pixel, neighbours
from .._data.observation import Observation
from .._io import limits
from .._io.image import Image, default_dims
from .._io.metadata import fits_cropped, fits_header
from .._io.read.inputs import naming_input, read_image
from .._io.read.units import plain
from .._io.source import blank
from .._operators.base import as_shape
from .._psf.axes import axes_of
from .exposures import OpenedExposure

# Cards of the first exposure that are about its own pixels.
_OF_THE_DETECTOR = re.compile(
    r"RADE(C?)SYS|EQUINOX|EPOCH|L(ON|AT)POLE|WAT\d_\d+|WCSDIM|WCSNAME\w?|LT[VM][\d_]+|\w*SEC[A-D]?|E?GAIN\w*|RDNOISE\w*|"
    r"SUB(STRT|SIZE)\d|[XY]ORGSUBF|PIXELSCL|PIXSCAL\w?|PXSCAL\d|SECPIX\d?|[AB]_DMAX"
)


def grid_for(
    given: Any, pixel_size: Any, found: Sequence[OpenedExposure], places: dict[int, Astrometry]
) -> tuple[Astrometry, Mapping[str, Any]]:
    """With the attributes that say where it lies. Exposures that lie far from the others leave `places`."""
    on_sky = any(each.exposure.wcs for each in found)
    if given is not None:
        if pixel_size is not None:
            raise InputError("A grid has the size of its pixels in it. Give either grid or pixel_size.")
        return _given_grid(given, on_sky)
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
    if pixel_size is None:
        pixel = default_pixel(images, [found[at].fwhm for at in places])
    else:
        size = number("pixel_size", plain("pixel_size", pixel_size, "arcsec" if on_sky else "pix"), above=0)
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
    return Image(blank(shape, np.dtype("f4")), default_dims(len(shape)), attrs=attrs)


def attributes(first: Image, of_grid: Mapping[str, Any]) -> dict[str, Any]:
    """The first exposure's cards and unit, with the grid's WCS."""
    header = fits.Header(
        [card for card in fits.Header(first.header).cards if not _OF_THE_DETECTOR.fullmatch(card.keyword)]
    )
    fits_cropped.drop_wcs(header)
    header.update(fits.Header.fromstring(of_grid.get("fits_header", "")))
    attrs = {name: first.attrs[name] for name in ("units",) if name in first.attrs}
    return attrs | dict(of_grid) | {"fits_header": fits_header.text(header)}
