"""The methods that trade the loss against a cost of variation."""

import math
from typing import Any

from ..._engine import Limits, Shape, Solver, drive
from ..._objectives.losses import Poisson
from ..._objectives.robust import L1Loss
from ..._operators.tv_sweeps import SWEEPS
from ..._options import choice, flag
from .chambolle import Chambolle
from .costs import VARIATIONS, FilteredVariation, cost_named
from .epigraph import PROJECTIONS, Epigraph, Hyperplanes
from .method import Method
from .proximal import Cost, Noisy, Proximal
from .tv import TotalVariation

_USUAL = (4.0, 0.7, 0.45)  # times the noise of the loss's gradient, in one to three dimensions


class Tv(Method):
    def __init__(self, shape: Shape, isotropic: bool = True) -> None:
        super().__init__(shape)
        self.isotropic = flag("isotropic", isotropic)
        self.fields, self.saved = 5 + 2 * len(shape), 1 + len(shape)
        self.reach = SWEEPS[len(shape) - 1] + 1

    def cost(self, shape: Shape) -> Cost:
        return TotalVariation(self.isotropic)

    def usual(self, data: Noisy) -> float:
        if isinstance(data.loss, L1Loss):
            return 1 / len(self.shape)
        noise = data.sigma / data.level if isinstance(data.loss, Poisson) else data.sigma
        return _USUAL[len(self.shape) - 1] * noise

    def octaves(self, data: Noisy) -> tuple[float, float]:
        return -6, 2

    def trial(self, data: Noisy, amount: float) -> Solver[Any]:
        return Proximal(data, amount, self.cost(data.filled.shape))

    def strength_unit(self, unit: float, loss_unit: float) -> float:
        return loss_unit / unit


class DualTv(Tv):
    """The strength is tried with the faster solver, which has the same solution."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.fields, self.reach = 5 + 3 * len(shape), 1

    def solver(self, data: Noisy, strength: float, amount: float | None) -> Solver[Any]:
        return Chambolle(data, strength)


class Lifted(Tv):
    """The strength is the alpha of the epigraph of alpha f, and the amount is alpha^2 f(w)."""

    def __init__(
        self, shape: Shape, cost: str | None = None, filters: Any = None, projection: str = "exact"
    ) -> None:
        super().__init__(shape)
        self.name, self.filters = cost, filters
        self.exact = choice("projection", projection, PROJECTIONS) == "exact"
        if isinstance(built := self.cost(shape), FilteredVariation):
            duals = len(built.K.bank)
            self.fields, self.saved, self.reach = 6 + 4 * duals, 1 + duals, max(built.K.reach)

    def cost(self, shape: Shape) -> Cost:
        return cost_named(self.name, self.filters, shape, VARIATIONS)

    def usual(self, data: Noisy) -> float:
        cost = self.cost(self.shape)
        gain = (
            cost.K._norm_bound / (2 * math.sqrt(len(self.shape)))
            if isinstance(cost, FilteredVariation)
            else 1
        )
        return super().usual(data) / gain

    def strength_unit(self, unit: float, loss_unit: float) -> float:
        return math.sqrt(loss_unit) / unit

    def strength(self, sample: Noisy, amount: float) -> float:
        state = drive(self.trial(sample, amount), Limits(100, Proximal.tol)).state
        cost = state.cost * math.prod(self.shape) / state.x.size
        return math.sqrt(amount / cost) if cost else 0.0

    def solver(self, data: Noisy, strength: float, amount: float | None) -> Solver[Any]:
        cost = self.cost(self.shape)
        return (
            Epigraph(data, cost, strength, guess=amount) if self.exact else Hyperplanes(data, cost, strength)
        )
