"""Minimisation by alternating projections in one more dimension (Tofighi, Kose and Cetin, section 2)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.options import choice, number
from .._objectives.costs import Regularised, cost_named
from .._run.options import RunOptions
from .._solvers.denoising.epigraph import PROJECTIONS
from .._solvers.denoising.lifted import TOL, LiftedPoint, as_field, outcome, projector
from .._solvers.loop import drive
from .._solvers.state import Stop
from .._solvers.stopping import Limits
from .._tiles import gather

_ALTERNATIONS = 1000  # the most alternations, by default


def minimize_lifted(
    start: Any,
    cost: str | None = None,
    *,
    data: Any = None,
    alpha: float = 1.0,
    level: float | None = None,
    filters: Any = None,
    method: str = "exact",
    iterations: int | None = None,
    tol: float | None = None,
    callback: Callable[[NDArray[np.float64]], Any] | None = None,
) -> LiftedPoint:
    """Minimise alpha * cost(w), plus ||w - data||^2 / 2 if there is data, by projecting onto its epigraph and
    onto the level set y <= level by turns.

    Parameters
    ----------
    start, data : array
    cost, filters
        As for `project_epigraph`.
    level : float, optional
        By default the least that alpha * cost can be. Above the minimum, the search ends on reaching it.
    method : {"exact", "hyperplanes"}
        "hyperplanes" projects onto one supporting hyperplane in place of the epigraph. That converges only
        if the level can be reached.
    iterations, tol : optional
        Alternate so many times, or until the value changes by this part of its height above the level.
    callback : function, optional
        Is given each iterate.

    Returns
    -------
    LiftedPoint
        The lowest point met, with its value as the `height`.

    Examples
    --------
    >>> minimize_lifted([0.0, 0.0], "l1", data=[3.0, -0.5]).point.round(2)
    array([2., 0.])
    """
    w = as_field("start", start)
    f = cost_named(cost, filters, w.shape)
    limits = RunOptions.of(iterations=iterations, tol=tol, callback=callback).limits
    alpha, method = number("alpha", alpha, above=0), choice("method", method, PROJECTIONS)
    floor = -alpha * w.size / math.e if cost == "entropy" else 0.0  # w log w is least at w = 1 / e
    level = floor if level is None else number("level", level)
    if data is not None:
        f, alpha = Regularised(f, alpha, as_field("data", data, like=w)), 1.0
    tol = (limits.tol or 0.0) if limits else TOL
    most = _ALTERNATIONS if limits.iterations is None else limits.iterations
    best = w = f.feasible(w)
    first = least = value = alpha * float(f.value(w))
    for count in range(1, most + 1):
        solver = projector(method, w, f, alpha, level, cost)
        w = drive(solver).state.x if method == "exact" else f.feasible(drive(solver, Limits(1)).state.w)
        before, value = value, alpha * float(f.value(w))
        if value < least:
            best, least = w, value
        if callback:
            callback(gather(w))
        if value - level <= tol * tol * (first - level) or abs(before - value) <= tol * (value - level):
            return outcome(best, least, count, Stop.CONVERGED, limits)
    return outcome(best, least, most, Stop.MAX_ITERATIONS, limits)
