"""The rule that tells a sky from other scenes, and the noise that is found in a sky."""

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import daskrestore as dr
from daskrestore._data.exposure import Exposure
from daskrestore._estimate.noise import noise_by_scale
from daskrestore._estimate.scene import classify
from daskrestore._io.read.inputs import read_image
from daskrestore._models.sky.statistics import star_width


def exposures(pixels):
    return [Exposure(read_image(pixels).source)]


def noisy(pixels, sigma):
    return pixels + sigma * np.random.default_rng(0).standard_normal(pixels.shape)


@pytest.mark.parametrize("brightness", [0, 0.03, 1, 100])
def test_skies_of_any_depth(brightness):
    assert classify(exposures(dr.simulate(shape=200, brightness=brightness, sky=50).image.values)) == "sky"


@pytest.mark.parametrize("column", range(88, 112, 3))
def test_a_cutout_of_one_source_is_a_sky_wherever_that_lies(column):
    y, x = np.mgrid[:100, :200]
    assert classify(exposures(noisy(2000 * 0.5 ** (((y - 50) ** 2 + (x - column) ** 2) / 4), 1))) == "sky"


@pytest.mark.parametrize("name", ["camera", "moon", "text", "coins"])
@pytest.mark.parametrize("sigma", [2, 25])
def test_photographs(name, sigma):
    picture = ndimage.gaussian_filter(getattr(skimage.data, name)()[:256, :256].astype(float), 1.5)
    assert classify(exposures(noisy(picture, sigma))) == "edges"


@pytest.mark.parametrize("shape", [(400,), (400, 1)])
def test_a_signal_of_peaks_is_a_sky_and_one_of_steps_is_not(shape):
    rng, psf, peaks = np.random.default_rng(3), dr.PSF.gaussian(4, ndim=1), np.zeros(400)
    peaks[[70, 150, 310]] = 100, 60, 200

    def observed(truth):
        return (ndimage.convolve1d(truth, psf.array) + rng.normal(0, 0.05, 400)).reshape(shape)

    assert np.linalg.norm(dr.deconvolve(observed(peaks), psf).image.ravel() - peaks) < 10
    steps = dr.deconvolve(observed(np.repeat(rng.uniform(10, 100, 8), 50)), psf)
    assert (steps.prior, steps.sigma) == ("nonlocal", pytest.approx(0.05, rel=0.3))


def test_few_photons_are_a_sky_though_most_pixels_are_zero():
    psf, stars = dr.PSF.gaussian(4).array, np.zeros((128, 128))
    stars[[30, 70, 100], [90, 40, 60]] = 300
    mean = ndimage.convolve(stars, psf)
    assert classify(exposures(np.random.default_rng(0).poisson(mean + 0.005)), psf) == "sky"
    assert classify(exposures(mean), psf) == classify(exposures(mean.astype("f4")), psf) == "noiseless"
    assert classify(exposures(ndimage.convolve(stars, box := np.ones((3, 3)))), box) == "noiseless"


def test_a_planet_a_drawing_and_a_volume():
    disc = 200.0 * (np.hypot(*np.mgrid[-64:64, -64:64]) < 25)
    assert classify(exposures(noisy(ndimage.gaussian_filter(disc, 1.5), 2))) == "edges"
    assert classify(exposures(disc)) == "noiseless"
    assert classify(exposures(noisy(np.zeros((9, 9, 9)), 1))) == "stack"


@pytest.mark.parametrize(
    "name",
    [
        "hst_abell2744/cd_galaxy.fits.gz",
        "spitzer_irac2/image.fits",
        "ctio_saturated/image.fits.gz",
        "jwst_ring_f444w/data.fits",
    ],
)
def test_real_skies(name, data):
    assert classify(exposures(dr.open_image(data / "sky" / name).values)) == "sky"


@pytest.mark.parametrize("fwhm", [2.5, 6])
def test_the_width_of_stars(fwhm):
    image = dr.simulate(shape=256, psf=f"gaussian:{fwhm}", brightness=3, subpixel=True).image.values
    assert star_width(*exposures(image)) == pytest.approx(0.95 * fwhm, rel=0.15)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_noise_of_each_band_is_found_under_a_field_of_stars(correlation):
    noise = ndimage.gaussian_filter(noisy(np.zeros((256, 256)), 5), correlation)
    S = dr.Starlet(noise.shape, 4)
    impulse = np.zeros(noise.shape)
    impulse[128, 128] = 1
    expected = (S @ noise)[:3].std((1, 2)) / np.linalg.norm((S @ impulse)[:3], axis=(1, 2))
    image = dr.simulate(shape=256, noise=0, poisson=False).image.values + noise
    assert noise_by_scale([(image, np.ones(image.shape))])[:3] == pytest.approx(expected, rel=0.15)
