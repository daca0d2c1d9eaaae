"""A prior that is known only by its denoiser (Venkatakrishnan, Bouman and Wohlberg 2013)."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._objectives.priors import Prior
from ..._tiles import Field, Reduction, full, total

ImplicitDenoiser = Callable[[Field, float, int, Field | None], Field]
"""Of an image, its noise's variance, the round's number and any guide."""


@dataclass(frozen=True)
class Implicit(Prior):
    """The denoiser stands in for a proximal map. The levels are in the data's units, as the solver has them."""

    denoised: ImplicitDenoiser
    sigma: float  # of the noise, at a pixel of unit weight or of the mean count
    spread: float  # the standard deviation of the data
    mean_count: float = 0.0  # with Poisson loss

    def value(self, x: Field) -> Reduction:
        """No penalty is known, so the objective is the loss alone."""
        return total(full(x, 0))
