import pickle

import numpy as np
import pytest
import xarray
from astropy.io import fits
from astropy.wcs import WCS
from scipy import signal

from daskrestore import InputError, RestoreWarning
from daskrestore._api.scene import Observed, Truth
from daskrestore._api.simulate import simulate
from daskrestore._io.boxes import whole
from daskrestore._psf import PSF


def test_the_image_is_the_truth_blurred_across_blocks():
    lopsided = PSF(np.random.default_rng(0).random((6, 9)), center=(1, 6))
    field = simulate(shape=(540, 530), psf=lopsided, sky=7, noise=0, poisson=False).compute()
    expected = signal.convolve(field.truth.astype(float), field.psf, "same") + 7
    np.testing.assert_allclose(field.image[8:-8, 8:-8], expected[8:-8, 8:-8], atol=1e-5 * expected.max())
    assert field.truth.min() >= 0


@pytest.mark.parametrize(("sky", "noise"), [(0, 5), (300, 10), (2, 1), (2, 0)])
def test_the_noise_has_the_stated_variance(sky, noise):
    mean = simulate(shape=256, sky=sky, noise=0, poisson=False).image.values
    image = simulate(shape=256, sky=sky, noise=noise).image.values
    z = (image - mean) / np.sqrt(mean + noise**2)
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.015)
    assert (image == np.round(image)).all() == (noise == 0)


def test_a_pixel_depends_on_neither_box_nor_shape():
    small, huge = (Observed(Truth((n, n), seed=3), PSF.gaussian(3)) for n in (600, 100_000))
    box = slice(490, 533), slice(7, 600)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(huge)).read(box), small.read(whole(small.shape))[box]
    )
    assert huge.read((slice(99_900, 100_000),) * 2).max() > 50
    assert not np.array_equal(Truth((600, 600), seed=4).read(box), small.truth.read(box))


def test_zarr_and_fits_hold_the_same_three_arrays_for_any_tile(tmp_path):
    field = simulate(tmp_path / "a.zarr", (90, 130), tile=64)
    simulate(tmp_path / "a.fits", (90, 130))
    stored = xarray.open_zarr(tmp_path / "a.zarr")
    with fits.open(tmp_path / "a.fits") as hdus:
        assert WCS(hdus[0].header).has_celestial
        for name, hdu in (("image", 0), ("truth", "TRUTH"), ("psf", "PSF")):
            np.testing.assert_array_equal(stored[name], field[name])
            np.testing.assert_array_equal(hdus[hdu].data, field[name])


def test_a_format_of_one_array_says_what_it_leaves_out(tmp_path):
    with pytest.warns(RestoreWarning, match="image alone"):
        field = simulate(tmp_path / "a.npy", 40)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), field.image)


@pytest.mark.parametrize(
    "options",
    [
        {"shape": 0},
        {"shape": (2, 3, 4)},
        {"shape": 10**9},
        {"seed": -1},
        {"fwhm": 0},
        {"sky": -1},
        {"psf": [1, 2, 1]},
    ],
)
def test_bad_options_write_nothing(tmp_path, options):
    with pytest.raises(InputError):
        simulate(tmp_path / "a.zarr", **options)
    assert not list(tmp_path.iterdir())
