"""What the bright stars of a solved sky say of the PSF, now that their neighbours are fitted too.

Among close neighbours, a correction from single stars comes out up to a few percent too wide.
"""

import numpy as np

from ..._tiles import Array
from ..sky.psf.robust import significant_mean
from .rows import SOURCE_FLAGS, Rows

_TELLING = 50.0  # the signal-to-noise ratio from which a star shows a stretch of a few percent
_SPOILT = sum(SOURCE_FLAGS[name] for name in ("saturated", "edge", "masked"))
_FEWEST = 6  # such stars, to stretch the PSF
_SHOWN = 0.55  # the part of a stretch that stays in the residual; the sky and the neighbours take up the rest
_COMPANION = 2.0  # times a star's own shear, the error of its size: a hidden companion gives it both
_SYSTEMATIC = 0.0005  # of what is shown, from companions that are never found

# The doubts that are weighed. A sampled PSF cannot be moved between pixels more exactly than the least.
_DOUBTS = np.geomspace(0.002, 0.2, 100)
_USUAL_DOUBT, _SPREAD = (
    0.005,
    1.5,
)  # their prior is log-normal, with this median and this deviation of the log
_FREEDOM = 4  # of Student's t, for the sizes that the stars show


def common_stretch(rows: Rows) -> Array:
    """The log size and the shear that the PSF lacks, as far as they are significant."""
    stretches, variances = _shown(rows)
    if len(stretches) < _FEWEST:
        return np.zeros(3)
    return significant_mean(stretches, variances + _hidden(stretches)[:, None], _SYSTEMATIC) / _SHOWN


def size_doubt(rows: Rows) -> float:
    """By what share the PSF's size is wrong at a typical star. A fitted flux is wrong by about the same.

    It is the posterior's median, given the sizes that the stars show. A hidden companion only ever widens one.
    """
    stretches, variances = _shown(rows)
    logs = -((np.log(_DOUBTS / _USUAL_DOUBT) / _SPREAD) ** 2) / 2
    if len(sizes := stretches[:, 0]):
        totals = variances[:, 0] + _hidden(stretches) * (sizes > 0) + (_SHOWN * _DOUBTS[:, None]) ** 2
        logs -= (np.log(totals) + (_FREEDOM + 1) * np.log1p(sizes**2 / totals / _FREEDOM)).sum(1) / 2
    shares = np.cumsum(np.exp(logs - logs.max()))
    return float(np.interp(shares[-1] / 2, shares, _DOUBTS))


def _shown(rows: Rows) -> tuple[Array, Array]:
    """The stretches of the stars that tell, and the variances of those."""
    is_bright = rows["flux"] > _TELLING * rows["flux_err"]
    stars = rows[is_bright & ~rows["extended"] & (rows["flags"] & _SPOILT == 0)]
    return stars["stretch"] / stars["flux"][:, None], np.square(stars["stretch_err"] / stars["flux"][:, None])


def _hidden(stretches: Array) -> Array:
    """The variance that a hidden companion may add to each star's size."""
    return np.asarray(np.square(_COMPANION * (stretches[:, 1:] - np.median(stretches[:, 1:], 0))).sum(1))
