"""What the first-order methods for least squares with an l1 prior share.

Continuation (Hale, Yin and Zhang 2008) starts from a strength at which the answer is zero, and lowers it each
time that the problem at hand is roughly solved. The figures are always those of the problem that was asked.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from .._engine import Field, Report, Solver, State, Stop, dot, evaluate, where
from .._engine.driver import Course
from .._errors import InputError
from .._objectives.duality import Figures, Point, measure, weighted_square
from .._objectives.losses import Gaussian
from .._objectives.priors import L1
from .._objectives.problem import Problem
from .._options import flag
from .debias import debiased

_LOWERING = 0.2  # of the strength, from one stage to the next
_ROUGHLY = 1.2  # a stage ends when no gradient passes its strength by more than this factor
_NEAR = 1e-2  # a duality gap at which the objective is, in practice, a thousand times nearer still
_SETTLED = 1e-3  # of the objective: a fall of less over the last third of a run
_SETTLED_FROM = 30  # iterations


@dataclass(frozen=True, kw_only=True)
class ShrinkageState(State):
    y: Field  # A x
    rho: float  # the strength of this stage
    pull: float
    alpha: float  # one over the step length


S = TypeVar("S", bound=ShrinkageState)


@dataclass(frozen=True)
class Trial:
    """A proximal gradient step s, from a point z to x."""

    x: Field
    y: Field
    alpha: float
    figures: Figures
    moved: float  # ||s||^2
    curvature: float  # ||A s||^2 / ||s||^2; zero if A s is lost in rounding
    more: list[Any]


class Shrinkage(Solver[S]):
    """`continuation` lowers the strength in stages; `debias` refits the nonzero unknowns at the end."""

    def __init__(self, problem: Problem[Gaussian], continuation: bool = False, debias: bool = False) -> None:
        self.problem = problem
        self.continuation, self.debias = flag("continuation", continuation), flag("debias", debias)
        self.sparse = isinstance(problem.prior, L1)
        if self.sparse:
            self.tol = _NEAR
        elif continuation or debias:
            raise InputError("continuation and debias need the prior 'l1' or 'wavelet'. Leave them out.")

    @abstractmethod
    def _first(self, state: ShrinkageState, g: Field) -> S:
        """The method's own state at the start, where the gradient is g."""

    @abstractmethod
    def _advance(self, stage: Problem[Gaussian], state: S) -> S:
        """One step on the problem of the stage."""

    def _afresh(self, state: S) -> S:
        """The state without what the method has learnt of the last stage."""
        return state

    def start(self) -> S:
        problem = self.problem
        x = problem.start()
        point = self._point(x, problem.A @ x)
        g = point.g
        figures, (gg, bent) = self._measure(
            x, point.y, point, dot(g, g), weighted_square(problem, problem.A @ g)
        )
        rho = (
            max(problem.strength, figures.pull)
            if self.continuation and problem.strength
            else problem.strength
        )
        return self._first(
            ShrinkageState(x=x, y=point.y, rho=rho, alpha=bent / gg if bent else 1.0, **vars(figures)), g
        )

    def step(self, state: S) -> S:
        target = self.problem.strength
        if state.rho > target and state.pull <= _ROUGHLY * state.rho:
            state = self._afresh(replace(state, rho=max(_LOWERING * state.rho, target)))
        state = self._advance(replace(self.problem, strength=state.rho), state)
        if state.stop and state.rho > target:  # only the stage has ended
            return replace(state, stop=None, pull=0.0)
        return state

    def has_settled(self, course: Course) -> bool:
        """On an image the gap closes long after the picture has stopped changing, so by default we do not wait."""
        if not self.sparse or course.iteration < _SETTLED_FROM or course.state.rho > self.problem.strength:
            return False
        recent = [entry.objective for entry in course.history[-(course.iteration // 3) :]]
        return max(recent) - min(recent) <= _SETTLED * min(recent)

    def solution(self, state: S) -> Field:
        x = self._sparse(state)
        return debiased(self.problem, x).x if self.debias else x

    def _sparse(self, state: S) -> Field:
        """The iterate, with exact zeros."""
        return state.x

    def _point(self, x: Field, y: Field) -> Point:
        return Point(x, y, self.problem.A.T @ self.problem.loss.gradient(y))

    def _measure(self, x: Field, y: Field, dual: Point, *more: Report | float) -> tuple[Figures, list[Any]]:
        if self.sparse:
            return measure(self.problem, x, y, dual, *more)
        residual, loss, penalty, *values = evaluate(*self.problem.measures(x, y), *more)
        return Figures(residual, loss + penalty, 1.0, 0.0), values

    def _backtrack(
        self,
        stage: Problem[Gaussian],
        point: Point,
        alpha: float,
        shorter: Callable[[Trial], float | None],
        more: Callable[[Field], Iterable[Report]] = lambda x: (),
    ) -> Trial:
        """The line search along x = prox(z - g / alpha). Each trial costs one A and one round of sums.

        `shorter` gives the next alpha, or None to accept a trial. `more` asks for further sums at x.
        """
        z, yz, g = point
        while True:
            x = stage.prox(z - g / alpha, 1 / alpha)
            y = stage.A @ x
            figures, (moved, bent, size, *values) = self._measure(
                x,
                y,
                point,
                dot(x - z, x - z),
                weighted_square(stage, y - yz),
                weighted_square(stage, y),
                *more(x),
            )
            bent -= size * (8 * float(np.finfo(y.dtype).eps)) ** 2
            trial = Trial(x, y, alpha, figures, moved, bent / moved if moved and bent > 0 else 0.0, values)
            if not trial.curvature or (following := shorter(trial)) is None:
                return trial
            alpha = following


@dataclass(frozen=True, kw_only=True)
class DenseState(ShrinkageState):
    """Of a method whose unknowns tend to zero without reaching it."""

    g: Field
    lipschitz: float  # the largest curvature met so far


def pruned(problem: Problem[Gaussian], state: DenseState) -> Field:
    """Zero the unknowns that a short proximal gradient step would. That too is a step downhill."""
    if state.optimality > _NEAR:
        return state.x
    return where(problem.prox(state.x - state.g / state.lipschitz, 1 / state.lipschitz), state.x, 0)


def ending(moved: float) -> Stop | None:
    """A method that no longer moves is at a solution, as far as its precision can tell."""
    return None if moved else Stop.CONVERGED
