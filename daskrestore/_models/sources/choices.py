"""What a call asks of the list of sources, and what is settled for a whole plane before any piece is measured."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._tiles import Array
from ..sky.model import SkyChoices
from .completeness import Completeness
from .errors import ErrorModel
from .rows import SOURCE_FLAGS, Rows

# Extended light that fits well may be a ripple of the sky, unless it has so many true errors, or formal ones.
_ABOVE_RIPPLES, _PLAIN = 2.0, 100.0


@dataclass(frozen=True)
class Wanted:
    threshold: float  # standard deviations of a lone source
    artificial_stars: int
    seed: int
    positions: Array | None = None  # rows and columns, for forced photometry

    def lists(self, rows: Rows) -> Array:
        """Whether each of the sources that were found is significant."""
        flux, lone = abs(rows["flux"]), rows["lone_err"]
        is_quiet = rows["flags"] & SOURCE_FLAGS["poor_fit"] == 0
        ripple = rows["extended"] * is_quiet * np.minimum(_ABOVE_RIPPLES * rows["flux_err"], _PLAIN * lone)
        return np.asarray(flux >= np.maximum(self.threshold * lone, ripple))


@dataclass(frozen=True, kw_only=True)
class SourceChoices(SkyChoices):
    width: float  # the PSF's resolution
    psf_doubt: float = 0.0
    point_errors: ErrorModel = field(default_factory=partial(ErrorModel.usual, False))
    extended_errors: ErrorModel = field(default_factory=partial(ErrorModel.usual, True))
    completeness: Completeness = field(default_factory=Completeness)

    def with_true_errors(self, rows: Rows) -> Rows:
        points, extended = (
            each.applied(rows, self.width, self.psf_doubt)
            for each in (self.point_errors, self.extended_errors)
        )
        return np.where(rows["extended"], extended, points)
