"""Decoders that look for the image of least variation."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base.boxes import Box, Shape
from ..._base.errors import InputError
from ..._base.method import Footprint
from ..._base.options import choice, number
from ..._denoisers.tv_sweeps import Sweeps, sweep
from ..._objectives.analysis import lengths
from ..._operators.filters import Filters, as_bank
from ..._operators.gradient import Gradient
from ..._solvers.base import Solver
from ..._tiles import Array, Field, Reduction, clip, evaluate, full, map_tiles, minimum, norm, total
from .base import FixedPointState, IterativeDecoder, Measurements, Setup, positive

# The sweeps towards a proximal map in each step, and their primal step length.
_THOROUGH, _QUICK, _FOR_SIGNALS = (10, 0.28), (5, 0.5), (20, 0.5)
_STEP_SIZE = 0.32  # the Douglas-Rachford step length t, over the block's contrast
_RELAXATION = 1.8  # Douglas-Rachford converges below 2
_MOMENTUM = 0.85  # the most momentum; more would build up the errors of the inexact projections
# For each cost, the first and last alpha^2 times a block's pixels: the strength over the mean cost of a pixel.
_COSTS = {"tv": (1.0, 0.03), "filtered": (4.0, 0.1), "l1": (4.0, 1e-4)}


def _tv_prox(
    setup: Setup, effort: tuple[int, float], v: Field, strength: Field, w: Field, p: Field | None
) -> tuple[Field, Field, Reduction]:
    """Some sweeps, from w and p, towards the w that minimises TV(w) + sum (w - v)^2 / (2 strength)."""
    ndim = len(v.shape)
    count, tau = effort if ndim == 2 else _FOR_SIGNALS
    steps = [(tau, 1.0, 1 / (4 * ndim * tau))] * count
    plan = Sweeps(1.0, steps, blocks=setup.block if setup.independent else None)
    return sweep(plan, v, w, p, (1 / strength, strength))


@dataclass(frozen=True, kw_only=True)
class DouglasRachfordState(FixedPointState, tag="DouglasRachfordState"):
    """x is the denoised image."""

    v: Field  # the input of the proximal map
    p: Field | None = None  # the dual variable of the proximal map


class TvDecoder(IterativeDecoder[DouglasRachfordState]):
    """min TV(x) subject to A x = y, by Douglas-Rachford splitting (Lions and Mercier 1979, doi:10.1137/0716071):

        x = prox(t TV)(v),    v <- v + relaxation (P(2 x - v) - x),  where P projects onto the measurements.

    Each block's step length t follows its contrast, which changes the path but not its end. A step costs one A,
    one A^T, one exchange and one round of sums.
    """

    footprint = Footprint(peak_arrays=11, state_arrays=4)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.footprint += setup.halo(_THOROUGH[0] + 1)
        self.iterations = 20 if len(setup.shape) == 2 else 100

    def build_solver(self, data: Measurements) -> Solver[Any]:
        self.step_sizes = _STEP_SIZE * data.contrast()
        return super().build_solver(data)

    def start(self) -> DouglasRachfordState:
        x = self.data.means()
        v = self.data.project(x)
        return DouglasRachfordState(x=x, v=v, residual_norm=float(norm(v - x)))

    def step(self, state: DouglasRachfordState) -> DouglasRachfordState:
        x, p, sums = _tv_prox(
            self.setup, _THOROUGH, state.v, self.data.A.over_blocks(self.step_sizes), state.x, state.p
        )
        v = state.v + _RELAXATION * (self.data.project(2 * x - state.v) - x)
        (variation, *_), moved = evaluate(sums, norm(v - state.v))
        return state.after(moved, x=x, v=v, p=p, residual_norm=moved / _RELAXATION, objective=variation)

    def solution(self, state: DouglasRachfordState) -> Field:
        return self.data.project(state.x)


@dataclass(frozen=True, kw_only=True)
class PocsState(FixedPointState, tag="PocsState", stored_as={"iteration": "turn"}):
    """x lies on the hyperplanes."""

    before: Field  # the previous x
    w: Field  # on the epigraph
    p: Field | None = None  # the dual variable of that projection
    strength: Field  # alpha^2 f(w), for each block
    iteration: int = 0
    span: int | None = None  # the steps over which alpha falls; None for the usual number


class PocsDecoder(IterativeDecoder[PocsState]):
    """Project by turns onto the measurements' hyperplanes, and onto the epigraph {(w, t): t >= alpha f(w)} of
    each block's cost (Tofighi, Kose and Cetin, section 4).

    The projection of (v, 0) is prox(strength f)(v) with strength = alpha^2 f(w), and the two are refined
    together. The alternation is a gradient method on the sets' distance, so it takes Nesterov's momentum.
    Its limit is the smoother the larger alpha is, but it gets there sooner, so alpha starts large and falls.
    """

    footprint = Footprint(peak_arrays=13, state_arrays=5)

    def __init__(
        self, setup: Setup, cost: str | None = None, filters: Any = None, alpha: float | None = None
    ) -> None:
        super().__init__(setup)
        self.footprint += setup.halo(_QUICK[0] + 1)
        signal = len(setup.shape) == 1
        usual = "filtered" if filters is not None or (signal and min(setup.shape + setup.block) > 2) else "tv"
        self.cost = choice("cost", cost or usual, _COSTS)
        if filters is not None and self.cost != "filtered":
            raise InputError(f"Only the cost 'filtered' takes filters, but cost is {cost!r}. Leave one out.")
        self.K: Filters | None = None
        if self.cost != "tv":
            identity, second_difference = [np.ones((1,) * len(setup.shape))], [[1, -2, 1]]
            bank = identity if self.cost == "l1" else second_difference if filters is None else filters
            self.K = Filters(as_bank(bank, setup.shape), setup.shape)
            self.footprint += Footprint(peak_arrays=3 * len(self.K.bank))
        self.iterations = 300 if signal else 70
        self.alpha = None if alpha is None else number("alpha", alpha, above=0)

    def _alpha_squared(self, iteration: int, span: int | None = None) -> float:
        if self.alpha:
            return self.alpha**2
        first, last = _COSTS[self.cost]
        progress = min(iteration / (span or self.iterations or 1), 1)
        return first * (last / first) ** progress / math.prod(self.setup.block)

    def start(self) -> PocsState:
        w = self.data.means()
        x = self.data.project(w)
        # The first x is rough, with several times the cost of any later w.
        strength = positive(self._alpha_squared(0) * self._costs(x) / 5)
        usual = self.iterations or 0
        span = max(self.setup.schedule(usual), usual // 3)  # any faster, and the image cannot follow alpha
        return PocsState(x=x, before=x, w=w, strength=strength, span=span, residual_norm=float(norm(x - w)))

    def step(self, state: PocsState) -> PocsState:
        v = state.x + min(state.iteration / (state.iteration + 3), _MOMENTUM) * (state.x - state.before)
        w, p = self._prox(v, self.data.A.over_blocks(state.strength), state.w, state.p)
        x, costs = self.data.project(w), self._costs(w)
        strength = positive(
            (state.strength + self._alpha_squared(state.iteration + 1, state.span) * costs) / 2
        )
        if self.cost == "filtered":  # its projection lags, and that roughness must not raise the strength
            strength = minimum(strength, state.strength)
        distance, cost, moved = evaluate(norm(x - w), total(costs), norm(x - state.x))
        return state.after(
            moved,
            x=x,
            before=state.x,
            w=w,
            p=p,
            strength=strength,
            iteration=state.iteration + 1,
            residual_norm=distance,
            objective=cost,
        )

    def _prox(self, v: Field, strength: Field, w: Field, p: Field | None) -> tuple[Field, Field]:
        if (K := self.K) is None:
            return _tv_prox(self.setup, _QUICK, v, strength, w, p)[:2]
        steps = self._within_blocks(K.dual_steps(strength))  # for projected gradient on the dual
        p = full(steps, 0) if p is None else p
        for _ in range(1 if self.cost == "l1" else _QUICK[0]):
            p = clip(p + steps * (K @ (v - strength * (K.T @ p))), -1, 1)
        return v - strength * (K.T @ p), p

    def _costs(self, w: Field) -> Field:
        """f(w) in each block."""
        z = self._within_blocks((self.K or Gradient(w.shape)) @ w)
        return self.data.A.block_sums(lengths(z) if self.K is None else abs(z))

    def _within_blocks(self, z: Field) -> Field:
        """For independent blocks, zero wherever a filter lies across an edge."""
        if not self.setup.independent:
            return z
        ndim = len(self.setup.block)
        sizes = [h.shape for h in self.K.bank] if self.K else (1 + np.eye(ndim, dtype=int)).tolist()
        return map_tiles(partial(_cut, self.setup.block, sizes), z)


def _cut(block: Shape, sizes: list[Shape], box: Box, z: Array) -> Array:
    out = z.copy()
    for band, size in zip(out, sizes, strict=True):
        for axis, (side, taps) in enumerate(zip(block, size, strict=True)):
            band.swapaxes(0, axis)[np.arange(band.shape[axis]) % side > side - taps] = 0
    return out
