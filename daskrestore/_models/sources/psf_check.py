"""What the bright stars of a solved sky say of the PSF, now that their neighbours are fitted too.

Among close neighbours, a correction from single stars comes out up to a few percent too wide.
"""

import math

import numpy as np
from scipy.optimize import brentq

from ..._tiles import Array
from ..sky.psf.robust import significant_mean
from .rows import SOURCE_FLAGS, Rows

_TELLING = 50.0  # the signal-to-noise ratio from which a star shows a stretch of a few percent
_FEWEST = 6  # such stars, to stretch the PSF
_SHOWN = 0.55  # the part of a stretch that stays in the residual; the sky and the neighbours take up the rest
_SYSTEMATIC = 0.0005  # of what is shown, from companions that are never found
_LEAST_DOUBT = 0.002  # a sampled PSF cannot be moved between pixels more exactly
_MEDIAN_SQUARE = 0.455  # of a standard normal number
_SPOILT = sum(SOURCE_FLAGS[name] for name in ("saturated", "edge", "masked"))


def common_stretch(rows: Rows) -> Array:
    """The log size and the shear that the PSF lacks, as far as they are significant."""
    stretches, variances = _shown(rows)
    if len(stretches) < _FEWEST:
        return np.zeros(3)
    return significant_mean(stretches, variances, _SYSTEMATIC) / _SHOWN


def size_doubt(rows: Rows) -> float:
    """By what share the PSF's size is wrong at a typical star. A fitted flux is wrong by about the same.

    That is the scatter which the stars show beyond their noise, and the error of their mean.
    """
    stretches, variances = _shown(rows)
    if not len(stretches):
        return _LEAST_DOUBT
    squares, noise = stretches[:, 0] ** 2, variances[:, 0]

    def beyond(excess: float) -> float:
        totals = noise + excess
        return float(np.sum(np.sign(squares / totals - _MEDIAN_SQUARE) / totals))

    excess = brentq(beyond, 0, squares.max() / _MEDIAN_SQUARE + noise.min()) if beyond(0) > 0 else 0.0
    return math.hypot(math.sqrt(excess + 1 / np.sum(1 / (noise + excess))) / _SHOWN, _LEAST_DOUBT)


def _shown(rows: Rows) -> tuple[Array, Array]:
    stars = rows[
        ~rows["extended"] & (rows["flux"] > _TELLING * rows["flux_err"]) & (rows["flags"] & _SPOILT == 0)
    ]
    return stars["stretch"] / stars["flux"][:, None], np.square(stars["stretch_err"] / stars["flux"][:, None])
