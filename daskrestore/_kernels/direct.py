"""Convolution without an FFT. In a flattened block each tap is one shift, whatever the dimensions."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Shape, corner_of, split, whole
from .._base.jit import kernel
from .._tiles import Array, even_tile, memory, threads
from .._tiles.copying import copy, read_block
from .._tiles.parts import Parts
from .shifted_sums import Offsets, Shifts, add_flat, add_rows, is_long

_MOST_TAPS = 100  # a library's FFT costs about as much for each pixel as this many
_PASS_TAPS = 8  # and the loading and storing in a pass as much as this many
_BLOCK_BYTES = 160 << 10  # a block and the results of its passes then stay in a core's own cache
_ROWS = (256, 1024)  # pixels; shorter rows than the first are slow, and longer than the second no faster


class Passes:
    """The taps as one pass over the pixels or, if they are separable, as one along each axis."""

    def __init__(self, factors: list[NDArray[np.float64]]) -> None:
        self._passes = [(factor[factor != 0], np.nonzero(factor)) for factor in map(np.flip, factors)]
        self._taps = np.broadcast_shapes(*(factor.shape for factor in factors))
        self._flat: dict[Any, Shifts] = {}  # by a block's shape and type

    def __len__(self) -> int:
        return len(self._passes)

    @classmethod
    def of(cls, taps: NDArray[np.float64]) -> "Passes":
        """The cheapest, or none where an FFT is cheaper."""
        ways = [[taps]]
        peak = np.unravel_index(np.argmax(np.abs(taps)), taps.shape)
        if taps[peak] and taps.ndim > 1:
            lines = [
                taps[tuple(slice(None) if a == axis else slice(p, p + 1) for a, p in enumerate(peak))]
                / taps[peak]
                for axis in range(taps.ndim)
            ]
            lines[0] = lines[0] * taps[peak]
            if np.abs(functools.reduce(np.multiply, lines) - taps).max() <= 8 * np.spacing(abs(taps[peak])):
                ways.append(lines)

        def cost(way: list[NDArray[np.float64]]) -> int:
            return sum(int(np.count_nonzero(factor)) + _PASS_TAPS for factor in way)

        best = min(ways, key=cost)
        return cls(best if taps[peak] and cost(best) <= _MOST_TAPS else [])

    def convolve(self, x: Parts, out: Array) -> None:
        """Fill a contiguous array with the valid convolution of x."""
        shape, corners, *geometry = _blocks(out.shape, self._taps, out.itemsize)
        if (shifts := self._flat.get((shape, out.dtype))) is None:
            flat = [(w.astype(out.dtype), np.ravel_multi_index(at, shape)) for w, at in self._passes]
            shifts = self._flat[shape, out.dtype] = Shifts.of(flat, shape[-1])

        def share(corners: Offsets) -> None:
            work = memory.scratch("direct", (2, math.prod(shape)), out.dtype)
            _convolve(x, corners, *geometry, shifts, work, out.reshape(-1))

        threads.each(share, threads.shares(corners))


@functools.lru_cache(maxsize=256)
def _blocks(shape: Shape, taps: Shape, itemsize: int) -> tuple[Any, ...]:
    """A block's shape with its overlap, and what `_convolve` takes. The last on each axis is moved back to fit."""
    pixels, least = (
        _BLOCK_BYTES // itemsize,
        [min(max(4 * (k - 1), 1), n) for n, k in zip(shape, taps, strict=True)],
    )
    least[-1] = max(least[-1], int(np.clip(pixels / math.prod(least[:-1]), *_ROWS)))
    results = even_tile(shape, pixels, least)
    block = tuple(n + k - 1 for n, k in zip(results, taps, strict=True))
    corners = np.minimum(
        [corner_of(box) for box in split(whole(shape), results)], np.subtract(shape, results)
    )
    rows = tuple(np.indices((*results[:-1], 1)).reshape(len(shape), -1))
    axes = np.array(
        [block, results, *([math.prod(s[a + 1 :]) for a in range(len(s))] for s in (block, shape))]
    )
    return block, corners, axes, np.ravel_multi_index(rows, block), np.ravel_multi_index(rows, shape)


@kernel
def _convolve(
    x: Parts,
    corners: Offsets,
    axes: Offsets,
    rows: Offsets,
    places: Offsets,
    shifts: Shifts,
    work: Array,
    out: Array,
) -> None:
    """A block's rows of results begin at `rows` in the block, and at `places` from its corner in `out`."""
    block, n, steps, out_steps = axes[0], axes[1, -1], axes[2], axes[3]
    last = len(shifts.passes) - 1
    for corner in corners:
        pixels, results = work[0], out[(corner * out_steps).sum() :]
        read_block(x, corner, block, pixels, steps)
        for turn in range(last + 1):
            if turn == last and is_long(n, out):
                add_rows(pixels, rows, shifts, turn, results, places, n)
                break
            pixels = add_flat(pixels, shifts, turn, work[1 - turn % 2])
        else:
            for k in range(rows.size):
                copy(pixels[rows[k] : rows[k] + n], results[places[k] :])
