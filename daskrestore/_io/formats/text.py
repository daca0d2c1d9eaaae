"""A table of numbers, as people type it and spreadsheets save it. What could mean two things is refused."""

import codecs
import csv
import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError
from .. import limits, store
from ..image import Image, default_dims
from ..metadata.parts import no_part
from ..source import ArraySource

_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COLUMN_NAME = re.compile(r"[^\W\d]+[ _]?\d+|[A-Z]{1,2}")
_CELL_ERROR = re.compile(
    r'\s*"?#([^\sa-z]+[!?]|N/?[A-Z])"?([\s,;|]|$)|\s*"?#[^\s,;|]+"?[\s,;|]+"?[+-]?\d[^a-df-z]*$'
)
_TYPO = re.compile(r"n/?a|none|null|\S*[.,]\d+", re.IGNORECASE)
_MARKS = {  # UTF-32 first, since its mark starts with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_SPELLING = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\ufeff": None, "\x1a": None})
_LONG = 5  # so many values seldom count upwards by chance
_LIST = 3  # the most columns of a list: a position, a value and its error


class _Row(NamedTuple):
    line: int
    cells: list[str]


def marked_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte order mark says so."""
    return next((encoding for encoding, marks in _MARKS.items() if data.startswith(marks)), None)


def _decode(data: bytes) -> str:
    if encoding := marked_encoding(data):
        return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode(errors="replace")  # numbers are the same in every code page


def _lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines that are not comments, with the brackets of Python or MATLAB taken off."""
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if re.match(r'\s*"?(#|%|//|sep=.)', line) and not _CELL_ERROR.match(line):
            continue
        line = re.sub(r"\s+#( .*)?$", "", line)
        lines.append((number, line))
    whole = "\n".join(line for _, line in lines).strip()
    if not (whole.startswith("[") and whole.rstrip(";").endswith("]")):
        return lines
    if re.match(r"(\[\s*){3}", whole):
        raise InputError("It has three levels of brackets, and text holds at most two axes. Save it as .npy.")
    rows = re.split(r"\]\s*,?" if whole.count("[") > 1 else r"[;\n]", whole.rstrip(";"))
    return [(i, " ".join(re.sub(r"[][,]", " ", row).split())) for i, row in enumerate(rows, 1)]


def _delimiter(lines: list[str]) -> str | None:
    """What separates the numbers, or None for spaces. Only lines that start with a number count."""
    numeric = [line.strip() for line in lines if re.match(r"""[\s,;|"']*[+-]?[.,]?\d""", line)]
    for mark in ";|\t":
        if any(mark in line for line in numeric):
            aligned = mark == "\t" and not any(re.search(r"\d,(\s|$)", line) for line in numeric)
            return mark if mark != "\t" or aligned else ","
    words = [line.split() for line in numeric]
    if any(len(row) > 1 for row in words) and all(
        _NUMBER.fullmatch(w) and w[-1] != "," != w[0] for r in words for w in r
    ):
        return None
    return "," if any("," in line for line in numeric) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = re.split(r"[ \t]+", line.strip())
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _rows(text: str) -> tuple[list[_Row], str | None]:
    lines = _lines(text)
    delimiter = _delimiter([line for _, line in lines])
    rows = [_Row(number, _split(line, delimiter)) for number, line in lines]
    blocks = [list(block) for filled, block in itertools.groupby(rows, lambda row: any(row.cells)) if filled]
    if len(blocks) > 1 and len(blocks[0]) > 1 and len({len(block) for block in blocks}) == 1:
        raise InputError(
            f"Empty lines cut it into {len(blocks)} equal blocks, which may be planes. "
            "Remove the empty lines, or save a volume as .npy or TIFF."
        )
    _check_gaps(rows, {number for number, line in lines if line.strip()})
    rows = [row for block in blocks for row in block]
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    for row in rows:
        del row.cells[:margin]
        while not row.cells[-1]:
            row.cells.pop()
    return rows, delimiter


def _check_gaps(rows: list[_Row], written: set[int]) -> None:
    """Refuse an empty row that may be one of missing values, since dropping it would shift the rest.

    `written` has the numbers of the lines that are not blank.
    """
    filled = [at for at, row in enumerate(rows) if any(map(_NUMBER.fullmatch, row.cells))]
    is_column = all(sum(map(bool, rows[at].cells)) == 1 for at in filled)
    is_uneven = len(set(np.diff(filled).tolist())) > 1  # and not double-spaced
    for at, (line, cells) in enumerate(rows if filled else ()):
        is_inside, is_written = filled[0] < at < filled[-1], line in written
        if not any(cells) and (
            (is_written and cells == [""]) or (is_inside and is_uneven and (is_written or is_column))
        ):
            raise InputError(
                f"Line {line} is empty, and may stand for missing values. Write nan for those, or remove the line."
            )


def _without_title(rows: list[_Row]) -> list[_Row]:
    """Drop a title and plain column names. A row of numbers with a typo in it is not a title."""
    width = len(rows[-1].cells) if rows else 0
    for start, (line, cells) in enumerate(rows):
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        worded = re.match(r"[^\W\d]", cells[0]) and not (
            _NUMBER.fullmatch(cells[0]) or _TYPO.fullmatch(cells[0])
        )
        if not worded or (numbers and len(cells) == width):
            return rows[start:]
        named = len(cells) == width > 1 and all(_NUMBER.fullmatch(cell) for cell in rows[-1].cells)
        if named and not all(_COLUMN_NAME.fullmatch(cell) and cell not in "XY" for cell in cells):
            raise InputError(
                f"Line {line} names its columns {', '.join(cells[:4])}, so it may be a list and not a "
                "grid of pixels. If it is a grid, start that line with #."
            )
    raise InputError("It holds no numbers.")


def _check_cells(rows: list[_Row], delimiter: str | None) -> None:
    if not rows[0].cells[0] and all(rows[0].cells[1:]):
        raise InputError(
            f"Line {rows[0].line} starts with an empty cell, so the first row and column may hold labels. "
            "Remove them; in pandas, save with index=False and header=False."
        )
    for line, cells in rows:
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                what = f"{cell[:30]!r}, which is not a plain number" if cell else "an empty cell"
                raise InputError(f"Line {line} has {what}. Give only numbers, and start other lines with #.")
        if len(cells) != len(rows[0].cells):
            raise InputError(
                f"Line {line} has {len(cells)} values, but line {rows[0].line} has {len(rows[0].cells)}."
            )
    cells = [cell for row in rows for cell in row.cells]
    check_decimal_marks(cells, delimiter)
    if delimiter == "," and not any(mark in cell for cell in cells for mark in ",."):
        padded = any(re.match(r"0\d", cell) for cell in cells)
        halves = len(rows[0].cells) % 2 == 0 and all(c in ("0", "-0") for row in rows for c in row.cells[::2])
        if padded or (halves and any(cell != "0" for cell in cells)):
            raise InputError(
                "Its commas may be decimal marks. Use points for those, or spaces between values."
            )


def check_decimal_marks(cells: list[str], delimiter: str | None, most: float = math.inf) -> None:
    """Refuse marks that may group thousands, as in 1,234. They cannot if a number would then exceed `most`."""
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise InputError(f"It has both {commas[0]!r} and {points[0]!r}. Use one decimal mark, and no other.")
    marked = commas or (points if delimiter == ";" else [])
    if marked and all(_GROUPED.fullmatch(cell) and int(re.sub(r"\D", "", cell)) <= most for cell in marked):
        raise InputError(
            f"{marked[0]!r} may be a fraction or thousands. Save it with commas between plain numbers."
        )


def _check_labels(table: Any) -> None:
    """Refuse a first row or column that counts the others, as pandas and spreadsheets write."""
    for name, view in (("row", table), ("column", table.T)):
        first, rest = view[0], view[1:]
        if len(first) < 3 or first[0] not in (0, 1) or (np.diff(first) != 1).any() or not rest.size:
            continue
        steps = np.diff(rest[0])
        ramp = steps[0] != 0 and (steps == steps[0]).all()
        # A small kernel that was typed by hand may well start with 1, 2, 3.
        kernel = len(first) < _LONG and np.abs(rest).max() <= len(first) ** 2
        if (np.nan_to_num(rest) % 1).any() or len(rest) == len(first) or not (ramp or kernel):
            raise InputError(
                f"Its first {name} counts {first[0]:g}, {first[1]:g}, {first[2]:g}, so it may hold labels. "
                "Remove it, or if it holds pixels, save the array as .npy."
            )


def _check_positions(table: Any) -> None:
    """Refuse a first row or column of positions, such as the wavelengths beside a spectrum."""
    for name, view in (("row", table), ("column", table.T)):
        if view.shape[1] <= _LONG or len(view) < 2:
            continue
        with np.errstate(all="ignore"):
            steps = np.diff(view[:2, 1:])  # the corner cell may be neither a position nor a pixel
            even = np.isclose(steps, steps[:, :1], rtol=0.01, atol=0).all(axis=1)
        ordered = (steps > 0).all(axis=1) | (steps < 0).all(axis=1)
        listed = len(view) <= _LIST and view.shape[1] >= 2 * _LONG  # a list may be unevenly spaced
        if ordered[0] and ((even[0] and not even[1]) or (listed and not ordered[1])):
            raise InputError(
                f"Its first {name} runs in order up to {view[0, -1]:g}, so it may hold "
                "positions and not pixels. Remove it, or if it holds pixels, save the array as .npy."
            )


def text_of(path: str, instead: str) -> str:
    """A file's text. One that is too long should be saved in the formats `instead`."""
    if (count := store.size(path)) > limits.MAX_TEXT_BYTES:
        raise InputError(
            f"It is {limits.in_bytes(count)} of text, and the limit is "
            f"{limits.in_bytes(limits.MAX_TEXT_BYTES)}. Save it as {instead}."
        )
    return _decode(store.read_bytes(path)).translate(_SPELLING)


def read(path: str, part: str | None) -> Image:
    no_part(part)
    rows, delimiter = _rows(text_of(path, ".npy or FITS"))
    rows = _without_title(rows)
    _check_cells(rows, delimiter)
    table = np.array(
        [[float(cell.lower().replace(",", ".").replace("d", "e")) for cell in row.cells] for row in rows]
    )
    _check_labels(table)
    _check_positions(table)
    pixels = table[0] if len(table) == 1 else table
    return Image(ArraySource(pixels), default_dims(pixels.ndim), path=path, format="text")


def parts(path: str) -> list[dict[str, Any]]:
    return []
