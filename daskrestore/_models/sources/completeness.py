"""The share of artificial stars that were found again, and the bias of their fluxes, by flux."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..._estimate.choices import Choices
from ..._tiles import Array
from .rows import Rows

_EDGES = 3, 4, 5, 6, 8, 12, 20, 50, 200  # of the bins, in signal-to-noise ratio on a typical sky


@dataclass(frozen=True)
class Completeness(Choices):
    """A value for each bin of flux that had any star."""

    flux: list[float] = field(default_factory=list)  # the median of their true fluxes
    added: list[int] = field(default_factory=list)
    found: list[float] = field(default_factory=list)  # a share
    bias: list[float] = field(
        default_factory=list
    )  # the median of measured minus true flux; 0 if none was found

    @classmethod
    def of(cls, truth: Rows, rows: Rows, is_found: Array) -> Self:
        """`rows` has the measurement of each star that `is_found`."""
        bins, errors = np.digitize(truth["flux"] / truth["lone_err"], _EDGES), rows["flux"] - truth["flux"]
        members = [bins == each for each in np.unique(bins)]
        return cls(
            [float(np.median(truth["flux"][each])) for each in members],
            [int(each.sum()) for each in members],
            [float(is_found[each].mean()) for each in members],
            [float(np.median(errors[each & is_found])) if is_found[each].any() else 0.0 for each in members],
        )

    @property
    def limiting_flux(self) -> float | None:
        """Above which more than half of the stars are found, if the bins reach to either side of that."""
        (below,) = np.nonzero(np.less(self.found, 0.5))
        if not len(below) or below[-1] == len(self.found) - 1:
            return None
        around = slice(below[-1], below[-1] + 2)
        return float(np.interp(0.5, self.found[around], self.flux[around]))
