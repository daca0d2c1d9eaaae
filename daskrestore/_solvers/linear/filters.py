"""The inverse, Wiener and Tikhonov filters (Kim 2002, sections 3.1.1 and 3.2): the minimiser of
||A x - b||_W^2 / 2 + strength ||Q x||^2 / 2, which solves

    (A^T W A + strength Q^T Q) x = A^T W b.

With a periodic boundary, one PSF and even weights, all of that is diagonal in the Fourier basis, and one step
applies the filter to the whole image. In any other case that formula is near the answer, and preconditions
conjugate gradients. The unknowns are then x's coefficients, in which Q is diagonal.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.method import Footprint
from ..._objectives.losses import Gaussian
from ..._objectives.priors import L2, Spectral, identity
from ..._objectives.problem import Problem, relative
from ..._operators.base import norm_bound
from ..._operators.columns import column_squares
from ..._operators.fourier import FourierTransform, Frequencies, Symbol, circulate, power, transfer
from ..._psf import PSF
from ..._tiles import Array, Field, dot, evaluate, full, largest, maximum
from ..base import Solver
from ..state import State, Stop
from .cgls import Cgls, CglsState

_NULL = 16  # times the machine epsilon: a weaker response counts as a zero of the PSF's spectrum
_LEAST_POWER = 1e-6  # the floor that keeps the preconditioner invertible, relative to the peak of |H|^2


def _penalty_symbol(problem: Problem[Gaussian]) -> Symbol:
    return problem.prior.symbol if isinstance(problem.prior, Spectral) else identity


class _DirectFilter(Solver[State]):
    def __init__(self, problem: Problem[Gaussian]) -> None:
        self.problem, model, symbol = problem, problem.model, _penalty_symbol(problem)
        null = _NULL * float(np.finfo(problem.loss.b.dtype).eps) * norm_bound(model)
        self.gain = partial(_gain, model.psf, symbol, problem.strength, null)

    def start(self) -> State:
        loss = self.problem.loss
        residual, value = evaluate(loss.residual_norm(loss.b * 0), loss.value(loss.b * 0))
        return State(x=self.problem.flat(0), residual_norm=residual, objective=value, optimality=1.0)

    def step(self, state: State) -> State:
        x = circulate(self.problem.loss.b, self.gain)
        residual, loss, penalty = evaluate(*self.problem.measures(x, self.problem.A @ x))
        return State(
            x=x, residual_norm=residual, objective=loss + penalty, optimality=0.0, stop=Stop.CONVERGED
        )


def _gain(psf: PSF, symbol: Symbol, strength: float, null: float, frequencies: Frequencies) -> Array:
    H = transfer(psf, frequencies)
    seen = np.abs(H) > null
    return np.where(seen, H.conj(), 0) / np.where(seen, np.abs(H) ** 2 + strength * symbol(frequencies), 1)


class LinearFilter(Cgls):
    """The problem's penalty says which filter it is; with none, it is the inverse filter."""

    footprint = Footprint(peak_arrays=20, state_arrays=3)
    most_iterations = 1000
    noise_stop = None

    @classmethod
    def create(cls, *context: Any, **options: Any) -> Solver[Any]:
        (problem,) = context
        uneven = problem.model.psf.cells or isinstance(problem.loss.weight, Field)
        return _DirectFilter(problem) if problem.model.boundary == "periodic" and not uneven else cls(problem)

    def __init__(self, problem: Problem[Gaussian]) -> None:
        model, symbol = problem.model, _penalty_symbol(problem)
        self.tol = max(1e-8, _NULL * float(np.finfo(problem.loss.b.dtype).eps))
        self.C = C = FourierTransform(model.shape_in, model.boundary == "periodic")
        loss, flat = problem.loss, problem.start()
        q = C.diagonal(symbol, flat)
        super().__init__(replace(problem, A=problem.A @ C.T, prior=L2(q), origin=lambda: C @ flat))

        H2 = C.diagonal(partial(power, model.psf), flat)
        peak, squares = evaluate(largest(H2), dot(loss.b, loss.b * loss.weight))
        self.size = math.sqrt(squares)
        self.M = maximum(H2 + problem.strength * q, _LEAST_POWER * peak)
        self.unseen: Field | None = None
        if problem.strength and (model.boundary == "unknown" or isinstance(loss.good, Field)):
            # The penalty on a wave as long as twice the PSF: no smoother one fits into the margin.
            smoothest = problem.strength * float(
                np.mean(symbol([np.array([0.5 / k]) for k in model.psf.shape]))
            )
            self.smoothest = min(max(smoothest, _LEAST_POWER**2 * peak), peak)
            seen = column_squares(problem.A, full(loss.b, 1) * loss.good, _LEAST_POWER**2)
            self.unseen = 1 / (1 + seen / (float(largest(seen)) * math.sqrt(self.smoothest / peak) / 2))

    def precondition(self, g: Field) -> Field:
        """The filter's formula; and for the pixels that the data does not see, the penalty's inverse."""
        C, unseen = self.C, self.unseen
        if unseen is None:
            return g / self.M
        t = (C @ (unseen * (C.T @ g))) / (self.problem.prior_curvature(g) + self.smoothest)
        return g / self.M + C @ (unseen * (C.T @ t))

    def _at(self, x: Field, y: Field, before: CglsState | None) -> CglsState:
        """Since M is near A^T A, sqrt(gamma) is about the model's error, which rounding bounds below."""
        state = super()._at(x, y, before)
        optimality = relative(math.sqrt(state.gamma), self.size)
        exact = optimality <= _NULL / 2 * np.finfo(x.dtype).eps
        return replace(state, optimality=optimality, stop=Stop.CONVERGED if exact else None)

    def solution(self, state: CglsState) -> Field:
        return self.C.T @ state.x
