"""The duality gap of least squares with an l1 prior: how far an objective can lie above the least.

Take any point z, with loss f and gradient g. Its weighted residual, times an s so small that
s |g| <= rho * weight, is feasible in the dual problem (Kim, Koh, Lustig, Boyd and Gorinevsky 2007), so

    the least objective >= (2 s - s^2) f - s <g, z>.

No s makes an unknown of weight zero feasible. For those unknowns, ||g|| ||z|| takes the place of <g, z>, and
the bound holds once they lie nearer to their optimum than to zero.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._engine import Field, Report, Value, dot, evaluate, largest, where
from .losses import Gaussian
from .priors import L1
from .problem import Problem

_ROUNDING = 4  # the relative error of a product with A, in units of the last place


class Point(NamedTuple):
    x: Field
    y: Field  # A x
    g: Field  # the gradient of the loss


@dataclass(frozen=True)
class Figures:
    """What a solver's state says of its iterate."""

    residual_norm: float
    objective: float
    optimality: float
    pull: float  # the least strength at which the dual point needs no scaling


def measure(
    problem: Problem[Gaussian], x: Field, y: Field, dual: Point, *more: Report | float
) -> tuple[Figures, list[Any]]:
    """The figures of x, given y = A x, and the values of any more reports, in one round of sums.

    The optimality is the gap to the bound that `dual` gives, over the objective.
    """
    residual, loss, penalty, f, size, pull, gz, gg, zz, *values = evaluate(
        *problem.measures(x, y),
        problem.loss.value(dual.y),
        weighted_square(problem, dual.y),
        *_dual_sums(problem, dual),
        *more,
    )
    objective, pull = loss + penalty, max(pull, 0.0)
    error = _ROUNDING * float(np.finfo(x.dtype).eps)
    gz += max((gg * zz) ** 0.5 - error * size, 0.0)  # what rounding alone leaves of g does not count
    s = min(problem.strength / pull, 1.0) if pull else 1.0
    if f:
        s = min(s, max(1 - gz / (2 * f), 0.0))  # where the bound peaks
    bound = 0.0 if gg and not zz else (2 * s - s * s) * f - s * gz
    gap = max(objective - bound - error**2 * size, 0.0)
    return Figures(residual, objective, gap / objective if objective else 0.0, pull), values


def _dual_sums(problem: Problem[Gaussian], dual: Point) -> tuple[Report | float, ...]:
    """The pull and <g, z> over the penalised unknowns; ||g||^2 and ||z||^2 over the others."""
    z, _, g = dual
    weight = weight_of(problem) if problem.strength else 0.0
    push = where(z > 0, abs(g), -g * (g < 0)) if problem.nonnegative else g  # less what the bound holds
    outward = -g if problem.nonnegative else abs(g)
    if isinstance(weight, Field):
        loose, free = where(weight, 0, push), where(weight, 0, z)
        pull = largest(where(weight, outward / weight, 0))
        return pull, dot(g, z - free), dot(loose, loose), dot(free, free)
    if weight:
        return largest(outward / weight), dot(g, z), 0.0, 0.0
    return 0.0, 0.0, dot(push, push), dot(z, z)


def weight_of(problem: Problem[Gaussian]) -> Value:
    assert isinstance(problem.prior, L1)
    return problem.prior.weight


def weighted_square(problem: Problem[Gaussian], q: Field) -> Report:
    """The loss's curvature along p, given q = A p."""
    return dot(q, q * problem.loss.weight)
