"""With l1 loss and no prior: find the outliers, and then fit the other pixels by least squares.

Least squares makes better use of the inliers, and is semiconvergent, so `EarlyStop` can end it. The objective
that is reported is the l1 loss throughout.
"""

from dataclasses import dataclass, replace
from typing import Any

from ...._objectives.losses import Gaussian, L1Loss
from ...._objectives.problem import Problem
from ...._solvers.base import Solver
from ...._solvers.loop import iterate
from ...._solvers.nonnegative.lbfgs import Lbfgs
from ...._solvers.state import State
from ...._solvers.stopping import RunState
from ...._tiles import Field, evaluate, total
from .early_stop import EarlyStop, EarlyStopMemory

_OUTLIER = 4.0  # standard deviations
_MODEL_ERROR = 0.1  # of the model; so much of a residual may be photon noise, or an error in the PSF
_SETTLED = 0.03  # the optimality at which outliers stand clear
_FEWEST_STEPS, _MOST_STEPS = 30, 200  # of the first phase


@dataclass(frozen=True, kw_only=True)
class RefitState(State, tag="RefitState"):
    inner: Any  # the state of this phase's solver; None between the phases
    steps: int
    kept: Field | None  # the pixels that are no outliers, once they are known
    outliers: float = 0.0
    memory: EarlyStopMemory | None = None


class Refit(Solver[RefitState]):
    """`robust` solves the first phase. `variance` is as for `EarlyStop`."""

    most_iterations = 5000

    def __init__(self, robust: Solver[Any], problem: Problem[L1Loss], variance: float) -> None:
        self.robust, self.problem, self.variance = robust, problem, variance
        self._second: tuple[Lbfgs, EarlyStop] | None = None

    def start(self) -> RefitState:
        inner = self.robust.start()
        return RefitState(**inner.common(), inner=inner, steps=0, kept=None)

    def step(self, state: RefitState) -> RefitState:
        state = replace(state, steps=state.steps + 1)
        return self._find_outliers(state) if state.kept is None else self._fit_inliers(state, state.kept)

    def findings(self, state: RefitState) -> dict[str, float]:
        return {"outliers": int(state.outliers)}

    def _find_outliers(self, state: RefitState) -> RefitState:
        inner, loss = self.robust.step(state.inner), self.problem.loss
        state = replace(state, **inner.common(), inner=inner)
        if state.steps < _FEWEST_STEPS or (inner.optimality > _SETTLED and state.steps < _MOST_STEPS):
            return state
        y = self.problem.A @ inner.x
        far = abs(loss.misfit(y)) > _OUTLIER * self.variance**0.5 + _MODEL_ERROR * abs(y) * loss.root
        return replace(state, inner=None, kept=(1 - far) * loss.good, outliers=float(total(far)))

    def _fit_inliers(self, state: RefitState, kept: Field) -> RefitState:
        solver, rule = self._least_squares(kept)
        run = RunState(solver, state.inner, state.memory)
        next(iterate(run, [rule]))
        x = run.solution()
        residual, value, _ = evaluate(*self.problem.measures(x, self.problem.A @ x))
        stop = run.verdict.stop if run.verdict else run.state.stop
        shown = State(
            x=x, residual_norm=residual, objective=value, optimality=run.history[-1].optimality, stop=stop
        )
        return replace(state, **shown.common(), inner=run.state, memory=run.memory)

    def _least_squares(self, kept: Field) -> tuple[Lbfgs, EarlyStop]:
        if self._second is None:
            loss, products = self.problem.loss, kept.executor.products
            even = loss.weight is loss.good or not isinstance(loss.weight, Field)
            inliers: Any = Gaussian(loss.b * kept, kept, kept if even else kept * loss.weight)
            problem: Problem[Any] = replace(self.problem, loss=inliers)
            self._second = Lbfgs(problem), EarlyStop(problem, self.variance)
            kept.executor.products = products  # a resumed run sets it up again, and must count the same
        return self._second
