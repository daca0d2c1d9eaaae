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

from .._base.boxes import Box, Shape, corner_of, extent, grow, overlap, split, whole, within
from .._tiles import Array, Window, threads
from .direct import Passes
from .fft import planes, volumes
from .fft.libraries import block_buffer, circular_convolve, fft_library, spectrum_of

_BLOCK_PIXELS = 200_000  # a block and its spectrum then stay in a core's own cache, or near it
_CALL_PIXELS = 2_000  # starting a block costs as much as so many pixels
_VOLUME_BYTES = 8 << 20  # a block and its spectrum then stay in the shared cache
_SPECTRA_BYTES = 96 << 20


class Convolution:
    """out[p] = sum over j of taps[j] * x[p + center - j].

    If x is zero beyond an array of the shape `support`, a volume's transforms need not take those zeros in. That
    pays where the taps are about as large as the array.
    """

    def __init__(self, taps: NDArray[np.float64], center: Shape, support: Shape | None = None) -> None:
        self.taps, self.support = np.ascontiguousarray(taps), support
        self.before = tuple(k - 1 - c for k, c in zip(taps.shape, center, strict=True))
        self.after = center
        self._passes = Passes.of(self.taps)
        self._digest = hashlib.sha1(self.taps.data, usedforsecurity=False).digest()

    @property
    def path(self) -> str:
        return "fft" if not self._passes else "direct" if len(self._passes) == 1 else "separable"

    def built_in(self, dtype: np.dtype[Any]) -> bool:
        """Whether it goes by the built-in FFT."""
        return not self._passes and fft_library(self.taps.shape, dtype) == "built-in"

    def adjoint(self, support: Shape | None = None) -> "Convolution":
        return Convolution(np.flip(self.taps), self.before, support)

    def __call__(self, x: Window, box: Box, out: Array) -> None:
        """Fill a contiguous array of x's type with the box of the result."""
        assert (out.flags.c_contiguous, out.dtype) == (True, x.dtype)
        if self._passes:
            self._passes.convolve(x.parts(grow(box, self.before, self.after)), out)
        elif not self.built_in(out.dtype):
            self._by_library(x, box, out)
        elif len(box) == 2:
            self._in_pairs(x, box, out)
        else:
            self._in_volumes(x, box, out)

    def _by_library(self, x: Window, box: Box, out: Array) -> None:
        """Overlap-save: the first taps - 1 results along each axis have wrapped around, and are dropped."""
        sizes = block_shape(extent(box), self.taps.shape)
        spectrum = self.spectrum(spectrum_of, sizes, out.dtype)

        def convolve(block: Box) -> None:
            needed, buffer = grow(block, self.before, self.after), block_buffer(sizes, out.dtype)
            filled = extent(needed)
            x.read(needed, buffer[whole(filled)])
            for axis, n in enumerate(filled):
                buffer[(*[slice(None)] * axis, slice(n, None))] = 0
            keep = tuple(slice(k - 1, n) for k, n in zip(self.taps.shape, filled, strict=True))
            out[within(block, box)] = circular_convolve(buffer, spectrum, keep)

        threads.each(convolve, split(box, self._steps(sizes)))

    def _steps(self, sizes: Shape) -> Shape:
        """How many results a block gives along each axis."""
        return tuple(n - k + 1 for n, k in zip(sizes, self.taps.shape, strict=True))

    def spectrum(self, make: Callable[..., Array], sizes: Shape, dtype: np.dtype[Any]) -> Array:
        """What `make` gives for these taps and a block, which is remembered."""
        key = self._digest, self.taps.shape, make, sizes, dtype
        return _spectra.get(key, lambda: make(self.taps, sizes, dtype))

    def _in_pairs(self, x: Window, box: Box, out: Array) -> None:
        """Convolve by the built-in FFT. Each thread has an even number of blocks, so the pairs never change."""
        sizes = pair_shape(out.shape, self.taps.shape, out.dtype.itemsize)
        spectrum, parts = (
            self.spectrum(planes.spectrum_of, sizes, out.dtype),
            x.parts(grow(box, self.before, self.after)),
        )
        threads.each(
            lambda blocks: planes.overlap_save(parts, blocks, self.taps.shape, sizes, spectrum, out),
            threads.shares(_blocks(out.shape, self._steps(sizes)), 2),
        )

    def _in_volumes(self, x: Window, box: Box, out: Array) -> None:
        """Convolve by the built-in FFT, one block after another, each on all threads."""
        reach = grow(box, self.before, self.after)
        if (held := reach if self.support is None else overlap(reach, whole(self.support))) is None:
            out.fill(0)
            return
        alone = _unaliased(held, self._placed(box, held), self.taps.shape)
        sizes = _volume_shape(extent(box), self.taps.shape, alone, out.dtype.itemsize)
        spectra = self.spectrum(volumes.spectrum_of, sizes, out.dtype)
        cuts = zip(extent(box), sizes, alone, self._steps(sizes), strict=True)
        for block in split(box, [n if size >= least else step for n, size, least, step in cuts]):
            part = out[within(block, box)]
            if source := overlap(grow(block, self.before, self.after), held):
                volumes.convolve(x.read, source, self._placed(block, source), sizes, spectra, part)
            else:
                part.fill(0)

    def _placed(self, block: Box, source: Box) -> Box:
        """Where a block of the result lies in the full convolution of a box of the input."""
        shifts = (center - span.start for center, span in zip(self.after, source, strict=True))
        return tuple(slice(s.start + k, s.stop + k) for s, k in zip(block, shifts, strict=True))


