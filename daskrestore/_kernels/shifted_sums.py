"""out[i] = sum over t of w[t] * x[i + shifts[t]], with the sums held in registers.

Two neighbouring rows are summed at once, since they read mostly the same pixels: one row alone would wait for its
loads. Each result takes its terms in the same order wherever it lies, so its bits do not depend on the tiling.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.cgutils import alloca_once_value, for_range, unpack_tuple
from numba.extending import intrinsic
from numpy.typing import NDArray

from .._base.jit import kernel, multiply_add
from .._tiles import Array
from .fft.lanes import Numbers
from .fft.simd import width_of

Offsets = NDArray[np.intp]

_VECTORS = 6  # of each row; with two weights and the pixels, they fill AVX2's sixteen registers


class Shifts(NamedTuple):
    """The terms of some passes. Each has them for one row, and then for two rows that lie `pitch` apart."""

    offsets: Offsets
    weights: Array  # for each offset, of the first row and of the second
    # By pass and number of rows, the bounds of the terms for the first row alone, for both, and for the second.
    passes: Offsets
    pitch: int

    @classmethod
    def of(cls, passes: list[tuple[Array, Offsets]], pitch: int) -> "Shifts":
        """From each pass's weights and shifts. Those must rise."""
        offsets, weights, bounds, start = [], [], [], 0
        for w, shifts in passes:
            n, both = len(w), np.union1d(shifts, shifts + pitch)
            table = np.zeros((n + len(both), 2), w.dtype)
            table[:n, 0] = table[n + np.searchsorted(both, shifts), 0] = w
            table[n + np.searchsorted(both, shifts + pitch), 1] = w
            shared = np.sort(n + np.searchsorted(both, [shifts[0] + pitch, shifts[-1] + 1]))
            bounds.append(start + np.array([(0, n, n, n), (n, *shared, len(table))]))
            offsets += [shifts, both]
            weights.append(table)
            start += len(table)
        return cls(np.concatenate(offsets), np.concatenate(weights), np.array(bounds), pitch)


def _write_run(
    _context: Any, x: Any, at: Any, offsets: Any, weights: Any, bounds: Any, out: Any, to: Any
) -> Any:
    """`_VECTORS` vectors of two rows' results, which go to the two places `to`. The first is written last."""

    def generate(context: Any, do: Any, signature: Any, args: Any) -> None:
        pixels, shifts, factors, results = (
            Numbers.of(context, do, signature.args[k], args[k]) for k in (0, 2, 3, 5)
        )
        ends, number, vector = unpack_tuple(do, args[4]), args[1].type, pixels.vector
        sums = [[alloca_once_value(do, vector(0.0)) for _ in range(_VECTORS)] for _ in range(2)]
        for start, stop, rows in zip(ends, ends[1:], ([0], [0, 1], [1]), strict=False):
            with for_range(do, stop, start) as term:
                first = do.add(args[1], do.load(do.gep(shifts.data, [term.index])))
                w = {row: factors.spread(do.add(do.shl(term.index, number(1)), number(row))) for row in rows}
                for k in range(_VECTORS):
                    read = pixels.read(do.add(first, number(k * vector.count)))
                    for row in rows:
                        do.store(multiply_add(do, w[row], read, do.load(sums[row][k])), sums[row][k])
        for place, row in reversed(list(zip(unpack_tuple(do, args[6]), sums, strict=True))):
            for k, total in enumerate(row):
                results.write(do.add(place, number(k * vector.count)), do.load(total))

    return types.void(x, types.intp, offsets, weights, bounds, out, to), generate


_run: Any = intrinsic(_write_run)


@kernel(inline="always")
def is_long(n: int, x: Array) -> bool:
    """Whether a row wastes little by its last run, which overlaps the one before."""
    return bool(n >= 4 * _VECTORS * width_of(x))


@kernel(_nrt=False, fastmath={"contract"})
def add_rows(x: Array, rows: Offsets, shifts: Shifts, turn: int, out: Array, places: Offsets, n: int) -> None:
    """One of the passes, for rows of n results, which begin at `rows` in x and at `places` in `out`."""
    offsets, weights, (one, two), run, k = (
        shifts.offsets,
        shifts.weights,
        shifts.passes[turn],
        _VECTORS * width_of(x),
        0,
    )
    share_terms = two[3] - two[0] < 2 * (one[3] - one[0])
    while k < rows.size and n >= run:
        paired = share_terms and k + 1 < rows.size and rows[k + 1] - rows[k] == shifts.pitch
        b = two if paired else one
        for start in range(0, n, run):
            i = min(start, n - run)
            to = places[k] + i, places[k + paired] + i
            _run(x, rows[k] + i, offsets, weights, (b[0], b[1], b[2], b[3]), out, to)
        k += 1 + paired
    for short in range(k, rows.size):
        for i in range(n):
            total = x.dtype.type(0)
            for t in range(one[0], one[1]):
                total += weights[t, 0] * x[rows[short] + i + offsets[t]]
            out[places[short] + i] = total


@kernel
def add_flat(x: Array, shifts: Shifts, turn: int, out: Array) -> Array:
    """All results whose terms lie in x, as the start of `out`. Long rows go one by one, to be paired."""
    size, pitch = x.size - shifts.offsets[shifts.passes[turn, 0, 1] - 1], shifts.pitch
    rows = np.arange(max(size // pitch, 1) if is_long(pitch, x) else 1) * pitch
    add_rows(x, rows[:-1], shifts, turn, out, rows[:-1], pitch)
    add_rows(x, rows[-1:], shifts, turn, out, rows[-1:], size - rows[-1])
    return out[:size]
