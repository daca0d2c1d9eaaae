"""The costs that the variational denoisers and the epigraph projections take, by name."""

from dataclasses import dataclass
from typing import Any

from .._base.boxes import Shape
from .._base.errors import InputError
from .._base.options import choice
from .._operators.filters import Filters, as_bank
from .._operators.gradient import Gradient
from .._tiles import Field, Reduction, dot
from .analysis import Analysis
from .priors import L1, Cost, Entropy

VARIATIONS = ("tv", "anisotropic", "filtered")
COSTS = (*VARIATIONS, "l1", "entropy")


def cost_named(name: Any, filters: Any, shape: Shape, choices: tuple[str, ...] = COSTS) -> Cost:
    """With no name, filtered variation if there are filters and otherwise total variation."""
    name = choice("cost", name or ("tv" if filters is None else "filtered"), choices)
    if (name == "filtered") == (filters is None):
        raise InputError(
            f"The cost 'filtered' needs filters, and no other takes any, but cost is {name!r} and filters "
            f"is {filters!r}. For second differences, give filters=[[1, -2, 1]] and no cost."
        )
    if name == "filtered":
        return Analysis(Filters(as_bank(filters, shape), shape))
    if name in VARIATIONS:
        return Analysis(Gradient(shape), grouped=name == "tv")
    return L1() if name == "l1" else Entropy()


@dataclass(frozen=True)
class Regularised(Cost):
    """||x - v||^2 / 2 + alpha f(x)."""

    f: Cost
    alpha: float
    v: Field

    def value(self, x: Field) -> Reduction:
        cost = self.alpha * float(self.f.value(x))
        return dot(x - self.v, x - self.v).then(lambda squares: squares / 2 + cost)

    def subgradient(self, x: Field) -> Field:
        return x - self.v + self.alpha * self.f.subgradient(x)

    def feasible(self, x: Field) -> Field:
        return self.f.feasible(x)
