"""The table of what was found out about each exposure of a run."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from .._io.image import without
from .result import Result

_RECORDED = ("calibration", "rejected_by_exposure", "good_by_exposure")
_COLUMNS = {
    "scale": "its fluxes over the result's",
    "level": "its fitted sky, in its own units, beyond any background that was given",
    "shift_y": "rows by which its stars lie off where its WCS, or else the first frame, has them",
    "shift_x": "columns, likewise",
    "rejected": "the share of its good pixels on the grid that were left out as outliers",
    "noise": "of a pixel of its sky, in its own units",
    "fwhm": "of its PSF, in its own pixels",
    "stars": "the sources that it shares with other exposures, from which it was calibrated",
    "trails": "of satellites",
}


def exposure_table(chosen: Mapping[str, Any]) -> Table:
    """From what a run has recorded. An exposure that was left out has NaN, and all of it is rejected."""
    columns, rejected, good = (chosen.get(name) for name in _RECORDED)
    assert columns
    shares = [
        1.0 if scale is None else _share(str(k), rejected, good) for k, scale in enumerate(columns["scale"])
    ]
    table = Table({"name": columns["name"]})
    for name, description in _COLUMNS.items():
        values = np.array(shares if name == "rejected" else columns[name], float)
        table[name] = np.nan_to_num(values).astype(int) if name in ("stars", "trails") else values
        table[name].description, table[name].format = (
            description,
            None if name in ("stars", "trails") else ".4g",
        )
    return table


def _share(number: str, rejected: Any, good: Any) -> float:
    """NaN if no pixel has been looked at yet, as in a lazy run."""
    return math.nan if good is None else float(rejected.get(number, 0) / max(good.get(number, 0), 1))


def with_exposures(result: Result) -> Result:
    """With the table among its choices, once a piece is finished."""
    if "calibration" not in result.chosen:
        return result
    return replace(
        result, chosen=without(result.chosen, *_RECORDED) | {"exposures": exposure_table(result.chosen)}
    )
