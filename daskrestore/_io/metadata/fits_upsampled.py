"""A FITS header for finer pixels. The pixel p, counted from 1, lies at factor * (p - 1/2) + 1/2 among those."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from astropy.io import fits

from ..image import Image
from . import fits_header, fits_sections

_SIDES = r"PIXE?L?SCA?LE?[12]?|PXSCAL[12]|SECPIX[12]?|[XY]PIX(EL)?SZ|PIXSIZE[12]?"
_AREAS = r"PIXAR_(SR|A2)"
_IN_PIXELS = r"[AB]_DMAX|CPERR\d|D2IMERR\d?|CNPIX[12]"


@fits_header.lenient()
def attributes(image: Image, axes: Sequence[int], factor: int) -> dict[str, Any]:
    """The attributes that change. `axes` are numbered as in FITS."""
    header = image.header
    for system in {match[1] for key in header if (match := re.fullmatch(r"(?:CRPIX|CTYPE)\d+([A-Z]?)", key))}:
        _scale_linear_part(header, system, axes, factor)
    for axis in axes:
        fits_sections.move(header, axis, lambda span: slice(factor * span.start, factor * span.stop))
        if any(re.fullmatch(r"LTV\d|LTM\d_\d", key) for key in header):  # IRAF's physical pixels
            header[f"LTV{axis}"] = _place(header.get(f"LTV{axis}", 0.0), factor)
            header.setdefault(f"LTM{axis}_{axis}", 1.0)
            _scale(header, rf"LTM{axis}_\d", lambda _: factor)
    if {1, 2} <= set(axes):
        _scale(header, r"[AB]P?_(\d+)_(\d+)", lambda sip: factor ** (1 - int(sip[1]) - int(sip[2])))
        _scale(header, _SIDES, lambda _: 1 / factor)
        _scale(header, _AREAS, lambda _: factor**-2)
        _scale(header, _IN_PIXELS, lambda _: factor)
    tables = image.attrs.get(fits_header.TABLES)
    changed = _with_finer_tables(header, tables, axes, factor) if tables else {}
    return changed | {"fits_header": fits_header.text(header)}


def _place(pixel: float, factor: int) -> float:
    return factor * (pixel - 0.5) + 0.5


def _scale(header: fits.Header, keys: str, by: Callable[[re.Match[str]], float]) -> None:
    for card in header.cards:
        if (match := re.fullmatch(keys, card.keyword)) and type(card.value) in (int, float):
            card.value *= by(match)


def _scale_linear_part(header: fits.Header, system: str, axes: Sequence[int], factor: int) -> None:
    """The intermediate coordinates stay as they are, and so do TPV and all else that follows them."""
    has_matrix = any(re.fullmatch(rf"CD\d+_\d+{system}", key) for key in header)
    for axis in axes:
        header[f"CRPIX{axis}{system}"] = _place(fits_header.number(header, f"CRPIX{axis}{system}", 0), factor)
        if not has_matrix:
            header.setdefault(f"CDELT{axis}{system}", 1.0)
        _scale(header, rf"(CD\d+_|CDELT){axis}{system}", lambda _: 1 / factor)
    _scale(
        header, rf"PC(\d+)_(\d+){system}", lambda pc: factor ** ((int(pc[1]) in axes) - (int(pc[2]) in axes))
    )


def _with_finer_tables(header: fits.Header, tables: str, axes: Sequence[int], factor: int) -> dict[str, str]:
    """Each table of distortions gets a second version, which the header is made to name.

    The first stays for any arrays of the same file that are on the data's pixels.
    """
    with fits_header.table_hdus(tables) as hdus:
        own = [hdu for hdu in hdus[1:] if hdu.name.upper() in fits_header.DISTORTION_TABLES]
        last = max((hdu.ver for hdu in own), default=0)
        copies = [fits.ImageHDU(hdu.data * factor, hdu.header, ver=hdu.ver + last) for hdu in own]
        for cards in (copy.header for copy in copies):
            for axis in axes:
                cards[f"CRVAL{axis}"] = _place(cards.get(f"CRVAL{axis}", 0.0), factor)
                cards[f"CDELT{axis}"] = cards.get(f"CDELT{axis}", 1.0) * factor
        for card in header.cards:
            if re.fullmatch(r"(DP|D2IM)\d\.EXTVER", card.keyword):
                card.value += last
        return fits_header.tables_attribute([*hdus[1:], *copies])
