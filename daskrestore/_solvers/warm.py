"""Warm starts: a few steps of a method that is quick at first and slow later (Kim 2002, section 6.2)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._engine import Field, Limits, Solver, drive
from .._objectives.losses import Gaussian, Loss
from .._objectives.problem import Problem


def least_squares(problem: Problem[Loss]) -> Problem[Gaussian]:
    """The fit to the same data with Gaussian loss and no prior."""
    loss = problem.loss
    return Problem(problem.A, Gaussian(loss.b, loss.good, loss.weight), nonnegative=True, level=problem.level)


def warmed(method: Callable[[Any], Solver[Any]], problem: Problem[Loss], x: Field, steps: int) -> Field:
    """Where a method goes from x in so many steps."""
    state = drive(method(replace(problem, origin=lambda: x)), Limits(iterations=steps)).state
    warm: Field = state.x
    return warm
