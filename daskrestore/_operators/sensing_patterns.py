"""How one block is measured: the designs that an archive stores, and the patterns that follow from them.

A block that the image's edge cuts short has a pattern of its own, at the same rate. Every pattern of our
own designs has orthonormal rows, so one product each way projects onto all of its hyperplanes at once.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._base.boxes import Shape
from .._io.archive.entry import SensingDesign
from .._tiles import Array
from .dct import dct

_FEWEST = 16  # the fewest measurements of a block that is cut short; fewer would not give its mean
_DIRECT = 0.5  # the share of an adaptive block's measurements that are its lowest frequencies themselves
_RANK_TOLERANCE = 1e-6  # a singular value below this part of the largest holds only rounding


@dataclass(frozen=True, eq=False)
class DensePattern:
    """A matrix, applied to a stack of blocks in one product."""

    shape: Shape
    rows: Array

    @property
    def count(self) -> int:
        return len(self.rows)

    def measure(self, blocks: Array) -> Array:
        return blocks.reshape(len(blocks), -1) @ self.rows.T

    def adjoint(self, y: Array) -> Array:
        return y @ self.rows


@dataclass(frozen=True, eq=False)
class ScrambledPattern:
    """Shuffle the pixels, take their DCT, and keep some coefficients (Do, Gan, Nguyen and Tran 2012)."""

    shape: Shape
    order: Array
    kept: Array
    places: Array  # the inverse of `order`
    sources: Array  # for each coefficient, which measurement it is; or `count`

    @classmethod
    def of(cls, shape: Shape, order: Array, kept: Array) -> "ScrambledPattern":
        sources = np.full(order.size, kept.size)
        sources[kept] = np.arange(kept.size)
        return cls(shape, order, kept, np.argsort(order), sources)

    @property
    def count(self) -> int:
        return self.kept.size

    def measure(self, blocks: Array) -> Array:
        shuffled = _columns(blocks, self.order).reshape(-1, *self.shape)
        return _columns(dct(shuffled), self.kept)

    def adjoint(self, y: Array) -> Array:
        padded = np.concatenate([y, np.zeros((len(y), 1), y.dtype)], axis=1)
        coefficients = _columns(padded, self.sources).reshape(-1, *self.shape)
        return _columns(dct(coefficients, inverse=True), self.places)


@dataclass(frozen=True, eq=False)
class CosinePattern:
    """All DCT coefficients: row by row, or in the order of a `ranking`, of which `places` is the inverse."""

    shape: Shape
    ranking: Array | None = None
    places: Array | None = None

    @classmethod
    def by_frequency(cls, shape: Shape) -> "CosinePattern":
        size = math.prod(shape)
        frequency = sum((k * (size // n)) ** 2 for k, n in zip(np.indices(shape), shape, strict=True))
        ranking = np.argsort(np.ravel(frequency), kind="stable")
        return cls(shape, ranking, np.argsort(ranking))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def measure(self, blocks: Array) -> Array:
        coefficients = dct(blocks).reshape(len(blocks), -1)
        return coefficients if self.ranking is None else _columns(coefficients, self.ranking)

    def adjoint(self, y: Array) -> Array:
        coefficients = y if self.places is None else _columns(y, self.places)
        return dct(coefficients.reshape(-1, *self.shape), inverse=True)


def _columns(stack: Array, index: Array) -> Array:
    return stack.reshape(len(stack), -1).take(index, axis=1, mode="wrap")


Pattern = DensePattern | ScrambledPattern | CosinePattern


@lru_cache(maxsize=4)
def draw(kind: str, block: Shape, count: int, seed: int) -> SensingDesign:
    """A random design. A scrambled one always measures the block's mean."""
    rng, n = np.random.default_rng(seed), math.prod(block)
    if kind == "gaussian":
        return SensingDesign.of(kind, block, count, matrix=_orthonormal(rng.standard_normal((count, n))))
    if kind == "adaptive":
        weights = rng.choice([-1.0, 1.0], n) / np.arange(1, n + 1)  # so they fall as the frequency squared
        return SensingDesign.of(
            kind, block, count, weights=weights, direct=np.ceil(_DIRECT * np.arange(n + 1))
        )
    ranking = np.concatenate([[0], 1 + rng.permutation(n - 1)])
    return SensingDesign.of(kind, block, count, order=rng.permutation(n), ranking=ranking)


def share_of(design: SensingDesign, size: Any) -> Any:
    """The measurements that the design's rate gives to blocks of so many pixels."""
    at_the_rate = -(-design.count * size // math.prod(design.block))
    return np.maximum(at_the_rate, np.minimum(size, min(design.count, _FEWEST)))


@lru_cache(maxsize=32)
def pattern(design: SensingDesign, shape: Shape, dtype: np.dtype[Any]) -> Pattern:
    """The pattern for a block of a shape. An adaptive design's is the transform, which `Mixing` completes."""
    if design.is_cosine:
        return CosinePattern.by_frequency(shape) if design.kind == "adaptive" else CosinePattern(shape)
    n, size = math.prod(design.block), math.prod(shape)
    count = int(share_of(design, size))
    place = np.full(design.block, -1)  # of each pixel of a whole block, in this one
    place[tuple(map(slice, shape))] = np.arange(size).reshape(shape)
    place = place.ravel()
    if design.kind == "scrambled":
        order, ranking = (place[design.arrays[name]] for name in ("order", "ranking"))
        return ScrambledPattern.of(shape, order[order >= 0], ranking[ranking >= 0][:count])
    rows = design.arrays["matrix"]
    return DensePattern(
        shape, np.asarray(rows if size == n else _orthonormal(rows[:count, place >= 0]), dtype)
    )


def _orthonormal(rows: Array) -> Array:
    """What Gram-Schmidt would make of the rows."""
    Q, R = np.linalg.qr(rows.T)
    return np.ascontiguousarray((Q * np.copysign(1, np.diag(R))).T)


@dataclass(frozen=True, eq=False)
class Whitening:
    """An instrument's matrix U S V^T as the orthonormal design V^T, whose measurements are y U / S."""

    design: SensingDesign
    matrix: Array  # U / S
    typical: float  # the median of S
    gains: Array  # S / typical


@lru_cache(maxsize=2)
def whitening(design: SensingDesign) -> Whitening:
    U, S, VT = np.linalg.svd(design.arrays["matrix"], full_matrices=False)
    rank = int(np.count_nonzero(_RANK_TOLERANCE * S[0] < S))
    U, S, typical = U[:, :rank], S[:rank], float(np.median(S[:rank]))
    return Whitening(
        SensingDesign.of(design.kind, design.block, rank, matrix=VT[:rank]), U / S, typical, S / typical
    )
