"""Circular convolution of two single-precision images at once, without a library.

A convolution can skip much of what a general FFT must do. The two real blocks are the parts of one
complex block. Sixteen neighbouring columns are transformed together, in place. The way there decimates
in frequency and the way back in time, so nothing is ever put in order. And each strip of rows goes
there, through the product and back while it is in the first-level cache.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import Shape, memory
from .._jit import kernel
from .lanes import WIDTH, load, splat, store, times, transpose, turned

LENGTHS = sorted(WIDTH * 2**a * 3**b for a in range(8) for b in range(4) if 2**a * 3**b <= 128)

Floats = NDArray[np.float32]

_half, _sine = times(0.5), times(math.sqrt(3) / 2)


@lru_cache(maxsize=len(LENGTHS))
def factors(n: int) -> tuple[NDArray[np.intp], Floats]:
    """The radix of each pass, and the n-th roots of unity as pairs."""
    radices, rest = [], n
    for radix in (4, 2, 3):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    return np.array(radices), np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64).view(np.float32)


def _frequencies(n: int) -> NDArray[np.intp]:
    """The frequency that the passes leave at each position."""
    return np.arange(n).reshape(factors(n)[0][::-1]).T.ravel()


def spectrum_of(taps: NDArray[np.float64], shape: Shape) -> Floats:
    """The normalised spectrum, in the order in which `circulate` meets it."""
    import scipy.fft

    spectrum = scipy.fft.fft2(taps, shape, norm="forward")[np.ix_(*map(_frequencies, shape))]
    strips = spectrum.reshape(-1, WIDTH, shape[1]).swapaxes(1, 2)
    return np.stack([strips.real, strips.imag], axis=2).astype(np.float32).ravel()


def pair_buffer(shape: Shape) -> Floats:
    """This thread's two blocks. Their rows are an odd number of cache lines apart, to spread over the cache."""
    return memory.scratch("fft pair", (2, shape[0] + 1, shape[1] | WIDTH), np.float32)


def circulate(pair: Floats, shape: Shape, spectrum: Floats) -> None:
    """Convolve the corner `shape` of both blocks of a `pair_buffer`, in place."""
    _circulate(pair.reshape(-1), pair.shape[2], *_plan(shape, spectrum))


def overlap_save(
    x: Floats, blocks: NDArray[np.intp], taps: Shape, shape: Shape, spectrum: Floats, out: Floats
) -> None:
    """Fill blocks of `out`, two at a time, with the valid convolution of `x`.

    Each row of `blocks` is the top and the left of one in `x`, then in `out`, and its height and width.
    """
    _overlap_save(x, blocks, taps[0] - 1, taps[1] - 1, pair_buffer(shape), out, _plan(shape, spectrum))


def _plan(shape: Shape, spectrum: Floats) -> tuple[Any, ...]:
    strip = memory.scratch("fft strip", (2 * WIDTH * shape[1],), np.float32)
    return *factors(shape[0]), *factors(shape[1]), spectrum, strip


