"""A source's chi-squared and its flags, from the pixels under its image."""

import numpy as np

from ..._tiles import Array
from ..appraisal import FLAG_BITS
from .rows import Rows, flagged

_NOTABLE = 0.1  # of a source's own light; so much that is lost, or so much of others' under it, draws a flag
_CUT = 0.01  # and so much that lies beyond the frame
_SEEN = 3.0  # standard deviations, that the light of others must have too


def add_quality(
    rows: Rows, images: Array, residual: Array, in_frame: Array, precision: Array, flags: Array
) -> None:
    """Each array has a square for each row. A pixel counts by the source's light in it.

    Chi-squared is the mean square of the residual over the noise, and NaN where no pixel was measured.
    """
    images = abs(images)

    def share(pixels: Array, stress: Array = images) -> Array:
        return np.asarray(
            (stress * pixels).sum((1, 2)) / np.maximum(stress.sum((1, 2)), np.finfo(float).tiny)
        )

    def marked(*names: str) -> Array:
        return flags & sum(FLAG_BITS[name] for name in names) > 0

    measured, core = share(precision > 0), images >= images.max((1, 2), keepdims=True) / 2
    rows["chi2"] = share(residual**2 * precision) / np.where(measured, measured, np.nan)
    rows["saturated"], lost = share(saturated := marked("saturated")), marked("masked", "outlier")
    foreign = abs(rows["starlight"]) + abs(rows["diffuse"])
    rows["flags"] |= flagged(
        saturated=share(saturated, core) > 0,
        blended=foreign > np.maximum(_NOTABLE * abs(rows["flux"]), _SEEN * rows["lone_err"]),
        edge=share(in_frame) < 1 - _CUT,
        masked=(share(lost, core) > 0) | (share(lost) > _NOTABLE),
        poor_fit=share(marked("poor_fit"), core) > 0,
    )
