import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pywt
import scipy.ndimage
import skimage.data

import daskrestore as dr
from tests import contract
from tests.solvers.sparse_problems import FIRST_ORDER, objective, reference
from workflows.sparse_recovery import KERNEL, snr, spike_problem

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

PSF = np.outer([1, 5, 2], [2, 6, 1]) / 72


def scene(side, noise):
    truth = skimage.data.camera()[64 : 64 + 2 * side : 2, 160 : 160 + 2 * side : 2].astype(np.float32)
    draws = np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    return truth, scipy.ndimage.convolve(truth, KERNEL) + noise * draws


def columns(function, shape):
    return np.array([np.ravel(function(e.reshape(shape))) for e in np.eye(np.prod(shape))]).T


@pytest.mark.parametrize(
    "method", ["fista", *(pytest.param(m, marks=pytest.mark.slow) for m in FIRST_ORDER[1:])]
)
@pytest.mark.parametrize("coarse", [False, True])
def test_the_wavelet_prior_solves_the_stated_problem(method, coarse):
    rng = np.random.default_rng(0)
    b, variance = 5 + 3 * rng.normal(size=(12, 12)), rng.uniform(1, 2, (12, 12))
    options = {"wavelet": "db2", "levels": 2, "penalize_coarse": coarse}
    keywords = {"variance": variance, "boundary": "periodic", "tol": 1e-7, "options": options}
    result = dr.deconvolve(b, PSF, prior="wavelet", strength=0.4, method=method, **keywords)

    W = columns(lambda x: pywt.ravel_coeffs(pywt.wavedec2(x, "db2", "periodization", 2))[0], b.shape)
    A = columns(lambda x: scipy.ndimage.convolve(x, PSF, mode="wrap") / variance**0.5, b.shape) @ W.T
    data, free = (b / variance**0.5).ravel(), 0 if coarse else 9
    rest = np.eye(b.size) - A[:, :free] @ np.linalg.pinv(A[:, :free])  # what the approximation cannot fit
    reduced = rest @ A[:, free:], rest @ data, 0.4
    least = objective(*reduced, reference(*reduced))
    assert result.stop is dr.Stop.CONVERGED
    assert objective(A, data, 0.4 * (np.arange(b.size) >= free), W @ result.image.ravel()) == pytest.approx(
        least
    )
    assert result.history[-1].objective == pytest.approx(least)


def test_the_l1_prior_and_its_debiasing():
    truth = np.zeros((12, 12))
    truth[3, 4], truth[8, 7] = 50, -30
    b = scipy.ndimage.convolve(truth, PSF, mode="constant")
    keywords = {"prior": "l1", "strength": 1.0, "nonnegative": False, "boundary": "zero", "tol": 1e-9}
    A = columns(lambda x: scipy.ndimage.convolve(x, PSF, mode="constant"), b.shape)
    np.testing.assert_allclose(
        dr.deconvolve(b, PSF, **keywords).image.ravel(), reference(A, b.ravel(), 1), atol=1e-5
    )
    refitted = dr.deconvolve(
        b, PSF, method="msgp", options={"debias": True, "continuation": True}, **keywords
    )
    np.testing.assert_allclose(refitted.image, truth, atol=1e-6)


def test_continuation_needs_an_l1_prior():
    with pytest.raises(dr.InputError, match="need the prior"):
        dr.deconvolve(np.ones((8, 8)), PSF, method="fista", options={"continuation": True})


@pytest.mark.parametrize("prior", ["wavelet", "starlet"])
@pytest.mark.parametrize("shape", [(33, 47), (5, 3), (129,), (9, 12, 17)])
def test_flat_stays_flat_under_a_strong_prior(prior, shape):
    psf = np.pad(np.ones([1] * len(shape)), 1, constant_values=0.1)
    result = dr.deconvolve(np.full(shape, 7.0), psf, prior=prior, strength=100.0, iterations=3)
    np.testing.assert_allclose(result.image, 7, rtol=1e-10)


def test_the_automatic_strength_is_in_the_users_units_and_ignores_holes():
    _, b = scene(96, 4)
    auto = dr.deconvolve(b, KERNEL, prior="wavelet", iterations=3)
    named = dr.deconvolve(b, KERNEL, prior="wavelet", iterations=3, strength=auto.strength)
    np.testing.assert_array_equal(named.image, auto.image)
    mask = np.random.default_rng(0).random(b.shape) < 0.03
    mask[30:50, 40:60] = True
    holed = dr.deconvolve(b, KERNEL, prior="wavelet", iterations=0, mask=mask)
    assert holed.strength == pytest.approx(auto.strength, rel=0.3)
    weighted = dr.deconvolve(b, KERNEL, prior="wavelet", iterations=0, sigma=4.0)
    assert weighted.strength == pytest.approx(auto.strength / 16, rel=0.3)


def test_photon_noise_in_a_bright_object_is_not_taken_for_detail():
    truth = np.zeros((96, 96))
    truth[30:60, 35:65] = 1000
    psf = dr.PSF.gaussian(6.0)
    b = np.random.default_rng(0).poisson(dr.Blur(psf, truth.shape) @ truth + 5) - 5.0
    result = dr.deconvolve(b.astype(np.float32), psf, prior="wavelet", iterations=150, boundary="periodic")
    assert snr(truth, result.image) > snr(truth, b)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "noise"), [("wavelet", 2), ("wavelet", 10), ("starlet", 10)])
def test_the_automatic_strength_is_near_the_best(prior, noise):
    truth, b = scene(128, noise)
    auto = dr.deconvolve(b, KERNEL, prior=prior)
    assert auto.stop in (dr.Stop.CONVERGED, dr.Stop.SETTLED)
    assert prior == "wavelet" or auto.image.min() >= 0
    for factor in (0.7, 1.4):
        other = dr.deconvolve(b, KERNEL, prior=prior, strength=factor * auto.strength)
        assert snr(truth, auto.image) > max(snr(truth, other.image) - 0.5, snr(truth, b))


def test_tiles_agree_with_a_varying_psf_and_an_odd_shape():
    b, psf = scene(45, 2)[1][:, :39].astype(float), dr.PSF.grid(np.array([[PSF, PSF.T], [PSF.T, PSF]]))
    keywords = {"prior": "wavelet", "iterations": 5, "options": {"levels": 3}}
    contract.check_tiling(lambda **more: dr.deconvolve(b, psf, **keywords, **more), [(16, 24)])


def test_msgp_finds_the_spikes_within_sixty_products():
    A, b, truth, strength = spike_problem()
    least = objective(A, b, strength, reference(A, b, strength))
    result = dr.lasso(A, b, strength, "msgp")
    assert next(entry.products for entry in result.history if entry.objective <= least * (1 + 1e-4)) <= 60
    np.testing.assert_array_equal(result.solution.round(), truth)


@pytest.mark.slow
def test_the_workflow_runs(data, tmp_path):
    script = Path(__file__).parents[2] / "workflows" / "sparse_recovery.py"
    subprocess.run([sys.executable, script, "--quick", "--data", data, "--out", tmp_path], check=True)
    made = {"spikes.md", "table.md", "strength.md", "spikes.png", "objective.png", "table.png"}
    assert {path.name for path in tmp_path.iterdir()} == made
