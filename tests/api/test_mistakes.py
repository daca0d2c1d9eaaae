"""What a newcomer is likely to get wrong is met with a message that leads to the remedy."""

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
    with pytest.raises(
        dr.InputError, match=r"'iterations'\? Besides those in its signature, it takes: workers"
    ):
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
