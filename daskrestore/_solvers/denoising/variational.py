"""The denoisers that minimise loss + strength * variation: their options, footprints and usual strengths."""

import math
from typing import Any

from ..._base.boxes import Shape
from ..._base.method import Footprint, Reach
from ..._base.options import choice, flag
from ..._denoisers.tv_sweeps import SWEEPS
from ..._objectives.analysis import Analysis
from ..._objectives.costs import VARIATIONS, cost_named
from ..._objectives.denoising import DenoisingProblem
from ..._objectives.losses import L1Loss, Poisson
from ..._objectives.priors import Cost
from ..._operators.base import norm_bound
from ..._operators.filters import Filters
from ..base import Solver
from ..loop import drive
from ..stopping import Limits
from .chambolle import Chambolle
from .epigraph import PROJECTIONS, Epigraph, Hyperplanes
from .method import Denoiser
from .proximal import Proximal

_USUAL = (4.0, 0.7, 0.45)  # the usual strength over the noise of the loss's gradient, in 1-D, 2-D and 3-D
_MARGINS = (4096, 64, 16)  # pixels: about the widest flat part that such a strength leaves


class TvDenoiser(Denoiser):
    local = True  # sums only tell it when to stop

    def __init__(self, shape: Shape, isotropic: bool = True) -> None:
        super().__init__(shape)
        self.isotropic = flag("isotropic", isotropic)
        ndim = len(shape)
        self.footprint = Footprint(5 + 2 * ndim, 1 + ndim, self.halo(SWEEPS[ndim - 1] + 1))
        self.reach = Reach((_MARGINS[ndim - 1],) * ndim)

    def cost(self, shape: Shape) -> Cost:
        return cost_named("tv" if self.isotropic else "anisotropic", None, shape)

    def usual(self, data: DenoisingProblem) -> float:
        if isinstance(data.loss, L1Loss):
            return 1 / len(self.shape)
        noise = data.sigma / data.level if isinstance(data.loss, Poisson) else data.sigma
        return _USUAL[len(self.shape) - 1] * noise

    def octaves(self, data: DenoisingProblem) -> tuple[float, float]:
        return -6, 2

    def trial(self, data: DenoisingProblem, amount: float) -> Solver[Any]:
        return Proximal(data, amount, self.cost(data.filled.shape))

    def strength_unit(self, unit: float, loss_unit: float) -> float:
        return loss_unit / unit


class ChambolleDenoiser(TvDenoiser):
    """The strength is tried with the faster solver, which has the same solution."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.footprint = Footprint(5 + 3 * len(shape), 1 + len(shape), self.halo(1))

    def solver(self, data: DenoisingProblem, strength: float, amount: float | None) -> Solver[Any]:
        return Chambolle(data, strength, self.cost(self.shape))


class EpigraphDenoiser(TvDenoiser):
    """The strength is the alpha of the epigraph of alpha f, and the amount is alpha^2 f(w)."""

    local = False

    def __init__(
        self, shape: Shape, cost: str | None = None, filters: Any = None, projection: str = "exact"
    ) -> None:
        super().__init__(shape)
        self.name, self.filters = cost, filters
        self.exact = choice("projection", projection, PROJECTIONS) == "exact"
        self.gain = 1.0  # the norm of the cost's operator, relative to the gradient's
        match self.cost(shape):
            case Analysis(K=Filters() as K):
                self.footprint = Footprint(6 + 4 * len(K.bank), 1 + len(K.bank), self.halo(max(K.reach)))
                self.gain = norm_bound(K) / (2 * math.sqrt(len(shape)))

    def cost(self, shape: Shape) -> Cost:
        return cost_named(self.name, self.filters, shape, VARIATIONS)

    def usual(self, data: DenoisingProblem) -> float:
        return super().usual(data) / self.gain

    def strength_unit(self, unit: float, loss_unit: float) -> float:
        return math.sqrt(loss_unit) / unit

    def strength(self, sample: DenoisingProblem, amount: float) -> float:
        state = drive(self.trial(sample, amount), Limits(100, Proximal.tol)).state
        cost = state.cost * math.prod(self.shape) / state.x.size
        return math.sqrt(amount / cost) if cost else 0.0

    def solver(self, data: DenoisingProblem, strength: float, amount: float | None) -> Solver[Any]:
        cost = self.cost(self.shape)
        return (
            Epigraph(data, cost, strength, guess=amount) if self.exact else Hyperplanes(data, cost, strength)
        )