@functools.lru_cache(maxsize=256)
def _blocks(shape: Shape, steps: Shape) -> NDArray[np.intp]:
    """As `planes.overlap_save` takes them."""
    return np.array([(*corner_of(block), *extent(block)) for block in split(whole(shape), steps)])


def _unaliased(source: Box, wanted: Box, taps: Shape) -> Shape:
    """The shortest transforms in which nothing wraps around onto the results that are wanted."""
    axes = zip(extent(source), taps, wanted, strict=True)
    return tuple(max(n, k, span.stop, n + k - 1 - span.start) for n, k, span in axes)


def fast_length(n: int) -> int:
    """The least length from n on with no prime factor above 5, and a multiple of 8 unless it is small."""
    from scipy.fft import next_fast_len

    unit = 8 if n > 48 else 1
    return unit * int(next_fast_len(-(-n // unit), real=True))


@functools.lru_cache(maxsize=1024)
def block_shape(shape: Shape, taps: Shape) -> Shape:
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
        options = [(count, fast_length(-(-n // count) + lap)) for count in range(fewest, fewest + 3)]
        sizes[axis] = min(options, key=lambda option: option[0] * option[1])[1]
        pixels /= sizes[axis]
    return tuple(sizes[axis] for axis in range(len(shape)))


@functools.lru_cache(maxsize=1024)
def pair_shape(shape: Shape, taps: Shape, itemsize: int) -> Shape:
    """The cheapest block shape for the built-in FFT, which has fixed lengths and takes blocks in pairs."""

    def cost(sizes: Shape) -> float:
        blocks = math.prod(-(-n // (size - k + 1)) for n, size, k in zip(shape, sizes, taps, strict=True))
        pixels = math.prod(sizes)
        return -(-blocks // 2) * _plane_cost(pixels, itemsize)

    return min(itertools.product(*([n for n in planes.LENGTHS if n >= k] for k in taps)), key=cost)


@functools.lru_cache(maxsize=1024)
def _volume_shape(shape: Shape, taps: Shape, alone: Shape, itemsize: int) -> Shape:
    """The same for a volume. Along each axis, one block serves if it is as long as `alone`."""

    def choices(n: int, k: int, least: int, lengths: list[int]) -> list[tuple[int, int]]:
        """The shortest length for each number of blocks."""
        counts = {
            1 if size >= least else -(-n // (size - k + 1)): size for size in lengths[::-1] if size >= k
        }
        return list(counts.items())

    def cost(choice: tuple[tuple[int, int], ...]) -> float:
        counts, sizes = zip(*choice, strict=True)
        uncached = max(math.prod(sizes) * itemsize / _VOLUME_BYTES, 1) ** 0.1
        return math.prod(counts) * sizes[0] * _plane_cost(sizes[1] * sizes[2], itemsize) * uncached

    axes = map(choices, shape, taps, alone, (volumes.DEPTHS, planes.LENGTHS, planes.LENGTHS))
    return tuple(size for _, size in min(itertools.product(*axes), key=cost))


def _plane_cost(pixels: int, itemsize: int) -> float:
    """Of a complex block, whose pixels cost more once it outgrows the cache."""
    return float((pixels + _CALL_PIXELS) * max(pixels * itemsize / 2 / _BLOCK_PIXELS, 1) ** 0.2)


class _Spectra:
    """An LRU cache of spectra. It is global, since each task on a cluster unpickles its own `Convolution`."""

    def __init__(self) -> None:
        self._held: OrderedDict[Any, Array] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Any, make: Callable[[], Array]) -> Array:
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
