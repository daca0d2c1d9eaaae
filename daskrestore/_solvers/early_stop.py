"""Stop where further steps would fit noise."""

from typing import Any

from .._engine import Solver


class EarlyStop(Solver[Any]):
    fields, saved = 1, 1
    tol = 1e-4
    most_iterations = 100

    def __init__(self, solver: Solver[Any], problem: Any, blur: Any) -> None:
        self.start, self.step, self.solution = solver.start, solver.step, solver.solution

    start = step = None
