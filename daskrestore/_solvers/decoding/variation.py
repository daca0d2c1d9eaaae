"""Decoders that look for the image of least variation."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine import (
    Field,
    Report,
    Shape,
    State,
    clip,
    evaluate,
    full,
    map_tiles,
    minimum,
    norm,
    total,
    where,
)
from ..._errors import InputError
from ..._io.boxes import Box
from ..._objectives.analysis import lengths
from ..._objectives.problem import relative
from ..._operators.filters import Filters, as_bank
from ..._operators.gradient import Gradient
from ..._operators.tv_sweeps import Sweeps, sweep
from ..._options import choice, number
from .base import Decoder, Measured, Setup, positive

# The sweeps towards a proximal map in each step, and their primal step length.
_THOROUGH, _QUICK, _FOR_SIGNALS = (10, 0.28), (5, 0.5), (20, 0.5)
_LENGTH = 0.32  # of a Douglas-Rachford step, over the block's contrast
_RELAXATION = 1.8
_MOMENTUM = 0.85  # at most; more would build up the errors of the inexact projections
# For each cost, the first and last alpha^2 times a block's pixels: the strength over the mean cost of a pixel.
_COSTS = {"tv": (1.0, 0.03), "filtered": (4.0, 0.1), "l1": (4.0, 1e-4)}


def _tv_prox(
    setup: Setup, effort: tuple[int, float], v: Field, strength: Field, w: Field, p: Field | None
) -> tuple[Field, Field, Report]:
    """Some sweeps, from w and p, towards the w that minimises TV(w) + sum (w - v)^2 / (2 strength)."""
    ndim = len(v.shape)
    count, tau = effort if ndim == 2 else _FOR_SIGNALS
    steps = [(tau, 1.0, 1 / (4 * ndim * tau))] * count
    plan = Sweeps(1.0, steps, blocks=setup.block if setup.independent else None)
    return sweep(plan, v, w, p, (1 / strength, strength))


@dataclass(frozen=True, kw_only=True)
class DouglasRachfordState(State):
    """x is the denoised image."""

    v: Field  # what is denoised
    p: Field | None  # the dual variable of that
    first: float | None  # the length of the first move


class Tv(Decoder[DouglasRachfordState]):
    """The image of least total variation that has the measurements, by Douglas-Rachford splitting (Lions and
    Mercier 1979). Each block's step length follows its contrast, which changes the path but not its end.

    A step costs one A, one A^T, one exchange and one round of sums.
    """

    fields, saved = 11, 4
    reach = _THOROUGH[0] + 1

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.iterations = 20 if len(setup.shape) == 2 else 100

    def pose(self, data: Measured) -> None:
        super().pose(data)
        self.lengths = _LENGTH * data.contrast()

    def start(self) -> DouglasRachfordState:
        x = self.data.means()
        v = self.data.project(x)
        distance = float(norm(v - x))
        return DouglasRachfordState(
            x=x, v=v, p=None, first=None, residual_norm=distance, objective=0.0, optimality=1.0
        )

    def step(self, state: DouglasRachfordState) -> DouglasRachfordState:
        x, p, sums = _tv_prox(
            self.setup, _THOROUGH, state.v, self.data.A.over_blocks(self.lengths), state.x, state.p
        )
        v = state.v + _RELAXATION * (self.data.project(2 * x - state.v) - x)
        (variation, *_), moved = evaluate(sums, norm(v - state.v))
        first = moved if state.first is None else state.first
        return DouglasRachfordState(
            x=x,
            v=v,
            p=p,
            first=first,
            residual_norm=moved / _RELAXATION,
            objective=variation,
            optimality=relative(moved, first),
        )

    def solution(self, state: DouglasRachfordState) -> Field:
        return self.data.project(state.x)


@dataclass(frozen=True, kw_only=True)
class PocsState(State):
    """x lies on the hyperplanes."""

    before: Field  # the x before
    w: Field  # on the epigraph
    p: Field | None  # the dual variable of that projection
    strength: Field  # alpha^2 f(w), for each block
    turn: int
    first: float | None


class Pocs(Decoder[PocsState]):
    """Project by turns onto the measurements' hyperplanes, and onto the epigraph {(w, t): t >= alpha f(w)} of
    each block's cost (Tofighi, Kose and Cetin, section 4).

    The projection of (v, 0) is prox(strength f)(v) with strength = alpha^2 f(w), and the two are refined
    together. The alternation is a gradient method on the sets' distance, so it takes Nesterov's momentum.
    Its limit is the smoother the larger alpha is, but it gets there sooner, so alpha starts large and falls.
    """

    fields, saved = 13, 5
    reach = _QUICK[0] + 1

    def __init__(
        self, setup: Setup, cost: str | None = None, filters: Any = None, alpha: float | None = None
    ) -> None:
        super().__init__(setup)
        signal = len(setup.shape) == 1
        usual = "filtered" if filters is not None or (signal and min(setup.shape + setup.block) > 2) else "tv"
        self.cost = choice("cost", cost or usual, _COSTS)
        if filters is not None and self.cost != "filtered":
            raise InputError(f"Only the cost 'filtered' takes filters, but cost is {cost!r}. Leave one out.")
        self.K: Filters | None = None
        if self.cost != "tv":
            bank = (
                [np.ones((1,) * len(setup.shape))]
                if self.cost == "l1"
                else [[1, -2, 1]]
                if filters is None
                else filters
            )
            self.K = Filters(as_bank(bank, setup.shape), setup.shape)
            self.fields += 3 * len(self.K.bank)
        self.iterations = 300 if signal else 70
        self.alpha = None if alpha is None else number("alpha", alpha, above=0)

    def _alpha_squared(self, turn: int) -> float:
        if self.alpha:
            return self.alpha**2
        first, last = _COSTS[self.cost]
        return first * (last / first) ** min(turn / (self.iterations or 1), 1) / math.prod(self.setup.block)

    def start(self) -> PocsState:
        w = self.data.means()
        x = self.data.project(w)
        # The first x is rough, with several times the cost of any later w.
        strength = positive(self._alpha_squared(0) * self._costs(x) / 5)
        distance = float(norm(x - w))
        return PocsState(
            x=x,
            before=x,
            w=w,
            p=None,
            strength=strength,
            turn=0,
            first=None,
            residual_norm=distance,
            objective=0.0,
            optimality=1.0,
        )

    def step(self, state: PocsState) -> PocsState:
        v = state.x + min(state.turn / (state.turn + 3), _MOMENTUM) * (state.x - state.before)
        w, p = self._prox(v, self.data.A.over_blocks(state.strength), state.w, state.p)
        x, costs = self.data.project(w), self._costs(w)
        strength = positive((state.strength + self._alpha_squared(state.turn + 1) * costs) / 2)
        if self.cost == "filtered":  # its projection lags, and that roughness must not raise the strength
            strength = minimum(strength, state.strength)
        distance, cost, moved = evaluate(norm(x - w), total(costs), norm(x - state.x))
        first = moved if state.first is None else state.first
        return PocsState(
            x=x,
            before=state.x,
            w=w,
            p=p,
            strength=strength,
            turn=state.turn + 1,
            first=first,
            residual_norm=distance,
            objective=cost,
            optimality=relative(moved, first),
        )

    def _prox(self, v: Field, strength: Field, w: Field, p: Field | None) -> tuple[Field, Field]:
        if (K := self.K) is None:
            return _tv_prox(self.setup, _QUICK, v, strength, w, p)[:2]
        # Projected gradient on the dual, with the step lengths of Pock and Chambolle (2011).
        taps = sum(float(np.abs(h).sum()) for h in K.bank)
        rows = self._within_blocks(Filters([np.abs(h) for h in K.bank], v.shape) @ strength)
        rows = where(rows, 1 / (taps * rows), 0)
        p = full(rows, 0) if p is None else p
        for _ in range(1 if self.cost == "l1" else _QUICK[0]):
            p = clip(p + rows * (K @ (v - strength * (K.T @ p))), -1, 1)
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


def _cut(block: Shape, sizes: list[Shape], box: Box, z: NDArray[Any]) -> NDArray[Any]:
    out = z.copy()
    for band, size in zip(out, sizes, strict=True):
        for axis, (side, taps) in enumerate(zip(block, size, strict=True)):
            band.swapaxes(0, axis)[np.arange(band.shape[axis]) % side > side - taps] = 0
    return out
