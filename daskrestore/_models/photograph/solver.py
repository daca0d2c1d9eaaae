"""Half-quadratic splitting with a denoiser D for the prior (Zhang et al. 2021). A round is

    u = argmin ||A u - b||_w^2 / sigma^2 + c ||u - z||^2 / s^2,    x' = D(u, s),    z' = x' + m (x' - x).

The level s falls geometrically from above the spread of the data to about its noise. Chebyshev's iteration,
projected onto any bound, finds u. Each pixel's step comes from De Pierro's bound (1995, doi:10.1109/42.370409), so
no round needs a sum over the image. With Poisson loss the weights w are one over the counts that z would give.

A denoiser that matches patches is not continuous, and would magnify the rounding by which tilings differ. So u is
found in double precision. Rounded to single, it is then the same for any tiling, but for a rare last bit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from ..._base.method import Footprint
from ..._objectives.losses import Poisson, SmoothLoss
from ..._objectives.problem import Problem
from ..._solvers.rounds import FilteredRounds
from ..._solvers.state import State, Stop
from ..._tiles import Field, Value, astype, evaluate, exp, full, log, maximum
from .filters import Implicit

V = TypeVar("V", bound=Value)

_COUPLING = 0.35  # c; much less lets noise through the denoiser, and more loses texture
_MOMENTUM = 0.5  # m; it does as much as twice the rounds
_FIRST_LEVEL = 3.0  # times the spread
_LAST_LEVEL = 2.0  # times the noise
_LEAST_NOISE = 1e-5  # of the spread; single precision holds no finer level
_LEAST_SEEN = 1e-3  # of a pixel's light; one that sheds less on the data is held as firmly as if it shed this
_DARKEST = 0.1  # of the mean count; darker pixels weigh no more, since their variance is poorly known

_STEPS_PER_ROOT = 1.5  # steps for u, over the root of its condition number: they leave a tenth of the error
_MOST_STEPS = 30  # what the blur leaves too faint for so many is left to later rounds
_LARGEST = 1.05  # above the scaled Hessian's eigenvalues, so that the largest is well damped


@dataclass(frozen=True, kw_only=True)
class HalfQuadraticState(State, tag="half-quadratic"):
    z: Field
    done: int  # rounds


class HalfQuadratic(FilteredRounds[HalfQuadraticState]):
    """A step is a round. The objective that it reports is the loss, which need not fall."""

    footprint = Footprint(peak_arrays=20, state_arrays=2)
    local = True

    def __init__(self, problem: Problem[SmoothLoss], rounds: int) -> None:
        assert isinstance(problem.prior, Implicit)
        self.problem, self.prior, self.loss = problem, problem.prior, problem.loss
        self.iterations = self.rounds = rounds
        self.gain = float(problem.model.stamp.sum())  # from the scene's units to the data's
        self.sigma = max(problem.strength * self.prior.sigma, _LEAST_NOISE * self.prior.spread)

    def start(self) -> HalfQuadraticState:
        x = self.problem.project(self.problem.start())
        return self._state(x, x, 0)

    def noisy(self, state: HalfQuadraticState) -> tuple[Field, float]:
        left, last = 1 - state.done / (self.rounds - 1), _LAST_LEVEL * self.sigma
        level = last * max(_FIRST_LEVEL * self.prior.spread / last, 1) ** left
        return self._fitted(state.z, level, left) * self.gain, level**2

    def filtered(
        self, state: HalfQuadraticState, noisy: Field, variance: Value, guide: Field | None = None
    ) -> Field:
        assert not isinstance(variance, Field)
        return self.prior.denoised(noisy, variance, state.done, guide)

    def advanced(self, state: HalfQuadraticState, filtered: Field) -> HalfQuadraticState:
        x = self.problem.project(filtered / self.gain)
        return self._state(x, x + _MOMENTUM * (x - state.x) if state.done else x, state.done + 1)

    def _state(self, x: Field, z: Field, done: int) -> HalfQuadraticState:
        residual, loss, _ = evaluate(*self.problem.measures(x, self.problem.A @ x))
        finished = done == self.rounds or not self.sigma
        return HalfQuadraticState(
            x=x,
            z=z,
            done=done,
            residual_norm=residual,
            objective=loss,
            optimality=float(not finished),
            stop=Stop.FINISHED if finished else None,
        )

    def _fitted(self, z: Field, level: float, left: float) -> Field:
        """u, when the part `left` of the rounds is still to come.

        Early on, a pixel is held to z only as firmly as the data sees it. Light from beyond the frame or from a
        hole is then put there, instead of in ripples beside it.
        """
        problem, dtype = self.problem, z.dtype
        A, magnitudes = problem.model, problem.model.magnitudes()
        b, z, flux = _double(problem.loss.b), _double(z), float(magnitudes.stamp.sum())
        weight, usual = self._weight(z), _COUPLING * (self.sigma * self.gain / level) ** 2
        seen = magnitudes.T @ (full(b, 1 / flux) * _double(problem.loss.good))
        coupling = usual * exp(left * log(maximum(seen, _LEAST_SEEN)))
        step = 1 / (magnitudes.T @ ((magnitudes @ full(z, 1)) * weight) + coupling)
        del seen

        root = min(math.sqrt(1 + flux**2 / usual), _MOST_STEPS / _STEPS_PER_ROOT)
        u = last = z
        for length, momentum in _chebyshev(root**-2, _LARGEST, math.ceil(_STEPS_PER_ROOT * root)):
            gradient = A.T @ ((A @ u - b) * weight) + coupling * (u - z)
            u, last = problem.project(u - length * step * gradient + momentum * (u - last)), u
            del gradient
            u.executor.flush()
        return astype(u, dtype)

    def _weight(self, z: Field) -> Value:
        loss, mean = self.problem.loss, self.prior.mean_count
        if not isinstance(loss, Poisson):
            return _double(loss.weight)
        return _double(loss.good) * mean / maximum(self.problem.A @ z + _double(loss.offset), _DARKEST * mean)


def _chebyshev(least: float, most: float, steps: int) -> Iterator[tuple[float, float]]:
    """Each step's length and momentum, for eigenvalues in an interval. Smaller ones converge more slowly."""
    middle, half = (most + least) / 2, (most - least) / 2
    ratio = half / middle
    yield 1 / middle, 0.0
    for _ in range(steps - 1):
        before, ratio = ratio, 1 / (2 * middle / half - ratio)
        yield 2 * ratio / half, ratio * before


def _double(value: V) -> V:
    single = isinstance(value, Field) and value.dtype != np.float64
    return cast(V, astype(cast(Field, value), np.float64)) if single else value
