"""The built-in FFT, which transforms as many neighbouring columns at once as fill a cache line, in place.

It is made for convolution. The forward transform decimates in frequency and the inverse in time, so no
digit-reversal is needed: a spectrum is simply stored in the order in which the passes leave the frequencies.
"""

import itertools
import math
import operator
from functools import cache, reduce
from typing import Any

import numpy as np
from numba import types
from numba.core.cgutils import for_range, unpack_tuple
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..._base.jit import LINE, kernel, vector_bytes
from ..._tiles import Array
from .lanes import Lanes, Numbers
from .simd import width_of

_RADICES = (4, 2, 3)  # in the order of the passes; wider butterflies would not fit in AVX2's registers
_LAST_RADICES = (5, 6)  # but for these in the last pass, which has no twiddles
_CACHED_BYTES = 24 << 10  # of a transform's elements, that stay in the L1 cache


def _radices(n: int) -> list[int]:
    radices: list[int] = []
    for radix in _RADICES:
        while n % radix == 0:
            radices.append(radix)
            n //= radix
    if n > 1:
        return [*radices, n]
    if 2 in radices and 3 in radices:
        return [radix for radix in radices[:-1] if radix != 2] + [6]
    return radices


def lengths(most: int) -> list[int]:
    """Those that can be transformed, up to a limit."""
    every = (2**a * 3**b * last for a in range(most.bit_length()) for b in range(4) for last in (1, 5))
    return sorted(n for n in every if n <= most)


