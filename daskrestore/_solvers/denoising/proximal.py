"""Variational denoising: min loss(x) + strength * cost(x), until the duality gap is a small part of that.

A cost ||K x||, such as total variation (Rudin, Osher and Fatemi 1992, doi:10.1016/0167-2789(92)90242-F), takes
the accelerated primal-dual sweeps of Chambolle and Pock (2011, algorithm 2, doi:10.1007/s10851-010-0251-1):

    x' = prox(tau loss)(x - tau K^T p)
    p' = the projection of p + sigma K (x' + theta (x' - x)) onto |p| <= strength.

A step is several sweeps and one round of sums. The proximal map of a separable cost is exact at once.
"""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from ..._denoisers.tv_sweeps import ABSOLUTE, GAUSSIAN, POISSON, SWEEPS, Sweeps, sweep
from ..._objectives.analysis import Analysis
from ..._objectives.costs import Regularised
from ..._objectives.denoising import DenoisingProblem
from ..._objectives.losses import Gaussian, L1Loss, Poisson
from ..._objectives.priors import Cost, SeparablePrior
from ..._objectives.problem import relative
from ..._operators.base import norm_bound
from ..._operators.filters import Filters
from ..._tiles import Field, Reduction, clip, dot, evaluate, full, total
from ..base import Solver
from ..state import State, Stop

_CONVEXITY = 0.5  # the strong convexity assumed: half the loss's own converges faster than all of it
_LEAST_TAU = 0.1  # where the loss is not strongly convex at every pixel, tau must not shrink to zero
_FILTER_SWEEPS = 10  # of filtered variation, for each round of sums


@dataclass(frozen=True, kw_only=True)
class ProxState(State, tag="ProxState", stored_as={"dual_cost": "support"}):
    p: Field | None  # the dual variable, if any but zero
    tau: float  # the next primal step length
    strength: float
    loss: float
    cost: float
    dual_cost: float  # <p, K x> / strength, which equals the cost at a solution
    gap: float  # the duality gap


def prox_state(
    data: DenoisingProblem,
    x: Field,
    p: Field | None,
    tau: float,
    strength: float,
    cost: Reduction,
    dual_cost: Reduction | float = 0.0,
    loss_gap: Reduction | float = 0.0,
    size: Reduction | float = 0.0,
    fit: tuple[Reduction, Reduction] | None = None,
) -> ProxState:
    """The state at x, from one round of sums. `size` is about ||K|| ||x||_1, which scales the cost's rounding.

    `fit` is the residual norm and the loss, if a kernel has already summed them.
    """
    fit = fit or (data.loss.residual_norm(x), data.loss.value(x))
    residual, loss, primal, dual, slack, scale = evaluate(*fit, cost, dual_cost, loss_gap, size)
    objective = loss + strength * primal
    gap = max(strength * (primal - dual - scale * float(np.finfo(x.dtype).eps)) + slack, 0.0)
    return ProxState(
        x=x,
        p=p,
        tau=tau,
        strength=strength,
        loss=loss,
        cost=primal,
        dual_cost=dual,
        gap=gap,
        residual_norm=residual,
        objective=objective,
        optimality=relative(gap, abs(objective)),
    )


