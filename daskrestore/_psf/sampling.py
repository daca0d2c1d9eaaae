"""How many of a PSF's pixels span one of an image's."""

from collections.abc import Sequence

import numpy as np

from .._base.errors import warn
from .axes import Length
from .stored import Stored

_SAME_SCALE = 0.02  # pixel sizes this close count as equal, since headers round them or give the design's
# The range of an image's pixel size over a PSF's; beyond it, one of the two is a placeholder.
_PLAUSIBLE = (1 / 8, 32)


def stated_factors(
    stored: Stored, own: Sequence[Length | None], pixel: Sequence[Length | None]
) -> tuple[float, ...]:
    """How many of a PSF's pixels span one of the image's: by their sizes, or else by the PSF's header."""
    pairs = zip(own, [*[None] * len(own), *pixel][-len(own) :], strict=True)
    ratios = [b.size / a.size if a and b and a.unit == b.unit else None for a, b in pairs]
    if wild := [r for r in ratios if r and not _PLAUSIBLE[0] <= r <= _PLAUSIBLE[1]]:
        warn(
            f"By their metadata, the image's pixel size is {wild[0]:.3g} times the PSF's. That is taken for a "
            "mistake, and ignored. Correct the one that is wrong, or give the PSF as a plain array."
        )
        ratios = [None] * len(own)
    factors = []
    for axis, ratio in enumerate(ratios, -len(own)):
        card = stored.oversampling if axis >= -2 else 1.0
        alike = ratio is not None and abs(ratio - 1) <= _SAME_SCALE
        factor = card if ratio is None or (alike and not stored.own_scale) else 1.0 if alike else ratio
        factors.append(float(round(factor)) if abs(factor - round(factor)) < 1e-4 * factor else factor)
    return tuple(factors)


def check_factors(given: Sequence[float], stated: Sequence[float]) -> None:
    """Warn of an oversampling that the metadata contradicts."""
    if set(stated) != {1} and not np.allclose(given, stated, 2.5 * _SAME_SCALE):
        warn(
            f"The PSF is taken to be oversampled {_times(given)} times, but its metadata says {_times(stated)}. "
            "Leave oversampling out to follow that."
        )


def _times(factors: Sequence[float]) -> str:
    return " x ".join(f"{f:.3g}" for f in (factors if len(set(factors)) > 1 else factors[:1]))
