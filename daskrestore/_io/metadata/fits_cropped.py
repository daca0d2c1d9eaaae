"""A FITS header for a part of an image. Axes are numbered as in FITS."""

import re

from astropy.io import fits

from ..image import BAYER_CARDS
from . import fits_header, fits_sections

# The first pixel's place on a photographic plate (the Digitized Sky Survey), on Webb's chip and on a camera's.
_CORNERS = {1: ("CNPIX1", "SUBSTRT1", "XORGSUBF"), 2: ("CNPIX2", "SUBSTRT2", "YORGSUBF")}
_PLATE = r"PLT(RA[HMS]|DEC(SN|[DMS])|SCALE)|PPO\d|AMD(RE)?[XY]\d+|CNPIX\d"
_DISTORTION = r"(CPDIS|CPERR|DP)\d[\w.]*|D2IM[\w.]*|AXISCORR"
_ON_THE_CHIP = r"LTV\d|LTM\d_\d|SUB(STRT|SIZE)\d|[XY]ORGSUBF"


def crop(header: fits.Header, axis: int, start: int, length: int) -> None:
    """Follow a crop along one axis, in every system of coordinates."""
    systems = {match[1] for key in header if (match := re.fullmatch(rf"(?:CRPIX|CTYPE){axis}([A-Z]?)", key))}
    offsets = [f"CRPIX{axis}{system}" for system in sorted(systems)]
    if axis <= 2 or f"LTV{axis}" in header:  # as IRAF does, this records a crop of any frame
        offsets.append(f"LTV{axis}")
    for key in offsets if start else ():
        header[key] = fits_header.number(header, key, 0.0) - start
    for key in filter(header.__contains__, _CORNERS.get(axis, ())):
        header[key] = fits_header.number(header, key, 0) + start
    if f"SUBSIZE{axis}" in header:
        header[f"SUBSIZE{axis}"] = length
    for key in BAYER_CARDS if start % 2 and axis <= 2 else ():
        if len(pattern := str(header.get(key, "")).strip()) == 4 and set(pattern.upper()) == set("RGB"):
            header[key] = "".join(pattern[k ^ axis] for k in range(4))  # swaps the 2 x 2 columns or rows
    if axis <= 2:
        fits_sections.move(
            header, axis, lambda s: slice(max(s.start - start, 0), min(s.stop - start, length))
        )
        _drop(header, fits_sections.OF_THE_DETECTOR.pattern)


def has_wcs(header: fits.Header) -> bool:
    return any(key in header for key in ("CRPIX1", "CTYPE1", "CNPIX1"))


def drop_wcs(header: fits.Header) -> None:
    _drop(header, fits_header.WCS.pattern, _DISTORTION, _PLATE)


def drop_places(header: fits.Header) -> None:
    """Those on the detector, of an image whose rows or columns were rearranged."""
    _drop(header, fits_header.MOSAIC.pattern, _ON_THE_CHIP, "ROWORDER", fits_sections.OF_THE_DETECTOR.pattern)
    drop_sections(header)


def drop_sections(header: fits.Header) -> None:
    _drop(header, fits_sections.OF_THE_IMAGE.pattern)


def _drop(header: fits.Header, *patterns: str) -> None:
    for at in reversed(range(len(header))):
        if any(re.fullmatch(pattern, header.cards[at].keyword) for pattern in patterns):
            del header[at]


@fits_header.lenient()
def shifted_tables(tables: str, axis: int, start: float) -> dict[str, str]:
    """Follow a crop in the distortion tables, whose world coordinates are the image's pixels."""
    with fits_header.table_hdus(tables) as hdus:
        for hdu in hdus[1:]:
            if hdu.name.upper() in fits_header.DISTORTION_TABLES:
                hdu.header[f"CRVAL{axis}"] = hdu.header.get(f"CRVAL{axis}", 0.0) - start
        return fits_header.tables_attribute(hdus[1:])