@kernel(_nrt=False)
def _pass(
    x: Floats, re: int, im: int, pitch: int, n: int, span: int, radix: int, roots: Floats, there: bool
) -> None:
    """The butterflies that split each `span` of `n` elements, `pitch` apart; or else those that join them."""
    m = span // radix
    d, turn = m * pitch, roots.size // span
    for j in range(m):
        after, before = there and j > 0, not there and j > 0
        w1, w2 = splat(roots, j * turn), splat(roots, min(2, radix - 1) * j * turn)
        w3 = splat(roots, (radix - 1) * j * turn)
        for start in range(n // span):
            r, i = re + (start * span + j) * pitch, im + (start * span + j) * pitch
            a, b = load(x, r, i), load(x, r + d, i + d)
            if radix == 4:
                c, e = load(x, r + 2 * d, i + 2 * d), load(x, r + 3 * d, i + 3 * d)
                if before:
                    b, c, e = b * w1, c * w2, e * w3
                p, q, s, t = a + c, a - c, b + e, turned(b - e)
                a, b, c, e = p + s, q + t, p - s, q - t
                if after:
                    b, c, e = b * w1, c * w2, e * w3
                store(x, r + 2 * d, i + 2 * d, c)
                store(x, r + 3 * d, i + 3 * d, e)
            elif radix == 3:
                c = load(x, r + 2 * d, i + 2 * d)
                if before:
                    b, c = b * w1, c * w2
                q, t = a - _half(b + c), _sine(turned(b - c))
                a, b, c = a + (b + c), q + t, q - t
                if after:
                    b, c = b * w1, c * w2
                store(x, r + 2 * d, i + 2 * d, c)
            else:
                if before:
                    b = b * w1
                a, b = a + b, a - b
                if after:
                    b = b * w1
            store(x, r, i, a)
            store(x, r + d, i + d, b)


@kernel(_nrt=False)
def _transform(x: Floats, re: int, im: int, pitch: int, radices: Any, roots: Floats, there: bool) -> None:
    """Transform WIDTH columns. With the parts swapped, the passes in reverse are the inverse.

    After the widest pass each part is finished on its own, since it fits the cache where the whole may not.
    """
    n = roots.size // 2
    part = n // radices[0]
    if there:
        _pass(x, re, im, pitch, n, n, radices[0], roots, there)
    for start in range(0, n * pitch, part * pitch):
        span = part if there else 1
        for k in range(1, radices.size):
            if there:
                _pass(x, re + start, im + start, pitch, part, span, radices[k], roots, there)
                span //= radices[k]
            else:
                span *= radices[-k]
                _pass(x, im + start, re + start, pitch, part, span, radices[-k], roots, there)
    if not there:
        _pass(x, im, re, pitch, n, n, radices[0], roots, there)


@kernel(_nrt=False)
def _circulate(
    x: Floats,
    pitch: int,
    down: Any,
    roots_down: Floats,
    across: Any,
    roots_across: Floats,
    spectrum: Floats,
    strip: Floats,
) -> None:
    rows, columns, second = roots_down.size // 2, roots_across.size // 2, x.size // 2
    # Values, not literals, for each of which numba would compile the passes anew.
    there, back, zero, width = np.bool_(True), np.bool_(False), np.intp(0), np.intp(WIDTH)
    for column in range(0, columns, width):
        _transform(x, column, second + column, pitch, down, roots_down, there)
    for row in range(0, rows, width):
        for column in range(0, columns, width):
            for part in range(2):
                at = part * second + row * pitch + column
                transpose(x, at, pitch, strip, (2 * column + part) * width, 2 * width)
        _transform(strip, zero, width, 2 * width, across, roots_across, there)
        for at in range(0, strip.size, 2 * width):
            factor = load(spectrum, 2 * row * columns + at, 2 * row * columns + at + width)
            store(strip, at, at + width, load(strip, at, at + width) * factor)
        _transform(strip, zero, width, 2 * width, across, roots_across, back)
        for column in range(0, columns, width):
            for part in range(2):
                at = part * second + row * pitch + column
                transpose(strip, (2 * column + part) * width, 2 * width, x, at, pitch)
    for column in range(0, columns, width):
        _transform(x, column, second + column, pitch, down, roots_down, back)


@kernel
def _overlap_save(x: Floats, blocks: Any, up: int, back: int, pair: Floats, out: Floats, plan: Any) -> None:
    """The first `up` rows and `back` columns of each block's circular convolution have wrapped around."""
    for first in range(0, len(blocks), 2):
        two = blocks[first : first + 2]
        for part in range(2):
            height = width = top = left = 0
            if part < len(two):
                top, left, height, width = two[part, 0], two[part, 1], two[part, 4] + up, two[part, 5] + back
            for row in range(height):
                _copy(x[top + row, left : left + width], pair[part, row])
                pair[part, row, width:] = 0
            pair[part, height:] = 0
        _circulate(pair.reshape(-1), pair.shape[2], *plan)
        for part in range(len(two)):
            top, left, height, width = two[part, 2:]
            for row in range(height):
                _copy(pair[part, up + row, back : back + width], out[top + row, left:])


@kernel(inline="always")
def _copy(source: Floats, target: Floats) -> None:
    for i in range(source.size):  # several times as fast as numba's assignment of slices
        target[i] = source[i]
