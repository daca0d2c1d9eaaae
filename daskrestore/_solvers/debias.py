"""Undo the shrinkage of an l1 prior: least squares over the unknowns that are not zero (Figueiredo, Nowak and
Wright 2007).
"""

from dataclasses import replace

import numpy as np

from .._engine import Field, Limits, State, drive
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem
from .._operators.matrix import ScaledColumns
from .cgls import Cgls
from .lbfgs import Lbfgs

_MOST_ITERATIONS = 500


def debiased(problem: Problem[Gaussian], x: Field) -> State:
    """The best fit with the zeros of x, and within the problem's bound."""
    refit = replace(
        problem, A=ScaledColumns(problem.A, lambda: abs(x) > 0), prior=None, strength=0.0, origin=lambda: x
    )
    solver = Lbfgs(refit) if problem.nonnegative else Cgls(refit)
    state: State = drive(solver, Limits(_MOST_ITERATIONS, float(np.finfo(x.dtype).eps) ** 0.5)).state
    return state
