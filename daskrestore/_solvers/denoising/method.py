"""What `denoise` needs of a method."""

from abc import ABC, abstractmethod
from typing import Any

from ..._base.boxes import Shape
from ..._base.method import Method, Reach
from ..._objectives.denoising import DenoisingProblem
from ..base import Solver


class Denoiser(Method, ABC):
    """A method for images of one shape.

    Its `amount` of smoothing is what can be chosen on a sample of the image. The user's `strength` is the
    same thing in other units, or for the epigraph a function of it.
    """

    reach = Reach(())
    follows_light = False  # whether it is given a camera's noise, as a variance at each pixel

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def halo(self, reach: int) -> Shape:
        """The footprint's halo, for a step that reads so far beyond a tile."""
        return (2 * reach,) * len(self.shape)

    @abstractmethod
    def usual(self, data: DenoisingProblem) -> float:
        """An amount that suits many images."""

    @abstractmethod
    def octaves(self, data: DenoisingProblem) -> tuple[float, float]:
        """How far below and above the usual amount to look for the best."""

    @abstractmethod
    def trial(self, data: DenoisingProblem, amount: float) -> Solver[Any]:
        """The solver for an amount, on data of any shape."""

    @abstractmethod
    def strength_unit(self, unit: float, loss_unit: float) -> float:
        """The user's strength over the solver's, given the same ratios for the pixels and for the loss."""

    def strength(self, sample: DenoisingProblem, amount: float) -> float:
        """The strength that stands for an amount, judged by a sample of the image."""
        return amount

    def solver(self, data: DenoisingProblem, strength: float, amount: float | None) -> Solver[Any]:
        """The solver for a strength, and the amount that it came from if it did."""
        return self.trial(data, strength)
