"""Denoisers that are filters, and minimise nothing. The strength multiplies the noise level that they assume."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine import Field, Shape, Solver, State, Stop, Value, evaluate, sqrt, square, total
from ..._errors import InputError
from ..._objectives.robust import L1Loss
from ..._operators.patches import QUICK, THOROUGH, collaborate
from ..._operators.wavelet import scaling_filter
from ..._operators.wavelet_shrinkage import WaveletShrinkage
from ..._options import flag, integer
from .method import Method
from .proximal import Noisy

Filter = Callable[[Field, Value], Field]
"""From an image and the variance of its noise to the denoised image."""

_FEW_BAD = 0.005  # of the pixels; a second round would not be worth its time
_ROBUST_ROUNDS = 6
_LAST = 1.15  # the last noise level over the inliers', since small outliers remain
_MOST_FALL = 20
_DISTRUST = 4.0  # standard deviations at which a pixel is half trusted
_LEVELS = (6, 4, 3)  # in one to three dimensions
_THRESHOLDS = (1.75, 1.25, 1.25)
_MOST_REACH = (1 << 16, 512, 64)


@dataclass(frozen=True, kw_only=True)
class FilterState(State):
    rounds: int  # still to go


class Filtering(Solver[FilterState]):
    """One step is all, unless there are outliers or many bad pixels. Then each step filters the data with those
    replaced by the last result.

    With outliers, the noise that is assumed falls from that of all pixels to that of the inliers, and so
    does the residual at which a pixel is distrusted. Fine detail thus has time to tell itself apart.
    """

    def __init__(self, data: Noisy, strength: float, denoised: Filter) -> None:
        self.data, self.strength, self.denoised = data, strength, denoised
        self.robust = isinstance(data.loss, L1Loss)
        if not (strength and (data.sigma or data.total_sigma)):
            self.levels = []
        elif self.robust:
            last = max(_LAST * data.sigma, data.total_sigma / _MOST_FALL)
            self.levels = np.geomspace(max(data.total_sigma, last), last, _ROBUST_ROUNDS).tolist()
        else:
            good = data.loss.good
            holed = isinstance(good, Field) and float(total(good)) < (1 - _FEW_BAD) * good.size
            self.levels = [data.sigma] * (2 if holed else 1)

    def start(self) -> FilterState:
        return self._state(self.data.filled, len(self.levels))

    def step(self, state: FilterState) -> FilterState:
        data, loss, level = self.data, self.data.loss, self.levels[-state.rounds]
        noisy = state.x
        if state.rounds < len(self.levels):
            trust = loss.good
            if self.robust:
                u = square(loss.residual(state.x) / (_DISTRUST * (level + data.sigma) / 2)) * loss.weight
                trust = trust / (1 + u * u * u)
            noisy = state.x + trust * (loss.b - state.x)
        return self._state(self.denoised(noisy, data.variance(self.strength * level)), state.rounds - 1)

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


class _Filter(Method):
    fields, saved = 5, 1

    @abstractmethod
    def denoised(self, noisy: Field, variance: Value) -> Field: ...

    def trial(self, data: Noisy, amount: float) -> Solver[Any]:
        return Filtering(data, amount, self.denoised)

    def strength_unit(self, unit: float, loss_unit: float) -> float:
        return 1.0


class Nonlocal(_Filter):
    fields = 7

    def __init__(self, shape: Shape, quick: bool = False) -> None:
        super().__init__(shape)
        self.search = QUICK if flag("quick", quick) else THOROUGH
        self.reach = self.search.halo

    def denoised(self, noisy: Field, variance: Value) -> Field:
        sigma = sqrt(variance) if isinstance(variance, Field) else variance**0.5
        return collaborate(noisy, sigma, search=self.search)

    def usual(self, data: Noisy) -> float:
        return 1.0

    def octaves(self, data: Noisy) -> tuple[float, float]:
        return 0, 0


class Shrinkage(_Filter):
    def __init__(self, shape: Shape, wavelet: Any = "haar", levels: int | None = None) -> None:
        super().__init__(shape)
        ndim, (name, low) = len(shape), scaling_filter(wavelet)
        levels = _LEVELS[ndim - 1] if levels is None else integer("levels", levels, least=1, most=16)
        self.shrinkage = WaveletShrinkage(low, levels, ndim)
        self.reach = self.shrinkage.reach
        if self.reach > _MOST_REACH[ndim - 1]:
            raise InputError(
                f"{levels} levels of {name} reach {self.reach} pixels, and the limit in {ndim}-D is "
                f"{_MOST_REACH[ndim - 1]}. Use fewer levels or a shorter wavelet."
            )

    def denoised(self, noisy: Field, variance: Value) -> Field:
        return self.shrinkage(noisy, variance)

    def usual(self, data: Noisy) -> float:
        return _THRESHOLDS[len(self.shape) - 1]

    def octaves(self, data: Noisy) -> tuple[float, float]:
        return (0, 0) if isinstance(data.loss, L1Loss) else (-1, 1)
