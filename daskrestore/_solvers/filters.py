"""The inverse, Wiener and Tikhonov filters (Kim 2002, sections 3.1.1 and 3.2): the x that solves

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
from numpy.typing import NDArray

from .._engine import Field, Solver, State, Stop, dot, evaluate, full, largest, maximum
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem, relative
from .._objectives.spectral import Spectral, WeightedL2, identity
from .._operators.blur import Blur
from .._operators.columns import blur_of, column_squares
from .._operators.harmonics import Frequencies, Harmonics, Symbol, circulate, power, transfer
from .._psf import PSF
from .cgls import Cgls, CglsState

_NULL = 16  # roundings; a response below this is a zero of the PSF's spectrum
_LEAST_POWER = 1e-6  # of the greatest, in the preconditioner


class Filter(Solver[Any]):
    """Its regulariser says which filter it is; with none, it is the inverse filter."""

    fields, saved = 20, 3
    most_iterations = 1000

    def __init__(self, problem: Problem[Gaussian]) -> None:
        blur = blur_of(problem.A)
        assert blur is not None
        symbol = problem.prior.symbol if isinstance(problem.prior, Spectral) else identity
        uneven = blur.psf.cells or isinstance(problem.loss.weight, Field)
        way = _Direct if blur.boundary == "periodic" and not uneven else _Iterative
        self.tol = max(1e-8, _NULL * float(np.finfo(problem.loss.b.dtype).eps))
        self.way: Solver[Any] = way(problem, blur, symbol)

    def start(self) -> Any:
        return self.way.start()

    def step(self, state: Any) -> Any:
        return self.way.step(state)

    def solution(self, state: Any) -> Field:
        return self.way.solution(state)


class _Direct(Solver[State]):
    def __init__(self, problem: Problem[Gaussian], blur: Blur, symbol: Symbol) -> None:
        self.problem = problem
        null = _NULL * float(np.finfo(problem.loss.b.dtype).eps) * blur._norm_bound
        self.gain = partial(_gain, blur.psf, symbol, problem.strength, null)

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


def _gain(psf: PSF, symbol: Symbol, strength: float, null: float, frequencies: Frequencies) -> NDArray[Any]:
    H = transfer(psf, frequencies)
    seen = np.abs(H) > null
    return np.where(seen, H.conj(), 0) / np.where(seen, np.abs(H) ** 2 + strength * symbol(frequencies), 1)


class _Iterative(Cgls):
    def __init__(self, problem: Problem[Gaussian], blur: Blur, symbol: Symbol) -> None:
        self.C = C = Harmonics(blur.shape_in, blur.boundary == "periodic")
        loss, flat = problem.loss, problem.start()
        q = C.diagonal(symbol, flat)
        super().__init__(replace(problem, A=problem.A @ C.T, prior=WeightedL2(q), origin=lambda: C @ flat))

        H2 = C.diagonal(partial(power, blur.psf), flat)
        peak, squares = evaluate(largest(H2), dot(loss.b, loss.b * loss.weight))
        self.size = math.sqrt(squares)
        self.M = maximum(H2 + problem.strength * q, _LEAST_POWER * peak)
        self.unseen: Field | None = None
        if problem.strength and (blur.boundary == "unknown" or isinstance(loss.good, Field)):
            # The penalty on a wave as long as twice the PSF: no smoother one fits into the margin.
            smoothest = problem.strength * float(
                np.mean(symbol([np.array([0.5 / k]) for k in blur.psf.shape]))
            )
            self.smoothest = min(max(smoothest, _LEAST_POWER**2 * peak), peak)
            seen = column_squares(problem.A, full(loss.b, 1) * loss.good, _LEAST_POWER**2)
            self.unseen = 1 / (1 + seen / (float(largest(seen)) * math.sqrt(self.smoothest / peak) / 2))

    def solve(self, g: Field) -> Field:
        """The filter's formula; and for the pixels that shed no light on the data, the penalty's inverse."""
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
        x: Field = self.C.T @ state.x
        return x
