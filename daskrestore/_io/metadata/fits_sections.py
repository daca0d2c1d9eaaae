"""IRAF's sections, as in DATASEC = '[17:528,1:520]': columns first, counted from 1, and with their ends."""

import re
from collections.abc import Callable
from typing import Any

from ..._base.boxes import Box, Shape, around, overlap, whole

OF_THE_IMAGE = re.compile(r"(DATA|TRIM|BIAS|PRE|POST)SEC\w?")
OF_THE_DETECTOR = re.compile(r"(CCD|DET|AMP)SEC\w?")
"""They say where DATASEC lies on the chip, and hold only as long as that is whole."""


def section(value: Any) -> Box | None:
    if not (match := re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)\]", re.sub(r"\s", "", str(value)))):
        return None
    columns, rows = (sorted(map(int, ends)) for ends in (match.groups()[:2], match.groups()[2:]))
    return slice(rows[0] - 1, rows[1]), slice(columns[0] - 1, columns[1])


def _sections(header: Any) -> dict[str, Box]:
    """Without those that stand for none, as [0:0,0:0] does."""
    found = {key: section(header[key]) for key in header if OF_THE_IMAGE.fullmatch(key)}
    return {key: box for key, box in found.items() if box and min(span.start for span in box) >= 0}


def hold(header: Any, shape: Shape) -> bool:
    """Tools that trim a frame often keep its sections. Some of those then reach beyond it."""
    return all(overlap(box, whole(shape[-2:])) == box for box in _sections(header).values())


def unexposed(header: Any, shape: Shape) -> list[Box]:
    """The parts of a raw frame's last two axes that no light reaches: its overscan, and all beyond its data."""
    if len(shape) < 2 or not hold(header, shape):
        return []
    stated = _sections(header)
    frame, data = whole(shape[-2:]), stated.get("DATASEC") or stated.get("TRIMSEC")
    strips = [box for key, box in stated.items() if key.startswith(("BIAS", "PRE", "POST")) and box != frame]
    return [*(around(data, frame) if data else ()), *strips]


def move(header: Any, axis: int, moved: Callable[[slice], slice]) -> None:
    """Change each section's span on a FITS axis. One that becomes empty is removed."""
    for key, (rows, columns) in _sections(header).items() if axis <= 2 else ():
        rows, columns = (rows, moved(columns)) if axis == 1 else (moved(rows), columns)
        if rows.start < rows.stop and columns.start < columns.stop:
            header[key] = f"[{columns.start + 1}:{columns.stop},{rows.start + 1}:{rows.stop}]"
        else:
            del header[key]
