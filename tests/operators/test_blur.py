import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import scipy.signal
import scipy.sparse.linalg
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrestore as dr
from daskrestore._base import jit
from daskrestore._base.boxes import extent, whole
from daskrestore._base.jit import vector_bytes
from daskrestore._kernels.fft import libraries as fft
from daskrestore._kernels.fft import planes, volumes
from daskrestore._kernels.varying import VaryingConvolution
from daskrestore._operators.base import norm_bound
from daskrestore._tiles import Layout, ThreadExecutor, gather, load
from daskrestore._tiles.transfer import checksum
from tests.strategies import layouts, seeds, shapes

pytestmark = pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")

PADS = {"zero": "constant", "reflect": "symmetric", "periodic": "wrap"}
boundaries = st.sampled_from([*PADS, "unknown"])


def scipy_blur(x, taps, center, boundary, method="direct"):
    if boundary != "unknown":
        x = np.pad(x, [(k - 1 - c, c) for k, c in zip(taps.shape, center, strict=True)], PADS[boundary])
    return scipy.signal.convolve(x, taps, "valid", method)


def tiled(A, x, layout):
    return gather(A @ load(ThreadExecutor(), x, layout.resized(x.shape), x.dtype))


def assert_adjoint(A, x, rng, layout):
    y = rng.normal(size=A.shape_out)
    forward, back = tiled(A, x, layout), tiled(A.T, y, layout)
    assert np.vdot(forward, y) == pytest.approx(np.vdot(x, back), abs=1e-11)
    assert np.linalg.norm(forward) <= norm_bound(A) * np.linalg.norm(x) * (1 + 1e-12)


@settings(max_examples=150)
@given(st.data(), shapes(), boundaries, seeds, st.booleans())
def test_blur_equals_scipy_and_passes_the_dot_test(data, shape, boundary, seed, separable):
    rng = np.random.default_rng(seed)
    size = data.draw(shapes(len(shape), longest=(150, 30, 7)))
    taps = np.prod(np.broadcast_arrays(*np.ix_(*map(rng.random, size))), 0) if separable else rng.random(size)
    center = tuple(data.draw(st.integers(0, k - 1)) for k in size)
    A = dr.Blur(dr.PSF(taps, center=center), shape, boundary)
    x, layout = rng.normal(size=A.shape_in), data.draw(layouts(shape))
    expected = scipy_blur(x, taps / taps.sum(), center, boundary)
    np.testing.assert_allclose(tiled(A, x, layout), expected, atol=1e-13)
    assert_adjoint(A, x, rng, layout)


@pytest.mark.parametrize("boundary", [*PADS, "unknown"])
@pytest.mark.parametrize("separable", [False, True])
@pytest.mark.parametrize(
    ("shape", "size"), [((200_100,), (12,)), ((300, 1100), (6, 7)), ((40, 70, 300), (2, 3, 4))]
)
def test_direct_convolution_has_the_same_bits_in_any_tiles(shape, size, separable, boundary):
    rng = np.random.default_rng(0)
    taps = np.prod(np.broadcast_arrays(*np.ix_(*map(rng.random, size))), 0) if separable else rng.random(size)
    psf = dr.PSF(taps, center=(1,) * len(size))
    A = dr.Blur(psf, shape, boundary)
    x, y = rng.standard_normal(A.shape_in, np.float32), rng.standard_normal(shape, np.float32)
    one, narrow = Layout.regular(shape), Layout.regular(shape, (*shape[:-1], 230))
    expected = scipy_blur(x.astype(float), psf.array, psf.center, boundary, "fft")
    np.testing.assert_allclose(tiled(A, x, one), expected, atol=1e-6)
    np.testing.assert_array_equal(tiled(A, x, one), tiled(A, x, narrow))
    np.testing.assert_array_equal(tiled(A.T, y, one), tiled(A.T, y, narrow))


@settings(max_examples=60)
@given(st.data(), shapes(2, (0, 400)), shapes(2, (0, 90)), boundaries, seeds)
def test_the_built_in_transform_equals_scipys(data, shape, size, boundary, seed):
    rng = np.random.default_rng(seed)
    psf = dr.PSF(rng.random(size))
    A = dr.Blur(psf, shape, boundary)
    x = rng.standard_normal(A.shape_in, np.float32)
    expected = scipy_blur(x.astype(float), psf.array, psf.center, boundary, "fft")
    np.testing.assert_allclose(tiled(A, x, data.draw(layouts(shape, 1))), expected, atol=1e-6)


