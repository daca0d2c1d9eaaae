"""Wiener's filter for a frame whose surroundings are unknown (Reeves 2005, doi:10.1109/TIP.2005.854474).

The frame lies in a larger, periodic array. If the data d were known all over that, the filter's formula would give
the scene, and the objective would be d^T G d / 2, where G is the convolution with the symbol q / (|H|^2 + q). So
conjugate gradients find the data in the margin that minimises this, and the formula is applied once.

The margin is a band of rows and a band of columns. Along a band the Fourier transform makes G diagonal, and across
it G is a small Toeplitz matrix. Solving with each band's own G preconditions all but the corners exactly.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
from scipy.linalg import solve_toeplitz

from ..._base.boxes import Box, extent
from ..._base.caching import cached_property
from ..._base.method import Footprint
from ..._objectives.losses import Gaussian
from ..._objectives.priors import Spectral
from ..._objectives.problem import Problem, relative
from ..._operators.base import input_layout
from ..._operators.fourier import FourierTransform, Frequencies, Symbol, circulate, transfer
from ..._psf import PSF
from ..._tiles import Array, Field, astype, collect, crop, dot, evaluate, full, generate
from ..base import Solver
from ..state import State, Stop
from .cgls import CglsState
from .filters import LinearFilter

_SLACK = 32  # pixels between the scene's opposite edges, which the prior must not tie to each other
_LEAST_RATIO = 1e-12  # of noise to signal, which keeps G invertible


@dataclass(frozen=True, kw_only=True)
class CompletionState(State, tag="completion"):
    """`x` is the data, completed."""

    y: Field  # G x, which is data minus model
    p: Field  # the search direction
    gamma: float  # the squared norm of the gradient, in the preconditioner's metric


class WienerFilter(Solver[Any]):
    """It works in double precision, since G spans the range from the noise's power to the signal's."""

    footprint = Footprint(peak_arrays=24, state_arrays=6)
    tol, most_iterations = 1e-8, 1000

    @classmethod
    def create(cls, *context: Any, **options: Any) -> Solver[Any]:
        (problem,) = context
        model, is_even = problem.model, not isinstance(problem.loss.weight, Field)
        is_plain = is_even and len(model.shape_out) == 2 and min(model.psf.shape) > 1 and not model.psf.cells
        if is_plain and model.boundary == "unknown" and problem.strength:
            return cls(problem)
        return LinearFilter.create(problem)

    def __init__(self, problem: Problem[Gaussian]) -> None:
        assert isinstance(problem.prior, Spectral)
        self.problem, model, b = problem, problem.model, problem.loss.b
        shape = tuple(scipy.fft.next_fast_len(n + _SLACK, real=True) for n in model.shape_in)
        self._scene = input_layout(model, b.layout)
        self._layout, self._C = self._scene.resized(shape), FourierTransform(shape, periodic=True)
        self._terms = model.psf, problem.prior.symbol, problem.strength
        self._frame = self._embedded(full(b, 1))
        self._symbol = self._C.diagonal(partial(_left_over, *self._terms), self._frame)
        self._size = math.sqrt(dot(b, b))
        self._margin = [np.arange(s.stop, s.start + n) % n for s, n in zip(model.frame, shape, strict=True)]
        kernel = (self._C @ self._symbol) * (1 / math.sqrt(math.prod(shape)))
        lags = _bands(kernel, [np.arange(len(each)) for each in self._margin])
        self._inverses = [ToeplitzInverses.of(scipy.fft.rfft(each).T) for each in lags]

    def start(self) -> CompletionState:
        level = self.problem.level * float(self.problem.model.stamp.sum())
        x = self._embedded(self.problem.loss.b) + (1 - self._frame) * level
        return self._at(x, self._G(x), None)

    def step(self, state: CompletionState | CglsState) -> State:
        if isinstance(state, CglsState):
            return self._released.step(state)
        q = self._G(state.p)
        if not (curvature := float(dot(state.p, q))) > 0:
            return replace(state, stop=Stop.STALLED)
        alpha = state.gamma / curvature
        return self._at(state.x + alpha * state.p, state.y + alpha * q, state)

    def solution(self, state: CompletionState | CglsState) -> Field:
        if isinstance(state, CglsState):
            return self._released.solution(state)
        scene = crop(circulate(state.x, partial(_gain, *self._terms)), (0, 0), self._scene)
        return astype(scene, self.problem.loss.b.dtype)

    @cached_property
    def _released(self) -> LinearFilter:
        """The solver that goes on from the checkpoints of releases up to 2e0c901."""
        return LinearFilter(self.problem)

    def _embedded(self, field: Field) -> Field:
        corner = tuple(-at for at in self.problem.model.margin)
        return crop(astype(field, np.float64), corner, self._layout)

    def _G(self, x: Field) -> Field:
        x.executor.products += 2  # it stands for the blur and its adjoint
        return self._C @ (self._symbol * (self._C @ x))

    def _at(self, x: Field, y: Field, before: CompletionState | None) -> CompletionState:
        bands = _bands(y, self._margin)
        solved = [
            scipy.fft.irfft(inverse.times(scipy.fft.rfft(band).T).T, band.shape[1])
            for inverse, band in zip(self._inverses, bands, strict=True)
        ]
        gamma = max(float(sum(np.sum(a * b) for a, b in zip(bands, solved, strict=True))), 0.0)
        t = generate(x.executor, partial(_spread, self._margin, solved), self._layout, np.float64)
        squares, energy = evaluate(dot(y, y * self._frame), dot(x, y))
        return CompletionState(
            x=x,
            y=y,
            p=(gamma / before.gamma) * before.p - t if before else -t,
            gamma=gamma,
            residual_norm=math.sqrt(squares),
            objective=energy / 2,
            optimality=relative(math.sqrt(gamma), self._size),
            stop=None if gamma else Stop.CONVERGED,
        )


def _response(psf: PSF, symbol: Symbol, strength: float, frequencies: Frequencies) -> tuple[Array, Array]:
    """H and q."""
    return transfer(psf, frequencies), np.maximum(strength * symbol(frequencies), _LEAST_RATIO)


def _left_over(psf: PSF, symbol: Symbol, strength: float, frequencies: Frequencies) -> Array:
    H, q = _response(psf, symbol, strength, frequencies)
    return np.asarray(q / (np.abs(H) ** 2 + q))


def _gain(psf: PSF, symbol: Symbol, strength: float, frequencies: Frequencies) -> Array:
    H, q = _response(psf, symbol, strength, frequencies)
    return np.asarray(H.conj() / (np.abs(H) ** 2 + q))


def _bands(field: Field, lines: list[Array]) -> list[Array]:
    """Some rows of a field, and some of its columns as rows."""
    bands = [np.empty((len(own), n)) for own, n in zip(lines, field.shape[::-1], strict=True)]
    for box, parts in zip(field.layout.boxes(), *evaluate(collect(partial(_cut, lines), field)), strict=True):
        for axis, part in enumerate(parts):
            bands[axis][_among(lines[axis], box[axis]), box[1 - axis]] = part
    return bands


def _cut(lines: list[Array], box: Box, pixels: Array) -> list[Array]:
    views = zip((pixels, pixels.T), lines, box, strict=True)
    return [view[own[_among(own, span)] - span.start] for view, own, span in views]


def _spread(lines: list[Array], bands: list[Array], box: Box) -> Array:
    """The adjoint of `_bands`."""
    pixels = np.zeros(extent(box))
    for axis, view in enumerate((pixels, pixels.T)):
        inside = _among(lines[axis], box[axis])
        view[lines[axis][inside] - box[axis].start] += bands[axis][inside, box[1 - axis]]
    return pixels


def _among(lines: Array, span: slice) -> Array:
    return np.asarray((span.start <= lines) & (lines < span.stop))


@dataclass(frozen=True)
class ToeplitzInverses:
    """Those of positive definite Toeplitz matrices, each from its first column (Gohberg and Semencul 1972).

    An inverse is L L^H - M M^H, where L and M are lower triangular Toeplitz matrices, and so convolutions.
    """

    factors: Array  # the spectra of L and of M, for each matrix

    @classmethod
    def of(cls, columns: Array) -> "ToeplitzInverses":
        """From the first column of each matrix."""
        unit = np.eye(width := columns.shape[1])[0]
        first = np.array([solve_toeplitz(column, unit, check_finite=False) for column in columns])
        last = np.pad(first[:, :0:-1].conj(), ((0, 0), (1, 0)))
        factors = np.stack([first, last]) / np.sqrt(first[:, :1].real)
        return cls(scipy.fft.fft(factors, scipy.fft.next_fast_len(2 * width - 1)))

    def times(self, vectors: Array) -> Array:
        """Each inverse times its vector."""
        width, length = vectors.shape[1], self.factors.shape[-1]
        halves = scipy.fft.ifft(self.factors.conj() * scipy.fft.fft(vectors, length))[..., :width]
        plus, minus = self.factors * scipy.fft.fft(halves, length)
        return np.asarray(scipy.fft.ifft(plus - minus)[:, :width])
