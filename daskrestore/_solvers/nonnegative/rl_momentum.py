"""Richardson-Lucy with Nesterov's momentum, as deconwolf has it (Wernersson et al. 2024,
doi:10.1038/s41592-024-02294-7):

    x' = z - z g(z) / A^T 1,    z' = x' + k / (k + 3) (x' - x),

where g is the gradient of the Poisson loss. No pixel may lose more than a fixed share in either move, so all stay
positive. k steps go about as far as k^2 / 8 of the plain method's. No step depends on a sum over the image, and
each costs one A and one A^T.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

from ..._base.method import Footprint
from ..._objectives.losses import Poisson, SmoothLoss
from ..._objectives.problem import Problem
from ..._tiles import Field, Reduction, evaluate, maximum
from ..base import LocalSolver, PendingStep
from ..state import State
from .rl import RichardsonLucy, figures_of_a_step

_KEPT = 0.3  # the least share of a pixel that a move leaves
_LEAST_VALUE = 1e-6  # of the start: a pixel must be able to recover


@dataclass(frozen=True, kw_only=True)
class MomentumState(State, tag="rl-momentum", stored_as={"gradients": "slopes"}):
    """The figures are those of the point z."""

    z: Field
    pull: Field  # the loss's gradient at z, on the data's grid
    steps: int = 0
    gradients: tuple[Field, ...] = ()  # of the penalty, if there is one


class Momentum(LocalSolver[MomentumState]):
    problem: Problem[SmoothLoss]
    figures_lag = True
    head_start = 0

    def start(self) -> MomentumState:
        x = self.problem.start()
        pull, *sums = self._fit(x)
        residual, value = evaluate(*sums)
        return MomentumState(x=x, z=x, pull=pull, residual_norm=residual, objective=value, optimality=1.0)

    def submit(self, state: MomentumState) -> PendingStep[MomentumState]:
        k, floor = state.steps + self.head_start, _LEAST_VALUE * self.problem.level
        x = maximum(self._descended(state), maximum(_KEPT * state.z, floor))
        z = maximum(x + k / (k + 3) * (x - state.x), _KEPT * x)
        pull, residual, value = self._fit(z)
        advanced = replace(state, x=x, z=z, pull=pull, steps=state.steps + 1)
        return PendingStep(advanced, figures_of_a_step(residual, value, x, state.x))

    @abstractmethod
    def _descended(self, state: MomentumState) -> Field:
        """The plain step from z."""

    @abstractmethod
    def _fit(self, z: Field) -> tuple[Field, Reduction, Reduction]:
        """The pull, the residual's norm and the loss."""


class MomentumRl(Momentum):
    footprint = Footprint(peak_arrays=9, state_arrays=3)
    noise_stop = "semiconvergence"

    def __init__(self, problem: Problem[Poisson]) -> None:
        self.problem, self.gain = problem, RichardsonLucy(problem).gain

    def _descended(self, state: MomentumState) -> Field:
        return state.z - state.z * self.gain * (self.problem.A.T @ state.pull)

    def _fit(self, z: Field) -> tuple[Field, Reduction, Reduction]:
        loss, y = self.problem.loss, self.problem.A @ z
        return loss.gradient(y), loss.residual_norm(y), loss.value(y)
