"""What a decoder is given, and what it is.

Every step length and threshold belongs to a block, and follows from that block's own measurements. So a
decoder has no scale of its own, treats a bright star and faint sky alike, and gives a region the pixels
that it gives the whole image.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine import Field, Shape, Solver, State, Stop, map_tiles, maximum, norm
from ..._engine.driver import S
from ..._io.boxes import Box
from ..._operators.base import Counted
from ..._operators.sensing import Sensing
from ..._options import options_of

Array = NDArray[Any]

_SLACK = 0.7  # of the noise's norm. A residual of all of it would leave out signal too.
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Measured:
    """One plane's measurements y = A x + noise, of order one. A has orthonormal rows."""

    A: Sensing
    y: Field
    noise: Field | None = None  # its standard deviation in each block
    gains: Array | None = None  # which divide that, for each of a block's measurements
    independent: bool = False
    origin: Shape = (0, 0)  # of this part in the whole plane

    @property
    def is_complete(self) -> bool:
        return self.A.rate == 1 and self.noise is None

    def residual(self, x: Field) -> Field:
        return self.y - Counted(self.A) @ x

    def back(self, e: Field) -> Field:
        return Counted(self.A).T @ e

    def project(self, x: Field) -> Field:
        """The nearest image that has the measurements: exactly, or in each block to within the noise."""
        e = self.residual(x)
        return x + self.back(
            map_tiles(partial(_excess, self.A, self.gains), e, self.noise) if self.noise is not None else e
        )

    def means(self) -> Field:
        """The image that is flat in each block, and fits best."""
        layout = self.A.layout_of_blocks(self.A._layout_in(self.y.layout))
        return self.A.over_blocks(map_tiles(partial(_means, self.A, self.gains), self.y, out=layout))

    def level(self, e: Field) -> Field:
        """The root mean square of each block's residual."""
        layout = self.A.layout_of_blocks(self.A._layout_in(e.layout))
        return map_tiles(partial(_level, self.A), e, out=layout)

    def contrast(self) -> Field:
        """About how far each block's pixels lie from their mean; never quite zero."""
        return positive(self.level(self.residual(self.means())))

    def trusted(self, e: Field, level: Field) -> Field:
        """A residual without what is mostly noise, where an instrument measures some directions weakly."""
        if self.noise is None or self.gains is None:
            return e
        return map_tiles(partial(_trusted, self.gains), e, level, self.noise)


def positive(values: Field) -> Field:
    """The data is of order one, so what this adds lies far below its rounding."""
    return maximum(values, float(np.finfo(values.dtype).eps) ** 2)


def _means(A: Sensing, gains: Array | None, box: Box, y: Array) -> Array:
    return A.means(box, y, 1.0 if gains is None else np.minimum(gains, 1) ** 2)


def _level(A: Sensing, box: Box, e: Array) -> Array:
    return np.sqrt(np.square(e).sum(axis=-1) / A.counts(box))


def _trusted(gains: Array, box: Box, e: Array, level: Array, noise: Array) -> Array:
    """Each residual times its Wiener gain, relative to that of a typical measurement."""
    signal, noise = np.square(level)[..., None], np.square(noise)[..., None]
    signal = signal + np.finfo(e.dtype).tiny
    return e * np.minimum((signal + noise) / (signal + noise / gains**2), 1).astype(e.dtype)


def _excess(A: Sensing, gains: Array | None, box: Box, e: Array, noise: Array) -> Array:
    """What must be taken from each block's residual for ||gains * residual|| to be within the noise.

    What is left is e / (1 + mu gains^2). One over its norm is concave in mu, and linear if the gains are
    equal, so Newton's method rises to the root in a few steps (More and Sorensen 1983).
    """
    radius = (_SLACK * noise * np.sqrt(A.counts(box)))[..., None].astype(float)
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

    method: str
    shape: Shape
    block: Shape
    rate: float
    independent: bool


class Decoder(Solver[S]):
    """A solver whose solution has the measurements. The constructor's keywords are the user's `options`.

    A state's `residual_norm` is about how far its denoised estimate lies from having them.
    """

    reach = 0  # pixels that a step reads beyond a tile
    align = 1  # cuts must lie at multiples of this, as well as of the block
    data: Measured

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @classmethod
    def options(cls, setup: Setup) -> set[str]:
        return options_of(cls)

    def pose(self, data: Measured) -> None:
        """Take the measurements, before the first step or a resumed one."""
        self.data = data


class Inversion(Solver[State]):
    """With as many exact measurements as pixels, the adjoint is the inverse."""

    def __init__(self, data: Measured) -> None:
        self.data = data

    def start(self) -> State:
        x = self.data.back(self.data.y)
        residual = float(norm(self.data.residual(x)))
        return State(x=x, residual_norm=residual, objective=0.0, optimality=0.0, stop=Stop.CONVERGED)

    def step(self, state: State) -> State:
        return state
