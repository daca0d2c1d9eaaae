"""Richardson-Lucy against the same iteration on OpenCV's `filter2D` and on planned FFTW, with the same cores."""

import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import cv2
import numpy as np
import pyfftw

import daskrestore as dr
from benchmarks.common import Figure, in_turns, iteration_seconds, lopsided_psf, seconds, star_field
from daskrestore._tiles.resources import granted_cores

SIDE = 4096
Products = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]


def by_opencv(image: np.ndarray, psf: np.ndarray) -> Products:
    cv2.setNumThreads(granted_cores())
    out, flipped = np.empty_like(image), np.ascontiguousarray(psf[::-1, ::-1])
    correlate = partial(cv2.filter2D, ddepth=-1, dst=out, borderType=cv2.BORDER_CONSTANT)
    return partial(correlate, kernel=flipped), partial(correlate, kernel=psf)


def by_fftw(image: np.ndarray, psf: np.ndarray) -> Products:
    """Padded just enough for a dark boundary, with measured plans and stored spectra."""
    shape = [pyfftw.next_fast_len(n + k // 2) for n, k in zip(image.shape, psf.shape, strict=True)]
    padded, result = (pyfftw.empty_aligned(shape, image.dtype) for _ in range(2))
    half = pyfftw.empty_aligned([*shape[:-1], shape[-1] // 2 + 1], np.result_type(image.dtype, np.complex64))
    how = {"axes": range(image.ndim), "threads": granted_cores(), "planning_timelimit": 10}
    forward, inverse = (
        pyfftw.FFTW(padded, half, **how),
        pyfftw.FFTW(half, result, direction="FFTW_BACKWARD", **how),
    )
    padded[:] = 0
    padded[np.ix_(*(np.arange(k) - k // 2 for k in psf.shape))] = psf / padded.size
    spectrum, frame = forward().copy(), tuple(map(slice, image.shape))
    padded[:] = 0

    def convolve(factor: np.ndarray, x: np.ndarray) -> np.ndarray:
        padded[frame] = x
        forward.execute()
        np.multiply(half, factor, out=half)
        inverse.execute()
        return result[frame]

    return partial(convolve, spectrum), partial(convolve, spectrum.conj())


def theirs(image: np.ndarray, products: Products) -> float:
    """The seconds of one iteration, which allocates nothing and takes no sum."""
    (blur, correlate), x, ratio = products, np.full_like(image, image.mean()), np.empty_like(image)

    def step() -> None:
        np.multiply(x, correlate(np.divide(image, blur(x), out=ratio)), out=x)

    return statistics.median(seconds(step, 1) for _ in range(5))


def ours(image: np.ndarray, psf: np.ndarray | dr.PSF, boundary: str = "unknown") -> float:
    result = dr.deconvolve(image, psf, method="rl", iterations=12, boundary=boundary, dtype=image.dtype)
    return iteration_seconds(result, warm_up=5)


def listed(times: dict[str, float]) -> str:
    return ", ".join(f"{name} {1e3 * taken:.0f} ms" for name, taken in times.items())


def race(what: str, image: np.ndarray, psf: np.ndarray, least: float | None = None) -> tuple[Figure, float]:
    """The figure, and the seconds of the faster peer. We have the peers' boundary; the default solves for more."""
    psf = psf.astype(image.dtype)
    peers = {"FFTW": by_fftw(image, psf)} | ({"OpenCV": by_opencv(image, psf)} if image.ndim == 2 else {})
    expected = dr.Blur(psf, image.shape) @ image
    assert all(np.allclose(blur(image), expected, atol=1e-5 * expected.max()) for blur, _ in peers.values())
    runs = {name: partial(theirs, image, products) for name, products in peers.items()}
    runs |= {"ours": partial(ours, image, psf, "zero"), "with an unknown boundary": partial(ours, image, psf)}
    times = in_turns(runs)
    fastest = min(times[name] for name in peers)
    return Figure(what, fastest / times["ours"], least=least, detail=listed(times)), fastest


def grid(image: np.ndarray) -> Figure:
    stamps = lopsided_psf() ** np.linspace(0.8, 1.2, 25).reshape(5, 5, 1, 1)
    times = in_turns(
        {"grid": partial(ours, image, dr.PSF.grid(stamps)), "one": partial(ours, image, stamps[2, 2])}
    )
    return Figure("A 5 × 5 grid of PSFs over one", times["grid"] / times["one"], most=3, detail=listed(times))


def measure() -> Iterator[Figure]:
    # This comes first, since a child inherits our peak.
    printed = subprocess.check_output([sys.executable, "-m", "benchmarks.default_run", str(SIDE)])
    taken, steps, peak = map(float, printed.split())
    image, psf = star_field(SIDE) + 1, lopsided_psf()
    figure, iteration = race("4096², float32", image, psf, least=3)
    yield figure
    yield race("4096², float64", image.astype(float), psf, least=1.5)[0]
    for side in (3, 9):
        yield race(f"4096², float32, a PSF of {side} × {side}", image, lopsided_psf(side))[0]
    optics = {"na": 1.4, "immersion_index": 1.515, "wavelength": 520, "voxel_size": (0.2, 0.1, 0.1)}
    widefield = dr.PSF.microscope("widefield", shape=(33, 65, 65), **optics).array
    yield race("64 × 512 × 512, float32", image.reshape(64, 512, 512), widefield, least=1.3)[0]
    yield grid(image)
    detail = f"{taken:.1f} s for {steps:.0f} steps"
    yield Figure("The default run, in the peer's iterations", taken / iteration, "", most=80, detail=detail)
    yield Figure("Its peak memory", peak / 1e9, "GB", most=1.5)
