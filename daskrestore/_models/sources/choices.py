"""What a call asks of the list of sources, and what is settled for a whole plane before any piece is measured."""

from dataclasses import dataclass, field

import numpy as np

from ..._tiles import Array
from ..sky.model import SkyChoices
from .completeness import Completeness
from .errors import ErrorModel
from .rows import Rows

_LEAST_RATIO = 2.0  # of a listed flux to its true error; a fainter source may be the sky's unevenness


@dataclass(frozen=True)
class Wanted:
    threshold: float  # standard deviations of a lone source
    artificial_stars: int
    seed: int
    positions: Array | None = None  # rows and columns, for forced photometry

    def lists(self, rows: Rows) -> Array:
        """Whether each of the sources that were found is significant."""
        return np.asarray(
            abs(rows["flux"])
            >= np.maximum(self.threshold * rows["lone_err"], _LEAST_RATIO * rows["flux_err"])
        )


@dataclass(frozen=True, kw_only=True)
class SourceChoices(SkyChoices):
    width: float  # the PSF's resolution
    psf_doubt: float = 0.0
    point_errors: ErrorModel = field(default_factory=ErrorModel)
    extended_errors: ErrorModel = field(default_factory=ErrorModel)
    completeness: Completeness = field(default_factory=Completeness)

    def with_true_errors(self, rows: Rows) -> Rows:
        points, extended = (
            each.applied(rows, self.width, self.psf_doubt)
            for each in (self.point_errors, self.extended_errors)
        )
        return np.where(rows["extended"], extended, points)
