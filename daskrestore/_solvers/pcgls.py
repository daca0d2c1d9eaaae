"""Preconditioned conjugate gradients for least squares (Kim 2002, section 3.1.3).

It is CGLS on A C^-1, written with M = C^T C so that x itself is updated. A step costs one A, one A^T, one
solve with M and two rounds of sums.
"""

from collections.abc import Callable
from functools import partial

from .._engine import Field, full, largest, maximum
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem
from .._operators.columns import blur_of, column_squares
from .._operators.harmonics import Harmonics, power
from .._options import choice, number
from .cgls import Cgls


class Pcgls(Cgls):
    """`cutoff` is the part of the strongest response, of a frequency or a pixel, below which M treats all
    alike. What lies below is mostly noise, and is thus left for the late steps, as in plain CGLS
    (Hanke, Nagy and Plemmons 1993).
    """

    fields, saved = 14, 3

    def __init__(self, problem: Problem[Gaussian], preconditioner: str = "auto", cutoff: float = 0.2) -> None:
        super().__init__(problem)
        kinds = {"circulant": _circulant, "diagonal": _diagonal}
        # Where the data ends, the gradient has a step that the circulant would sharpen.
        blur = blur_of(problem.A)
        whole = blur and blur.boundary != "unknown" and not isinstance(problem.loss.weight, Field)
        kinds["auto"] = _circulant if whole else _diagonal
        kind = kinds[choice("preconditioner", preconditioner, kinds)]
        self._solve = kind(problem, number("cutoff", cutoff, above=0, most=1) ** 2)

    def solve(self, g: Field) -> Field:
        return self._solve(g)


def _diagonal(problem: Problem[Gaussian], least: float) -> Callable[[Field], Field]:
    loss = problem.loss
    M = column_squares(problem.A, full(loss.b, 1) * loss.weight, least) + problem.strength
    return lambda g: g / M


def _circulant(problem: Problem[Gaussian], least: float) -> Callable[[Field], Field]:
    blur = blur_of(problem.A)
    assert blur is not None
    C = Harmonics(blur.shape_in, blur.boundary == "periodic")
    H2 = C.diagonal(partial(power, blur.psf), problem.flat(0))
    M = maximum(H2, least * float(largest(H2))) + problem.strength
    return lambda g: C.T @ ((C @ g) / M)
