"""The rule that tells a sky from other scenes, and the noise that is found in a sky."""

import numpy as np
import pytest
import skimage.data
import xarray as xr
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from PIL import Image
from scipy import ndimage, signal

import daskrestore as dr
from daskrestore._base.errors import collecting
from daskrestore._data.exposure import Exposure
from daskrestore._data.observation import Observation
from daskrestore._estimate.noise import noise_by_scale
from daskrestore._estimate.scene import classify
from daskrestore._io.read.inputs import read_image
from daskrestore._models.sky.statistics import star_width

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")

STAMP = dr.PSF.gaussian(3).array
Y, X = np.mgrid[-96:96, -96:96]
RADIUS = np.hypot(Y, X)
CELESTIAL = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}


def exposures(pixels):
    return [Exposure(read_image(pixels).source)]


def observed_kind(truth, sigma=3, stamp=STAMP):
    padded = np.pad(truth, [(n // 2, n // 2) for n in stamp.shape], "reflect")
    return classify(exposures(noisy(signal.fftconvolve(padded, stamp, "valid"), sigma)), stamp)


def stars(count=60, seed=0):
    rng, truth = np.random.default_rng(seed), np.zeros(RADIUS.shape)
    truth.flat[rng.choice(truth.size, count)] = rng.uniform(300, 3000, count)
    return truth


def cloud(contrast):
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(len(RADIUS))] * 2))
    field = np.fft.ifft2(np.fft.fft2(noisy(0 * RADIUS, 1)) / (frequency + 0.02) ** 2).real
    return np.exp(contrast * field / field.std())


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


@pytest.mark.parametrize(
    "name", ["camera", "moon", "text", "coins", "brick", "gravel", "shepp_logan_phantom"]
)
def test_photographs_with_their_psf(name):
    picture = getattr(skimage.data, name)()[:256, :256]
    assert observed_kind(picture * (255.0 / picture.max())) == "edges"


@pytest.mark.slow
@pytest.mark.parametrize(("psf", "sigma"), [(dr.PSF.disk(4), 1), (dr.PSF.motion(15, 30), 10)])
def test_the_standard_photographs(psf, sigma, data):
    for path in sorted([*data.glob("classic/*.png"), *data.glob("kodak/*.png")]):
        picture = np.asarray(Image.open(path), float)
        assert observed_kind(picture, sigma, psf.array) == "edges", path


@pytest.mark.parametrize("peak", [100, 3000, 1e5])
@pytest.mark.parametrize("count", [0, 60])
def test_a_galaxy_of_any_brightness_is_a_sky(peak, count):
    arms = 1 + 0.5 * np.cos(2 * np.arctan2(Y, X) - 6 * np.log1p(RADIUS))
    with collecting() as said:
        assert observed_kind(peak * np.exp(-RADIUS / 20) * arms + stars(count)) == "sky"
    assert not (count and said)  # with no star, its arms may pass for steps


@pytest.mark.parametrize(
    "other", [0 * stars(), stars(seed=1), np.roll(stars(), 1, 0)], ids=["lost", "both", "moved"]
)
def test_a_difference_image_is_a_sky(other):
    assert observed_kind(other - stars()) == "sky"


def test_nebulae_are_skies():
    assert observed_kind(1000 * cloud(0.4) * np.exp(-(((RADIUS - 49) / 17) ** 2))) == "sky"
    assert observed_kind(300 * cloud(0.2) + stars()) == "sky"


def test_a_nebula_that_is_larger_than_the_sample_is_a_sky():
    nebula = 1000 * cloud(0.4) * np.exp(-(((RADIUS - 49) / 17) ** 2))
    assert observed_kind(ndimage.zoom(nebula, 4, order=1), sigma=1) == "sky"


@pytest.mark.parametrize("width", [1, 8])
def test_a_bleed_trail_is_a_sky(width):
    image = np.minimum(1e7 * (1 + RADIUS**2 / 4) ** -2.5, 6e4)
    image[20:170, 96 : 96 + width] = 6e4
    assert classify(exposures(noisy(image, 5)), STAMP) == "sky"


def test_real_cutouts_are_skies(data):
    faint = fits.getdata(data / "sky/kids_i/image.fits")[217:281, 69:133]
    bleeding = fits.getdata(data / "exposures/decam_bright_star/c4d_171113_061941_image.fits.gz")
    assert classify(exposures(faint), STAMP) == classify(exposures(bleeding), STAMP) == "sky"


def test_a_doubtful_image_is_a_sky_and_the_warning_names_the_other_prior():
    with pytest.warns(dr.RestoreWarning, match="prior='nonlocal'"):
        assert observed_kind(300 * cloud(0.4)) == "sky"


def test_a_celestial_wcs_makes_a_sky_of_any_picture_but_not_for_the_denoiser(tmp_path):
    pixels = noisy(ndimage.convolve(skimage.data.camera()[100:228, 200:328] * 1.0, STAMP), 2)
    fits.writeto(tmp_path / "a.fits", pixels, fits.Header(CELESTIAL))
    dr.convert(tmp_path / "a.fits", tmp_path / "a.zarr")

    def kind(image, stamp=STAMP):
        return classify(Observation.of(read_image(image), (0, 1)).some_exposures(), stamp)

    for image in (
        tmp_path / "a.fits",
        tmp_path / "a.zarr",
        dr.open_image(tmp_path / "a.fits")[8:],
        CCDData(pixels, unit="adu", wcs=WCS({"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"})),
        xr.DataArray(pixels, dims=("dec", "ra")),
        xr.DataArray(pixels, attrs=CELESTIAL),
    ):
        assert kind(image) == "sky"
    assert kind(tmp_path / "a.fits", dr.PSF.gaussian(30).array) == "sky"
    assert kind(tmp_path / "a.fits", None) == kind(pixels) == "edges"
    assert kind(xr.DataArray(pixels, dims=("lat", "lon"))) == "edges"
    assert kind(fits.ImageHDU(pixels, fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "FREQ"}))) == "edges"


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