@pytest.mark.parametrize("boundary", [*PADS, "unknown"])
@pytest.mark.parametrize("shape", [(90, 5200), (5200, 90)])
def test_a_long_tile_is_convolved_in_many_blocks(shape, boundary):
    rng = np.random.default_rng(0)
    psf = dr.PSF(rng.random((13, 18)), center=(3, 11))
    A = dr.Blur(psf, shape, boundary)
    x, layout = rng.normal(size=A.shape_in), Layout.regular(shape, (4000, 4000))
    expected = scipy_blur(x, psf.array, psf.center, boundary, "fft")
    np.testing.assert_allclose(tiled(A, x, layout), expected, atol=1e-13)
    assert_adjoint(A, x, rng, layout)


@settings(max_examples=40)
@given(st.data(), shapes(3, (0, 0, 70)), shapes(3, (0, 0, 24)), boundaries, seeds)
def test_the_built_in_transform_equals_scipys_on_volumes(data, shape, size, boundary, seed):
    rng = np.random.default_rng(seed)
    psf = dr.PSF(rng.random(size), center=tuple(data.draw(st.integers(0, k - 1)) for k in size))
    A = dr.Blur(psf, shape, boundary)
    x, layout = rng.normal(size=A.shape_in), data.draw(layouts(shape, 1))
    expected = scipy_blur(x, psf.array, psf.center, boundary, "fft")
    np.testing.assert_allclose(tiled(A, x, layout), expected, atol=1e-13)
    assert_adjoint(A, x, rng, layout)


@pytest.mark.parametrize(("dtype", "error"), [("f4", 3e-6), ("f8", 1e-14)])
def test_every_length_of_the_built_in_transform(dtype, error):
    rng, dtype = np.random.default_rng(0), np.dtype(dtype)
    for shape in [each for n in planes.LENGTHS for each in [(n, 16), (16, n)]]:
        x, taps = rng.normal(size=(2, *shape)), rng.normal(size=shape) / np.sqrt(np.prod(shape))
        pair, spectrum = planes.pair_buffer(shape, dtype), planes.spectrum_of(taps, shape, dtype)
        pair[:, : shape[0], : shape[1]] = x
        plan = planes.plan(shape, dtype)
        planes.circular_convolve(
            pair.reshape(-1), pair[0].size, pair.shape[2], spectrum, plan, (0, shape[1]), True
        )
        expected = np.fft.irfft2(np.fft.rfft2(x) * np.fft.rfft2(taps))
        np.testing.assert_allclose(pair[:, : shape[0], : shape[1]], expected, atol=error, rtol=0)


