"""Convolve part of a tile, block by block, in whichever way is cheapest for the taps."""

import functools
import hashlib
import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import Shape, extent, grow, memory, split, threads, within
from .._io.boxes import Box
from .._jit import kernel
from . import butterflies
from .fft import block_buffer, circulate, fft_library, spectrum_of

Reader = Callable[[Box, NDArray[Any]], Any]
"""Copies a box of the input into an array."""

_DIRECT_TAPS = 100  # an FFT costs about as much for each pixel as this many taps
_BLOCK_PIXELS = 200_000  # a block and its spectrum then stay in a core's own cache, or near it
_CALL_PIXELS = 2_000  # starting a block costs as much as so many pixels
_SLAB_SIDE = 1200  # a little more than a usual tile's
_SPECTRA_BYTES = 96 << 20
_LANES = 1024
_UNROLL = 8


class Convolution:
    """out[p] = sum over j of taps[j] * x[p + center - j]."""

    def __init__(self, taps: NDArray[np.float64], center: Shape) -> None:
        self.taps = np.ascontiguousarray(taps)
        self.before = tuple(k - 1 - c for k, c in zip(taps.shape, center, strict=True))
        self.after = center
        self._passes = _direct_passes(self.taps)
        self._digest = hashlib.sha1(self.taps.data, usedforsecurity=False).digest()

    @property
    def path(self) -> str:
        return "fft" if not self._passes else "direct" if len(self._passes) == 1 else "separable"

    def adjoint(self) -> "Convolution":
        return Convolution(np.flip(self.taps), self.before)

    def __call__(self, read: Reader, box: Box, out: NDArray[Any]) -> None:
        """Fill `out` with the box of the result."""
        if not self._passes and fft_library(out.dtype, self.taps.shape) == "built-in":
            self._in_pairs(read, box, out)
            return
        sizes = _block_shape(extent(box), self.taps.shape)
        spectrum = None if self._passes else self._spectrum(spectrum_of, sizes, out.dtype)

        def convolve(block: Box) -> None:
            needed = grow(block, self.before, self.after)
            if spectrum is None:
                result = self._directly(read, needed, out.dtype)[_corner(extent(block))]
            else:
                result = self._by_library(read, needed, block_buffer(sizes, out.dtype), spectrum)
            out[within(block, box)] = result

        threads.each(convolve, split(box, self._steps(sizes)))

    def _steps(self, sizes: Shape) -> list[int]:
        """How many results a block gives along each axis."""
        return [n - k + 1 for n, k in zip(sizes, self.taps.shape, strict=True)]

    def _spectrum(self, make: Callable[..., NDArray[Any]], *arguments: Any) -> NDArray[Any]:
        return _spectra.get((self._digest, self.taps.shape, *arguments), lambda: make(self.taps, *arguments))

    def _in_pairs(self, read: Reader, box: Box, out: NDArray[Any]) -> None:
        """A slab of blocks is read at once, so that the interpreter has no part in each block."""
        sizes = _pair_shape(extent(box), self.taps.shape)
        spectrum, steps = self._spectrum(butterflies.spectrum_of, sizes), self._steps(sizes)
        for slab in split(box, [step * 2 * math.ceil(_SLAB_SIDE / step / 2) for step in steps]):
            needed = grow(slab, self.before, self.after)
            x = memory.scratch("fft slab", extent(needed), out.dtype)
            read(needed, x)
            tops = itertools.product(
                *(range(0, n, step) for n, step in zip(extent(slab), steps, strict=True))
            )
            starts, shift = np.array(list(tops)), [span.start for span in within(slab, box)]
            blocks = np.hstack([starts, starts + shift, np.minimum(steps, extent(slab) - starts)])
            work = functools.partial(
                butterflies.overlap_save, x, taps=self.taps.shape, shape=sizes, spectrum=spectrum, out=out
            )
            share = 2 * math.ceil(len(blocks) / 2 / threads.granted())  # whole pairs, for the same bits
            threads.each(work, [blocks[at : at + share] for at in range(0, len(blocks), share)])

    def _by_library(
        self, read: Reader, needed: Box, buffer: NDArray[Any], spectrum: NDArray[Any]
    ) -> NDArray[Any]:
        """Overlap-save: the first taps - 1 results along each axis have wrapped around, and are dropped."""
        filled = extent(needed)
        read(needed, buffer[_corner(filled)])
        for axis, n in enumerate(filled):
            buffer[(*[slice(None)] * axis, slice(n, None))] = 0
        keep = tuple(slice(k - 1, n) for k, n in zip(self.taps.shape, filled, strict=True))
        return circulate(buffer, spectrum, keep)

    def _directly(self, read: Reader, needed: Box, dtype: np.dtype[Any]) -> NDArray[Any]:
        """On a flattened block each tap is one shift, in any number of dimensions."""
        shape = extent(needed)
        source, target = (memory.scratch(name, shape, dtype) for name in ("direct a", "direct b"))
        read(needed, source)
        size = source.size
        for weights, positions in self._passes:
            shifts = np.ravel_multi_index(positions, shape)
            size -= shifts.max()
            _add_shifts(source.reshape(-1), weights.astype(dtype), shifts, target.reshape(-1)[:size])
            source, target = target, source
        return source


