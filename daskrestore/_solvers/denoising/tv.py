"""Total variation (Rudin, Osher and Fatemi 1992), by fused primal-dual sweeps.

A step is several sweeps for one halo exchange and one round of sums. Any loss but least squares with
equal weights takes a second exchange, for its duality gap.
"""

from dataclasses import dataclass

from ..._engine import Field, Report, evaluate, full
from ..._objectives.analysis import Analysis
from ..._objectives.losses import Gaussian, Poisson
from ..._objectives.robust import L1Loss
from ..._operators.gradient import Gradient
from ..._operators.tv_sweeps import ABSOLUTE, GAUSSIAN, POISSON, SWEEPS, Sweeps, sweep
from .proximal import Cost, Noisy, ProxState, schedule, subgradient_of


@dataclass(frozen=True)
class TotalVariation(Cost):
    """The sum of the gradient's lengths, or if not isotropic of its components' magnitudes."""

    isotropic: bool = True

    def norm(self, x: Field) -> Analysis:
        return Analysis(Gradient(x.shape), grouped=self.isotropic)

    def value(self, x: Field) -> Report:
        return self.norm(x).value(x)

    def subgradient(self, x: Field) -> Field:
        return subgradient_of(self.norm(x), x)

    def refine(self, data: Noisy, state: ProxState, strength: float) -> ProxState:
        loss, ndim = data.loss, len(state.x.shape)
        steps = [
            (tau, theta, 1 / (4 * ndim * tau * theta))
            for tau, theta in schedule(data, state.tau, SWEEPS[ndim - 1])
        ]
        if data.is_plain:
            x, p, sums = sweep(Sweeps(strength, steps, self.isotropic), loss.b, state.x, state.p)
            norm = sums.then(lambda each: each[3] ** 0.5) if type(loss) is Gaussian else loss.residual_norm(x)
            (cost, support, size, squares, imbalance), residual = evaluate(sums, norm)
            misfit, imbalance = squares / 2, imbalance / 2
        else:
            kind = (
                POISSON if isinstance(loss, Poisson) else ABSOLUTE if isinstance(loss, L1Loss) else GAUSSIAN
            )
            weight = loss.root if isinstance(loss, L1Loss) else loss.weight
            plan = Sweeps(strength, steps, self.isotropic, kind, getattr(loss, "offset", 0.0))
            x, p, sums = sweep(
                plan, loss.b, state.x, state.p, (full(loss.b, 1) * weight, data.step_lengths(strength))
            )
            (cost, support, size, _, _), residual, misfit, imbalance = evaluate(
                sums, loss.residual_norm(x), loss.value(x), data.imbalance(x, Gradient(x.shape).T @ p)
            )
        return ProxState.at(
            x,
            p,
            steps[-1][0] * steps[-1][1],
            strength,
            residual_norm=residual,
            loss=misfit,
            cost=cost,
            support=support / strength,
            imbalance=imbalance,
            size=size,
        )
