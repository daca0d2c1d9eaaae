"""The least time that a machine's rates of arithmetic and of memory allow, on all of its cores."""

import itertools
import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from benchmarks.common import seconds
from daskrestore._base.jit import kernel
from daskrestore._kernels.fft import planes, volumes
from daskrestore._tiles import threads
from daskrestore._tiles.resources import granted_cores

_CACHED = (128, 64)  # a block that stays in a core's own cache, with its spectrum
_REPEATS = 1000


def _rate(prepare: Callable[[], Callable[[], object]], amount: float) -> float:
    """Of some work that each core does by itself, and that has this amount."""
    jobs = [prepare() for _ in range(granted_cores())]
    with threads.using(len(jobs)):
        return amount * len(jobs) / seconds(lambda: threads.each(lambda job: job(), jobs), 7)


@cache
def bandwidth() -> float:
    """Bytes a second, in STREAM's sum of two arrays."""
    return _rate(lambda: partial(np.add, *np.ones((3, 1 << 24))), 3 * 8 << 24)


@cache
def _transform_rate(dtype: np.dtype) -> float:
    """Of the built-in FFT there and back, in pixels times their logarithm a second."""
    spectrum, pixels = planes.spectrum_of(np.ones((1, 1)), _CACHED, dtype), math.prod(_CACHED)

    def work() -> None:
        (pair := planes.pair_buffer(_CACHED, dtype)).fill(0)
        block = pair.reshape(-1), pair[0].size, pair.shape[2], spectrum, planes.plan(_CACHED, dtype)
        _repeated(*block, (0, _CACHED[1]))

    return _rate(lambda: work, _REPEATS * 2 * pixels * math.log2(pixels))


@kernel
def _repeated(x, im, pitch, spectrum, plan, wanted):
    for _ in range(_REPEATS):
        planes.circular_convolve(x, im, pitch, spectrum, plan, wanted, np.bool_(False))


@cache
def _multiplication_rate(dtype: np.dtype) -> float:
    """Multiplications and additions a second, in a product of matrices by BLAS."""
    square = np.ones((2048, 2048), dtype)
    return len(square) ** 3 / seconds(lambda: square @ square)


def convolution_seconds(shape: tuple[int, ...], taps: tuple[int, ...], dtype: np.dtype) -> float:
    """Its arithmetic alone: directly, or by transforms of the best blocks, whichever is the faster."""

    def work(block: tuple[int, ...]) -> float:
        axes = zip(shape, taps, block, strict=True)
        covered = (size * (1 if size >= n + k // 2 else -(-n // (size - k + 1))) for n, k, size in axes)
        return math.prod(covered) * math.log2(math.prod(block))

    blocks = itertools.product(*([n for n in volumes.DEPTHS if n >= k] for k in taps))
    direct = math.prod(shape) * math.prod(taps) / _multiplication_rate(dtype)
    return min(direct, min(map(work, blocks)) / _transform_rate(dtype))


def share(image: np.ndarray, psf: np.ndarray, products: float, passes: float, taken: float) -> str:
    """For work of so many convolutions, which must read or write the image's size so many times."""
    arithmetic = products * convolution_seconds(image.shape, psf.shape, image.dtype)
    memory = passes * image.nbytes / bandwidth()
    return (
        f"convolutions alone {1e3 * arithmetic:.0f} ms, memory alone {1e3 * memory:.0f} ms: "
        f"{max(arithmetic, memory) / taken:.0%} of the limit, and {(arithmetic + memory) / taken:.0%} of their sum"
    )
