"""One level of an orthogonal wavelet transform, in place: low-pass at even places, high-pass at odd.

Along an axis, a level maps pairs of samples to pairs: out[k] = sum over t of M[t] @ x[k + t - T // 2],
with T matrices of 2 x 2. Its inverse has the same form, with the matrices transposed and in reverse.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._base.boundary import source_spans
from .._base.boxes import Box, extent, overlap, split, within
from .._base.jit import kernel
from .._tiles import Array, Window, even_tile, memory, threads

_BLOCK_PIXELS = 1 << 19  # two such blocks stay in the cache; smaller ones cost more in Python than they save
_ROW_PIXELS = 1024


def polyphase(low: NDArray[np.float64]) -> NDArray[np.float64]:
    """The matrices of a scaling filter, placed as PyWavelets' mode "periodization" places it."""
    low = _polished(low)
    pair = np.stack([low, low[::-1] * (-1.0) ** np.arange(low.size)])
    pair = np.pad(pair, [(0, 0), (1, 1)]) if low.size % 4 == 0 else pair
    return np.ascontiguousarray(pair.reshape(2, -1, 2).transpose(1, 0, 2))


def _polished(h: NDArray[np.float64]) -> NDArray[np.float64]:
    """A Newton step to the nearest filter that is orthogonal and passes no constant into the details.

    The published symlets have these properties to 11 digits only.
    """
    shifts = [np.eye(h.size, k=k) + np.eye(h.size, k=-k) for k in range(0, h.size, 2)]
    jacobian = np.array([*(shift @ h for shift in shifts), (-1.0) ** np.arange(h.size)])
    defects = jacobian @ h / [*[2] * len(shifts), 1] - np.eye(len(jacobian))[0]
    return h - np.linalg.lstsq(jacobian, defects, rcond=1e-5)[0]


@dataclass(frozen=True)
class Segment:
    """A part of an axis that is transformed periodically. With no matrices it is left as it is."""

    span: slice
    matrices: NDArray[np.float64] | None = None

    @property
    def reach(self) -> int:
        return 0 if self.matrices is None else len(self.matrices) - 1

    def inverse(self) -> "Segment":
        if self.matrices is None:
            return self
        return replace(self, matrices=self.matrices[::-1].transpose(0, 2, 1))

    def around(self, span: slice) -> Iterator[tuple[slice, slice]]:
        """The runs that a span needs: where each goes in a block, and where on the axis it comes from."""
        first = self.span.start
        start, stop = span.start - self.reach - first, span.stop + self.reach - first
        for run, origin, _ in source_spans(slice(start, stop), self.span.stop - first, "periodic"):
            yield slice(run.start - start, run.stop - start), slice(origin.start + first, origin.stop + first)


def segments(n: int, level: int, matrices: NDArray[np.float64]) -> tuple[Segment, ...]:
    """How an axis of n pixels is transformed once it has been halved `level` times.

    Its whole pairs form one periodic segment. One or two samples may be left, the last of which stands for
    fewer pixels than the others. Two are joined as in the unbalanced Haar transform (Girardi and Sweldens
    1997), which keeps the level orthogonal and the details of a constant zero.
    """
    scale = 1 << level
    pairs, rest = divmod(n, 2 * scale)
    periodic = (Segment(slice(0, 2 * pairs), matrices),) if pairs else ()
    if rest > scale:
        c, s = math.sqrt(scale / rest), math.sqrt(1 - scale / rest)
        return (*periodic, Segment(slice(2 * pairs, 2 * pairs + 2), np.array([[[c, s], [s, -c]]])))
    return (*periodic, Segment(slice(2 * pairs, 2 * pairs + 1))) if rest else periodic


