"""Convolution with a PSF that varies over the field.

The blur is the sum over the grid of PSF_k * (w_k x), where the weights w_k add up to 1 at each source
pixel, so flux is conserved. Each term is worked out only where its weight is not zero. A pixel then
lies in at most two cells along each axis, however large the grid is. Where cells are larger than the
built-in FFT's blocks, the terms share most of their transforms.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boundary import Mode, source_spans
from .._base.boxes import Box, Shape, extent, grow, overlap, split, within
from .._base.caching import cached_property
from .._tiles import Array, Window, memory, threads
from .convolution import Convolution, pair_shape
from .fft import blends, planes

_BLEND_ARRAYS = 2  # times as much of the cache as one PSF's blocks take


@dataclass(frozen=True)
class Cells:
    """Cells along one axis of the frame, and the weight that each gives a source pixel."""

    count: int
    length: int
    origin: int  # where the frame starts in the source array
    blend: str
    mode: Mode
    nodes: tuple[float, ...] = ()  # where the stamps lie, if not at the centres of equal cells

    def weights(self, span: slice) -> Iterator[tuple[int, slice, NDArray[np.float64]]]:
        """Each cell that weighs part of a span: its number, that part, and the weights there."""
        pixels = np.arange(span.start, span.stop) - self.origin
        if self.mode != "zero":  # beyond the frame lie copies of pixels, which keep their PSF
            copied = [
                np.arange(o.start, o.stop)[::step]
                for _, o, step in source_spans(span, self.length, self.mode)
            ]
            pixels = np.concatenate(copied)
        at = np.clip((pixels + 0.5) * self.count / self.length - 0.5, 0, self.count - 1)
        if self.nodes:
            at = np.interp(pixels, self.nodes, np.arange(self.count))
        if self.blend == "nearest":
            at = np.floor(at + 0.5)
        for cell in np.union1d(np.floor(at), np.ceil(at)):
            weight = np.maximum(1 - np.abs(at - cell), 0)
            first, last = np.flatnonzero(weight)[[0, -1]].tolist()
            yield int(cell), slice(span.start + first, span.start + last + 1), weight[first : last + 1]


@functools.lru_cache(maxsize=4096)
def _weight_table(
    cells: Cells, start: int, stop: int, lead: int, size: int, dtype: np.dtype[Any]
) -> tuple[Shape, Array]:
    """The cells that weigh a span, and for each a row of `size` that has its weights from `lead` on."""
    found = list(cells.weights(slice(start, stop)))
    table = np.zeros((len(found), size), dtype)
    for row, (_, span, weights) in zip(table, found, strict=True):
        row[lead + span.start - start : lead + span.stop - start] = weights
    return tuple(cell for cell, _, _ in found), table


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

    @cached_property
    def _made(self) -> dict[Shape, Convolution]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.stamps, self.center, self.axes, self.transposed)

    def _at(self, cell: Shape) -> Convolution:
        if cell not in self._made:
            convolution = Convolution(self.stamps[cell], self.center)
            self._made[cell] = convolution.adjoint() if self.transposed else convolution
        return self._made[cell]

    def __call__(self, window: Window, box: Box, out: Array) -> None:
        blended = len(box) == 2 and self.axes[0].blend == "linear" and self._at((0, 0)).built_in(out.dtype)
        if not (blended and self._in_spectrum(window, box, out)):
            self._by_terms(window, box, out)

    def _in_spectrum(self, window: Window, box: Box, out: Array) -> bool:
        """Convolve in pairs of blocks; or say False, if one would meet too many cells."""
        taps, dtype = self.stamps.shape[2:], out.dtype
        shape = pair_shape(extent(box), taps, _BLEND_ARRAYS * dtype.itemsize)
        steps = [n - k + 1 for n, k in zip(shape, taps, strict=True)]

        def tables(block: Box) -> list[tuple[Shape, Array]]:
            weighed = block if self.transposed else grow(block, self.before, self.after)
            axes = zip(self.axes, weighed, taps, (2 * shape[0], shape[1]), strict=True)
            return [
                _weight_table(a, s.start, s.stop, (k - 1) * self.transposed, n, dtype) for a, s, k, n in axes
            ]

        def convolve(block: Box) -> None:
            (rows, down), (columns, across) = tables(block)
            cells = itertools.product(rows, columns)
            spectra = [self._at(cell).spectrum(planes.spectrum_of, shape, dtype) for cell in cells]
            needed = grow(block, self.before, self.after)
            window.read(needed, x := memory.scratch("varying patch", extent(needed), dtype))
            result = memory.scratch("varying term", extent(block), dtype)
            blends.convolve(x, down, across, spectra, shape, result, self.transposed)
            out[within(block, box)] = result

        blocks = split(box, (2 * steps[0], steps[1]))
        if any(math.prod(len(cells) for cells, _ in tables(block)) > blends.MOST_TERMS for block in blocks):
            return False
        threads.each(convolve, blocks)
        return True

    def _by_terms(self, window: Window, box: Box, out: Array) -> None:
        out.fill(0)
        sources = box if self.transposed else grow(box, self.before, self.after)
        for parts in itertools.product(*(a.weights(s) for a, s in zip(self.axes, sources, strict=True))):
            cell, support, lines = zip(*parts, strict=True)
            convolve = self._at(cell)
            weights = [w.astype(out.dtype) for w in np.ix_(*lines) if (w != 1).any()]
            if self.transposed:
                term = memory.scratch("varying term", extent(support), out.dtype)
                convolve(window, support, term)
                out[within(support, box)] += _weighted(term, weights)
            elif reached := overlap(grow(support, convolve.after, convolve.before), box):
                patch = memory.scratch("varying patch", extent(support), out.dtype)
                window.read(support, patch)
                term = memory.scratch("varying term", extent(reached), out.dtype)
                convolve(Window.on(_weighted(patch, weights)), within(reached, support), term)
                out[within(reached, box)] += term


def _weighted(pixels: Array, weights: list[Array]) -> Array:
    for weight in weights:
        pixels *= weight
    return pixels
