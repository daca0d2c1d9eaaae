"""What a newcomer is likely to get wrong is met with a message that leads to the remedy."""

import warnings

import numpy as np
import pytest

import daskrestore as dr

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")

IMAGE = np.random.default_rng(0).normal(size=(16, 16))
QUICK = {"nonnegative": False, "iterations": 1}


def test_an_inverted_mask_is_remarked_on():
    bad = np.eye(16, dtype=bool)
    assert dr.deconvolve(IMAGE, "gaussian:2", mask=bad, **QUICK).masked == 16
    with pytest.warns(dr.RestoreWarning, match="Only 16 of 256 pixels"):
        dr.deconvolve(IMAGE, "gaussian:2", mask=~bad, **QUICK)


def test_the_inverse_filter_asks_for_a_boundary():
    dr.deconvolve(IMAGE, "gaussian:1", method="inverse", boundary="periodic")
    with pytest.warns(dr.RestoreWarning, match="Give the boundary"):
        dr.deconvolve(IMAGE, "gaussian:1", method="inverse", iterations=1)


def test_sigma_may_be_auto_as_in_denoise():
    said, unsaid = (dr.deconvolve(IMAGE, "gaussian:2", sigma=sigma, **QUICK) for sigma in ("auto", None))
    assert said.sigma == unsaid.sigma


def test_an_unknown_keyword_does_not_hide_the_known_ones():
    with pytest.raises(dr.InputError, match=r"'iterations'\? It takes: add_residual, .*, workers"):
        dr.deconvolve(IMAGE, "gaussian:2", iteration=3)


def test_a_model_psf_for_a_signal_needs_ndim():
    with pytest.raises(dr.InputError, match="ndim=1"):
        dr.deconvolve(IMAGE[0], dr.PSF.gaussian(2))
    assert dr.deconvolve(IMAGE[0], dr.PSF.gaussian(2, ndim=1), **QUICK).image.shape == (16,)


def test_a_signal_is_no_png(tmp_path):
    with pytest.raises(dr.InputError, match=r"has shape \(16,\)"):
        dr.convert(IMAGE[0], tmp_path / "signal.png")


def test_encode_suggests_its_own_keywords(tmp_path):
    with pytest.raises(dr.InputError, match="Did you mean 'rate'"):
        dr.encode(IMAGE, tmp_path / "a.zarr", ratio=0.5)


@pytest.mark.parametrize("name", ["small.fits", "small.JPG"])
def test_an_archive_is_not_named_like_an_image(name, tmp_path):
    with pytest.raises(dr.InputError, match="is a zarr folder"):
        dr.encode(IMAGE, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:The sky lies")
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_true_gain_does_not_make_a_faint_scene_worse(ndim):
    side = 24 if ndim == 3 else 64
    truth = 0.5 + 10.0 * (np.square(np.indices((side,) * ndim) - side / 2).sum(0) < side**2 / 9)
    psf = dr.PSF.gaussian(3, ndim=ndim)
    counts = np.random.default_rng(0).poisson(dr.Blur(psf, truth.shape, "reflect") @ truth).astype("f4")
    plain, told = (np.linalg.norm(dr.deconvolve(counts, psf, gain=g).image - truth) for g in (None, 1))
    assert told < 1.05 * plain


@pytest.mark.parametrize("prior", [None, "none"])
def test_a_flat_variance_map_gives_what_its_number_gives(prior):
    warnings.filterwarnings("ignore", "The model does not fit")  # at a few pixels of such sharp, bright stars
    y, x = (np.mgrid[:64, :64] % 32 - 15.5) / 2.5
    image = (1400 * 0.5 ** (4 * (x * x + y * y)) + np.random.default_rng(0).normal(size=x.shape)).astype("f4")
    number, flat = (
        dr.deconvolve(image, "gaussian:2.5", prior=prior, variance=v).image.sum()
        for v in (1.0, np.ones(x.shape))
    )
    assert flat == pytest.approx(number, rel=0.005)


def test_a_background_that_was_given_is_not_advised():
    with pytest.warns(dr.RestoreWarning, match="after the given background was taken off"):
        dr.deconvolve(IMAGE + 100, "gaussian:2", background=50, iterations=1)
