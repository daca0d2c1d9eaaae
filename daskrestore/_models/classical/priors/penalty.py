"""How each prior adds its penalty to the plain fitting problem, and how strong that should be."""

from abc import ABC, abstractmethod
from typing import Any

from ...._base.method import Method
from ...._objectives.problem import Problem
from ...._operators.forward_model import ForwardModel
from ..strength.strength_search import StrengthContext


class Penalty(Method, ABC):
    """A prior for one forward model. Its footprint adds to the solver's."""

    degree = 1  # prior(c x) = c^degree prior(x), which carries the strength between units

    def __init__(self, model: ForwardModel) -> None:
        self.model = model

    @abstractmethod
    def choose_strength(self, context: StrengthContext) -> float:
        """The automatic strength. It does not depend on the tiling."""

    @abstractmethod
    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]: ...

    def chosen(self, context: StrengthContext) -> dict[str, Any]:
        """Its settings besides the strength, in the user's units."""
        return {}
