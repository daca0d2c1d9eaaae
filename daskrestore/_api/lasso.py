"""Least squares with an l1 penalty, for any matrix or operator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.boxes import Shape
from .._base.caching import cached_property
from .._base.declare import public
from .._base.errors import InputError
from .._base.method import Configured, Footprint, Workload
from .._base.options import as_options, flag, number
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
from .._run.options import RunOptions
from .._run.result import Result
from .._run.run import run
from .._solvers.base import Solver
from .._solvers.l1.certified import Certified
from .._solvers.l1.debias import debiased
from .._solvers.l1.shrinkage import ShrinkageSolver
from .._solvers.stopping import Limits, RunState, rules_for
from .._tiles import Field, evaluate, isfinite, largest, load, smallest, total
from .._tiles.piece import Piece
from .arguments import LassoArguments
from .catalogue import LASSO, SOLVERS, configure

_GAPS = {"float64": 1e-6, "float32": 1e-4}  # the default `tol`: a gap that each precision can certify
_MOST_ITERATIONS = 100_000  # a first-order method may need many steps to close that gap


@public(LassoArguments)
def lasso(call: LassoArguments) -> Result:
    """Minimise ||A x - b||^2 / 2 + strength * ||x||_1.

    `tol` is the duality gap over the objective. With neither it nor `iterations` it is 1e-6, or 1e-4 in float32.
    The precision is by default float64, unless A and b are both float32. For a dense matrix, `tile` is the shape
    of its blocks.

    Returns
    -------
    Result
        `solution` is x, and `gap` the duality gap over the objective.

    Examples
    --------
    >>> lasso(np.eye(3), [3.0, -0.5, -2.0], strength=1.0).solution.round(6) + 0
    array([ 2.,  0., -1.])
    """
    call, run_options = call.checked(), RunOptions.among(call)
    method = LASSO[0] if call.method == "auto" else call.method
    options, kind = as_options(call.options), SOLVERS[method].load()
    debias = flag("debias", options.pop("debias", call.debias))
    if call.continuation is not None or "continuation" in kind.options():
        options.setdefault("continuation", call.continuation is not False)
    (solver,) = configure({method: [kind]}, options)[method]

    data = read_image(call.b, name="data b")
    design = as_design(call.A, flat=data.ndim == 1)
    inputs = {"b": _shaped("b", data, design.shape_out), **design.inputs}
    if call.weights is not None:
        inputs["weights"] = _shaped("weights", read_image(call.weights, name="weights"), design.shape_in)
    if "A" in inputs and isinstance(run_options.tile, tuple):
        run_options = replace(run_options, tile=run_options.tile[::-1])
    single = all(each is None or each == np.float32 for each in (design.dtype, data.dtype))
    dtype = run_options.dtype or np.dtype(np.float32 if single else np.float64)
    job = Lasso(design, inputs, call.strength, call.nonnegative, debias, solver, call.limits, dtype)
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