def _corner(shape: Shape) -> Box:
    return tuple(slice(n) for n in shape)


@kernel(fastmath={"contract"})
def _add_shifts(x: NDArray[Any], w: NDArray[Any], shifts: NDArray[np.intp], out: NDArray[Any]) -> None:
    """out[i] = sum over t of w[t] * x[i + shifts[t]], eight taps at a time."""
    for start in range(0, out.size, _LANES):
        part, rest = out[start : start + _LANES], x[start:]
        part[:] = 0
        for t in range(0, w.size, _UNROLL):
            a, b, c, d = (
                rest[shifts[t] :],
                rest[shifts[t + 1] :],
                rest[shifts[t + 2] :],
                rest[shifts[t + 3] :],
            )
            e, f, g, h = (
                rest[shifts[t + 4] :],
                rest[shifts[t + 5] :],
                rest[shifts[t + 6] :],
                rest[shifts[t + 7] :],
            )
            wa, wb, wc, wd, we, wf, wg, wh = (
                w[t],
                w[t + 1],
                w[t + 2],
                w[t + 3],
                w[t + 4],
                w[t + 5],
                w[t + 6],
                w[t + 7],
            )
            for i in range(part.size):
                first = wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
                part[i] += first + (we * e[i] + wf * f[i] + wg * g[i] + wh * h[i])


def _direct_passes(
    taps: NDArray[np.float64],
) -> list[tuple[NDArray[np.float64], tuple[NDArray[np.intp], ...]]]:
    """The weights and positions of each direct pass, or no pass where an FFT is cheaper."""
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
        return sum(int(np.count_nonzero(factor)) + _UNROLL for factor in way)

    best = min(ways, key=cost)
    if cost(best) > _DIRECT_TAPS or not taps[peak]:
        return []
    passes = []
    for factor in map(np.flip, best):
        positions = np.nonzero(factor)
        spare = (0, -len(positions[0]) % _UNROLL)
        passes.append((np.pad(factor[positions], spare), tuple(np.pad(p, spare, "edge") for p in positions)))
    return passes


def _fast_length(n: int) -> int:
    """The least length from n on with no prime factor above 5, and a multiple of 8 unless it is small."""
    from scipy.fft import next_fast_len

    unit = 8 if n > 48 else 1
    return unit * int(next_fast_len(-(-n // unit), real=True))


@functools.lru_cache(maxsize=1024)
def _block_shape(shape: Shape, taps: Shape) -> Shape:
    """The block, with its overlap, that covers `shape` with the least work and stays near the cache."""
    sizes = {}
    pixels = float(_BLOCK_PIXELS)
    # Axes with no taps need no block. Short axes choose first, and leave their share to the others.
    for axis in sorted(range(len(shape)), key=lambda axis: (taps[axis] > 1, shape[axis])):
        n, lap = shape[axis], taps[axis] - 1
        if lap == 0 and axis < len(shape) - 1 and math.prod(shape[axis + 1 :]) >= 1 << 12:
            sizes[axis] = 1
            continue
        longest = max(pixels ** (1 / (len(shape) - len(sizes))), 4 * lap, 2)
        fewest = math.ceil(n / (longest - lap))
        options = [(count, _fast_length(-(-n // count) + lap)) for count in range(fewest, fewest + 3)]
        sizes[axis] = min(options, key=lambda option: option[0] * option[1])[1]
        pixels /= sizes[axis]
    return tuple(sizes[axis] for axis in range(len(shape)))


@functools.lru_cache(maxsize=1024)
def _pair_shape(shape: Shape, taps: Shape) -> Shape:
    """The same, from the lengths that the built-in transform takes, which does two blocks at a time."""

    def cost(sizes: Shape) -> float:
        blocks = math.prod(-(-n // (size - k + 1)) for n, size, k in zip(shape, sizes, taps, strict=True))
        pixels = math.prod(sizes)
        return -(-blocks // 2) * (pixels + _CALL_PIXELS) * max(2 * pixels / _BLOCK_PIXELS, 1) ** 0.2

    return min(itertools.product(*([n for n in butterflies.LENGTHS if n >= k] for k in taps)), key=cost)


class _Spectra:
    """The spectra used last, up to a size. They outlive tasks, which on a cluster each get a fresh kernel."""

    def __init__(self) -> None:
        self._held: OrderedDict[Any, NDArray[Any]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Any, make: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        with self._lock:
            if key in self._held:
                self._held.move_to_end(key)
                return self._held[key]
        spectrum = make()
        with self._lock:
            if self._held.setdefault(key, spectrum) is spectrum:
                self._bytes += spectrum.nbytes
            while self._bytes > _SPECTRA_BYTES and len(self._held) > 2:
                self._bytes -= self._held.popitem(last=False)[1].nbytes
        return spectrum


_spectra = _Spectra()
