"""IRAF's sections, as in DATASEC = '[17:528,1:520]': columns first, counted from 1, and with their ends."""

import re
import sys
from collections.abc import Callable
from typing import Any

from ..._base.boxes import Box, Shape, around, overlap, whole

OF_THE_IMAGE = re.compile(r"(DATA|TRIM|BIAS|PRE|POST)SEC\w?")
OF_THE_DETECTOR = re.compile(r"(CCD|DET|AMP)SEC\w?")
"""They say where DATASEC lies on the chip, and hold only as long as that is whole."""


_ALL = slice(0, sys.maxsize)  # written *


def section(value: Any) -> Box | None:
    if not (match := re.fullmatch(r"\[(\d+:\d+|\*),(\d+:\d+|\*)\]", re.sub(r"\s", "", str(value)))):
        return None
    return _span(match[2]), _span(match[1])


def _span(text: str) -> slice:
    if text == "*":
        return _ALL
    first, last = sorted(map(int, text.split(":")))
    return slice(first - 1, last)


def _text(span: slice) -> str:
    return "*" if span == _ALL else f"{span.start + 1}:{span.stop}"


def _sections(header: Any) -> dict[str, Box]:
    """Without those that stand for none, as [0:0,0:0] does."""
    found = {key: section(header[key]) for key in header if OF_THE_IMAGE.fullmatch(key)}
    return {key: box for key, box in found.items() if box and min(span.start for span in box) >= 0}


def hold(header: Any, shape: Shape) -> bool:
    """A trimmed frame often keeps its sections. Those of the data, or else the others, then reach beyond it."""
    stated = _sections(header)
    telling = [box for key, box in stated.items() if key.startswith(("DATA", "TRIM"))] or stated.values()
    return all(s == _ALL or s.stop <= n for box in telling for s, n in zip(box, shape[-2:], strict=True))


def unexposed(header: Any, shape: Shape) -> list[Box]:
    """The parts of a raw frame's last two axes that no light reaches: its overscan, and all beyond its data."""
    if len(shape) < 2 or not hold(header, shape):
        return []
    frame = whole(shape[-2:])
    stated = {key: inside for key, box in _sections(header).items() if (inside := overlap(box, frame))}
    data = stated.get("DATASEC") or stated.get("TRIMSEC")
    strips = [box for key, box in stated.items() if key.startswith(("BIAS", "PRE", "POST")) and box != frame]
    return [*(around(data, frame) if data else ()), *strips]


def move(header: Any, axis: int, moved: Callable[[slice], slice]) -> None:
    """Change each section's span on a FITS axis. One that becomes empty is removed."""
    for key, box in _sections(header).items() if axis <= 2 else ():
        rows, columns = (moved(s) if 2 - at == axis and s != _ALL else s for at, s in enumerate(box))
        if rows.start < rows.stop and columns.start < columns.stop:
            header[key] = f"[{_text(columns)},{_text(rows)}]"
        else:
            del header[key]
