"""What the variational denoisers share: min loss(x) + strength * cost(x), and its duality gap."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..._engine import (
    Field,
    Report,
    Solver,
    State,
    Stop,
    Value,
    evaluate,
    largest,
    maximum,
    minimum,
    total,
    where,
)
from ..._objectives.analysis import Analysis
from ..._objectives.losses import Gaussian, Loss, Poisson, SmoothLoss
from ..._objectives.problem import relative
from ..._objectives.robust import L1Loss

_CONVEXITY = 0.5  # half the loss's own, which converges faster than all of it
_SHORTEST = 0.1  # the last tau, where the loss is not strongly convex at every pixel


@dataclass(frozen=True)
class Noisy:
    """An image to be denoised."""

    loss: Loss
    filled: Field  # the data, with a guess at each bad pixel
    spread: float  # how far the pixels typically lie from their mean
    sigma: float = 0.0  # the noise of b * sqrt(weight); with Poisson loss, at the mean level
    level: float = 0.0  # the mean of the counts, with Poisson loss
    total_sigma: float = 0.0  # the noise with its outliers, where `sigma` is without them

    @classmethod
    def plain(cls, v: Field, spread: float = 1.0) -> "Noisy":
        """For the loss ||x - v||^2 / 2."""
        return cls(Gaussian(v), v, spread)

    @property
    def is_plain(self) -> bool:
        return isinstance(self.loss, Gaussian) and not isinstance(self.loss.weight, Field)

    def variance(self, sigma: float) -> Value:
        """At each pixel, for a noise level. A bad pixel has that of the average weight."""
        weight = self.loss.weight
        return sigma**2 / (where(weight, weight, 1) if isinstance(weight, Field) else weight)

    def step_lengths(self, strength: float) -> Field:
        """Relative to tau: one over the loss's curvature, but never enough to overshoot the spread."""
        loss = self.loss
        curvature: Value = loss.weight if isinstance(loss, Gaussian) else 0.0
        if isinstance(loss, Poisson):
            curvature = loss.weight / maximum(self.filled + loss.offset, self.spread)
        return 1 / (self.filled * 0 + curvature + strength / self.spread)

    def imbalance(self, x: Field, g: Field) -> Report:
        """By how much loss(x) + <g, x> exceeds its least value: the loss's part of the duality gap.

        Pixels may move by the spread at most, or the gap would be infinite wherever the loss is flat.
        """
        loss = self.loss
        if isinstance(loss, L1Loss):
            r = x - loss.b
            return total(
                maximum(loss.root * abs(r) + g * r + self.spread * maximum(abs(g) - loss.root, 0), 0)
            )
        assert isinstance(loss, SmoothLoss)
        slope, curvature = loss.gradient(x) + g, loss.curvature(x)
        if self.is_plain:
            return total(slope * slope * 0.5)
        move = where(abs(slope) < curvature * self.spread, abs(slope) / curvature, self.spread)
        if isinstance(loss, Poisson):
            move = where(slope > 0, minimum(move, maximum(x + loss.offset, 0)), move)
        return total(move * (abs(slope) - curvature * move * 0.5))


@dataclass(frozen=True, kw_only=True)
class ProxState(State):
    p: Field | None  # the dual variable, if any but zero
    tau: float  # the next primal step length
    strength: float
    loss: float
    cost: float
    support: float  # <p, K x> / strength: the cost as the dual variable has it
    gap: float  # what the objective exceeds its least value by, at most

    @classmethod
    def at(
        cls,
        x: Field,
        p: Field | None,
        tau: float,
        strength: float,
        *,
        residual_norm: float,
        loss: float,
        cost: float,
        support: float,
        imbalance: float,
        size: float = 0.0,
    ) -> "ProxState":
        """`size` is ||K|| ||x||_1, which says how much of the cost is rounding."""
        objective = loss + strength * cost
        rounding = size * float(np.finfo(x.dtype).eps)
        gap = max(strength * (cost - support - rounding) + imbalance, 0.0)
        return cls(
            x=x,
            p=p,
            tau=tau,
            strength=strength,
            loss=loss,
            cost=cost,
            support=support,
            gap=gap,
            residual_norm=residual_norm,
            objective=objective,
            optimality=relative(gap, abs(objective)),
        )


class Cost(ABC):
    """A convex function of an image, with an iteration for its proximal map."""

    @abstractmethod
    def value(self, x: Field) -> Report: ...

    @abstractmethod
    def subgradient(self, x: Field) -> Field: ...

    @abstractmethod
    def refine(self, data: Noisy, state: ProxState, strength: float) -> ProxState:
        """Go some way towards min loss + strength * cost. The state may be that of another problem."""

    def feasible(self, x: Field) -> Field:
        """The nearest point at which the cost is finite."""
        return x

    def begin(self, data: Noisy, strength: float) -> ProxState:
        x = self.feasible(data.filled)
        residual, loss, cost = evaluate(data.loss.residual_norm(x), data.loss.value(x), self.value(x))
        return ProxState.at(
            x, None, 1.0, strength, residual_norm=residual, loss=loss, cost=cost, support=0.0, imbalance=0.0
        )


def subgradient_of(norm: Analysis, x: Field) -> Field:
    """K^T of the signs of K x, where a magnitude that is mere rounding counts as zero."""
    least = float(largest(abs(x))) * float(np.finfo(x.dtype).eps) ** 0.5 or 1.0
    return norm.K.T @ norm.project((norm.K @ x) / least, 1.0)


def schedule(data: Noisy, tau: float, count: int) -> list[tuple[float, float]]:
    """tau and theta for each of so many sweeps (Chambolle and Pock 2011, algorithm 2)."""
    steps = []
    for _ in range(count):
        shorter = max(tau / (1 + 2 * _CONVEXITY * tau) ** 0.5, 0 if data.is_plain else _SHORTEST)
        steps.append((tau, shorter / tau))
        tau = shorter
    return steps


class Proximal(Solver[ProxState]):
    """Minimise loss + strength * cost, until the duality gap is a small part of the objective."""

    tol = 1e-4

    def __init__(self, data: Noisy, strength: float, cost: Cost) -> None:
        self.data, self.strength, self.cost = data, strength, cost

    def start(self) -> ProxState:
        state = self.cost.begin(self.data, self.strength)
        return state if self.strength and state.cost else replace(state, stop=Stop.CONVERGED)

    def step(self, state: ProxState) -> ProxState:
        return self.cost.refine(self.data, state, self.strength)
