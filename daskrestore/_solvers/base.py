"""What a solver is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from .._base.method import Method
from .state import Progress, State

S = TypeVar("S", bound=State)

NoiseStop = Literal["semiconvergence", "discrepancy"] | None
"""How to stop a solver before it fits the noise. Semiconvergent iterates go evenly from smooth to noisy."""


class PendingStep(NamedTuple, Generic[S]):
    """A step that is under way: its state but for the figures, and a function that waits for those."""

    state: S
    figures: Callable[[], dict[str, Any]] = dict

    def result(self) -> S:
        return replace(self.state, **self.figures())


class Solver(Method, ABC, Generic[S]):
    """An iteration. A step depends on its state alone, so resuming is the same as going on.

    The attributes say what suits it when the user sets no limit; `stopping.rules_for` reads them.
    """

    tol: float = 1e-6
    most_iterations: int = 10_000
    patience: int = 50  # iterations without a new best, at the least, before a run counts as stalled
    iterations: int | None = None  # the steps that it takes, if that is fixed
    noise_stop: NoiseStop = None
    figures_lag: bool = False  # whether a state's residual is that of a point near its solution

    @abstractmethod
    def start(self) -> S: ...

    @abstractmethod
    def step(self, state: S) -> S: ...

    def submit(self, state: S) -> PendingStep[S]:
        """`step`, with as little waiting as the method allows."""
        return PendingStep(self.step(state))

    def solution(self, state: S) -> Any:
        """A field, unless the solver is a model's own, and the model makes the image of something else."""
        return state.x

    def has_settled(self, state: S, history: Sequence[Progress]) -> bool:
        """Whether going on to the tolerance would no longer change the picture."""
        return False

    def findings(self, state: S) -> dict[str, float]:
        """What it has learnt on the way that is worth reporting."""
        return {}


class LocalSolver(Solver[S]):
    """One whose steps do not depend on their sums, so that a cluster can be given several at once."""

    local = True

    @abstractmethod
    def submit(self, state: S) -> PendingStep[S]: ...

    def step(self, state: S) -> S:
        return self.submit(state).result()
