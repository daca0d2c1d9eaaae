"""What `denoise` needs of a method."""

from abc import ABC, abstractmethod
from typing import Any

from ..._engine import Shape, Solver
from .proximal import Noisy


class Method(ABC):
    """A method for images of one shape. The constructor's other keywords are the user's `options`.

    Its `amount` of smoothing is what can be chosen on a sample of the image. The user's `strength` is the
    same thing in other units, or for the epigraph a function of it.
    """

    fields: float  # image-sized arrays held at the peak of a step
    saved: float  # how many of those are in its state
    reach: int  # how far a step reads beyond a tile

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    @abstractmethod
    def usual(self, data: Noisy) -> float:
        """An amount that suits many images."""

    @abstractmethod
    def octaves(self, data: Noisy) -> tuple[float, float]:
        """How far below and above the usual amount to look for the best."""

    @abstractmethod
    def trial(self, data: Noisy, amount: float) -> Solver[Any]:
        """The solver for an amount, on data of any shape."""

    @abstractmethod
    def strength_unit(self, unit: float, loss_unit: float) -> float:
        """The user's strength over the solver's, given the same ratios for the pixels and for the loss."""

    def strength(self, sample: Noisy, amount: float) -> float:
        """The strength that stands for an amount, judged by a sample of the image."""
        return amount

    def solver(self, data: Noisy, strength: float, amount: float | None) -> Solver[Any]:
        """The solver for a strength, and the amount that it came from if it did."""
        return self.trial(data, strength)