class Proximal(Solver[ProxState]):
    """Its `step` also takes the state of another strength, as a warm start."""

    tol = 1e-4

    def __init__(self, data: DenoisingProblem, strength: float, cost: Cost) -> None:
        self.data, self.strength, self.cost = data, strength, cost

    def start(self) -> ProxState:
        x = self.cost.feasible(self.data.filled)
        state = prox_state(self.data, x, None, 1.0, self.strength, self.cost.value(x))
        return state if self.strength and state.cost else replace(state, stop=Stop.CONVERGED)

    def step(self, state: ProxState) -> ProxState:
        match self.cost:
            case Analysis(K=Filters() as K):
                return self._filtered_variation(K, state)
            case Analysis() as norm:
                return self._total_variation(norm, state)
            case Regularised() as cost:
                return self._regularised(cost, state)
        assert isinstance(self.cost, SeparablePrior)  # which is offered with plain least squares only
        x = self.cost.prox(self.data.loss.b, self.strength)
        value = self.cost.value(x)
        return prox_state(self.data, x, None, 1.0, self.strength, value, value)

    def _schedule(self, tau: float, count: int) -> list[tuple[float, float]]:
        """tau and theta for each of so many sweeps."""
        steps = []
        for _ in range(count):
            shorter = max(tau / (1 + 2 * _CONVEXITY * tau) ** 0.5, 0 if self.data.is_plain else _LEAST_TAU)
            steps.append((tau, shorter / tau))
            tau = shorter
        return steps

    def _total_variation(self, norm: Analysis, state: ProxState) -> ProxState:
        """The sweeps share one halo exchange. Any loss but plain least squares takes a second, for its gap."""
        data, strength, loss, ndim = self.data, self.strength, self.data.loss, len(state.x.shape)
        schedule = self._schedule(state.tau, SWEEPS[ndim - 1])
        steps = [(tau, theta, 1 / (4 * ndim * tau * theta)) for tau, theta in schedule]
        kind = POISSON if isinstance(loss, Poisson) else ABSOLUTE if isinstance(loss, L1Loss) else GAUSSIAN
        plan, fit = Sweeps(strength, steps, norm.grouped, kind, getattr(loss, "offset", 0.0)), None
        if data.is_plain:
            x, p, sums = sweep(plan, loss.b, state.x, state.p)
            squares, loss_gap = sums.then(itemgetter(3)), sums.then(lambda each: each[4] / 2)
            residual = squares.then(lambda s: s**0.5) if type(loss) is Gaussian else loss.residual_norm(x)
            fit = residual, squares.then(lambda s: s / 2)
        else:
            weight = loss.root if isinstance(loss, L1Loss) else loss.weight
            x, p, sums = sweep(
                plan, loss.b, state.x, state.p, (full(loss.b, 1) * weight, data.step_lengths(strength))
            )
            loss_gap = data.loss_gap(x, norm.K.T @ p)
        cost, size = sums.then(itemgetter(0)), sums.then(itemgetter(2))
        dual_cost, (tau, theta) = sums.then(lambda each: each[1] / strength), schedule[-1]
        return prox_state(data, x, p, tau * theta, strength, cost, dual_cost, loss_gap, size, fit)

    def _filtered_variation(self, K: Filters, state: ProxState) -> ProxState:
        data, strength, loss, x = self.data, self.strength, self.data.loss, state.x
        m = full(x, 1) if data.is_plain else data.step_lengths(strength)
        sigma = K.dual_steps(m)
        p = full(sigma, 0) if state.p is None else state.p
        for tau, theta in self._schedule(state.tau, _FILTER_SWEEPS):
            move = tau * m * (loss.weight * (x - loss.b) + K.T @ p) / (1 + tau * m * loss.weight)
            x = x - move
            p = clip(p + sigma * (K @ (x - theta * move)) / (tau * theta), -strength, strength)
        z = K @ x
        dual_cost, loss_gap = dot(p, z).then(lambda pz: pz / strength), data.loss_gap(x, K.T @ p)
        size = total(abs(x)).then(lambda l1: l1 * norm_bound(K) / 2)
        return prox_state(data, x, p, tau * theta, strength, total(abs(z)), dual_cost, loss_gap, size)

    def _regularised(self, cost: Regularised, state: ProxState) -> ProxState:
        """With plain least squares the two quadratic terms merge, which leaves a proximal map of f."""
        loss, share = self.data.loss, self.strength / (1 + self.strength)
        merged = DenoisingProblem.plain(loss.b + share * (cost.v - loss.b))
        inner = Proximal(merged, share * cost.alpha, cost.f).step(state)
        value, squares = evaluate(loss.value(inner.x), dot(inner.x - cost.v, inner.x - cost.v))
        return replace(
            inner,
            strength=self.strength,
            loss=value,
            cost=squares / 2 + cost.alpha * inner.cost,
            dual_cost=squares / 2 + cost.alpha * inner.dual_cost,
            gap=(1 + self.strength) * inner.gap,
        )
