"""What an image, or a PSF's file, says of its axes: which are space, and how large their pixels are."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._io.image import CHANNEL_DIMS, Image, default_dims, package

MICRONS = "µm"
ARCSECONDS = "arcsec"

_UNITS = {
    **dict.fromkeys(("µm", "μm", "um", "micron", "microns", "micrometer", "micrometre"), (1.0, MICRONS)),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), (1e-3, MICRONS)),
    **dict.fromkeys(("pm", "picometer"), (1e-6, MICRONS)),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), (1e3, MICRONS)),
    **dict.fromkeys(("å", "angstrom"), (1e-4, MICRONS)),
    **dict.fromkeys(("cm", "centimeter"), (1e4, MICRONS)),
    **dict.fromkeys(("m", "meter", "metre"), (1e6, MICRONS)),
    **dict.fromkeys(("deg", "degree", "degrees"), (3600.0, ARCSECONDS)),
    "arcmin": (60.0, ARCSECONDS),
    "arcsec": (1.0, ARCSECONDS),
    "mas": (1e-3, ARCSECONDS),
}
_NAMES = {
    "time": r"t|(\w+_)?times?|time(point|step|stamp)s?|(frame|epoch|date|year|month|day)s?|datetime|mjd",
    "wavelength": r"wave(length|number)?s?|wv?l|lambda|nu|freq(uency)?|energy|vel(ocity)?|spectral|spectrum",
    "channel": "|".join([*CHANNEL_DIMS, "chan", "filters?", "stokes", "pol(ari[sz]ation)?"]),
}
_LATERAL = r"[xy]|lat(itude)?|lon(gitude)?|rows?|col(umn)?s?|ra|dec|height|width|northing|easting"
_FITS_TYPES = {  # the FITS Standard 4.0, sections 8.4, 8.5 and 9.5
    "time": r"TIME|UTC|TAI|TT|TDB|MJD|T$",
    "wavelength": r"FREQ|ENER|WAV[EN]|AWAV|VRAD|VOPT|ZOPT|VELO|FELO|BETA|LAMBDA",
    "channel": r"STOKES",
}
_CELESTIAL = r"RA--|DEC-|.L(ON|AT)|..L[NT]-"  # the same, section 8.3
_CELESTIAL_NAMES = r"ra|dec|right_ascension|declination|[ge]l(on|at)"
# Header cards that give a pixel's size in arcseconds.
_SCALE_CARDS = ("PIXELSCL", "PIXSCALE", "PIXSCAL{}", "PXSCAL{}", "SECPIX", "SECPIX{}")


class Length(NamedTuple):
    size: float
    unit: str


def length(size: Any, unit: Any) -> Length | None:
    """A pixel's size, in micrometres or arcseconds if its unit is one of length or of angle."""
    if isinstance(size, bool) or not isinstance(size, int | float) or not 0 < abs(size) < math.inf:
        return None
    name = str(unit or "").strip().lower()
    factor, name = _UNITS.get(name, (1.0, name))
    return Length(abs(size) * factor, name)


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis. Those of a bare array are space, and nothing more is known of them."""

    name: str | None = None
    kind: str = "space"  # or a key of _NAMES, or "non-celestial" for any other beside two celestial ones
    pixel: Length | None = None
    labels: Any = None  # its coordinate's values
    celestial: bool = False  # whether it is a longitude or a latitude on the sky

    @property
    def direction(self) -> int:
        """1 if its coordinate rises, -1 if it falls, and 0 if it has none."""
        numeric = self.labels is not None and self.labels.dtype.kind in "iuf" and self.labels.size > 1
        return 0 if not numeric else 1 if self.labels[-1] > self.labels[0] else -1

    def __str__(self) -> str:
        return f"{self.kind} axis" + (f" {self.name!r}" if self.name and self.name not in "zyx" else "")


def axes_of(image: Image) -> tuple[Axis, ...]:
    """An image's axes, from its names, coordinates, OME metadata and the FITS header."""
    bare = image.dims in (default_dims(image.ndim), ("y", "x", "c")) and image.format not in ("fits", "tiff")
    named = package(image.given) == "xarray" or "axes" in image.attrs or not bare
    header, axes = image.header, []
    for axis, dim in enumerate(image.dims):
        about, coordinate = image.attrs.get("axes", {}).get(dim, {}), image.coords.get(dim)
        labels = np.asarray(coordinate.values) if coordinate and coordinate.dims == (dim,) else None
        number = image.ndim - axis
        kind = (
            ("channel" if axis == image.channel_axis else None)
            or (about.get("type") if about.get("type") in ("time", "channel") else None)
            or ("time" if labels is not None and labels.dtype.kind in "mM" else None)
            or next((k for k, words in _NAMES.items() if re.fullmatch(words, dim.lower())), None)
            or next(
                (k for k, words in _FITS_TYPES.items() if re.match(words, _type(header, number))), "space"
            )
        )
        pixel = length(about.get("scale"), about["unit"]) if "unit" in about else _fits_pixel(header, number)
        if coordinate and labels is not None and labels.dtype.kind in "iuf" and labels.size > 1:
            steps = np.diff(labels.astype(float))
            if not pixel and np.allclose(steps, steps[0], 1e-3, 0):
                pixel = length(float(steps.mean()), coordinate.attrs.get("units"))
        celestial = _is_celestial(dim, _type(header or image.attrs, number))
        axes.append(Axis(dim if named else None, kind, pixel if kind == "space" else None, labels, celestial))
    if sum(axis.celestial for axis in axes) == 2:  # no telescope blurs along the line of sight
        axes = [
            Axis(axis.name, "non-celestial", None, axis.labels)
            if axis.kind == "space" and not axis.celestial
            else axis
            for axis in axes
        ]
    # Uncalibrated files give every pixel the size 1.
    if all(axis.pixel in (None, (1, MICRONS), (1, "")) for axis in axes):
        return tuple(replace(axis, pixel=None) for axis in axes)
    return tuple(axes)


