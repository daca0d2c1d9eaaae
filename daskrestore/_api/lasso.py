"""Least squares with an l1 penalty, for any matrix or operator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from .._base.boxes import Shape
from .._base.errors import InputError
from .._base.method import Configured, Footprint, Workload
from .._base.options import as_options, choice, flag, number
from .._base.scaling import power_of_two
from .._estimate.choices import Stored
from .._io.image import Image, default_dims, package
from .._io.read.inputs import read_image
from .._io.source import ArraySource
from .._objectives.losses import Gaussian
from .._objectives.priors import L1
from .._objectives.problem import Problem
from .._operators.base import Counted, output_layout
from .._operators.design_matrix import DesignMatrix, as_design, refuse_not_finite
from .._run.job import Job, PieceProblem
from .._run.options import Path, RunKeywords, RunOptions
from .._run.result import Result
from .._run.run import run
from .._solvers.base import Solver
from .._solvers.l1.certified import Certified
from .._solvers.l1.debias import debiased
from .._solvers.l1.shrinkage import ShrinkageSolver
from .._solvers.stopping import Limits, RunState, rules_for
from .._tiles import Field, evaluate, isfinite, largest, load, smallest, total
from .._tiles.piece import Piece
from .catalogue import LASSO, SOLVERS, configure

_GAPS = {"float64": 1e-6, "float32": 1e-4}  # the default `tol`: a gap that each precision can certify
_MOST_ITERATIONS = 100_000  # a first-order method may need many steps to close that gap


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
        The larger, the fewer unknowns are nonzero; from max |A^T b| up, none is. It is scikit-learn's `alpha`
        times the number of rows.
    method : {"auto", "fista", "sparsa", "msgp", "sgp", "sgcs", "gpsr", "ist", "interior"}
        All reach the same minimum, at different speeds. "auto" is "fista". `options` holds the solver's keywords.
    nonnegative : bool
        Keep x >= 0.
    weights : array, optional
        A factor on the strength for each unknown. Zero leaves one unpenalised.
    continuation : bool, optional
        Lower the strength in stages, which is faster when it is small. By default on, for the methods that can.
    debias : bool
        At the end, refit the nonzero unknowns by least squares, which undoes their shrinkage.
    iterations, tol : optional
        Run so many steps, or until the duality gap is this part of the objective; with both, whichever
        comes first. With neither, `tol` is 1e-6, or 1e-4 in float32.
    dtype : {"float32", "float64"}, optional
        By default float64, unless A and b are both float32.
    tile, client, out, resume, callback, **running
        How to run. For a dense matrix, `tile` is the shape of its blocks.

    Returns
    -------
    Result
        `solution` is x, and `gap` the duality gap over the objective.

    Examples
    --------
    >>> lasso(np.eye(3), [3.0, -0.5, -2.0], strength=1.0).solution.round(6) + 0
    array([ 2.,  0., -1.])
    """
    run_options = RunOptions.of_call(locals())
    method = LASSO[0] if choice("method", method, ["auto", *LASSO, "interior"]) == "auto" else method
    strength = number("strength", strength, least=0)
    options, kind = as_options(options), SOLVERS[method].load()
    debias = flag("debias", options.pop("debias", debias))
    if continuation is not None or "continuation" in kind.options():
        options.setdefault("continuation", continuation is None or flag("continuation", continuation))
    (solver,) = configure({method: [kind]}, options)[method]

    data = read_image(b, name="data b")
    design = as_design(A, flat=data.ndim == 1)
    inputs = {"b": _shaped("b", data, design.shape_out), **design.inputs}
    if weights is not None:
        inputs["weights"] = _shaped("weights", read_image(weights, name="weights"), design.shape_in)
    if "A" in inputs and isinstance(run_options.tile, tuple):
        run_options = replace(run_options, tile=run_options.tile[::-1])
    single = all(each is None or each == np.float32 for each in (design.dtype, data.dtype))
    dtype = run_options.dtype or np.dtype(np.float32 if single else np.float64)
    job = Lasso(
        design, inputs, strength, flag("nonnegative", nonnegative), debias, solver, run_options.limits, dtype
    )
    return run(job, run_options)


def _shaped(name: str, given: Image, shape: Shape) -> Image:
    if given.shape != shape:
        raise InputError(f"{name} has shape {given.shape}, but A needs {shape}. Reshape it, or check A.")
    return given


@dataclass(frozen=True)
class Lasso(Job):
    command = "lasso"

    design: DesignMatrix
    arrays: Mapping[str, Image]  # b, any weights, and A if it is dense
    strength: float
    nonnegative: bool
    debias: bool
    solver: Configured
    limits: Limits
    dtype: np.dtype[Any]

    @cached_property
    def image(self) -> Image:
        shape, b = self.design.shape_in, self.arrays["b"]
        if b.shape == shape and b.ndim > 1:
            return replace(b, alpha=None)
        given = blank = np.broadcast_to(self.dtype.type(0), shape)
        if any(package(image.given) == "dask" for image in self.arrays.values()):
            import dask.array as da

            given = da.zeros(shape, dtype=self.dtype)
        return Image(ArraySource(blank), default_dims(len(shape)), given=given)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(len(self.design.shape_in)))

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "A": self.design.identity,
            "strength": self.strength,
            "nonnegative": self.nonnegative,
            "debias": self.debias,
            "options": self.solver.options,
        }

    @property
    def inputs(self) -> Mapping[str, Image]:
        return self.arrays

    def workloads(self) -> dict[str, Workload]:
        footprint = self.solver.footprint + Footprint(peak_arrays="weights" in self.arrays)
        return {self.solver.name: self.design.workload(footprint, self.dtype)}

    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        A, layout = self.design.build(piece)
        b = load(piece.executor, self.arrays["b"].source, output_layout(A, layout), piece.dtype)
        bad, peak = evaluate(total(1 - isfinite(b)), largest(abs(b)))
        refuse_not_finite("b", bad)
        unit = power_of_two(peak)
        prior = L1()
        if "weights" in self.arrays:
            prior = L1(_checked(load(piece.executor, self.arrays["weights"].source, layout, piece.dtype)))
        problem = Problem(Counted(A), Gaussian(b * (1 / unit)), prior, self.strength / unit, self.nonnegative)

        solver: Solver[Any] = self.solver(problem)
        if not isinstance(solver, ShrinkageSolver):
            solver = Certified(problem, solver)
        solver.most_iterations = _MOST_ITERATIONS
        rules = rules_for(solver, self.limits or Limits(tol=_GAPS[piece.dtype.name]))

        def polish(run: RunState) -> dict[str, Any]:
            last = run.history[-1]
            if self.debias:
                refit = debiased(problem, run.solution())
                run.conclude(replace(refit, objective=last.objective / unit**2, optimality=last.optimality))
            return {"gap": last.optimality}

        return PieceProblem(solver, rules, lambda x: x * unit, (unit, unit**2), polish=polish)


def _checked(weights: Field) -> Field:
    bad, least = evaluate(total(1 - isfinite(weights)), smallest(weights))
    refuse_not_finite("weights", bad)
    number("Each of weights", least, least=0)
    return weights