@dataclass(frozen=True)
class Level:
    """The segments of each axis, and the step between the low-pass samples along it."""

    axes: tuple[tuple[Segment, ...], ...]
    steps: tuple[int, ...]

    @property
    def reach(self) -> tuple[int, ...]:
        """The halo's widths. The periodic segment may end up to two samples before its axis does."""
        return tuple(periodic.reach and periodic.reach + 2 * bool(rest) for periodic, *rest in self.axes)

    @property
    def low(self) -> Box:
        """The index of the low-pass samples."""
        return tuple(slice(None, None, step) for step in self.steps)

    def halved(self, box: Box) -> Box:
        """Where a box's low-pass samples lie among all the low-pass samples."""
        return tuple(slice(-(-s.start // k), -(-s.stop // k)) for s, k in zip(box, self.steps, strict=True))

    def inverse(self) -> "Level":
        return replace(self, axes=tuple(tuple(part.inverse() for part in axis) for axis in self.axes))

    def __call__(self, box: Box, window: Window, low: Window | None = None) -> Array:
        """A box of the result. If `low` is given, it takes the place of the window's low-pass samples."""
        out = memory.empty(extent(box), window.dtype)

        def transform(job: tuple[Box, tuple[Segment, ...]]) -> None:
            block, parts = job
            shape = [n + 2 * part.reach for n, part in zip(extent(block), parts, strict=True)]
            x = memory.scratch("wavelet", shape, out.dtype)
            for pieces in itertools.product(*map(Segment.around, parts, block)):
                place, origin = zip(*pieces, strict=True)
                window.read(origin, x[place])
                if low:
                    low.read(self.halved(origin), x[place][self.low])
            _filter(x, parts, out[within(block, box)])

        threads.each(transform, list(self._blocks(box)))
        return out

    def _blocks(self, box: Box) -> Iterator[tuple[Box, tuple[Segment, ...]]]:
        """Cache-sized blocks, each within one segment of every axis."""
        for parts in itertools.product(*self.axes):
            if shared := overlap(box, tuple(part.span for part in parts)):
                least = [*(4 * part.reach for part in parts[:-1]), _ROW_PIXELS]
                for block in split(shared, even_tile(extent(shared), _BLOCK_PIXELS, least, align=2)):
                    yield block, parts


def _filter(x: Array, parts: tuple[Segment, ...], result: Array) -> None:
    """Apply each axis's matrices to a block, which loses its halo."""
    names = itertools.cycle(["wavelet too", "wavelet"])
    for axis, part in enumerate(parts):
        if part.matrices is None:
            continue
        before, n, after = x.shape[:axis], x.shape[axis] - 2 * part.reach, x.shape[axis + 1 :]
        last = not after and result.flags.c_contiguous
        out = result if last else memory.scratch(next(names), (*before, n, *after), x.dtype)
        matrices, rows = np.ascontiguousarray(part.matrices, x.dtype), math.prod(before)
        if after:
            _across_rows(x.reshape(rows, x.shape[axis], -1), matrices, out.reshape(rows, n, -1))
        else:
            _along_rows(x.reshape(rows, -1), matrices, out.reshape(rows, n))
        x = out
    if x is not result:
        result[...] = x


@kernel(fastmath={"contract"}, inline="always")
def _add_product(m: Array, a: Array, b: Array, low: Array, high: Array, first: bool) -> None:
    """(low, high) += m @ (a, b), or = if it is the first term."""
    p, q, r, s = m[0, 0], m[0, 1], m[1, 0], m[1, 1]
    if first:
        for i in range(low.size):
            u, v = a[i], b[i]
            low[i], high[i] = p * u + q * v, r * u + s * v
    else:
        for i in range(low.size):
            u, v = a[i], b[i]
            low[i], high[i] = low[i] + p * u + q * v, high[i] + r * u + s * v


@kernel(fastmath={"contract"})
def _across_rows(x: Array, matrices: Array, out: Array) -> None:
    """Transform the middle axis of three."""
    for plane in range(len(out)):
        for k in range(0, out.shape[1], 2):
            for t in range(len(matrices)):
                a, b = x[plane, k + 2 * t], x[plane, k + 2 * t + 1]
                _add_product(matrices[t], a, b, out[plane, k], out[plane, k + 1], t == 0)


@kernel(fastmath={"contract"})
def _along_rows(x: Array, matrices: Array, out: Array) -> None:
    """Transform the last axis of two. Even and odd samples are parted first, so that the sums vectorise."""
    even, odd = np.empty(x.shape[1] // 2, x.dtype), np.empty(x.shape[1] // 2, x.dtype)
    low, high = np.empty(out.shape[1] // 2, x.dtype), np.empty(out.shape[1] // 2, x.dtype)
    for row in range(len(out)):
        source, target = x[row], out[row]
        for i in range(even.size):
            even[i], odd[i] = source[2 * i], source[2 * i + 1]
        for t in range(len(matrices)):
            _add_product(matrices[t], even[t:], odd[t:], low, high, t == 0)
        for i in range(low.size):
            target[2 * i], target[2 * i + 1] = low[i], high[i]
