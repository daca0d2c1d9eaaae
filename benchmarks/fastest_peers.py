"""Richardson-Lucy against the same iteration on OpenCV's `filter2D` and on planned FFTW, with the same cores."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import cv2
import numpy as np
import pyfftw

import daskrestore as dr
from benchmarks.common import Figure, in_turns, iteration_seconds, lopsided_psf, seconds, star_field
from benchmarks.limits import share
from daskrestore._tiles.resources import granted_cores

SIDE = 4096
# Arrays that a step must read or write. An iteration reads the image, the gain, the ratio and twice the
# estimate, and writes the last two. The sky's step reads the image and its weights, writes and reads the input of
# each convolution and of the pyramid, and has seven passes over the atoms, which are 4/3 as many as the pixels.
RL_PASSES, SKY_PASSES = 7, 2 + 6 + 7 * 4 / 3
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


def race(what: str, image: np.ndarray, psf: np.ndarray, least: float | None = None) -> Figure:
    """We have the peers' boundary; the default solves for more."""
    psf = psf.astype(image.dtype)
    peers = {"FFTW": by_fftw(image, psf)} | ({"OpenCV": by_opencv(image, psf)} if image.ndim == 2 else {})
    expected = dr.Blur(psf, image.shape) @ image
    assert all(np.allclose(blur(image), expected, atol=1e-5 * expected.max()) for blur, _ in peers.values())
    runs = {name: partial(theirs, image, products) for name, products in peers.items()}
    runs |= {"ours": partial(ours, image, psf, "zero"), "with an unknown boundary": partial(ours, image, psf)}
    times = in_turns(runs)
    fastest = min(times[name] for name in peers)
    detail = f"{listed(times)}; {share(image, psf, 2, RL_PASSES, times['ours'])}"
    return Figure(what, fastest / times["ours"], least=least, detail=detail)


def grid(image: np.ndarray) -> Figure:
    stamps = lopsided_psf() ** np.linspace(0.8, 1.2, 25).reshape(5, 5, 1, 1)
    times = in_turns(
        {"grid": partial(ours, image, dr.PSF.grid(stamps)), "one": partial(ours, image, stamps[2, 2])}
    )
    return Figure("A 5 × 5 grid of PSFs over one", times["grid"] / times["one"], most=3, detail=listed(times))


def default_run() -> list[Figure]:
    """Beside OpenCV's iteration on the same image, which is timed before and after each run."""
    field = dr.simulate(None, SIDE)
    image, psf = field.image.values, field.psf.values.astype(np.float32)
    peer = partial(theirs, image - image.min() + 1, by_opencv(image, psf))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/field.npz", image, psf)
        command = [sys.executable, "-m", "benchmarks.default_run", path]
        runs = [(peer(), *map(float, subprocess.check_output(command).split()), peer()) for _ in range(3)]
    before, taken, steps, products, peak, after = np.median(runs, 0)
    iteration, limit = (before + after) / 2, share(image, psf, products, SKY_PASSES * steps, taken)
    detail = f"{taken:.1f} s for {steps:.0f} steps, OpenCV {1e3 * iteration:.0f} ms; {limit}"
    return [
        Figure("The default run, in the peer's iterations", taken / iteration, "", most=60, detail=detail),
        Figure("Its peak memory", peak / 1e9, "GB", most=1.5),
    ]


def measure() -> Iterator[Figure]:
    yield from default_run()  # first, since a child inherits our peak
    image, psf = star_field(SIDE) + 1, lopsided_psf()
    yield race("4096², float32", image, psf, least=3.5)
    yield race("4096², float64", image.astype(float), psf, least=2.2)
    for side, least in ((7, 1.2), (3, None)):
        yield race(f"4096², float32, a PSF of {side} × {side}", image, lopsided_psf(side), least)
    optics = {"na": 1.4, "immersion_index": 1.515, "wavelength": 520, "voxel_size": (0.2, 0.1, 0.1)}
    widefield = dr.PSF.microscope("widefield", shape=(33, 65, 65), **optics).array
    yield race("64 × 512 × 512, float32", image.reshape(64, 512, 512), widefield, least=2)
    yield grid(image)