def test_every_depth_of_the_built_in_transform():
    rng = np.random.default_rng(0)
    for depth in volumes.DEPTHS:
        x, taps = rng.normal(size=(depth, 5, 6)), rng.normal(size=(depth // 2 + 1, 2, 3))
        shape, valid = (depth, 16, 16), np.s_[depth // 2 : depth, 1:5, 2:6]
        out, spectra = np.empty(extent(valid)), volumes.spectrum_of(taps, shape, x.dtype)
        volumes.convolve(
            lambda box, to, x=x: np.copyto(to, x[box]), whole(x.shape), valid, shape, spectra, out
        )
        np.testing.assert_allclose(out, scipy.signal.fftconvolve(x, taps, "valid"), atol=1e-12)


def digest_of_a_blur():
    rng = np.random.default_rng(0)
    return checksum(dr.Blur(rng.random((21, 21)), (260, 120)) @ rng.random((260, 120), np.float32))


@pytest.mark.slow
@pytest.mark.parametrize("size", sorted({16, 32, 64} - {jit.vector_bytes()}))
def test_the_built_in_transform_with_the_vectors_of_other_processors(size, tmp_path):
    script = f"""
from daskrestore._base import jit
jit.vector_bytes = lambda: {size}
from tests.operators import test_blur
assert test_blur.planes.vector_bytes() == {size}
test_blur.test_every_length_of_the_built_in_transform("f4", 3e-6)
test_blur.test_every_depth_of_the_built_in_transform()
assert test_blur.digest_of_a_blur() == {digest_of_a_blur()}
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True
    )


@pytest.mark.parametrize("library", ["scipy", "ducc0", "built-in"])
@pytest.mark.parametrize(
    ("shape", "size", "path"),
    [
        ((700, 900), (31, 24), "fft"),
        ((700, 900), (5, 7), "direct"),
        ((700, 900), None, "separable"),
        ((500_000,), (301,), "fft"),
        ((70, 80, 90), (7, 6, 9), "fft"),
        ((3, 90, 100), (13, 13), "fft"),
    ],
)
def test_many_blocks_in_single_precision(shape, size, path, library, monkeypatch):
    monkeypatch.setenv("DASKRESTORE_FFT", library)
    if library == "scipy":
        monkeypatch.setattr(fft, "_ducc", lambda: None)
    rng = np.random.default_rng(1)
    psf = dr.PSF(rng.random(size)) if size else dr.PSF.gaussian(5.0)
    A = dr.Blur(psf, shape, "unknown")
    x = rng.random(A.shape_in, np.float32)
    result = A @ x
    assert (result.dtype, A._convolve.path) == (np.float32, path)
    taps = psf.array[(None,) * (len(shape) - psf.ndim)]
    np.testing.assert_allclose(result, scipy.signal.fftconvolve(x.astype(float), taps, "valid"), rtol=3e-6)


@settings(max_examples=80)
@given(st.data(), shapes(2), boundaries, st.sampled_from(["linear", "nearest"]), seeds)
def test_a_grid_weights_the_source_pixels(data, shape, boundary, blend, seed):
    cells, size = data.draw(shapes(2, (0, 4))), data.draw(shapes(2, (0, 13)))
    center = tuple(data.draw(st.integers(0, k - 1)) for k in size)
    check_grid(shape, cells, size, center, boundary, blend, data.draw(layouts(shape)), seed)


@pytest.mark.skipif(vector_bytes() <= 16, reason="without AVX, images in float64 go by a library's FFT")
@pytest.mark.parametrize("boundary", [*PADS, "unknown"])
@pytest.mark.parametrize("tile", [(700, 530), (200, 170)])
def test_a_grid_of_large_cells_is_summed_in_the_spectrum(boundary, tile, monkeypatch):
    monkeypatch.delattr(VaryingConvolution, "_by_terms")
    check_grid((700, 530), (3, 2), (14, 19), (4, 11), boundary, "linear", Layout.regular((700, 530), tile), 0)


def check_grid(shape, cells, size, center, boundary, blend, layout, seed):
    rng = np.random.default_rng(seed)
    stamps = rng.random(cells + size)
    stamps /= stamps.sum(axis=(2, 3), keepdims=True)
    A = dr.Blur(dr.PSF.grid(stamps, center=center, blend=blend), shape, boundary)
    x = rng.normal(size=A.shape_in)

    def weight(axis, cell):
        n, count = shape[axis], cells[axis]
        at = np.arange(x.shape[axis]) - A.frame[axis].start + 0.5
        if blend == "nearest":
            return np.clip(at * count // n, 0, count - 1) == cell
        return np.interp(at, (np.arange(count) + 0.5) * n / count, np.eye(count)[cell])

    expected = sum(
        scipy_blur(x * np.outer(weight(0, i), weight(1, j)), stamps[i, j], center, boundary, "fft")
        for i, j in np.ndindex(cells)
    )
    np.testing.assert_allclose(tiled(A, x, layout), expected, atol=1e-13)
    assert_adjoint(A, x, rng, layout)


@pytest.mark.parametrize("boundary", [*PADS, "unknown"])
def test_dask_arrays_stay_lazy_and_xarray_keeps_its_labels(boundary):
    rng = np.random.default_rng(2)
    A = dr.Blur(rng.random((9, 12)), (30, 25), boundary)
    x = rng.normal(size=A.shape_in)
    reads = []
    lazy = da.from_array(x, chunks=(4, 11)).map_blocks(lambda b: reads.append(1) or b, meta=x)
    result = A.T @ (A @ xr.DataArray(lazy, dims=("v", "u"), attrs={"units": "Jy"}))
    assert not reads
    assert (result.dims, result.attrs) == (("v", "u"), {"units": "Jy"})
    np.testing.assert_allclose(result.values, (A.T @ A) @ x, atol=1e-13)


def test_scipys_solvers_take_it():
    A = dr.Blur(dr.PSF.gaussian(1.0), (12, 10), "reflect")
    x = np.random.default_rng(3).random(120)
    for operator in (A.to_scipy(), scipy.sparse.linalg.aslinearoperator(A)):
        solution = scipy.sparse.linalg.lsqr(operator, A.matvec(x), atol=1e-12, btol=1e-12)[0]
        np.testing.assert_allclose(solution, x, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dr.Blur(np.ones((3, 3)), (8, 8), "mirror"), "Unknown boundary"),
        (lambda: dr.Blur(np.ones((3, 3, 3)), (8, 8)), "3 axes"),
        (lambda: dr.Blur(np.ones((3, 3)), (8, 0)), "at least 1"),
        (lambda: dr.Blur(np.ones((3, 3)), (8, 8)) @ np.ones((8, 9)), r"\(8, 9\)"),
        (lambda: dr.Blur(np.ones((3, 3)), (8, 8)) @ np.ones((8, 8), complex), "real numbers"),
        (lambda: dr.Blur(np.ones((3, 3)), (8, 8)) @ dr.Blur(np.ones((3, 3)), (8, 9)), "same shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dr.InputError, match=message):
        call()
