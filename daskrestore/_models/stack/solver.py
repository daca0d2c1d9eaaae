"""Richardson-Lucy with momentum, whose step also goes down the gradient of the penalty on curvature."""

from dataclasses import replace

from ..._base.method import Footprint
from ..._objectives.problem import Problem
from ..._solvers.base import PendingStep
from ..._solvers.nonnegative.rl_momentum import Momentum, MomentumState
from ..._tiles import Field, Reduction, dot
from .curvature import Curvature, QuasiLikelihood

_HEAD_START = 3  # steps' worth of momentum, since the first steps of the penalised form are far too short
_EVERY = 5  # steps, between renewals of the penalty's gradients


class PenalisedRl(Momentum):
    """For the prior `Curvature`. `x` holds its coefficients, and the objective is half of chi-squared."""

    footprint = Footprint(peak_arrays=17, state_arrays=4)
    tol = 1e-3
    head_start = _HEAD_START

    def __init__(self, problem: Problem[QuasiLikelihood]) -> None:
        assert isinstance(problem.prior, Curvature)
        self.problem, self.prior, self.iterations = problem, problem.prior, problem.prior.steps

    def submit(self, state: MomentumState) -> PendingStep[MomentumState]:
        if state.steps % _EVERY == 0:
            state = replace(state, gradients=(self.prior.gradients(self.problem.strength, state.x),))
        return super().submit(state)

    def solution(self, state: MomentumState) -> Field:
        return self.prior.scene(state.x)

    def _descended(self, state: MomentumState) -> Field:
        return self.prior.descended(
            state.z, self.prior.scene(self.problem.A.T @ state.pull), *state.gradients
        )

    def _fit(self, z: Field) -> tuple[Field, Reduction, Reduction]:
        loss, y = self.problem.loss, self.problem.A @ self.prior.scene(z)
        pull = loss.gradient(y)
        return pull, loss.residual_norm(y), dot(y - loss.b, pull).then(lambda squares: squares / 2)
