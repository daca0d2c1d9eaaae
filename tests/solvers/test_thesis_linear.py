"""The filters, LSQR and PCGLS against the FFT, SciPy and dense algebra."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.optimize
import scipy.sparse.linalg
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import convolve2d

import daskrestore as dr
from daskrestore._operators.fourier import FourierTransform
from daskrestore._solvers.linear.completion import ToeplitzInverses, WienerFilter
from daskrestore._solvers.linear.filters import LinearFilter
from daskrestore._tiles import Layout, ThreadExecutor, gather, load
from tests import contract
from tests.contract import distance
from tests.solvers.thesis_problems import CENTER, PSF, matrix, scene, uneven

pytestmark = pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")


def restore(image, method, boundary="periodic", psf=None, **keywords):
    return dr.deconvolve(image, psf or dr.PSF(PSF, CENTER), method=method, boundary=boundary, **keywords)


def response(taps, center, shape):
    padded = np.pad(taps, [(0, n - k) for n, k in zip(shape, taps.shape, strict=True)])
    return np.fft.fftn(np.roll(padded, [-c for c in center], range(len(shape))))


def filtered(b, penalty):
    H = response(PSF, CENTER, b.shape)
    return np.fft.ifftn(H.conj() / (abs(H) ** 2 + penalty) * np.fft.fftn(b)).real


def smooth_scene(boundary, sigma=2.0):
    """A truth with a power-law spectrum, a Gaussian PSF and the noisy image."""
    rng = np.random.default_rng(2)
    k = np.hypot(*np.ix_(np.fft.fftfreq(96), np.fft.fftfreq(96)))
    spectrum = 2 / (k**2 + 0.02**2) ** 1.5
    truth = 500 + np.fft.ifft2(np.fft.fft2(rng.normal(size=k.shape)) * np.sqrt(spectrum)).real
    psf = dr.PSF.gaussian(3.0)
    image = scipy.ndimage.convolve(truth, psf.array, mode="wrap") + sigma * rng.normal(size=k.shape)
    frame = np.s_[:, :] if boundary == "periodic" else np.s_[10:80, 5:85]
    return truth[frame], psf, image[frame], spectrum


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 9), st.integers(2, 9)), min_size=1, max_size=3), st.booleans())
def test_transforms_equal_scipys_for_any_tiling(axes, periodic):
    shape, tile = zip(*axes, strict=True)
    x = np.random.default_rng(0).normal(size=shape)
    C, field = (
        FourierTransform(shape, periodic),
        load(ThreadExecutor(), x, Layout.regular(shape, tile), float),
    )
    F = scipy.fft.fftn(x, norm="ortho")
    expected = F.real - F.imag if periodic else scipy.fft.dctn(x, norm="ortho")
    np.testing.assert_allclose(gather(C @ field), expected, atol=1e-12)
    np.testing.assert_allclose(gather(C.T @ (C @ field)), x, atol=1e-12)


@pytest.mark.parametrize("tile", [None, (7, 10)])
def test_periodic_filters_equal_their_formulas(tile):
    _, b = scene((20, 23))
    laplacian = abs(response(np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]]), (1, 1), b.shape)) ** 2
    S_f, S_n = abs(np.fft.fftn(b)) ** 2 / b.size, 1 + laplacian
    for method, keywords, penalty in [
        ("inverse", {}, 0),
        ("tikhonov", {"strength": 0.03}, 0.03),
        ("tikhonov", {"strength": 0.03, "prior": "l2", "sigma": 2}, 0.12),
        ("tikhonov", {"strength": 0.03, "options": {"penalty": "laplacian"}}, 0.03 * laplacian),
        ("wiener", {"options": {"signal_spectrum": S_f, "noise_spectrum": S_n}}, S_n / S_f),
        ("wiener", {"strength": 3, "sigma": 2, "options": {"signal_spectrum": S_f}}, 12 / S_f),
        ("wiener", {"options": {"signal_spectrum": 50, "noise_spectrum": 2}}, 0.04),
    ]:
        result = restore(b, method, tile=tile, **keywords)
        assert distance(result.image, filtered(b, penalty)) < 1e-12, (method, keywords)
        assert (result.stop, result.iterations) == (dr.Stop.CONVERGED, 1)


def test_the_inverse_filter_leaves_out_the_zeros_of_the_spectrum():
    b = np.random.default_rng(0).normal(size=12)
    A = scipy.ndimage.convolve1d(np.eye(12), np.ones(3) / 3, axis=0, mode="wrap")
    result = restore(b, "inverse", psf=dr.PSF(np.ones(3)), tile=5)
    assert distance(result.image, np.linalg.pinv(A, 1e-10) @ b) < 1e-12


@pytest.mark.parametrize("boundary", ["unknown", "zero", "reflect", "periodic"])
@pytest.mark.parametrize("penalty", ["identity", "laplacian"])
def test_tikhonov_solves_its_normal_equations_with_masks_on_every_boundary(boundary, penalty):
    _, b = scene()
    noise, w = uneven(b.shape)
    A, blur = matrix(b.shape, boundary), dr.Blur(dr.PSF(PSF, CENTER), b.shape, boundary)
    Q = np.eye(A.shape[1])
    if penalty == "laplacian":
        mode = "wrap" if boundary == "periodic" else "reflect"
        Q = np.array([scipy.ndimage.laplace(row.reshape(blur.shape_in), mode=mode).ravel() for row in Q])
    x = np.linalg.solve(A.T * w @ A + 0.01 * Q @ Q, A.T @ (w * b.ravel()))
    result = restore(b, "tikhonov", boundary, strength=0.01, options={"penalty": penalty}, **noise)
    assert result.stop is dr.Stop.CONVERGED
    assert distance(result.image, x.reshape(blur.shape_in)[blur.frame]) < 1e-6


def test_filters_take_a_grid_of_psfs():
    truth = np.random.default_rng(0).random((16, 18))
    psf = dr.PSF.grid([[PSF, PSF**2], [PSF**1.5, PSF]], CENTER)
    result = restore(dr.Blur(psf, truth.shape) @ truth, "inverse", "zero", psf)
    assert distance(result.image, truth) < 1e-6


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
@pytest.mark.parametrize("sigma", [2.0, None])
def test_the_discrepancy_principle_leaves_the_noise(boundary, sigma):
    _, psf, image, _ = smooth_scene(boundary)
    options = {"criterion": "discrepancy", "penalty": "laplacian"}
    result = restore(image, "tikhonov", boundary, psf, sigma=sigma, options=options)
    exact = boundary == "periodic" and sigma
    assert result.residual_norm == pytest.approx(2 * image.size**0.5, rel=1e-9 if exact else 0.05)


def test_cross_validation_finds_the_least_of_its_function():
    _, psf, image, _ = smooth_scene("periodic")
    H2, P = abs(response(psf.array, psf.center, image.shape)) ** 2, abs(np.fft.fftn(image)) ** 2

    def gcv(t):
        left = 1 / (1 + H2 / np.exp(t))
        return np.sum(P * left**2) / left.sum() ** 2

    best = np.exp(scipy.optimize.minimize_scalar(gcv, bounds=(-15, 0)).x)
    assert restore(image, "tikhonov", psf=psf).strength == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_estimated_spectra_do_as_well_as_the_true_ones(boundary):
    truth, psf, image, spectrum = smooth_scene(boundary)
    spectrum[0, 0] = 1e12
    best = restore(image, "wiener", boundary, psf, sigma=2.0, options={"signal_spectrum": spectrum})
    image = np.where(np.random.default_rng(0).random(image.shape) < 0.002, np.nan, image)
    result = restore(image, "wiener", boundary, psf)
    assert distance(result.image, truth) < 1.03 * distance(best.image, truth)


@pytest.mark.slow
def test_a_filter_on_a_cluster_has_the_same_bits(client):
    contract.check_cluster(
        lambda **keywords: restore(scene((20, 23))[1], "wiener", **keywords), (10, 8), client
    )


@pytest.mark.parametrize("damp", [0, 0.2])
@pytest.mark.parametrize("steps", [1, 4, 12])
def test_lsqr_follows_scipy(damp, steps):
    A, b = scene()
    x, _, _, _, r2, anorm, acond, *_ = scipy.sparse.linalg.lsqr(A, b.ravel(), damp, 0, 0, 0, steps)
    prior = {"prior": "l2", "strength": damp**2} if damp else {}
    result = restore(b, "lsqr", "zero", iterations=steps, **prior)
    assert distance(result.image.ravel(), x) < 1e-11
    found = (result.residual_norm, result.history[-1].objective, result.operator_norm, result.condition)
    assert found == pytest.approx((np.linalg.norm(A @ x - b.ravel()), r2**2 / 2, anorm, acond))


@pytest.mark.parametrize(
    ("method", "options"),
    [("lsqr", {}), ("pcgls", {"preconditioner": "diagonal"}), ("pcgls", {"preconditioner": "circulant"})],
)
def test_krylov_methods_reach_the_weighted_least_squares_solution(method, options):
    A, b = scene()
    noise, w = uneven(b.shape)
    x = np.linalg.solve(A.T * w @ A + 0.01 * np.eye(b.size), A.T @ (w * b.ravel()))
    result = restore(b, method, "zero", prior="l2", strength=0.01, tol=1e-10, options=options, **noise)
    assert distance(result.image.ravel(), x) < 1e-7


def test_the_circulant_preconditioner_saves_steps():
    _, psf, image, _ = smooth_scene("periodic")
    plain, fast = (
        restore(image, method, "zero", psf, prior="l2", strength=1e-3, tol=1e-6, options=options)
        for method, options in [("cgls", {}), ("pcgls", {"cutoff": 0.01})]
    )
    assert fast.iterations < plain.iterations / 3


@pytest.mark.parametrize("method", ["lsqr", "pcgls", "tikhonov"])
def test_a_tolerance_that_is_not_met_is_not_called_convergence(method):
    keywords = {"prior": "l2", "strength": 0.01, "tol": 1e-13}
    assert restore(scene()[1], method, "zero", iterations=2, **keywords).stop is dr.Stop.MAX_ITERATIONS
    assert restore(scene()[1], method, "zero", dtype="float32", **keywords).stop is dr.Stop.STALLED


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("wiener", {"signal_spectrum": np.ones(4)}, "needs 2 axes"),
        ("wiener", {"noise_spectrum": -np.ones((4, 4))}, "is a power"),
        ("tikhonov", {"criterion": "l-curve"}, "gcv, discrepancy"),
        ("pcgls", {"cutoff": 0}, "above 0"),
    ],
)
def test_bad_options_are_refused(method, options, message):
    with pytest.raises(dr.InputError, match=message):
        restore(scene()[1], method, options=options)


@pytest.mark.parametrize("method", ["wiener", "tikhonov"])
def test_a_filter_improves_data_that_has_no_noise_up_to_its_edges(method):
    truth, psf = skimage.data.camera()[::2, ::2].astype(float), dr.PSF.gaussian(2.5)
    crop = np.s_[40:104, 90:154]
    b = (dr.Blur(psf, truth.shape) @ truth)[crop]
    error = np.linalg.norm(dr.deconvolve(b, psf, method=method).image - truth[crop])
    assert error < np.linalg.norm(b - truth[crop])


@pytest.mark.parametrize("tile", [None, (7, 9)])
def test_wiener_with_an_unknown_boundary_is_the_estimate_of_dense_algebra(tile):
    rng, psf = np.random.default_rng(0), dr.PSF(np.tri(5, 4) + 4 * np.pad([[1]], ((2, 2), (2, 1))), (2, 2))
    b = rng.normal(5, 3, (14, 19))
    A = np.array([convolve2d(unit.reshape(18, 22), psf.array, "valid").ravel() for unit in np.eye(18 * 22)]).T
    expected = A.T @ np.linalg.solve(A @ A.T + 1e-3 * np.eye(b.size), b.ravel())
    spectra = {"signal_spectrum": 1e3, "noise_spectrum": 1}
    result = dr.deconvolve(b, psf, method="wiener", options=spectra, tile=tile)
    np.testing.assert_allclose(result.image, expected.reshape(18, 22)[2:-2, 1:-2], atol=1e-4)
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ expected - b.ravel()), rel=1e-4)


def test_wiener_takes_few_steps_without_noise_and_goes_on_from_a_released_state(tmp_path, monkeypatch):
    b = dr.Blur(psf := dr.PSF.gaussian(3), (96, 96)) @ skimage.data.camera()[200:296, 200:296].astype(float)
    assert dr.deconvolve(b, psf, method="wiener").iterations < 30
    asked = {"method": "wiener", "iterations": 4}
    with monkeypatch.context() as patch:
        patch.setattr(WienerFilter, "create", LinearFilter.create)
        expected = dr.deconvolve(b, psf, **asked).image
        assert dr.deconvolve(b, psf, **asked, out=tmp_path / "a.npy", time_limit=0).image is None
    np.testing.assert_array_equal(
        dr.deconvolve(b, psf, **asked, out=tmp_path / "a.npy", resume=True).image, expected
    )


def test_toeplitz_inverses():
    columns = np.fft.ifft(np.random.default_rng(0).uniform(1e-6, 1, (3, 20)))[:, :7]
    vectors = np.exp(1j * np.arange(21.0)).reshape(3, 7)
    expected = [
        np.linalg.solve(toeplitz(column), vector) for column, vector in zip(columns, vectors, strict=True)
    ]
    np.testing.assert_allclose(ToeplitzInverses.of(columns).times(vectors), expected)
