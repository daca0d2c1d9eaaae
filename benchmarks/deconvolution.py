"""Deconvolution in one process, against scikit-image, PyLops and SciPy."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pylops
import scipy.fft
import scipy.optimize
from skimage.restoration import richardson_lucy

import daskrestore as dr
from benchmarks.common import Figure, iteration_seconds, lopsided_psf, seconds, star_field
from daskrestore._engine import Layout, extent
from daskrestore._engine.resources import granted_cores
from daskrestore._operators import fft
from daskrestore._operators.convolution import _block_shape

SIDE = 4096
CLUSTER = Path(__file__).resolve().parents[2] / "shared" / "data" / "nagy" / "star_cluster.npz"


def ours(image: np.ndarray, method: str, library: str = "ducc0") -> float:
    """The seconds of one iteration."""
    os.environ["DASKRESTORE_FFT"] = library
    fft._ducc.cache_clear()
    result = dr.deconvolve(image, lopsided_psf(), method=method, iterations=20)
    assert result.fft == library, "install the extra `fast`"
    return iteration_seconds(result, warm_up=5)


def pylops_cgls(image: np.ndarray, iterations: int) -> np.ndarray:
    psf = lopsided_psf()
    blur = pylops.signalprocessing.Convolve2D(image.shape, psf, (15, 15), method="fft", dtype="float32")
    return pylops.optimization.basic.cgls(blur, image.ravel(), niter=iterations, tol=0)[0]


def bare_transforms(tile: tuple[int, ...]) -> float:
    """The seconds that all cores take over one product's transforms, on blocks that stay in the cache."""
    shapes = []
    for box in Layout.regular((SIDE, SIDE), tile).boxes():
        block = _block_shape(extent(box), (31, 31))
        shapes += [block] * int(np.prod([-(-n // (b - 30)) for n, b in zip(extent(box), block, strict=True)]))

    def transform(shape: tuple[int, ...]) -> None:
        block = fft.block_buffer(shape, np.dtype(np.float32))
        block[0] = 0
        half = fft.memory.scratch("floor", (shape[0], shape[1] // 2 + 1), np.complex64)
        fft._ducc().r2c(block, axes=(0, 1), out=half)
        fft._ducc().c2r(
            half,
            axes=(0, 1),
            lastsize=shape[1],
            forward=False,
            inorm=2,
            out=block,
            allow_overwriting_input=True,
        )

    with ThreadPoolExecutor(granted_cores()) as pool:
        return seconds(lambda: list(pool.map(transform, shapes)), repeats=8)


def star_cluster() -> Figure:
    """SciPy gets the fastest blur that SciPy offers: a stored spectrum, on all cores."""
    files = np.load(CLUSTER)
    b, psf = files["observed"], files["psf"] / files["psf"].sum()
    result = dr.deconvolve(b, psf, boundary="zero")
    padded = [scipy.fft.next_fast_len(n + k - 1, real=True) for n, k in zip(b.shape, psf.shape, strict=True)]
    spectrum = scipy.fft.rfft2(np.roll(np.pad(psf, [(0, padded[0] - 60)] * 2), (-29, -30), (0, 1)))

    def blur(x: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(scipy.fft.rfft2(x, padded, workers=-1) * factor, padded, workers=-1)[
            :256, :256
        ]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        r = blur(x.reshape(b.shape), spectrum) - b
        return float(np.sum(r * r)) / 2, blur(r, spectrum.conj()).ravel()

    def enough(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= result.residual_norm**2 / 2:
            raise StopIteration

    bounds = scipy.optimize.Bounds(0, np.inf)
    theirs = seconds(
        lambda: scipy.optimize.minimize(
            objective, np.zeros(b.size), method="L-BFGS-B", jac=True, bounds=bounds, callback=enough
        )
    )
    mine = seconds(lambda: dr.deconvolve(b, psf, boundary="zero"))
    detail = f"{mine:.2f} s against {theirs:.2f} s, to residual {result.residual_norm:.1f}"
    return Figure("Star cluster, default run, against L-BFGS-B", theirs / mine, least=1, detail=detail)


def measure() -> Iterator[Figure]:
    image, psf = star_field(SIDE), lopsided_psf()

    def ratio(what: str, slow: float, fast: float, **goal: float) -> Figure:
        return Figure(what, slow / fast, detail=f"{1e3 * slow:.0f} ms over {1e3 * fast:.0f} ms", **goal)

    peer = seconds(lambda: richardson_lucy(image, psf, 3, clip=False)) / 3
    yield ratio(
        "Richardson-Lucy iteration against scikit-image, SciPy's FFT",
        peer,
        ours(image, "rl", "scipy"),
        least=5,
    )
    rl = ours(image, "rl")
    yield ratio("Richardson-Lucy iteration against scikit-image, `fast`", peer, rl, least=12)
    peer = (seconds(lambda: pylops_cgls(image, 4), 2) - seconds(lambda: pylops_cgls(image, 1), 2)) / 3
    yield ratio("CGLS iteration against PyLops", peer, ours(image, "cgls"), least=10)
    yield ratio("`lbfgs` iteration over a Richardson-Lucy one", ours(image, "lbfgs"), rl, most=2)

    began = time.perf_counter()
    result = dr.deconvolve(image, psf, background=100.0)
    spent, floor = time.perf_counter() - began, result.products * bare_transforms(result.plan.tile)
    detail = f"{spent:.1f} s over {floor:.1f} s; {result.iterations} iterations"
    yield Figure("Default `deconvolve` over its bare FFTs", spent / floor, detail=detail)

    if CLUSTER.exists():
        yield star_cluster()
    command = [str(Path(sys.executable).with_name("daskrestore")), "--help"]
    yield Figure(
        "`daskrestore --help`",
        seconds(lambda: subprocess.run(command, capture_output=True, check=True), 5),
        "s",
        most=0.3,
    )