def in_space(axes: Sequence[Axis], among: Sequence[int], count: int) -> tuple[int, ...]:
    """The last `count` axes of space; or if there are too few, or one is wanted, the last of any kind.

    Two whose names say that they span a picture, such as y and x, come before any others.
    """
    space = [a for a in among if axes[a].kind == "space"]
    lateral = [a for a in space if re.fullmatch(_LATERAL, (axes[a].name or "").lower())]
    if len(lateral) == count == 2:
        return tuple(lateral)
    return tuple((space if len(space) >= count > 1 else among)[-count:])


def _type(header: Any, number: int) -> str:
    unstated = "WAVE" if number == 3 and "NWAVES" in header else ""  # STPSF's cubes have no WCS
    return str(header.get(f"CTYPE{number}", unstated)).strip().upper()


def _is_celestial(dim: str, ctype: str) -> bool:
    """By its CTYPE, or by a name, which some write there too."""
    names = (dim.lower(), ctype.lower())
    return bool(re.match(_CELESTIAL, ctype)) or any(re.fullmatch(_CELESTIAL_NAMES, name) for name in names)


def _fits_pixel(header: Any, number: int) -> Length | None:
    """The length of a column of the WCS's matrix, or else the scale that one of the customary cards gives."""

    def card(key: str, default: float) -> float:
        return value if isinstance(value := header.get(key), int | float) else default

    celestial = re.match(_CELESTIAL, _type(header, number))
    unit = header.get(f"CUNIT{number}") or ("deg" if celestial else None)
    rows = (1, 2) if number <= 2 else (number,)
    size = math.hypot(*(card(f"CD{i}_{number}", 0) for i in rows))
    if not size and (f"CDELT{number}" in header or f"PC{number}_{number}" in header):
        size = math.hypot(*(card(f"CDELT{i}", 1) * card(f"PC{i}_{number}", i == number) for i in rows))
    if unit and size not in (0, 1):
        return length(size, unit)
    cards = (length(header.get(key.format(number)), ARCSECONDS) for key in _SCALE_CARDS if number <= 2)
    return next(filter(None, cards), None)
