"""What a decoder is given, and what it is.

Every step length and threshold belongs to a block, and follows from that block's own measurements. So a
decoder has no scale of its own, treats a bright star and faint sky alike, and gives a region the pixels
that it gives the whole image.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..._base.boxes import Box, Shape
from ..._base.method import Configured, Footprint, Method
from ..._objectives.problem import relative
from ..._operators.base import Counted, Operator
from ..._operators.sensing import Sensing
from ..._operators.sensing_adaptive import Mixing
from ..._solvers.base import S, Solver
from ..._solvers.state import State, Stop
from ..._tiles import Array, Field, map_tiles, maximum, norm

_SLACK = 0.7  # the residual that a block keeps, over the noise's norm; all of it would leave out signal too
_NEWTON_STEPS = 6  # the steps of the projection with unequal gains; with equal ones a single step is exact


@dataclass(frozen=True)
class Measurements:
    """One plane's measurements y = A x + noise, of order one. A has orthonormal rows.

    With adaptive sensing, A is the transform of each block, and `mixing` follows it.
    """

    A: Sensing
    y: Field
    counts: Field  # how many measurements each block has
    noise: Field | None = None  # the noise's standard deviation in each block
    gains: Array | None = None  # measurement i of a block has the noise `noise` / gains[i]
    independent: bool = False
    origin: Shape = (0, 0)  # where this part begins in the whole plane
    mixing: Mixing | None = None

    @property
    def uncounted(self) -> Operator:
        """The whole map from the image to the measurements."""
        return self.A if self.mixing is None else self.mixing @ self.A

    @property
    def operator(self) -> Operator:
        return Counted(self.uncounted)

    def residual(self, x: Field) -> Field:
        return self.y - self.operator @ x

    def adjoint(self, e: Field) -> Field:
        return self.operator.T @ e

    def project(self, x: Field) -> Field:
        """The nearest image that has the measurements: exactly, or in each block to within the noise."""
        e = self.residual(x)
        if self.noise is not None:
            e = map_tiles(partial(_excess, self.gains), e, self.noise, self.counts)
        return x + self.adjoint(e)

    def means(self) -> Field:
        """The image that is flat in each block, and fits best."""
        levels = map_tiles(partial(_means, self.A, self.gains), self.y, out=self.counts.layout)
        return self.A.over_blocks(levels)

    def level(self, e: Field) -> Field:
        """The root mean square of each block's residual."""
        return map_tiles(_level, e, self.counts, out=self.counts.layout)

    def contrast(self) -> Field:
        """About how far each block's pixels lie from their mean; never quite zero."""
        return positive(self.level(self.residual(self.means())))

    def wiener_weighted(self, e: Field, level: Field) -> Field:
        """A residual without what is mostly noise, where an instrument measures some directions weakly."""
        if self.noise is None or self.gains is None:
            return e
        return map_tiles(partial(_wiener_weighted, self.gains), e, level, self.noise)


def positive(values: Field) -> Field:
    """The values, kept above zero by a floor far below the rounding of data of order one."""
    return maximum(values, float(np.finfo(values.dtype).eps) ** 2)


def _means(A: Sensing, gains: Array | None, box: Box, y: Array) -> Array:
    return A.means(box, y, 1.0 if gains is None else np.minimum(gains, 1) ** 2)


def _level(box: Box, e: Array, counts: Array) -> Array:
    return np.sqrt(np.square(e).sum(axis=-1) / counts)


def _wiener_weighted(gains: Array, box: Box, e: Array, level: Array, noise: Array) -> Array:
    """Each residual times its Wiener gain, relative to that of a typical measurement."""
    signal, noise = np.square(level)[..., None], np.square(noise)[..., None]
    signal = signal + np.finfo(e.dtype).tiny
    return e * np.minimum((signal + noise) / (signal + noise / gains**2), 1).astype(e.dtype)


def _excess(gains: Array | None, box: Box, e: Array, noise: Array, counts: Array) -> Array:
    """What must be taken from each block's residual for ||gains * residual|| to be within the noise.

    What is left is e / (1 + mu gains^2). One over its norm is concave in mu, and linear if the gains are
    equal, so Newton's method rises to the root in a few steps (More and Sorensen 1983).
    """
    radius = (_SLACK * noise * np.sqrt(counts))[..., None].astype(float)
    squares = 1.0 if gains is None else gains**2
    energy, mu = squares * np.square(e, dtype=float), np.zeros_like(radius)
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(1 if gains is None else _NEWTON_STEPS):
            share = 1 / (1 + mu * squares)
            size = np.sum(energy * share**2, axis=-1, keepdims=True)
            slope = np.sum(energy * share**3 * squares, axis=-1, keepdims=True)
            mu = np.fmax(mu + (np.sqrt(size) / radius - 1) * size / slope, mu)
    return e * (1 - 1 / (1 + mu * squares)).astype(e.dtype)


@dataclass(frozen=True)
class Setup:
    """What is known before any measurement is read."""

    shape: Shape
    block: Shape
    rate: float
    independent: bool
    kind: str  # the sensing design's kind
    most_steps: int | None  # the user's `iterations`
    solver: Configured | None = None  # for a decoder that leaves the solving to a method of `lasso`

    def schedule(self, usual: int) -> int:
        """The steps that a schedule spans: a shorter run goes through all of it, faster."""
        return usual if self.most_steps is None else min(usual, self.most_steps)

    def halo(self, reach: int) -> Footprint:
        """The footprint of a step that reads so far beyond a tile. Independent blocks read nothing."""
        return Footprint(halo=(0 if self.independent else 2 * reach,) * len(self.shape))


class Decoder(Method, ABC):
    """A way to find an image that has the measurements."""

    data: Measurements

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @abstractmethod
    def build_solver(self, data: Measurements) -> Solver[Any]:
        """The solver for some measurements."""

    def image(self, x: Field) -> Field:
        """The image that the solver's solution stands for."""
        return x


class IterativeDecoder(Decoder, Solver[S]):
    """A decoder that is its own solver.

    A state's `residual_norm` is about how far its denoised estimate lies from having the measurements.
    """

    def build_solver(self, data: Measurements) -> Solver[Any]:
        self.data = data
        return self


@dataclass(frozen=True, kw_only=True)
class FixedPointState(State, tag="FixedPointState"):
    """The state of a decoder whose optimality measure is the length of its last move, relative to the first."""

    objective: float = 0.0
    optimality: float = 1.0
    first: float | None = None

    def after(self, moved: float, **changes: Any) -> Self:
        first = moved if self.first is None else self.first
        return replace(self, first=first, optimality=relative(moved, first), **changes)


class InverseDecoder(Decoder):
    """With as many measurements as pixels, the adjoint is the inverse."""

    footprint = Footprint(peak_arrays=6, state_arrays=1)

    def build_solver(self, data: Measurements) -> Solver[Any]:
        return Inversion(data)


class Inversion(Solver[State]):
    """The adjoint of the measurements, in no steps."""

    def __init__(self, data: Measurements) -> None:
        self.data = data

    def start(self) -> State:
        x = self.data.adjoint(self.data.y)
        residual = float(norm(self.data.residual(x)))
        return State(x=x, residual_norm=residual, objective=0.0, optimality=0.0, stop=Stop.CONVERGED)

    def step(self, state: State) -> State:
        return state
