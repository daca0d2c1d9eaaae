"""Tables, as FITS, ECSV or CSV."""

import codecs
import gzip
import io
import json
from typing import IO, TYPE_CHECKING, Any

from ..._base.errors import InputError, ignoring
from ..._version import __version__
from .. import store
from ..metadata import provenance
from . import FITS_OUTPUTS, SIGNATURES

if TYPE_CHECKING:
    from astropy.table import Table

RECORD = "DRRECORD"
"""The key of a table's metadata that holds its format version and its provenance, as JSON."""

_WRITERS = {"fits": FITS_OUTPUTS, "ecsv": (".ecsv",), "csv": (".csv",)}
_FORMULA = "=", "+", "-", "@", "\t", "\r"  # a spreadsheet runs a cell that starts so
_ESCAPES = str.maketrans(
    {mark: f"\\u{ord(mark):04x}" for mark in " '&"}
)  # FITS may lose these in a long value


def of_output(path: str) -> str:
    for name, suffixes in _WRITERS.items():
        if path.lower().endswith(suffixes):
            return name
    raise InputError(f"Cannot tell the format of the table {path}. End its name with .fits, .ecsv or .csv.")


def record_of(made: dict[str, Any]) -> str:
    record = {"format_version": provenance.FORMAT_VERSION, "version": __version__, "provenance": made}
    return json.dumps(record, separators=(",", ":")).translate(_ESCAPES)


def provenance_in(table: "Table") -> dict[str, Any] | None:
    if RECORD not in table.meta:
        return None
    provenance.check_version(record := json.loads(table.meta[RECORD]))
    return dict(record["provenance"])


def check(table: "Table", path: str) -> None:
    """Raise `InputError` if the format cannot hold a table's text."""
    for column in _text_columns(table) if of_output(path) == "fits" else ():
        if odd := [cell for cell in column.tolist() if cell and not (cell.isascii() and cell.isprintable())]:
            raise InputError(
                f"FITS holds only plain ASCII text, but a {column.name} is {odd[0]!r}. Write .ecsv."
            )


def write(file: IO[bytes], table: "Table", path: str) -> None:
    table, kind = table.copy(copy_data=False), of_output(path)
    if kind == "fits":
        file.write(
            gzip.compress(_as_fits(table), mtime=0) if path.lower().endswith(".gz") else _as_fits(table)
        )
        return
    for column in _text_columns(table) if kind == "csv" else ():
        table[column.name] = [
            "'" + cell if cell.lstrip(" ").startswith(_FORMULA) else cell for cell in column.tolist()
        ]
    table.write(lines := io.TextIOWrapper(file, "utf-8", newline=""), format=f"ascii.{kind}")
    lines.detach()


def _as_fits(table: "Table") -> bytes:
    """A unit that the standard lacks, such as electrons, is written as it is spelled."""
    from astropy.io.fits.verify import VerifyWarning
    from astropy.units import UnitsWarning, UnrecognizedUnit

    for column in (each for each in table.itercols() if each.unit is not None):
        try:
            column.unit.to_string("fits")
        except ValueError:
            column.unit = UnrecognizedUnit(column.unit.to_string())
    with ignoring(UnitsWarning), ignoring(VerifyWarning):  # the second is of long keys, for HIERARCH cards
        table.write(held := io.BytesIO(), format="fits")
    return held.getvalue()


def _text_columns(table: "Table") -> list[Any]:
    return [column for column in table.itercols() if column.dtype.kind == "U"]


def read(path: str, part: str | None = None) -> "Table | None":
    """An ECSV file; or of a FITS file, the `part` or else the first table. None if it is neither."""
    from astropy.io import fits
    from astropy.table import Table
    from astropy.units import Unit

    with store.open_file(path) as file:
        start = file.read(16).removeprefix(codecs.BOM_UTF8)
    with ignoring():  # of units that the standard lacks
        if start.startswith(b"# %ECSV"):
            return Table.read(store.read_bytes(path).decode("utf-8-sig").splitlines(), format="ascii.ecsv")
        if not start.startswith(SIGNATURES["fits"]):
            return None
        with store.open_file(path) as file, fits.open(file, memmap=False) as hdus:
            hdu = int(part) if part and part.isdigit() else part
            table = Table.read(hdus, hdu=hdu, mask_invalid=False).copy()
        for column in (each for each in table.itercols() if each.unit is not None):
            column.unit = Unit(str(column.unit), parse_strict="silent")
        return table
