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

from .._base.boxes import Box, Shape, around, extent, grow, overlap, split, whole, within
from .._tiles import Array, memory, threads
from .._tiles.window import Fragment
from .direct import Passes
from .fft import planes, volumes
from .fft.libraries import block_buffer, circular_convolve, fft_library, spectrum_of

Reader = Callable[[Box, Array], Any]
"""Copies a box of the input into an array."""

_BLOCK_PIXELS = 200_000  # a block and its spectrum then stay in a core's own cache, or near it
_CALL_PIXELS = 2_000  # starting a block costs as much as so many pixels
_VOLUME_BYTES = 8 << 20  # a block and its spectrum then stay in the shared cache
_SLAB_SIDE = 1200  # pixels; a little more than the side of a usual tile
_SPECTRA_BYTES = 96 << 20
_LONG_ROW = 256  # pixels; shorter rows cost more to start one by one than to copy
_MOSTLY = 0.9  # of a box; with less, its thin rims cost more than copying it all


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

    def __call__(self, read: Reader, box: Box, out: Array, held: Fragment | None = None) -> None:
        """Fill `out` with the box of the result. A part of the input that is `held` need not be read."""
        held = held or (whole((0,) * len(box)), np.empty((0,) * len(box), out.dtype))
        if self._passes:
            self._directly(read, box, out, held)
        elif not self.built_in(out.dtype):
            self._by_library(read, box, out)
        elif len(box) == 2:
            self._in_pairs(read, box, out, held)
        else:
            self._in_volumes(read, box, out)

    def _directly(self, read: Reader, box: Box, out: Array, held: Fragment) -> None:
        """Convolve without an FFT, and as far as possible without copying what is held."""

        def band(part: Box) -> None:
            source = within(grow(part, self.before, self.after), held[0])
            self._passes.convolve_rows(held[1], source, out, within(part, box))

        def block(part: Box) -> None:
            needed = grow(part, self.before, self.after)
            read(needed, x := memory.scratch("direct", extent(needed), out.dtype))
            self._passes.convolve(x, out[within(part, box)])

        rest = [box]
        inner = overlap(box, grow(held[0], [-k for k in self.before], [-k for k in self.after]))
        if inner and _suits_rows(extent(inner), held[1], out):
            threads.each(band, split(inner, (_BLOCK_PIXELS // held[1][0].size, *out.shape[1:])))
            rest = list(around(inner, box))
        steps = (self._steps(block_shape(extent(part), self.taps.shape)) for part in rest)
        threads.each(block, list(itertools.chain.from_iterable(map(split, rest, steps))))

    def _by_library(self, read: Reader, box: Box, out: Array) -> None:
        """Overlap-save: the first taps - 1 results along each axis have wrapped around, and are dropped."""
        sizes = block_shape(extent(box), self.taps.shape)
        spectrum = self.spectrum(spectrum_of, sizes, out.dtype)

        def convolve(block: Box) -> None:
            needed, buffer = grow(block, self.before, self.after), block_buffer(sizes, out.dtype)
            filled = extent(needed)
            read(needed, buffer[whole(filled)])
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

    def _in_pairs(self, read: Reader, box: Box, out: Array, held: Fragment) -> None:
        """Convolve by the built-in FFT, a slab of blocks at once so that no Python runs per block."""
        sizes = pair_shape(extent(box), self.taps.shape, out.dtype.itemsize)
        spectrum, steps = self.spectrum(planes.spectrum_of, sizes, out.dtype), self._steps(sizes)
        for slab in split(box, [step * 2 * math.ceil(_SLAB_SIDE / step / 2) for step in steps]):
            image = _framed(read, grow(slab, self.before, self.after), held, out.dtype)
            blocks = _blocks(extent(slab), steps, tuple(span.start for span in within(slab, box)))
            work = functools.partial(
                planes.overlap_save, image, taps=self.taps.shape, shape=sizes, spectrum=spectrum, out=out
            )
            share = 2 * math.ceil(len(blocks) / 2 / threads.granted())  # even, so the pairs never change
            threads.each(work, [blocks[at : at + share] for at in range(0, len(blocks), share)])

    def _in_volumes(self, read: Reader, box: Box, out: Array) -> None:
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
                volumes.convolve(read, source, self._placed(block, source), sizes, spectra, part)
            else:
                part.fill(0)

    def _placed(self, block: Box, source: Box) -> Box:
        """Where a block of the result lies in the full convolution of a box of the input."""
        shifts = (center - span.start for center, span in zip(self.after, source, strict=True))
        return tuple(slice(s.start + k, s.stop + k) for s, k in zip(block, shifts, strict=True))


def _suits_rows(inner: Shape, held: Array, out: Array) -> bool:
    """Whether the part of `out` that needs only what is held is best convolved where it lies."""
    alike = held.dtype == out.dtype and held.flags.c_contiguous and out.flags.c_contiguous
    worth_it = inner[-1] >= _LONG_ROW and math.prod(inner) >= _MOSTLY * out.size
    return alike and worth_it and held[0].size <= _BLOCK_PIXELS  # a band is cut along the first axis alone


def _framed(read: Reader, needed: Box, held: Fragment, dtype: np.dtype[Any]) -> planes.Framed:
    """A box of an image, of which only what is not held is read."""
    rim, inner = memory.scratch("fft slab", extent(needed), dtype), overlap(needed, held[0])
    if inner is None:
        read(needed, rim)
        return planes.Framed(rim[:0], (0, 0), rim, rim)
    gap = extent(inner)[1]
    sides = memory.scratch("fft sides", (len(rim), rim.shape[1] - gap), dtype)
    for part in around(inner, needed):
        rows, columns = within(part, needed)
        if part[0] != inner[0]:
            read(part, rim[rows])
        else:
            read(part, sides[rows, columns.start - gap :] if columns.start else sides[rows, columns])
    corner = tuple(span.start for span in within(held[0], needed))
    return planes.Framed(np.ascontiguousarray(held[1]), corner, rim, sides)


@functools.lru_cache(maxsize=256)
def _blocks(shape: Shape, steps: Shape, corner: Shape) -> NDArray[np.intp]:
    """For `planes.overlap_save`, the blocks of a slab whose results begin at a corner."""
    starts = np.array([[span.start for span in block] for block in split(whole(shape), steps)])
    return np.hstack([starts, starts + corner, np.minimum(steps, shape - starts)])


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
