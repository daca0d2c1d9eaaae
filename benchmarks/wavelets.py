"""The wavelet transform against PyWavelets, and wavelet deblurring against PyLops' FISTA.

Both deblur the same 4096 x 4096 image, from zero, with the same objective. The goal is the objective that
PyLops has after 50 iterations. To save minutes, the iterations that each needs for it are counted on a crop,
and only the first few are timed at full size. PyLops is given its step length, which it would have to estimate.
"""

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np
import pylops
import pywt
import skimage.data

import daskrestore as dr

from .common import Figure, iteration_seconds, lopsided_psf, seconds

SIDE, CROP = 4096, 256
WAVELET, LEVELS = "db4", 4
STRENGTH, ITERATIONS = 0.1, 50


def transforms() -> Iterator[Figure]:
    x = np.random.default_rng(0).random((SIDE, SIDE), np.float32)
    for name in ("haar", WAVELET):
        W = dr.Wavelet(name, x.shape, LEVELS)
        ours = seconds(lambda W=W: W.T @ (W @ x), 4)
        theirs = seconds(
            lambda name=name: pywt.waverec2(
                pywt.wavedec2(x, name, "periodization", LEVELS), name, "periodization"
            ),
            2,
        )
        yield Figure(
            f"Wavelet transform and inverse, {name}, {SIDE}², against PyWavelets",
            theirs / ours,
            least=3,
            detail=f"{ours * 1e3:.0f} ms against {theirs * 1e3:.0f} ms",
        )


def observed(side: int) -> np.ndarray:
    truth = np.tile(skimage.data.camera()[::2, ::2], (side // CROP,) * 2)
    noise = np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    return dr.Blur(lopsided_psf(), truth.shape) @ truth + 2 * noise


def run_ours(b: np.ndarray, iterations: int) -> dr.Result:
    options = {"wavelet": WAVELET, "levels": LEVELS, "penalize_coarse": True}
    keywords = {"boundary": "zero", "iterations": iterations, "options": options}
    return dr.deconvolve(b, lopsided_psf(), prior="wavelet", strength=STRENGTH, **keywords)


def run_theirs(b: np.ndarray, iterations: int, callback: Callable[[np.ndarray], None]) -> Callable[[], float]:
    """Run PyLops, and return the function that works out its objective."""
    psf, filters = lopsided_psf(), pylops.signalprocessing
    blur = filters.Convolve2D(b.shape, psf, offset=[n // 2 for n in psf.shape], method="fft", dtype=b.dtype)
    A = blur @ filters.DWT2D(b.shape, wavelet=WAVELET, level=LEVELS, dtype=b.dtype).H
    # It thresholds at eps * alpha / 2.
    keywords = {"niter": iterations, "eps": 2 * STRENGTH, "alpha": 1.0, "tol": 0, "callback": callback}
    x = pylops.optimization.sparsity.fista(A, b.ravel(), **keywords)[0]
    return lambda: float(np.sum((A @ x - b.ravel()) ** 2) / 2 + STRENGTH * np.abs(x).sum())


def deblurring() -> Figure:
    crop, b = observed(CROP), observed(SIDE)
    goal = run_theirs(crop, ITERATIONS, lambda x: None)()
    needed = next(entry for entry in run_ours(crop, 4 * ITERATIONS).history if entry.objective <= goal)

    stamps: list[float] = []
    run_theirs(b, 3, lambda x: stamps.append(time.perf_counter()))
    theirs = ITERATIONS * min(later - earlier for earlier, later in itertools.pairwise(stamps))
    began = time.perf_counter()
    result = run_ours(b, 10)
    elapsed = time.perf_counter() - began
    # A step that is cut takes a third product, so the rest is reckoned in products.
    ours = elapsed + (needed.products - result.products) * iteration_seconds(result) / 2
    return Figure(
        f"Wavelet deblurring to one objective, {SIDE}², against PyLops' FISTA",
        theirs / ours,
        least=8,
        detail=f"{needed.iteration} iterations in {ours:.1f} s against {ITERATIONS} in {theirs:.0f} s",
    )


def measure() -> Iterator[Figure]:
    yield from transforms()
    yield deblurring()
