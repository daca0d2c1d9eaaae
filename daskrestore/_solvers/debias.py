"""Undo the shrinkage of an l1 prior: least squares over the unknowns that are not zero (Figueiredo, Nowak and
Wright 2007).
"""

from dataclasses import replace

import numpy as np

from .._engine import Field, Layout, Limits, State, drive
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem
from .._operators.base import Operator, _Wrapper
from .cgls import Cgls
from .lbfgs import Lbfgs

_MOST_ITERATIONS = 500


class _OnSupport(_Wrapper):
    """An operator without its columns where `support` is zero."""

    def __init__(self, inner: Operator, support: Field) -> None:
        super().__init__(inner)
        self.support = support

    def _forward(self, x: Field) -> Field:
        return self.inner @ (x * self.support)

    def _adjoint(self, y: Field) -> Field:
        return (self.inner.T @ y) * self.support

    def _layout_in(self, layout_out: Layout) -> Layout:
        return self.support.layout


def debiased(problem: Problem[Gaussian], x: Field) -> State:
    """The best fit with the zeros of x, and within the problem's bound."""
    refit = replace(problem, A=_OnSupport(problem.A, abs(x) > 0), prior=None, strength=0.0, origin=lambda: x)
    solver = Lbfgs(refit) if problem.nonnegative else Cgls(refit)
    state: State = drive(solver, Limits(_MOST_ITERATIONS, float(np.finfo(x.dtype).eps) ** 0.5)).state
    return state
