"""The places of forced photometry: from pairs of numbers, sky coordinates, a table or its file."""

import csv
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table

from ..._base.boxes import Shape
from ..._base.errors import InputError, ignoring
from .. import store
from ..formats import table as tables
from ..formats.text import check_decimal_marks, text_of
from ..image import package
from ..source import Array
from .inputs import check_present, naming_input, split_selector

_PIXELS, _SKY, _LABELS = ("y", "x"), ("ra", "dec"), ("id", "name")
_REMEDY = "Name two of its columns y and x, for rows and columns from 0, or ra and dec."


@dataclass(frozen=True)
class Positions:
    places: Array  # rows and columns; NaN for a direction that the image's projection does not have
    labels: Mapping[str, Array]  # a table's own id and name
    path: str | None

    @property
    def digest(self) -> str:
        summary = hashlib.sha256(self.places.round(6).tobytes())
        summary.update(repr({name: each.tolist() for name, each in self.labels.items()}).encode())
        return summary.hexdigest()[:16]


def read_positions(given: Any, shape: Shape, wcs: Any) -> Positions:
    """A table that has both kinds of place is read by its sky coordinates, if the image has a `wcs`."""
    with naming_input("positions", given):
        path, delimiter, columns = None, None, {}
        if store.is_path(given):
            path, part = split_selector(given)
            check_present(path)
            found = tables.read(path, part)
            given, delimiter = _delimited(text_of(path, "FITS")) if found is None else (found, None)
        if package(given) == "pandas":
            given = Table.from_pandas(given)
        if isinstance(given, Table | Mapping) or getattr(getattr(given, "dtype", None), "names", None):
            columns = {name.strip().lower(): column for name, column in Table(given).columns.items()}
            given = _coordinates(columns, delimiter, shape, has_wcs=wcs is not None)
        places = _on_image(given, wcs) if isinstance(given, SkyCoord) else _pairs(given)
        return Positions(places, {name: _label(columns[name]) for name in _LABELS if name in columns}, path)


def _coordinates(columns: Mapping[str, Any], delimiter: str | None, shape: Shape, has_wcs: bool) -> Any:
    in_pixels, on_sky = (columns.keys() >= set(names) for names in (_PIXELS, _SKY))
    if on_sky and (has_wcs or not in_pixels):
        ra, dec = (_angles(name, columns[name]) for name in _SKY)
        if (abs(dec) > 90 * units.deg).any():
            raise InputError(
                f"A dec is {dec[abs(dec).argmax()].deg:g} degrees. See whether ra and dec are swapped."
            )
        return SkyCoord(ra, dec)
    if not in_pixels:
        raise InputError(f"Its columns are {', '.join(columns) or 'none'}. {_REMEDY}")
    typed = [str(cell) for name in _PIXELS if columns[name].dtype.kind in "USO" for cell in columns[name]]
    check_decimal_marks(typed, delimiter, most=max(shape))
    return np.transpose([_numbers(name, columns[name]) for name in _PIXELS])


def _angles(name: str, column: Any) -> Angle:
    """Numbers are degrees unless they have a unit. A sexagesimal ra is in hours."""
    if (
        column.dtype.kind in "US"
        and len(column)
        and all(re.search(r"\d[ :hd°]\s*\d", str(cell)) for cell in column)
    ):
        return Angle(
            [str(cell).replace(",", ".") for cell in column], units.hourangle if name == "ra" else units.deg
        )
    return Angle(_numbers(name, column), column.unit or units.deg)


def _numbers(name: str, column: Any) -> Array:
    if column.dtype.kind in "iuf":
        values = np.ma.filled(np.ma.asarray(column).astype(float), np.nan)
    else:
        values = np.array([_number(str(cell)) for cell in column])
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"The {name} of source {at + 1} is {str(column[at])!r}. Give a number, or leave the source out."
        )
    return np.asarray(values)


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _pairs(given: Any) -> Array:
    if getattr(given, "unit", units.pix) not in (units.pix, units.one):
        raise InputError(
            f"They are in {given.unit}, and not in pixels. For places on the sky, give a SkyCoord."
        )
    places = np.array(given, float, ndmin=2) if len(given) else np.zeros((0, 2))
    if places.shape[1:] != (2,):
        raise InputError(f"They have shape {places.shape}. Give a pair (y, x) for each source.")
    return np.transpose([_numbers(name, each) for name, each in zip(_PIXELS, places.T, strict=True)])


def _on_image(directions: SkyCoord, wcs: Any) -> Array:
    """A distortion's polynomial can fold far directions onto the image, so each place must lead back."""
    if wcs is None:
        raise InputError("They are on the sky, but the image has no celestial WCS. Give y and x in pixels.")
    if not (directions := directions.ravel()).size:
        return np.zeros((0, 2))
    with ignoring():  # of those that do not converge
        x, y = wcs.world_to_pixel(directions)
        misses = wcs.pixel_to_world(x, y).separation(directions)
    return np.where((misses < min(wcs.proj_plane_pixel_scales()))[:, None], np.c_[y, x], np.nan)


def _label(column: Any) -> Array:
    """Whole numbers if that changes no spelling, and otherwise text."""
    if column.dtype.kind in "iu" and not np.ma.is_masked(column):
        return np.asarray(column)
    cells = ["" if cell is np.ma.masked else str(cell) for cell in column]
    return np.array(cells, int if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) for cell in cells) else str)


def _delimited(text: str) -> tuple[Table, str]:
    """The cells as text, from the line that names the columns on; and what separates them in that line."""
    lines = ((number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"'))
    for _, line in lines:
        mark = next((each for each in "\t;|," if each in line.strip()), " ")
        names = [cell.lower() for cell in _cells(line.lstrip("# "), mark)]
        if set(names) >= set(_PIXELS) or set(names) >= set(_SKY):
            break
    else:
        raise InputError(f"No line names its columns. {_REMEDY}")
    wanted = {name: names.index(name) for name in (*_LABELS, *_PIXELS, *_SKY) if name in names}
    if twice := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"Two of its columns are named {twice[0]}. Rename one.")
    rows = [(number, _cells(line, mark)) for number, line in lines if not line.lstrip().startswith("#")]
    for number, cells in rows:
        if len(cells) <= max(wanted.values()) or any(cells[len(names) :]):
            raise InputError(f"Line {number} has {len(cells)} values, but {len(names)} columns are named.")
    return Table({name: np.array([cells[at] for _, cells in rows], str) for name, at in wanted.items()}), mark


def _cells(line: str, mark: str) -> list[str]:
    line = line.replace("\t", " ").strip() if mark == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))]
