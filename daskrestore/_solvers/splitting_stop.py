"""Where primal-dual splitting stops when no prior keeps it from fitting the noise.

Its iterates do not go evenly from smooth to noisy, so `EarlyStop` cannot judge them.
"""

from dataclasses import dataclass, replace
from typing import Any

from .._engine import Field, Solver, State, Stop, dot, evaluate, full, total
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem
from .._objectives.robust import L1Loss, LinfLoss
from .._operators.blur import Blur
from .early_stop import EarlyStop
from .lbfgs import Lbfgs

_OUTLIER = 4.0  # standard deviations
_MODEL_ERROR = 0.1  # of the model; so much of a residual may be photon noise, or an error in the PSF
_SETTLED = 0.03  # the optimality at which outliers stand clear
_FEWEST_STEPS, _MOST_STEPS = 30, 200


def stopped_at_noise(solver: Solver[Any], problem: Problem[Any], blur: Blur, variance: float) -> Solver[Any]:
    """`variance` is as for `EarlyStop`."""
    if isinstance(problem.loss, L1Loss):
        return Refit(solver, problem, blur, variance)
    return Discrepancy(solver, problem, variance)


class Discrepancy(Solver[Any]):
    """Runs a solver until its residual is no larger than the noise (Morozov 1966)."""

    def __init__(self, solver: Solver[Any], problem: Problem[Any], variance: float) -> None:
        self.solver, self.problem, self.tol = solver, problem, solver.tol
        self.noise = variance * float(total(full(problem.loss.b, 1) * problem.loss.good))

    def start(self) -> Any:
        return self.solver.start()

    def step(self, state: Any) -> Any:
        state, loss = self.solver.step(state), self.problem.loss
        squares = 2 * state.objective
        if isinstance(loss, LinfLoss):
            misfit = loss.misfit(self.problem.A @ state.x)
            squares = float(dot(misfit, misfit))
        return replace(state, stop=Stop.NOISE_LEVEL) if squares <= self.noise else state


@dataclass(frozen=True, kw_only=True)
class RefitState(State):
    inner: Any
    steps: int
    kept: Field | None  # the pixels that are no outliers, once they are known
    outliers: float = 0.0


class Refit(Solver[RefitState]):
    """Runs a solver of l1 loss until the outliers stand clear, and then fits the other pixels afresh.

    That fit is by least squares, which makes better use of them, and stops early. The objective that is
    reported is the l1 loss throughout.
    """

    most_iterations = EarlyStop.most_iterations

    def __init__(self, solver: Solver[Any], problem: Problem[L1Loss], blur: Blur, variance: float) -> None:
        self.solver, self.problem, self.blur, self.variance = solver, problem, blur, variance
        self._second: EarlyStop | None = None

    def start(self) -> RefitState:
        inner = self.solver.start()
        return RefitState(**inner.common(), inner=inner, steps=0, kept=None)

    def step(self, state: RefitState) -> RefitState:
        problem, loss, steps = self.problem, self.problem.loss, state.steps + 1
        if state.kept is not None:
            second = self._least_squares(state.kept)
            inner = second.step(state.inner or second.start())
            residual, value, _ = evaluate(*problem.measures(inner.x, problem.A @ inner.x))
            shown = inner.common() | {"residual_norm": residual, "objective": value}
            return replace(state, **shown, inner=inner, steps=steps)
        inner = self.solver.step(state.inner)
        state = replace(state, **inner.common(), inner=inner, steps=steps)
        if steps < _FEWEST_STEPS or (inner.optimality > _SETTLED and steps < _MOST_STEPS):
            return state
        y = problem.A @ inner.x
        far = abs(loss.misfit(y)) > _OUTLIER * self.variance**0.5 + _MODEL_ERROR * abs(y) * loss.root
        return replace(state, inner=None, kept=(1 - far) * loss.good, outliers=float(total(far)))

    def findings(self, state: RefitState) -> dict[str, float]:
        return {"outliers": int(state.outliers)}

    def _least_squares(self, kept: Field) -> EarlyStop:
        if self._second is None:
            loss, products = self.problem.loss, kept.executor.products
            weight = (
                kept if loss.weight is loss.good or not isinstance(loss.weight, Field) else kept * loss.weight
            )
            problem: Problem[Any] = replace(self.problem, loss=Gaussian(loss.b * kept, kept, weight))  # type: ignore[arg-type]
            self._second = EarlyStop(Lbfgs(problem), problem, self.blur, self.variance)
            kept.executor.products = products  # a resumed run sets it up again, and must count the same
        return self._second
