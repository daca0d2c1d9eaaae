"""Projections onto convex sets in one more dimension (Tofighi, Kose and Cetin), for arrays in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import Embedded, Field, Layout, Limits, Stop, drive, even_tile, gather, load
from .._errors import InputError, warn
from .._options import choice, number
from .._solvers.denoising.costs import Regularised, cost_named
from .._solvers.denoising.epigraph import PROJECTIONS, Epigraph, Hyperplanes
from .._solvers.denoising.proximal import Cost, Noisy
from .running import Running

_TILE = 1 << 20  # pixels
_TOL = 1e-7
_CLOSED_FORM_TOL = 1e-20  # the gap is then the square of the strength's error
_ALTERNATIONS = 1000


@dataclass(frozen=True, eq=False)
class LiftedPoint:
    """A point of an epigraph, with its last coordinate apart, and how the search for it ended."""

    point: NDArray[np.float64]
    height: float
    iterations: int
    stop: Stop


def project_epigraph(
    point: Any,
    cost: str | None = None,
    *,
    height: float = 0.0,
    alpha: float = 1.0,
    filters: Any = None,
    method: str = "exact",
    iterations: int | None = None,
    tol: float | None = None,
) -> LiftedPoint:
    """The (w, y) with y >= alpha * cost(w) that is nearest to (point, height).

    Parameters
    ----------
    point : array
        A signal, image or volume. It is worked on in double precision.
    cost : {"tv", "anisotropic", "filtered", "l1", "entropy"}, optional
        By default "tv", or "filtered" if there are filters. Entropy is the sum of w log w, over w >= 0.
    filters : list of arrays, optional
        Filtered variation sums the magnitudes of these filters' outputs, wherever they fit in the image.
        A filter with one axis is applied along every axis.
    method : {"exact", "hyperplanes"}
        Supporting hyperplanes lead to the same point, but far more slowly.
    iterations, tol : optional
        Run so many steps, or until the duality gap is this part of half the squared distance.

    Examples
    --------
    >>> nearest = project_epigraph([3.0, -1.0], "l1")
    >>> nearest.point.round(6), round(nearest.height, 6)
    (array([1.5, 0. ]), 1.5)
    """
    v = _field("point", point)
    f, limits = cost_named(cost, filters, v.shape), Running.of(iterations=iterations, tol=tol).limits
    alpha, height = number("alpha", alpha, above=0), number("height", height)
    if choice("method", method, PROJECTIONS) == "exact":
        course = drive(_exact(v, f, alpha, height, cost), limits)
    else:
        course = drive(Hyperplanes(Noisy.plain(v), f, alpha, height), limits)
    w = course.state.x
    return _outcome(w, max(alpha * float(f.value(w)), height), course.iteration, course.stop, limits)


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
    onto the level set y <= level by turns. The result is the lowest point met, and its value.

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

    Examples
    --------
    >>> minimize_lifted([0.0, 0.0], "l1", data=[3.0, -0.5]).point.round(2)
    array([2., 0.])
    """
    w = _field("start", start)
    f, how = cost_named(cost, filters, w.shape), Running.of(iterations=iterations, tol=tol, callback=callback)
    alpha, exact = number("alpha", alpha, above=0), choice("method", method, PROJECTIONS) == "exact"
    level = -alpha * w.size / math.e * (cost == "entropy") if level is None else number("level", level)
    if data is not None:
        f, alpha = Regularised(f, alpha, _field("data", data, like=w)), 1.0
    tol = _TOL if how.limits == Limits() else how.tol or 0.0
    best = w = f.feasible(w)
    first = least = value = alpha * float(f.value(w))
    for count in range(1, 1 + (_ALTERNATIONS if how.iterations is None else how.iterations)):
        if exact:
            w = drive(_exact(w, f, alpha, level, cost)).state.x
        else:
            w = f.feasible(drive(Hyperplanes(Noisy.plain(w), f, alpha, level), Limits(1)).state.w)
        before, value = value, alpha * float(f.value(w))
        if value < least:
            best, least = w, value
        if callback:
            callback(gather(w))
        if value - level <= tol * tol * (first - level) or abs(before - value) <= tol * (value - level):
            return _outcome(best, least, count, Stop.CONVERGED, how.limits)
    count = _ALTERNATIONS if how.iterations is None else how.iterations
    return _outcome(best, least, count, Stop.MAX_ITERATIONS, how.limits)


def _exact(v: Field, f: Cost, alpha: float, height: float, name: str | None) -> Epigraph:
    solver = Epigraph(Noisy.plain(v), f, alpha, height)
    solver.tol = _CLOSED_FORM_TOL if name in ("l1", "entropy") else _TOL
    return solver


def _outcome(w: Field, height: float, count: int, stop: Stop | None, limits: Limits) -> LiftedPoint:
    assert stop is not None
    if stop is not Stop.CONVERGED and (limits.iterations is None or limits.tol is not None):
        warn(f"The search did not converge in {count} iterations. {stop.value}")
    return LiftedPoint(gather(w), height, count, stop)


def _field(name: str, given: Any, like: Field | None = None) -> Field:
    array = np.asarray(given)
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 3 or not array.size:
        raise InputError(
            f"{name} must be real numbers on 1 to 3 axes, but has shape {array.shape} and type {array.dtype}."
        )
    if np.ma.is_masked(given) or not np.isfinite(array).all():
        raise InputError(
            f"{name} holds NaN, inf or masked values. Replace them, or use denoise, which fills them."
        )
    if like is not None and array.shape != like.shape:
        raise InputError(f"{name} has shape {array.shape}, but needs that of start: {like.shape}.")
    layout = Layout.regular(array.shape, even_tile(array.shape, _TILE))
    return load(Embedded() if like is None else like.executor, array, layout, np.float64)
