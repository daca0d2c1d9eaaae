"""FITS headers: mend what is slightly wrong, keep the cards that stay true, and add our HISTORY."""

import base64
import io
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..._base.errors import InputError, ignoring, warn
from ..._version import __version__
from ..image import Image, jsonable
from .ome import plain_symbol
from .provenance import FORMAT_VERSION

MARK = "DRFORMAT"
TABLES = "fits_wcs_tables"
"""The attribute that holds the HDUs that a WCS refers to."""
DISTORTION_TABLES = ("WCSDVARR", "D2IMARR")

# Cards about how the pixels were stored, or about values that a new file no longer has.
_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|PCOUNT|GCOUNT|GROUPS|BLOCKED|INHERIT|END|"
    r"BSCALE|BZERO|BLANK|BSOFTEN|BOFFSET|CHECKSUM|DATASUM|DATAMIN|DATAMAX|"
    rf"EXTNAME|EXTVER|EXTLEVEL|NPIX[12]|PIXVALUE|{MARK}"
)
_COMPRESSION = re.compile(
    r"TFIELDS|THEAP|T(TYPE|FORM|UNIT|SCAL|ZERO|NULL|DIM)\d+|Z(NAXIS|TILE|NAME|VAL)\d*|"
    r"Z(IMAGE|CMPTYPE|BITPIX|MASKCMP|QUANTIZ|DITHER0|SIMPLE|TENSION|EXTEND|BLOCKED|[PG]COUNT|HECKSUM|DATASUM|BLANK|SCALE|ZERO)"
)
_STATISTICS = re.compile(r"DATAMEAN|GOOD(MIN|MAX|MEAN)|IRAF-M(IN|AX)|SATURATE|SATLEVEL")
MOSAIC = re.compile(r"BAYERPAT|[XY]BAYROFF|BAYOFF[XY]|COLORTYP|CFAIMAGE")
_RESOLUTION = re.compile(r"BMAJ|BMIN|BPA|FWHM|SEEING|PSF_?FWHM")
WCS = re.compile(
    r"(C(DELT|ROTA|RPIX|RVAL|TYPE|UNIT)\d+|(CD|PC|PV|PS)\d+_\d+|WCSAXES)[A-Z]?|[AB]P?_(ORDER|\d+_\d+)"
)
_COMMENTARY = ("", "COMMENT", "HISTORY")
_PRINTABLE = bytes(c if 32 <= c < 127 else 32 if c < 32 else 63 for c in range(256))


lenient = partial(ignoring, AstropyWarning)
"""Silences astropy's warnings about headers that it can read all the same."""


def parse(text: bytes) -> fits.Header:
    """A header whose every card conforms. One that cannot be mended becomes a comment."""
    header = fits.Header()
    for card in fits.Header.fromstring(text.translate(_PRINTABLE).decode()).cards:
        try:
            card.verify("silentfix+exception")
            mended = fits.Card.fromstring(card.image)
            mended.verify("exception")
        except (fits.VerifyError, ValueError):
            mended = fits.Card("COMMENT", " ".join(str(getattr(card, "_image", card.keyword)).split())[:72])
        header.append(mended, useblanks=False, end=True)
    return header


def of_mapping(meta: Any) -> fits.Header:
    """A copy of a header, or the items of any other mapping that a card can hold."""
    if isinstance(meta, fits.Header):
        return meta.copy()
    header = fits.Header()
    for key, value in meta.items():
        if isinstance(value, str | int | float | np.number) and re.fullmatch(
            r"[\w -]{1,32}", str(key), re.ASCII
        ):
            with suppress(ValueError):
                header[str(key)] = _ascii(value) if isinstance(value, str) else value
    return header


def number(header: fits.Header, key: str, default: float) -> float:
    value = header.get(key)
    try:
        return default if value is None else value if isinstance(value, int) else float(value)
    except ValueError:
        raise InputError(f"Its header has {key} = {value!r}, which is not a number.") from None


def attributes(header: fits.Header, primary: fits.Header | None = None) -> dict[str, Any]:
    """The attributes of an image. An extension inherits what an empty primary HDU says of the whole file."""
    tiled = header.get("ZIMAGE") is True
    kept = [card for card in header.cards if not (tiled and _COMPRESSION.fullmatch(card.keyword))]
    if primary is not None and header.get("INHERIT") is not False:
        own = "CTYPE1" in header  # an extension's own WCS must not mix with the primary's
        kept += [
            card
            for card in primary.cards
            if (card.keyword in _COMMENTARY or card.keyword not in header)
            and not (own and WCS.fullmatch(card.keyword))
        ]
    kept = [card for card in kept if not _STORAGE.fullmatch(card.keyword)]
    attrs = {"fits_header": "".join(card.image for card in kept)} if kept else {}
    units = next((card.value for card in kept if card.keyword == "BUNIT"), None)
    return attrs | ({"units": units.strip()} if isinstance(units, str) and units.strip() else {})


