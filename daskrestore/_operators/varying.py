"""Convolution with a PSF that varies over the field.

The blur is the sum over the grid of PSF_k * (w_k x), where the weights w_k add up to 1 at each source
pixel, so flux is conserved. Each term is worked out only where its weight is not zero. A pixel then
lies in at most two cells along each axis, however large the grid is.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import Mode, Shape, extent, grow, memory, overlap, within
from .._engine.window import runs
from .._io.boxes import Box
from .convolution import Convolution, Reader


@dataclass(frozen=True)
class Cells:
    """Equal cells along one axis of the frame, and the weight that each gives a source pixel."""

    count: int
    length: int
    origin: int  # where the frame starts in the source array
    blend: str
    mode: Mode

    def weights(self, span: slice) -> Iterator[tuple[int, slice, NDArray[np.float64]]]:
        """Each cell that weighs part of a span: its number, that part, and the weights there."""
        pixels = np.arange(span.start, span.stop) - self.origin
        if self.mode != "zero":  # beyond the frame lie copies of pixels, which keep their PSF
            copied = [np.arange(o.start, o.stop)[::step] for _, o, step in runs(span, self.length, self.mode)]
            pixels = np.concatenate(copied)
        at = np.clip((pixels + 0.5) * self.count / self.length - 0.5, 0, self.count - 1)
        if self.blend == "nearest":
            at = np.floor(at + 0.5)
        for cell in np.union1d(np.floor(at), np.ceil(at)):
            weight = np.maximum(1 - np.abs(at - cell), 0)
            first, last = np.flatnonzero(weight)[[0, -1]].tolist()
            yield int(cell), slice(span.start + first, span.start + last + 1), weight[first : last + 1]


@dataclass(frozen=True)
class VaryingConvolution:
    """The sum of weighted convolutions, or with `transposed` its adjoint. Called like a `Convolution`."""

    stamps: NDArray[np.float64]  # the cells' axes, then the taps' axes
    center: Shape
    axes: tuple[Cells, ...]
    transposed: bool = False

    @property
    def before(self) -> Shape:
        return self._at((0,) * len(self.axes)).before

    @property
    def after(self) -> Shape:
        return self._at((0,) * len(self.axes)).after

    def adjoint(self) -> "VaryingConvolution":
        return VaryingConvolution(self.stamps, self.center, self.axes, not self.transposed)

    @functools.cached_property
    def _made(self) -> dict[Shape, Convolution]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.stamps, self.center, self.axes, self.transposed)

    def _at(self, cell: Shape) -> Convolution:
        if cell not in self._made:
            convolution = Convolution(self.stamps[cell], self.center)
            self._made[cell] = convolution.adjoint() if self.transposed else convolution
        return self._made[cell]

    def __call__(self, read: Reader, box: Box, out: NDArray[Any]) -> None:
        out.fill(0)
        sources = box if self.transposed else grow(box, self.before, self.after)
        for parts in itertools.product(*(a.weights(s) for a, s in zip(self.axes, sources, strict=True))):
            cell, support, lines = zip(*parts, strict=True)
            convolve = self._at(cell)
            weights = [w.astype(out.dtype) for w in np.ix_(*lines) if (w != 1).any()]
            if self.transposed:
                term = memory.scratch("varying term", extent(support), out.dtype)
                convolve(read, support, term)
                out[within(support, box)] += _weighted(term, weights)
            elif reached := overlap(grow(support, convolve.after, convolve.before), box):
                patch = memory.scratch("varying patch", extent(support), out.dtype)
                read(support, patch)
                term = memory.scratch("varying term", extent(reached), out.dtype)
                convolve(functools.partial(_read_patch, _weighted(patch, weights), support), reached, term)
                out[within(reached, box)] += term


def _weighted(pixels: NDArray[Any], weights: list[NDArray[Any]]) -> NDArray[Any]:
    for weight in weights:
        pixels *= weight
    return pixels


def _read_patch(patch: NDArray[Any], held: Box, box: Box, out: NDArray[Any]) -> None:
    shared = overlap(box, held)
    if shared != box:
        out.fill(0)
    if shared:
        out[within(shared, box)] = patch[within(shared, held)]
