"""The costs of the lifted framework besides total variation, and the names of them all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._engine import Field, Report, Shape, clip, dot, evaluate, full, maximum, total, where
from ..._errors import InputError
from ..._objectives.analysis import Analysis
from ..._objectives.entropy import Entropy
from ..._objectives.priors import L1, SeparablePrior
from ..._operators.filters import Filters, as_bank
from ..._options import choice
from .proximal import Cost, Noisy, ProxState, schedule, subgradient_of
from .tv import TotalVariation

VARIATIONS = ("tv", "anisotropic", "filtered")
COSTS = (*VARIATIONS, "l1", "entropy")

_SWEEPS = 10  # for each round of sums


def cost_named(name: Any, filters: Any, shape: Shape, choices: tuple[str, ...] = COSTS) -> Cost:
    """With no name, filtered variation if there are filters and otherwise total variation."""
    name = choice("cost", name or ("tv" if filters is None else "filtered"), choices)
    if (name == "filtered") == (filters is None):
        raise InputError(
            f"The cost 'filtered' needs filters, and no other takes any, but cost is {name!r} and filters "
            f"is {filters!r}. For second differences, give filters=[[1, -2, 1]] and no cost."
        )
    if name == "filtered":
        return FilteredVariation(Filters(as_bank(filters, shape), shape))
    return {"l1": Magnitude(), "entropy": NegativeEntropy()}.get(name) or TotalVariation(name == "tv")


@dataclass(frozen=True)
class FilteredVariation(Cost):
    """||K x||_1, by the sweeps of total variation with the step lengths of Pock and Chambolle (2011)."""

    K: Filters

    def value(self, x: Field) -> Report:
        return Analysis(self.K).value(x)

    def subgradient(self, x: Field) -> Field:
        return subgradient_of(Analysis(self.K), x)

    def refine(self, data: Noisy, state: ProxState, strength: float) -> ProxState:
        K, loss, x = self.K, data.loss, state.x
        m = full(x, 1) if data.is_plain else data.step_lengths(strength)
        taps = sum(float(np.abs(h).sum()) for h in K.bank)
        rows = Filters([np.abs(h) for h in K.bank], x.shape) @ m
        rows = where(rows, 1 / (taps * rows), 0)
        p = full(rows, 0) if state.p is None else state.p
        for tau, theta in schedule(data, state.tau, _SWEEPS):
            move = tau * m * (loss.weight * (x - loss.b) + K.T @ p) / (1 + tau * m * loss.weight)
            x = x - move
            p = clip(p + rows * (K @ (x - theta * move)) / (tau * theta), -strength, strength)
        z = K @ x
        residual, misfit, cost, support, imbalance, size = evaluate(
            loss.residual_norm(x),
            loss.value(x),
            total(abs(z)),
            dot(p, z),
            data.imbalance(x, K.T @ p),
            total(abs(x)),
        )
        return ProxState.at(
            x,
            p,
            tau * theta,
            strength,
            residual_norm=residual,
            loss=misfit,
            cost=cost,
            support=support / strength,
            imbalance=imbalance,
            size=size * K._norm_bound / 2,
        )


class _Separable(Cost):
    """A sum over the pixels. Its proximal map is exact, and for plain least squares only."""

    prior: SeparablePrior

    def value(self, x: Field) -> Report:
        return self.prior.value(x)

    def refine(self, data: Noisy, state: ProxState, strength: float) -> ProxState:
        x = self.prior.prox(data.loss.b, strength)
        misfit, cost = evaluate(data.loss.value(x), self.value(x))
        return ProxState.at(
            x,
            None,
            1.0,
            strength,
            residual_norm=(2 * misfit) ** 0.5,
            loss=misfit,
            cost=cost,
            support=cost,
            imbalance=0.0,
        )


class Magnitude(_Separable):
    """The l1 norm."""

    prior = L1()

    def subgradient(self, x: Field) -> Field:
        return (x > 0) - (x < 0)


class NegativeEntropy(_Separable):
    """The sum of x log x, over x >= 0."""

    prior = Entropy()

    def subgradient(self, x: Field) -> Field:
        return full(x, 0) + self.prior.gradient(x)

    def feasible(self, x: Field) -> Field:
        return maximum(x, 0)


@dataclass(frozen=True)
class Regularised(Cost):
    """||x - v||^2 / 2 + alpha f(x). Its proximal map is one of f's, for plain least squares only."""

    f: Cost
    alpha: float
    v: Field

    def value(self, x: Field) -> Report:
        cost = self.alpha * float(self.f.value(x))
        return dot(x - self.v, x - self.v).then(lambda squares: squares / 2 + cost)

    def subgradient(self, x: Field) -> Field:
        return x - self.v + self.alpha * self.f.subgradient(x)

    def feasible(self, x: Field) -> Field:
        return self.f.feasible(x)

    def refine(self, data: Noisy, state: ProxState, strength: float) -> ProxState:
        share = strength / (1 + strength)
        inner = self.f.refine(
            Noisy.plain(data.loss.b + share * (self.v - data.loss.b)), state, share * self.alpha
        )
        loss, squares = evaluate(data.loss.value(inner.x), dot(inner.x - self.v, inner.x - self.v))
        return replace(
            inner,
            strength=strength,
            loss=loss,
            cost=squares / 2 + self.alpha * inner.cost,
            support=squares / 2 + self.alpha * inner.support,
            gap=(1 + strength) * inner.gap,
        )