def _ascii(value: object) -> str:
    """Any value as the printable ASCII that a card can hold."""
    text = value if isinstance(value, str) else json.dumps(jsonable(value))
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


@lenient()
def attributes_after_run(image: Image, provenance: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of an image after a run, without the cards that the run made false."""
    header, attrs, command = image.header, dict(image.attrs), provenance.get("command")
    stale = [] if command == "convert" else [key for key in header if _STATISTICS.fullmatch(key)]
    if command in ("deconvolve", "denoise"):
        stale += [key for key in header if MOSAIC.fullmatch(key)]
    if command in ("deconvolve", "coadd"):
        stale += [key for key in header if _RESOLUTION.fullmatch(key)]
        if "beam" in str(attrs.get("units", "")).lower():
            warn(
                f"The unit {attrs['units']} still refers to the input's beam, since flux is conserved: "
                "divide sums by that beam's area in pixels. Its size is now in OBMAJ and OBMIN."
            )
    for key in dict.fromkeys(stale):
        header.add_history(f"daskrestore: the input had {key} = {_ascii(header[key])}")
        if key in ("BMAJ", "BMIN", "BPA"):
            header["O" + key] = (header[key], f"{key} before deconvolution")
        header.remove(key, remove_all=True)
    return attrs | {"fits_header": text(header)}


def for_output(image: Image, *, result: bool) -> list[fits.Card]:
    """The cards that follow the structural ones in a file that we write."""
    kept = attributes(parse(image.attrs.get("fits_header", "").encode()))
    header = parse(kept.get("fits_header", "").encode())
    if "units" in image.attrs and str(header.get("BUNIT", "")).strip() != image.attrs["units"]:
        header["BUNIT"] = _ascii(image.attrs["units"])
    if "CTYPE1" not in header:
        for i, dim in enumerate(reversed(image.dims), 1):
            if "scale" in (axis := image.attrs.get("axes", {}).get(dim, {})):
                header.update({f"CTYPE{i}": _ascii(dim).upper(), f"CRPIX{i}": 1.0})
                header.update({f"CRVAL{i}": axis.get("translation", 0.0), f"CDELT{i}": axis["scale"]})
                header[f"CUNIT{i}"] = _ascii(plain_symbol(axis.get("unit", "")))
    if not result:
        return list(header.cards)
    header[MARK] = (FORMAT_VERSION, "version of the record in HDU DASKRESTORE")
    provenance = dict(image.provenance or {})
    header.add_history(_ascii(f"daskrestore {__version__} {provenance.pop('command', '')}"))
    settings = provenance.pop("settings") if isinstance(provenance.get("settings"), dict) else {}
    for key, value in (provenance | settings).items():
        if value is not None and not isinstance(value, dict) and len(words := _ascii(value)) <= 200:
            header.add_history(f"  {_ascii(key)} = {words}")
    return list(header.cards)


def text(header: fits.Header) -> str:
    return "".join(card.image for card in header.cards)


@lenient()
def with_cards(attrs: Mapping[str, Any], cards: Mapping[str, Any], removed: str) -> dict[str, Any]:
    """An image's attributes, with these cards in place of any whose keywords match `removed`."""
    header = fits.Header.fromstring(attrs.get("fits_header", ""))
    header = fits.Header([card for card in header.cards if not re.fullmatch(removed, card.keyword)])
    header.update(cards)
    return {**attrs, "fits_header": text(header)}


def table_names(header: fits.Header) -> set[str]:
    """The names of the HDUs of distortions and tabulated axes that a header's WCS needs."""
    names = {str(header[key]).upper() for key in header if re.fullmatch(r"PS\d+_0[A-Z]?", key)}
    return names | {name for key, name in (("CPDIS*", "WCSDVARR"), ("D2IM*", "D2IMARR")) if header[key]}


def tables_attribute(hdus: Sequence[Any]) -> dict[str, str]:
    if not hdus:
        return {}
    fits.HDUList([fits.PrimaryHDU(), *(each.copy() for each in hdus)]).writeto(file := io.BytesIO(), "ignore")
    return {TABLES: base64.b64encode(file.getvalue()[len(fits.PrimaryHDU().header.tostring()) :]).decode()}


def table_hdus(tables: str) -> fits.HDUList:
    """Those of the attribute, after an empty primary HDU."""
    return fits.open(io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + base64.b64decode(tables)))
