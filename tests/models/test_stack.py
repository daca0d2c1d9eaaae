"""The default for stacks."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal

import daskrestore as dr
from daskrestore._kernels.curvature import blur_inside, descend, directions
from tests import contract
from tests.contract import distance

OPTICS = {"na": 1.3, "immersion_index": 1.515, "wavelength": 520, "voxel_size": (0.25, 0.1, 0.1)}
FRAME = np.s_[4:-4, 8:-8, 8:-8]


@cache
def stack(peak=200):
    """Photon counts with read noise, their PSF, the truth, and the counts without noise."""
    rng, psf = np.random.default_rng(5), dr.PSF.microscope("widefield", shape=(9, 15, 15), **OPTICS).array
    light = ndimage.gaussian_filter(300 * (rng.random((22, 52, 56)) < 0.002) + 0.02, (0.7, 1.2, 1.2))
    mean = signal.fftconvolve(light, psf, "same")[FRAME]
    mean, truth = (each * peak / mean.max() for each in (mean, light[FRAME]))
    return (rng.poisson(mean) + rng.normal(0, 1.5, mean.shape)).astype("f4"), psf, truth, mean.astype("f4")


@cache
def default():
    return dr.deconvolve(*stack()[:2])


def run(scale=1.0, **keywords):
    b, psf, *_ = stack()
    return dr.deconvolve(b.astype(float) * scale, psf, prior="hessian", iterations=7, **keywords)


@pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")
@pytest.mark.parametrize("peak", [200, *(pytest.param(peak, marks=pytest.mark.slow) for peak in (20, 2000))])
def test_a_stack_gets_this_prior_and_beats_having_none(peak):
    b, psf, truth, _ = stack(peak)
    result = dr.deconvolve(b, psf)
    assert (result.prior, result.stop, result.image.min() >= 0) == ("hessian", dr.Stop.FINISHED, True)
    assert distance(result.image, truth) < distance(dr.deconvolve(b, psf, prior="none").image, truth)
    assert result.image.sum() == pytest.approx(truth.sum(), rel=0.08)


def test_two_tilings_agree_in_single_precision():
    tiled = dr.deconvolve(*stack()[:2], tile=(14, 20, 23))
    assert tiled.iterations == default().iterations
    assert distance(tiled.image, default().image) < 1e-4


@pytest.mark.parametrize(
    "boundary",
    ["periodic", *(pytest.param(b, marks=pytest.mark.slow) for b in ("unknown", "zero", "reflect"))],
)
def test_any_tiling_agrees_on_every_boundary(boundary):
    contract.check_tiling(lambda **keywords: run(boundary=boundary, **keywords), [(8, 36, 23)])


@pytest.mark.slow
def test_it_scales_resumes_and_runs_on_a_cluster(tmp_path, client):
    contract.check_scale(run)
    contract.check_resume(run, (14, 36, 23), tmp_path)
    contract.check_cluster(run, (14, 36, 23), client)


def test_the_gain_and_an_unstated_offset_are_found():
    b, psf, truth, _ = stack()
    result = dr.deconvolve(b / 0.4 + 500, psf)
    assert result.chosen["gain"] == pytest.approx(0.4, rel=0.1)
    assert 480 < result.chosen["pedestal"] < 500
    assert distance((result.image - 500) * 0.4, truth) < 1.2 * distance(default().image, truth)


@pytest.mark.parametrize(
    "keywords", [{"gain": 1.0, "read_noise": 1.5}, {"offset": 0.0, "loss": "poisson"}, {"variance": "true"}]
)
def test_stated_noise_does_as_well(keywords):
    b, psf, truth, mean = stack()
    keywords = {"variance": mean + 1.5**2} if "variance" in keywords else keywords
    assert distance(dr.deconvolve(b, psf, **keywords).image, truth) < 1.1 * distance(default().image, truth)


def test_hot_pixels_are_pointed_out_and_do_not_spoil_the_gain():
    b, psf, *_ = stack(50)
    b = b.copy()
    b[:, 20, 21] += 3000
    with pytest.warns(dr.RestoreWarning, match="1 of the camera's pixels"):
        assert dr.deconvolve(b, psf, prior="hessian", iterations=0).gain == pytest.approx(1, rel=0.15)
    assert dr.deconvolve(b, psf, prior="hessian", iterations=0, mask=b[0] > 1000).masked == len(b)


@pytest.mark.parametrize("suffix", [None, "tif", "zarr"])
def test_a_map_of_the_camera_serves_for_every_plane(suffix, tmp_path):
    b, psf, *_ = stack()
    offset = given = np.random.default_rng(0).uniform(90, 110, b.shape[1:]).astype("f4")
    if suffix:
        dr.convert(offset, given := tmp_path / f"dark.{suffix}")
    flat, full = (
        dr.deconvolve(b + offset, psf, prior="hessian", iterations=2, offset=each).image
        for each in (given, offset + 0 * b)
    )
    np.testing.assert_array_equal(flat, full)


def test_bad_voxels_are_left_out():
    b, psf, truth, _ = stack()
    bad = np.random.default_rng(0).random(b.shape) < 0.02
    bad[6] = True
    image = dr.deconvolve(np.where(bad, 1e6, b), psf, mask=bad).image
    assert distance(image, truth) < 1.25 * distance(default().image, truth)


@pytest.mark.slow
def test_a_stack_without_noise_comes_out_sharper():
    _, psf, truth, mean = stack()
    assert distance(dr.deconvolve(mean, psf).image, truth) < 0.8 * distance(default().image, truth)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_flat_stack_stays_flat(level):
    image = dr.deconvolve(np.full((6, 10, 12), level, "f4"), dr.PSF.gaussian(2.0, ndim=3)).image
    np.testing.assert_allclose(image, level, rtol=1e-3)


def test_a_target_blurs_the_result():
    image = dr.deconvolve(*stack()[:2], target_fwhm=3).image
    expected, inner = ndimage.gaussian_filter(default().image, 3 / 2.355), np.s_[4:-4, 4:-4, 4:-4]
    assert distance(image[inner], expected[inner]) < 0.05


def test_momentum_gets_as_far_as_richardson_lucy_in_a_fifth_of_the_steps():
    b, psf, *_ = stack()
    slow, fast = (
        dr.deconvolve(b, psf, method=m, iterations=n) for m, n in [("rl", 200), ("rl-momentum", 40)]
    )
    assert fast.history[-1].objective < 1.002 * slow.history[-1].objective


def test_no_warning_on_a_stack_speaks_of_the_sky():
    b, psf = np.random.default_rng(0).normal(size=(8, 20, 20)), dr.PSF.gaussian(2.0, ndim=3)
    dr.deconvolve(b + 100, psf, iterations=1)
    with pytest.warns(dr.RestoreWarning, match="The background lies at .* leave the haze in"):
        dr.deconvolve(b - 5, psf, iterations=1)
    with pytest.warns(dr.RestoreWarning, match="background of a stack includes its haze"):
        dr.deconvolve(b + 100, psf, background="auto", iterations=1)


@pytest.mark.parametrize("weights", [(1.0,), (1.0, 1.0), (0.3, 1.0, 1.0)])
def test_the_stencils_match_their_definitions(weights):
    rng, ndim = np.random.default_rng(0), len(weights)
    z, slope, noise, nudge = rng.random((4, *[9] * ndim))
    knee, inner = 0.3 * (z + noise), (slice(2, 7),) * ndim
    nudge *= np.pad(np.ones([5] * ndim), 2)

    def penalty(z):
        bends = (
            (sum(np.roll(z, k * np.array(s), range(ndim)) for k in (1, -1)) - 2 * z, w)
            for s, w in directions(weights)
        )
        return sum(w * (slope * np.hypot(d, knee)).sum() for d, w in bends)

    change = (penalty(z + 1e-6 * nudge) - penalty(z - 1e-6 * nudge)) / 2e-6
    zeros, out = np.zeros((2, *[5] * ndim))
    box = (slice(0, 5),) * ndim
    descend((z, slope, noise), zeros, zeros + 1, out, box, weights=weights, knee=0.3, damping=0)
    assert np.sum((1 - out / z[inner]) * nudge[inner]) == pytest.approx(change, rel=1e-6)
    expected = z
    for axis in range(ndim):
        expected = ndimage.correlate1d(expected, [0.15, 0.7, 0.15], axis)
    blur_inside(z, 0.3, out := np.empty([7] * ndim), (slice(0, 7),) * ndim)
    np.testing.assert_allclose(out, expected[(slice(1, -1),) * ndim])
