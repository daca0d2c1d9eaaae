"""Judge a solver that has an optimality measure of its own by the duality gap instead.

That costs one A and one A^T a step, and suits a method of few and costly steps.
"""

from dataclasses import dataclass, replace
from typing import Any

from .._engine import Field, Solver
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem
from .shrinkage import DenseState, Shrinkage, ShrinkageState, pruned


@dataclass(frozen=True, kw_only=True)
class CertifiedState(DenseState):
    inner: Any = None


class Certified(Shrinkage[CertifiedState]):
    def __init__(self, problem: Problem[Gaussian], solver: Solver[Any]) -> None:
        super().__init__(problem)
        self.solver = solver

    def _first(self, state: ShrinkageState, g: Field) -> CertifiedState:
        return CertifiedState(**vars(state), g=g, lipschitz=state.alpha)

    def _advance(self, stage: Problem[Gaussian], state: CertifiedState) -> CertifiedState:
        inner = self.solver.step(state.inner or self.solver.start())
        x = self.solver.solution(inner)
        point = self._point(x, stage.A @ x)
        figures, _ = self._measure(x, point.y, point)
        return replace(state, **point._asdict(), **vars(figures), inner=inner, stop=inner.stop)

    def findings(self, state: CertifiedState) -> dict[str, float]:
        return self.solver.findings(state.inner) if state.inner else {}

    def _sparse(self, state: CertifiedState) -> Field:
        return pruned(self.problem, state)
