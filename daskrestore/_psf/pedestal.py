"""A constant under a PSF: a camera's offset or a sky that was left in it, or too much taken out."""

import functools

import numpy as np

from .._base.errors import warn
from .models import Stamp
from .robust import robust_sigma

_SMALLEST = 9  # a stamp of fewer pixels across has no floor to be seen
_RIM, _WING = 0.85, (0.55, 0.7)  # where the rim and the wing lie, from the stamp's middle (0) to its edge (1)
_FLAT = 1.1  # the wing of a real PSF is higher than its rim by more than this
# The least shares of the flux that count as a pedestal; a negative one is never real light.
_POSITIVE, _NEGATIVE = 0.05, 0.01


def pedestal(stamp: Stamp) -> float:
    """The level of a flat floor that holds a notable share of the flux, or 0."""
    if max(stamp.shape) < _SMALLEST:
        return 0.0
    offsets = (np.abs(np.linspace(-1, 1, n)) * (n >= _SMALLEST) for n in stamp.shape)
    distance = np.broadcast_to(functools.reduce(np.maximum, np.ix_(*offsets)), stamp.shape)
    rim, wing = stamp[distance >= _RIM], stamp[(distance >= _WING[0]) & (distance <= _WING[1] + 0.05)]
    level, scatter = float(np.median(rim)), robust_sigma(rim)
    error = 1.25 * scatter / np.sqrt(min(rim.size, wing.size))
    share = level * stamp.size / max(abs(stamp.sum()), np.finfo(float).tiny)
    if stamp.max() - level <= max(6 * scatter, 0.1 * abs(level)):  # a box, or no peak at all
        return 0.0
    if level < 0:
        return level if -share > _NEGATIVE and -level > max(4 * error, scatter / 2) else 0.0
    flat = np.median(wing) <= _FLAT * level + 3 * error and np.quantile(rim, 0.1) > level / 2
    return level if flat and share > _POSITIVE else 0.0


def check_floor(stamp: Stamp, mend: bool) -> float:
    """Warn of a pedestal. With `mend`, returns a negative one, for the caller to subtract."""
    level = pedestal(stamp)
    if level > 0:
        warn(
            f"The PSF lies on a pedestal of {level:.4g}, which holds {level * stamp.size / stamp.sum():.0%} of its "
            "flux and would be taken for blur. If that is a camera's offset or a background, subtract it, or have "
            "it measured away: psf='beads:FILE', or PSF.from_beads(stamp)."
        )
    elif level < 0:
        done = "It is lifted to zero" if mend else "Give its array in place of the PSF to have it lifted"
        warn(f"The PSF's edge lies at {level:.3g}: too much background was subtracted from it. {done}.")
    return min(level, 0.0) if mend else 0.0