def _passes(
    n: int, radices: list[int], cached: int, start: int, span: int, spans: int
) -> list[tuple[int, ...]]:
    """What is left to do for some spans of a transform of length n.

    The parts of a span of more than `cached` elements are finished in turn. A pass is its radix, its first element,
    the length of the parts that it makes, the number of spans, and its stride in the roots.
    """
    if not radices:
        return []
    radix, *rest = radices
    length = span // radix
    parts = (
        [(start + k * length, length, 1) for k in range(radix)]
        if span > cached
        else [(start, length, spans * radix)]
    )
    return [
        (radix, start, length, spans, 2 * n // span),
        *(each for part in parts for each in _passes(n, rest, cached, *part)),
    ]


@cache
def factors(n: int, dtype: np.dtype[Any], width: int = LINE) -> tuple[NDArray[np.intp], Array]:
    """What `transform` needs: its passes, for columns `width` bytes wide in all, and the n-th roots of unity."""
    passes = _passes(n, _radices(n), _CACHED_BYTES // (2 * width), 0, n, 1)
    return np.array(passes), as_pairs(np.exp(-2j * np.pi * np.arange(n) / n), dtype)


def as_pairs(numbers: NDArray[np.complex128], dtype: np.dtype[Any]) -> Array:
    """Complex numbers as `splat` reads them."""
    return numbers.view(np.float64).astype(dtype)


def frequencies(n: int) -> NDArray[np.intp]:
    """The frequency that the passes leave at each position."""
    return np.arange(n).reshape(_radices(n)[::-1]).T.ravel()


def _butterfly(z: list[Lanes]) -> list[Lanes]:
    """The discrete Fourier transform of 2 to 6 elements."""
    if len(z) == 2:
        return [z[0] + z[1], z[0] - z[1]]
    if len(z) == 3:
        both = z[1] + z[2]
        middle, turned = z[0] - both.scaled(0.5), (z[1] - z[2]).times_minus_i().scaled(math.sqrt(3) / 2)
        return [z[0] + both, middle + turned, middle - turned]
    if len(z) == 5:
        sums, differences = (z[1] + z[4], z[2] + z[3]), (z[1] - z[4], z[2] - z[3])
        results = [z[0] + sums[0] + sums[1]] * 5
        for k in (1, 2):
            turns = [2 * math.pi * k * j / 5 for j in (1, 2)]
            middle = z[0].plus_scaled(sums[0], math.cos(turns[0])).plus_scaled(sums[1], math.cos(turns[1]))
            turned = differences[0].scaled(math.sin(turns[0])).plus_scaled(differences[1], math.sin(turns[1]))
            results[k], results[-k] = middle + turned.times_minus_i(), middle - turned.times_minus_i()
        return results
    if len(z) == 6:  # by Good's mapping, which needs no twiddles
        pairs = [_butterfly([z[k], z[(k + 3) % 6]]) for k in (0, 2, 4)]
        halves = [_butterfly(list(half)) for half in zip(*pairs, strict=True)]
        return [halves[k % 2][k % 3] for k in range(6)]
    even, (first, second) = _butterfly(z[::2]), _butterfly(z[1::2])
    odd = first, second.times_minus_i()
    return [*map(operator.add, even, odd), *map(operator.sub, even, odd)]


def _write_pass(x: Numbers, roots: Numbers, kind: tuple[int, bool, int], integers: Any) -> None:
    """The loops of butterflies that split each of some spans into `radix` parts, or that join them.

    Entering a loop costs about as much as a butterfly, so the longer one is innermost, and columns have none.
    """
    do, (radix, forward, columns), (re, im, pitch, length, spans, turn) = x.builder, kind, integers
    number, apart = re.type, do.mul(length, pitch)

    def twiddles_of(j: Any) -> list[Lanes]:
        return [roots.splat(do.mul(do.mul(j, turn), number(k))) for k in range(1, radix)]

    def butterflies(j: Any, span: Any, twiddles: list[Lanes]) -> None:
        row = do.add(j, do.mul(span, do.mul(length, number(radix))))
        for column in range(columns):
            first = do.add(do.mul(row, pitch), number(column * x.vector.count))
            offsets = (do.add(first, do.mul(apart, number(k))) for k in range(radix))
            places = [(do.add(re, at), do.add(im, at)) for at in offsets]
            z = [x.load(*place) for place in places]
            if twiddles and not forward:
                z[1:] = map(operator.mul, z[1:], twiddles)
            z = _butterfly(z)
            if twiddles and forward:
                z[1:] = map(operator.mul, twiddles, z[1:])
            for (real, imaginary), result in zip(places, z, strict=True):
                x.store(real, imaginary, result)

    with for_range(do, spans) as span:
        butterflies(number(0), span.index, [])
    if radix in _LAST_RADICES:
        return
    with do.if_else(do.icmp_signed(">", length, spans)) as (few_spans, many_spans):
        with few_spans, for_range(do, spans) as span, for_range(do, length, start=number(1)) as j:
            butterflies(j.index, span.index, twiddles_of(j.index))
        with many_spans, for_range(do, length, start=number(1)) as j:
            twiddles = twiddles_of(j.index)
            with for_range(do, spans) as span:
                butterflies(j.index, span.index, twiddles)


def _any_pass(_context: Any, x: Any, roots: Any, kind: Any, integers: Any) -> Any:
    """Each `kind`, a radix, a direction and a number of columns, has loops of its own. See `_write_pass`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = Numbers.of(context, builder, x, args[0]), Numbers.of(context, builder, roots, args[1])
        asked = unpack_tuple(builder, args[2])
        for each in itertools.product(_RADICES + _LAST_RADICES, (True, False), {1, LINE // vector_bytes()}):
            same = (builder.icmp_signed("==", a, a.type(int(b))) for a, b in zip(asked, each, strict=True))
            with builder.if_then(reduce(builder.and_, same)):
                _write_pass(*arrays, each, unpack_tuple(builder, args[3]))

    return types.void(x, roots, kind, integers), generate


def _any_filter(_context: Any, x: Any, spectrum: Any, integers: Any) -> Any:
    """A last forward pass, the product with a spectrum, and the first inverse pass, all in registers."""

    def generate(context: Any, do: Any, signature: Any, args: Any) -> None:
        strip, factors = Numbers.of(context, do, x, args[0]), Numbers.of(context, do, spectrum, args[1])
        asked, start, spans = unpack_tuple(do, args[2])
        number, width = start.type, strip.vector.count
        for radix in _RADICES + _LAST_RADICES:
            with do.if_then(do.icmp_signed("==", asked, number(radix))), for_range(do, spans) as span:
                first = do.mul(do.add(start, do.mul(span.index, number(radix))), number(2 * width))
                places = [
                    [do.add(first, number((2 * k + part) * width)) for part in (0, 1)] for k in range(radix)
                ]
                z = _butterfly([strip.load(*place) for place in places])
                z = _butterfly([each * factors.load(*place) for each, place in zip(z, places, strict=True)])
                for k, (re, im) in enumerate(places):
                    strip.store(re, im, z[-k])  # the inverse is the transform in reverse order

    return types.void(x, spectrum, integers), generate


_pass: Any = intrinsic(_any_pass)
_filter: Any = intrinsic(_any_filter)


@kernel(_nrt=False)
def transform(
    x: Array, re: int, im: int, pitch: int, columns: int, passes: Any, roots: Array, forward: bool
) -> None:
    """Transform one vector, or the `columns` that fill a cache line, of elements that lie `pitch` apart.

    The inverse swaps real and imaginary, and reverses the passes.
    """
    if not forward:
        re, im = im, re
    for k in range(len(passes)):
        row = passes[k if forward else len(passes) - 1 - k]
        start = row[1] * pitch
        _pass(x, roots, (row[0], forward, columns), (re + start, im + start, pitch, row[2], row[3], row[4]))


@kernel(_nrt=False)
def filter_step(strip: Array, spectrum: Array, passes: Any, roots: Array, step: int) -> None:
    """One of the 2 len(passes) steps that convolve a strip, whose real and imaginary vectors alternate."""
    forward, width = step < len(passes), width_of(strip)
    k = step if forward else 2 * len(passes) - 1 - step
    if passes[k, 2] > 1:
        transform(strip, np.intp(0), width, 2 * width, np.intp(1), passes[k : k + 1], roots, forward)
    elif forward:
        _filter(strip, spectrum, (passes[k, 0], passes[k, 1], passes[k, 3]))
