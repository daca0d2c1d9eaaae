"""How each prior turns the plain fitting problem into its own, and how strong it should be."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._engine import Field, Solver
from ..._objectives.problem import Problem
from ..._operators.blur import Blur
from ..observation import Observation


@dataclass(frozen=True)
class Setting:
    """What a prior may look at to choose its strength. All of it is in the solver's units."""

    plain: Problem[Any]  # with no prior
    data: Observation
    solver: Callable[[Problem[Any]], Solver[Any]]  # the method that will run, for trial runs
    automatic: bool  # whether the strength is left to the prior


class Regulariser(ABC):
    """A prior for one blur. The constructor's other keywords are the user's `options`."""

    degree = 1  # prior(c x) = c^degree prior(x), which carries the strength between units
    fields = 0.0  # image-sized arrays that it adds to the solver's
    align = 1  # tiles are cut at multiples of this

    def __init__(self, blur: Blur) -> None:
        self.blur = blur

    @abstractmethod
    def choose_strength(self, setting: Setting) -> float:
        """The automatic strength. It does not depend on the tiling."""

    @abstractmethod
    def pose(self, setting: Setting, strength: float) -> Problem[Any]: ...

    def chosen(self, setting: Setting) -> dict[str, Any]:
        """Anything besides the strength that it chose, in the user's units."""
        return {}

    def image(self, x: Field) -> Field:
        """The image that a solution stands for, in the blur's domain."""
        return x
