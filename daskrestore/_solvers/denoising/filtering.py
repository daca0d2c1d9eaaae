"""Denoisers that are filters, and minimise nothing. The strength multiplies the noise level that they assume."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base.boxes import Shape
from ..._base.method import Footprint, Reach
from ..._base.options import flag
from ..._denoisers.block_dct import SIDE, shrink_blocks
from ..._denoisers.patches import QUICK, THOROUGH, PatchSearch, collaborate
from ..._denoisers.repair import FILLED
from ..._denoisers.wavelet_shrinkage import WaveletShrinkage
from ..._objectives.denoising import DenoisingProblem
from ..._objectives.losses import L1Loss
from ..._tiles import Field, Value, evaluate, sqrt, square, total
from ..base import Solver
from ..rounds import FilteredRounds
from ..state import State, Stop
from .method import Denoiser

Filter = Callable[..., Field]
"""From an image, the variance of its noise and, for colours, a guide, to the denoised image."""

_FEW_BAD = 0.005  # the share of bad pixels below which a second round is not worth its time
_ROBUST_ROUNDS = 6  # in which the assumed noise falls from that of all pixels to that of the inliers
_LAST = 1.15  # the last noise level over the inliers', since small outliers remain
_MOST_FALL = 20  # the first noise level over the last, at most: the inliers may have no noise
_DISTRUST = 4.0  # the residual, in standard deviations, at which a pixel has half its weight
_THRESHOLDS = (1.75, 1.25, 1.25)  # the usual wavelet threshold in noise levels, in 1-D, 2-D and 3-D


@dataclass(frozen=True, kw_only=True)
class FilterState(State, tag="FilterState"):
    rounds: int  # still to go


class Filtering(FilteredRounds[FilterState]):
    """x = filter(b), in one step. With outliers or many bad pixels, x <- filter(x + weight (b - x)) by rounds.

    With outliers, the noise that is assumed falls from that of all pixels to that of the inliers, and so
    does the residual at which a pixel loses its weight. Fine detail is thus not mistaken for outliers.
    """

    def __init__(self, data: DenoisingProblem, strength: float, denoised: Filter) -> None:
        self.data, self.strength, self.denoised = data, strength, denoised
        self.loss, self.sigma = data.loss, data.sigma
        self.robust = isinstance(data.loss, L1Loss)
        if not (strength and (data.sigma or data.total_sigma)):
            self.levels = []
        elif self.robust:
            last = max(_LAST * data.sigma, data.total_sigma / _MOST_FALL)
            self.levels = np.geomspace(max(data.total_sigma, last), last, _ROBUST_ROUNDS).tolist()
        else:
            good = data.loss.good
            bad = data.bad_share
            if bad is None:
                bad = 1 - float(total(good)) / good.size if isinstance(good, Field) else 0.0
            self.levels = [data.sigma] * (2 if bad > _FEW_BAD else 1)

    def start(self) -> FilterState:
        return self._state(self.data.filled, len(self.levels))

    def noisy(self, state: FilterState) -> tuple[Field, Value]:
        data, loss, level = self.data, self.data.loss, self.levels[-state.rounds]
        noisy = state.x
        if state.rounds < len(self.levels):
            weight = loss.good
            if self.robust:
                u = square(loss.residual(state.x) / (_DISTRUST * (level + data.sigma) / 2)) * loss.weight
                weight = weight / (1 + u * u * u)
            noisy = state.x + weight * (loss.b - state.x)
        return noisy, data.variance(self.strength * level)

    def filtered(
        self, state: FilterState, noisy: Field, variance: Value, guide: Field | None = None
    ) -> Field:
        return self.denoised(noisy, variance) if guide is None else self.denoised(noisy, variance, guide)

    def advanced(self, state: FilterState, filtered: Field) -> FilterState:
        return self._state(filtered, state.rounds - 1)

    def _state(self, x: Field, rounds: int) -> FilterState:
        residual, loss = evaluate(self.data.loss.residual_norm(x), self.data.loss.value(x))
        return FilterState(
            x=x,
            rounds=rounds,
            residual_norm=residual,
            objective=loss,
            optimality=float(rounds > 0),
            stop=None if rounds else Stop.FINISHED,
        )


class _FilterDenoiser(Denoiser):
    denoised: Filter
    local = True

    def trial(self, data: DenoisingProblem, amount: float) -> Solver[Any]:
        return Filtering(data, amount, self.denoised)

    def strength_unit(self, unit: float, loss_unit: float) -> float:
        return 1.0

    def usual(self, data: DenoisingProblem) -> float:
        return 1.0

    def octaves(self, data: DenoisingProblem) -> tuple[float, float]:
        return 0, 0


def _nonlocal(search: PatchSearch, noisy: Field, variance: Value, guide: Field | None = None) -> Field:
    sigma = sqrt(variance) if isinstance(variance, Field) else variance**0.5
    return collaborate(noisy, sigma, search=search, guide=guide)


class NonlocalDenoiser(_FilterDenoiser):
    joins_colours = True

    def __init__(self, shape: Shape, quick: bool = False) -> None:
        super().__init__(shape)
        search = QUICK if flag("quick", quick) else THOROUGH
        self.footprint = Footprint(7, 1, self.halo(search.halo))
        self.reach = Reach((3 * search.halo,) * 2, search.lattice)
        self.denoised = partial(_nonlocal, search)


class DctDenoiser(_FilterDenoiser):
    follows_light = True

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.denoised, self.footprint = shrink_blocks, Footprint(8, 1, self.halo(SIDE - 1))
        self.reach = Reach((4 * SIDE + FILLED,) * len(shape), SIDE)


class WaveletDenoiser(_FilterDenoiser):
    def __init__(self, shape: Shape, wavelet: Any = "haar", levels: int | None = None) -> None:
        super().__init__(shape)
        self.denoised = shrinkage = WaveletShrinkage.of(wavelet, levels, len(shape))
        self.footprint = Footprint(5, 1, self.halo(shrinkage.reach))
        self.reach = Reach((2 * shrinkage.reach + FILLED,) * len(shape))

    def usual(self, data: DenoisingProblem) -> float:
        return _THRESHOLDS[len(self.shape) - 1]

    def octaves(self, data: DenoisingProblem) -> tuple[float, float]:
        return (0, 0) if isinstance(data.loss, L1Loss) else (-1, 1)
