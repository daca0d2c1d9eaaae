"""Least squares with an l1 penalty, for any matrix or operator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from .._engine import Field, Limits, Shape, Solver, evaluate, isfinite, largest, load, smallest, total
from .._engine.driver import Course
from .._engine.planner import Demand
from .._errors import InputError
from .._io.image import Image, default_dims, jsonable, package
from .._io.read import read_image
from .._io.source import ArraySource
from .._methods import METHODS
from .._objectives.losses import Gaussian
from .._objectives.priors import L1
from .._objectives.problem import Problem
from .._operators.base import Counted
from .._options import as_options, choice, flag, known_keywords, number, options_of
from .._solvers.certified import Certified
from .._solvers.debias import debiased
from .._solvers.shrinkage import Shrinkage
from .design import Design, as_design, refuse_not_finite
from .job import Job, Plane, Solved
from .observation import power_of_two
from .result import Result
from .run import run
from .running import Path, RunKeywords, Running

_METHODS = ("fista", "sparsa", "msgp", "sgp", "sgcs", "gpsr", "ist", "interior")
_GAPS = {"float64": 1e-6, "float32": 1e-4}
_MOST_ITERATIONS = 100_000


def lasso(
    A: Any,
    b: Any,
    strength: float,
    method: str = "auto",
    *,
    nonnegative: bool = False,
    weights: Any = None,
    continuation: bool | None = None,
    debias: bool = False,
    iterations: int | None = None,
    tol: float | None = None,
    dtype: Any = None,
    tile: int | Shape | None = None,
    client: Any = None,
    out: Path | None = None,
    resume: bool = False,
    callback: Callable[[Any], Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **running: Unpack[RunKeywords],
) -> Result:
    """Minimise ||A x - b||^2 / 2 + strength * ||x||_1.

    Parameters
    ----------
    A : matrix or operator
        A NumPy, Dask or zarr matrix or a path, whose blocks are spread over the workers; a SciPy sparse
        matrix or `LinearOperator`; or an operator such as `Blur(psf, shape) @ Wavelet("haar", shape).T`.
    b : array or path
        A vector, or an array of the shape that the operator gives.
    strength : float
        It is scikit-learn's `alpha` times the number of rows. From max |A^T b| up, the answer is zero.
    method : {"auto", "fista", "sparsa", "msgp", "sgp", "sgcs", "gpsr", "ist", "interior"}
        `options` holds any keywords of the solver.
    nonnegative : bool
        Keep x >= 0.
    weights : array, optional
        A factor on the strength for each unknown. Zero leaves one unpenalised.
    continuation : bool, optional
        Lower the strength in stages. By default on, for the methods that can.
    debias : bool
        At the end, refit the nonzero unknowns by least squares.
    iterations, tol : optional
        Run so many steps, or until the duality gap is this part of the objective; with both, whichever
        comes first. With neither, `tol` is 1e-6, or 1e-4 in float32.
    dtype : {"float32", "float64"}, optional
        By default float64, unless A and b are both float32.
    tile, client, out, resume, callback, **running
        How to run. For a dense matrix, `tile` is the shape of its blocks.

    Examples
    --------
    >>> lasso(np.eye(3), [3.0, -0.5, -2.0], strength=1.0).solution.round(6) + 0
    array([ 2.,  0., -1.])
    """
    how = Running.of(
        iterations=iterations,
        tol=tol,
        dtype=dtype,
        tile=tile,
        client=client,
        out=out,
        resume=resume,
        callback=callback,
        **running,
    )
    method = _METHODS[0] if choice("method", method, ["auto", *_METHODS]) == "auto" else method
    strength = number("strength", strength, least=0)
    options = as_options(options)
    debias = flag("debias", options.pop("debias", debias))
    keywords = options_of(METHODS[method].load())
    if continuation is not None or "continuation" in keywords:
        options.setdefault("continuation", continuation is None or flag("continuation", continuation))
    known_keywords(f"The method {method!r}", options, keywords)

    data = read_image(b, name="data b")
    design = as_design(A, flat=data.ndim == 1)
    inputs = {"b": _shaped("b", data, design.shape_out), **design.inputs}
    if weights is not None:
        inputs["weights"] = _shaped("weights", read_image(weights, name="weights"), design.shape_in)
    if "A" in inputs and isinstance(how.tile, tuple):
        how = replace(how, tile=how.tile[::-1])
    request = _Lasso(design, inputs, strength, flag("nonnegative", nonnegative), debias, options)
    return run(request.job(method, how), how)


def _shaped(name: str, given: Image, shape: Shape) -> Image:
    if given.shape != shape:
        raise InputError(f"{name} has shape {given.shape}, but A needs {shape}. Reshape it, or check A.")
    return given


@dataclass(frozen=True)
class _Lasso:
    design: Design
    inputs: dict[str, Image]
    strength: float
    nonnegative: bool
    debias: bool
    options: dict[str, Any]

    def job(self, method: str, how: Running) -> Job:
        design, solver = self.design, METHODS[method].load()
        single = all(kind is None or kind == np.float32 for kind in (design.dtype, self.inputs["b"].dtype))
        dtype = how.dtype or np.dtype(np.float32 if single else np.float64)
        shape = design.shape_in
        vectors = Demand(
            shape, dtype, (0,) * len(shape), solver.fields + ("weights" in self.inputs), solver.saved
        )
        settings = {
            "A": design.identity,
            "strength": self.strength,
            "nonnegative": self.nonnegative,
            "debias": self.debias,
            "options": self.options,
        }
        axes, demands = tuple(range(len(shape))), {method: design.demand(vectors)}
        return Job("lasso", self._template(dtype), axes, demands, self.solve, jsonable(settings), self.inputs)

    def _template(self, dtype: np.dtype[Any]) -> Image:
        """An image with the shape and the kind that the solution is to have."""
        shape, b = self.design.shape_in, self.inputs["b"]
        if b.shape == shape and b.ndim > 1:
            return replace(b, alpha=None)
        given = blank = np.broadcast_to(dtype.type(0), shape)
        if any(package(image.given) == "dask" for image in self.inputs.values()):
            import dask.array as da

            given = da.zeros(shape, dtype=dtype)
        return Image(ArraySource(blank), default_dims(len(shape)), given=given)

    def solve(self, plane: Plane) -> Solved:
        A, layout = self.design.build(plane)
        b = load(plane.executor, self.inputs["b"].source, A._layout_out(layout), plane.dtype)
        bad, peak = evaluate(total(1 - isfinite(b)), largest(abs(b)))
        refuse_not_finite("b", bad)
        unit = power_of_two(peak)
        b = b * (1 / unit)
        prior = L1()
        if "weights" in self.inputs:
            prior = L1(_checked(load(plane.executor, self.inputs["weights"].source, layout, plane.dtype)))
        problem = Problem(Counted(A), Gaussian(b), prior, self.strength / unit, self.nonnegative)

        solver: Solver[Any] = METHODS[plane.method].load()(problem, **self.options)
        if not isinstance(solver, Shrinkage):
            solver = Certified(problem, solver)
        solver.tol, solver.most_iterations = _GAPS[plane.dtype.name], _MOST_ITERATIONS
        limits = Limits(tol=solver.tol) if plane.limits == Limits() else plane.limits
        solved = plane.solve(solver, lambda x: x * unit, (unit, unit**2), limits=limits)
        x, course = solved.image, solved.course
        if self.debias:
            x = _refit(problem, x * (1 / unit), unit, course) * unit
        return Solved(x, course, {**solved.chosen, "gap": course.history[-1].optimality})


def _checked(weights: Field) -> Field:
    bad, least = evaluate(total(1 - isfinite(weights)), smallest(weights))
    refuse_not_finite("weights", bad)
    number("Each of weights", least, least=0)
    return weights


def _refit(problem: Problem[Gaussian], x: Field, unit: float, course: Course) -> Field:
    """Debias, and have the last record of the run count its products and give its residual."""
    state = debiased(problem, x)
    course.history[-1] = replace(
        course.history[-1], residual_norm=state.residual_norm * unit, products=x.executor.products
    )
    return state.x
