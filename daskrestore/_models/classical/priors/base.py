"""How each prior turns the plain fitting problem into its own, and how strong it should be."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from ...._base.method import Method
from ...._objectives.problem import Problem
from ...._operators.forward_model import ForwardModel
from ...._tiles import Field
from ..strength.strength_search import StrengthContext


class Regulariser(Method, ABC):
    """A prior for one forward model. Its footprint adds to the solver's."""

    degree = 1  # prior(c x) = c^degree prior(x), which carries the strength between units
    surveys = False  # whether it has a model of the noise of its own, and needs no sum over the data

    def __init__(self, model: ForwardModel) -> None:
        self.model = model

    def loss_unit(self, context: StrengthContext) -> float:
        """The user's objective over the solver's."""
        return context.data.loss_unit

    def strength_unit(self, context: StrengthContext) -> float:
        """The user's strength over the solver's."""
        return self.loss_unit(context) / context.data.unit**self.degree

    @abstractmethod
    def choose_strength(self, context: StrengthContext) -> float:
        """The automatic strength. It does not depend on the tiling."""

    @abstractmethod
    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]: ...

    def chosen(self, context: StrengthContext) -> dict[str, Any]:
        """Anything besides the strength that it chose, in the user's units."""
        return {}

    def restoration(self, context: StrengthContext) -> Callable[[Field], Field]:
        """From a solution to the result, in the frame and at the target's resolution.

        It lasts as long as the run, so it must not hold the context, whose data the problem may have replaced.
        """
        return partial(self.model.framed, target_fwhm=context.target_fwhm)
