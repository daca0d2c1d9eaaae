"""The default for the sky, as users call it: in float32, with only the PSF. Units are those of the sky's noise."""

import gc
from functools import partial

import numpy as np
import pytest
from scipy import ndimage, signal

import daskrestore as dr
from daskrestore._tiles import Field, Window
from tests import contract
from tests.contract import distance

SIDE, GAIN = 128, 50.0
Y, X = np.indices((SIDE, SIDE))
STARS = [(20.3, 100.6, 3e4), (100.5, 20.5, 2e3), (108.8, 104.1, 300.0)]
GALAXY = 40 * np.exp(-np.hypot(Y - 58, (X - 56) / 1.5) / 5)


def moffat(dy, dx, fwhm=4.0):
    return (
        (1 + (dy**2 + dx**2) * 4 * (2 ** (1 / 3) - 1) / fwhm**2) ** -3.0
        * 8
        * (2 ** (1 / 3) - 1)
        / np.pi
        / fwhm**2
    )


def gaussian(dy, dx):
    return 0.5 ** (dy**2 + dx**2) * np.log(2) / np.pi


def stamp(profile, **keywords):
    return profile(*np.mgrid[-15:16, -15:16], **keywords)


def draw(profile, stars=STARS, light=GALAXY):
    return signal.fftconvolve(light, stamp(profile), "same") + sum(
        f * profile(Y - y, X - x) for y, x, f in stars
    )


def observe(mean, correlation=0.0, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(mean.shape), correlation)
    return np.float32(mean + np.sqrt(1 + np.maximum(mean, 0) / GAIN) * noise / noise.std())


PSF, IMAGE, TRUTH = stamp(moffat), observe(draw(moffat)), draw(gaussian)
EMPTY = ndimage.maximum_filter(TRUTH, 9) < 0.05


def restore(image=IMAGE, psf=PSF, **keywords):
    return dr.deconvolve(image, psf, **{"target_fwhm": 2, **keywords})


def gain_db(restored, image=IMAGE):
    """By how much the error falls, with every magnitude counting alike."""
    before, after = (np.linalg.norm(np.arcsinh(each) - np.arcsinh(TRUTH)) for each in (image, restored))
    return 20 * np.log10(before / after)


def flux_ratios(restored, truth=TRUTH, stars=STARS, radius=4):
    return [
        restored[near].sum() / truth[near].sum()
        for near in (np.hypot(Y - y, X - x) <= radius for y, x, _ in stars)
    ]


def false_peaks(restored, sigma=1.0, where=EMPTY):
    """Those in empty sky that stand as high as a star with a signal-to-noise ratio of 1."""
    high = restored > sigma * stamp(gaussian).max() / np.linalg.norm(PSF)
    return np.count_nonzero(high & where & (restored == ndimage.maximum_filter(restored, 3)))


MODELS = ["sky", "multiscale"]


@pytest.fixture(scope="module", params=MODELS)
def result(request):
    return restore(prior=request.param)


def test_the_default_is_the_model_with_free_stars():
    assert restore(dry_run=True).prior == "sky"


def test_galaxies_are_smooth_the_sky_is_empty_and_stars_keep_their_flux(result):
    assert (result.stop, result.image.dtype) == (dr.Stop.FINISHED, np.float32)
    assert gain_db(result.image) > 19
    assert false_peaks(result.image) <= 2
    assert np.quantile(np.abs(result.image[EMPTY]), 0.99) < 0.1
    assert np.abs(result.image / TRUTH - 1)[(TRUTH > 3) & (GALAXY > 2)].max() < 0.25
    assert flux_ratios(result.image) == pytest.approx([1, 1, 1], abs=0.04)
    assert (result.sigma, result.sky) == pytest.approx((1, 0), abs=0.06)
    assert 0.4 < result.photon_variance * GAIN < 2.5


def test_two_tilings_agree_in_single_precision(result):
    tiled = restore(prior=result.prior, tile=(64, 32))
    assert (tiled.plan.tiles, tiled.iterations) == (8, result.iterations)
    assert distance(tiled.image, result.image) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("prior", MODELS)
def test_it_resumes_past_a_reweighting_with_the_same_bits(prior, tmp_path):
    contract.check_resume(partial(restore, IMAGE[:64, 64:], prior=prior), 32, tmp_path, after=41)


@pytest.mark.slow
@pytest.mark.parametrize("prior", MODELS)
def test_a_cluster_gives_the_same_bits(prior, client):
    contract.check_cluster(partial(restore, prior=prior), 64, client)


@pytest.mark.parametrize("sky", [-40 + 0 * Y, 300 + 0.2 * X - 0.1 * Y], ids=["negative", "sloping"])
def test_it_finds_the_sky_and_keeps_it_in_the_result(sky):
    restored = restore(np.float32(IMAGE + sky)).image - sky
    assert gain_db(restored) > 17.5
    assert abs(restored[EMPTY].mean()) < 0.05


@pytest.mark.slow
def test_a_background_is_left_out_and_then_nothing_is_negative():
    restored = restore(IMAGE + 300, background="auto").image
    assert restored.min() >= 0
    assert gain_db(restored) > 17


def test_correlated_noise_makes_no_sources_even_with_an_error_map_that_hides_it():
    image = observe(draw(moffat), correlation=0.7)
    restored = restore(image, variance=1 + np.maximum(draw(moffat), 0) / GAIN).image
    assert false_peaks(restored, 2) <= 1
    assert gain_db(restored, image) > 13


def test_a_shallow_part_of_a_mosaic_makes_no_sources():
    noise = np.where(X > 80, 2.5, 1) * np.random.default_rng(0).standard_normal(X.shape)
    assert false_peaks(restore(np.float32(draw(moffat, []) + noise)).image, 2.5, EMPTY & (X > 88)) <= 2


def test_a_psf_that_is_too_wide_digs_no_pit_in_a_galaxy():
    stars, halo = [(66.4, 70.2, 1e5)], 30 * np.exp(-np.hypot(Y - 50, X - 40) / 30)
    restored = restore(observe(draw(moffat, stars, halo)), stamp(moffat, fwhm=4.2)).image
    assert (restored / halo)[np.hypot(Y - 66.4, X - 70.2) < 14].min() > 0.6
    assert flux_ratios(restored, draw(gaussian, stars, halo), stars) == pytest.approx([1], abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("told", ["nothing", "the level", "NaN"])
def test_a_saturated_star_has_one_peak_and_no_hole(told):
    image = np.minimum(observe(draw(moffat, [(63.7, 64.4, 5e6)], 0 * GALAXY)), 3000)
    image[image == 3000] = np.nan if told == "NaN" else 3000
    keywords = {"saturation": 3000} if told == "the level" else {}
    restored = restore(image, **keywords).image
    radius = np.hypot(Y - 63.7, X - 64.4)
    profile = ndimage.mean(restored, (radius // 2).astype(int), range(12))
    assert restored[radius < 3].sum() == pytest.approx(5e6, rel=0.05)
    assert (profile > 0.85 * np.maximum.accumulate(profile[::-1])[::-1]).all()  # the halo is flat, or falls
    if told == "nothing":
        assert distance(restore(image, tile=64).image, restored) < 1e-4


def bled(image, level, row):
    """The charge above a level runs up and down its column from a row, and fills the pixels on its way."""
    spare, image = np.maximum(image - level, 0).sum(0) / 2, np.minimum(image, level)
    for half in (image[row:], image[row - 1 :: -1]):
        room = level - half
        half[:] = np.minimum(half + np.maximum(spare - (room.cumsum(0) - room), 0), level)
    return image.round()


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"saturation": 3000}], ids=["untold", "told"])
@pytest.mark.parametrize("flux", [4e5, 1.5e6])
@pytest.mark.parametrize("prior", MODELS)
def test_a_star_that_bleeds_is_one_peak_with_its_flux_and_spares_its_neighbour(keywords, flux, prior):
    stars = [(63.7, 64.4, flux), (80.2, 76.5, 2e3)]
    image = bled(observe(draw(moffat, stars, 0 * GALAXY)), 3000, 64)
    restored = restore(image, prior=prior, **keywords).image
    least = {"multiscale": 10, "sky": 20}[prior]  # the default's halo has a broad crest of 11
    peaks = np.argwhere((restored == ndimage.maximum_filter(restored, 3)) & (restored > least))
    assert peaks == pytest.approx(np.array(stars)[:, :2], abs=1)
    assert restored[48:80, 48:80].sum() == pytest.approx(flux, rel=0.05)
    assert flux_ratios(restored, draw(gaussian, stars, 0 * GALAXY), stars[1:]) == pytest.approx([1], abs=0.1)
    assert distance(restore(image, prior=prior, tile=64, **keywords).image, restored) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("flux", [5e3, 2e4, 1e5])
def test_a_star_whose_core_is_masked_keeps_its_flux(flux):
    stars = [(63.7, 64.4, flux)]
    restored = restore(observe(draw(moffat, stars, 0 * GALAXY)), mask=np.hypot(Y - 64, X - 64) < 2.3).image
    assert restored[54:74, 54:74].sum() == pytest.approx(flux, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("prior", MODELS)
def test_masks_in_a_crowded_field_invent_no_bright_star(prior):
    rng = np.random.default_rng(1)
    stars = np.c_[rng.uniform(0, SIDE, (250, 2)), 10 ** rng.uniform(3, 4.5, 250)]
    image, truth = observe(draw(moffat, stars, 0 * GALAXY)), draw(gaussian, stars, 0 * GALAXY)
    mask = (X % 40 < 10) | ndimage.binary_dilation(rng.random(X.shape) < 0.004, iterations=2)
    restored = restore(image, prior=prior, mask=mask).image
    assert (restored < 2 * ndimage.maximum_filter(truth, 15) + 10).all()


@pytest.mark.slow
def test_a_masked_spot_on_a_bright_galaxy_is_not_taken_for_a_core():
    image, spot = observe(draw(moffat, [], 30 * GALAXY)), np.hypot(Y - 62, X - 66) < 2.5
    whole, masked = restore(image).image, restore(image, mask=spot).image
    assert np.abs(masked / whole - 1)[whole > 30].max() < 0.15


@pytest.mark.parametrize("unit", [1, 1e-18])
def test_lone_photons_are_no_sources(unit):
    counts = np.random.default_rng(0).poisson(0.05 + draw(moffat, STARS[2:], 0 * GALAXY))
    result = restore(np.float32(unit * counts))
    restored = result.image / unit
    peaks = np.argwhere((restored == ndimage.maximum_filter(restored, 3)) & (restored > 0.3))
    assert peaks == pytest.approx(np.array(STARS[2:])[:, :2], abs=1)
    assert result.photon_variance <= 1.01 * unit


def test_beyond_a_footprint_the_result_is_the_sky():
    covered = abs(Y - 60) + abs(X - 70) < 62
    result = restore(np.where(covered, IMAGE + 100, np.nan).astype("f4"))
    assert result.masked == (~covered).sum()
    assert np.abs(result.image[ndimage.distance_transform_edt(~covered) > 20] - 100).max() < 0.6
    assert result.image[~covered].max() < 100 + TRUTH[~covered].max()


def test_the_residual_brings_back_the_noise_and_all_the_flux(result):
    added = restore(prior=result.prior, add_residual=True)
    residual = added.image - result.image
    assert residual[EMPTY].std() == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(residual) == pytest.approx(added.residual_norm, rel=1e-3)
    assert added.image.sum() == pytest.approx(IMAGE.sum(), rel=0.005)


def test_the_residual_is_added_to_any_method():
    keywords = {"method": "cgls", "iterations": 3, "boundary": "reflect"}
    plain, added = (dr.deconvolve(IMAGE, PSF, add_residual=add, **keywords).image for add in (False, True))
    expected = plain + IMAGE - ndimage.convolve(plain, PSF / PSF.sum(), mode="reflect")
    np.testing.assert_allclose(added, expected, atol=0.01)


def test_restored_to_points_a_star_between_pixels_keeps_its_flux():
    stars = [(y + 0.5, x + 0.5, 3e4) for y in (30, 90) for x in (30, 90)]
    sharp = lambda dy, dx: moffat(dy, dx, 2.5)  # noqa: E731
    restored = dr.deconvolve(observe(draw(sharp, stars, 0 * GALAXY)), stamp(sharp)).image
    assert flux_ratios(restored, draw(gaussian, stars, 0 * GALAXY), stars, 7) == pytest.approx(
        [1] * 4, abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["zero", "reflect", "periodic"])
@pytest.mark.parametrize("prior", MODELS)
def test_every_boundary_with_a_grid_of_psfs(boundary, prior):
    grid = dr.PSF.grid([[stamp(moffat, fwhm=w)[6:-6, 6:-6] for w in row] for row in ((3, 3.5), (3.5, 4.5))])
    truth = 5 + GALAXY[20:84, 20:84]
    truth[3, 40], truth[50, 60] = 2000, 3000
    image = np.float32(
        dr.Blur(grid, truth.shape, boundary) @ truth + np.random.default_rng(0).normal(size=(64, 64))
    )
    restored = dr.deconvolve(image, grid, prior=prior, boundary=boundary, target_fwhm=2).image
    most = {"multiscale": 0.12, "sky": 0.16}[prior]  # no free star can lie so near the scene's edge
    assert distance(restored, ndimage.gaussian_filter(truth, 0.85)) < most


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(900,), (20, 40, 40)])
def test_signals_and_volumes(shape):
    rng, psf = np.random.default_rng(0), dr.PSF.gaussian(3, ndim=len(shape))
    truth = 20 * np.exp(
        -sum((at / n - 0.5) ** 2 for at, n in zip(np.indices(shape), shape, strict=True)) / 0.02
    )
    truth[tuple(rng.integers(4, np.subtract(shape, 4), (6, len(shape))).T)] += 3000
    image = np.float32(dr.Blur(psf, shape, "reflect") @ truth + rng.normal(size=shape))
    assert (
        distance(restore(image, psf, prior="multiscale").image, ndimage.gaussian_filter(truth, 0.85)) < 0.12
    )


@pytest.mark.slow
@pytest.mark.parametrize("gain", [None, 1])
def test_a_few_photons_keep_their_flux(gain):
    mean = 0.3 + draw(moffat, STARS[1:]) / 5
    restored = restore(np.random.default_rng(0).poisson(mean).astype("f4"), gain=gain)
    assert restored.prior == "sky"
    assert restored.image.sum() == pytest.approx(mean.sum(), rel=0.04)
    assert false_peaks(restored.image - 0.3, 0.3**0.5) <= 3


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "lbfgs"},
        {"iterations": 5},
        {"tol": 0.1},
        {"strength": 0},
        {"options": {"pairs": 4}},
        {"loss": "l1"},
        {"nonnegative": False},
    ],
    ids=str,
)
def test_a_call_that_states_its_problem_gets_no_prior(keywords):
    assert restore(dry_run=True, **keywords).prior is None


def test_a_strength_alone_is_the_default_models():
    assert restore(dry_run=True, strength=5).chosen.items() >= {"prior": "sky", "strength": 5}.items()


def test_none_pins_the_model_with_no_prior():
    pinned = restore(IMAGE[:48, 80:], prior="none")
    assert (pinned.prior, pinned.method) == ("none", "lbfgs")
    np.testing.assert_array_equal(pinned.image, restore(IMAGE[:48, 80:], method="lbfgs").image)


def test_denoising_keeps_the_flux_of_faint_stars():
    rng, unit = np.random.default_rng(1), 1 / np.linalg.norm(PSF)
    stars = [
        (y + rng.random(), x + rng.random(), 10 * unit)
        for y in range(12, 120, 20)
        for x in range(12, 120, 20)
    ]
    mean = draw(moffat, stars, 0 * GALAXY)
    result = dr.denoise(observe(mean))
    assert result.method == "multiscale"
    assert np.median(flux_ratios(result.image, mean, stars)) == pytest.approx(1, abs=0.07)
    assert np.std(result.image - mean) < 0.2


def test_denoising_harms_no_bright_star_and_leaves_what_it_cannot_model():
    mean = draw(moffat)
    mean[30, 30] += 200
    image = observe(mean)
    denoised, bright = dr.denoise(image).image, mean > 30
    assert np.std((denoised - mean)[bright]) < 1.2 * np.std((image - mean)[bright])
    assert np.std((denoised - mean)[~bright]) < 0.25


@pytest.mark.parametrize(
    ("psf", "most"), [("psf", 0.063), pytest.param("psf_5x5", 0.038, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:The model does not fit")  # one PSF does not suit all of its stars
def test_the_star_cluster(psf, most, data):
    path = data / "nagy" / "star_cluster.npz"
    result = dr.deconvolve(f"{path}[observed]", f"{path}[{psf}]")
    assert result.points
    assert round(distance(result.image, np.load(path)["truth"]), 3) <= most


@pytest.mark.parametrize(("prior", "steps"), [("multiscale", 2), ("sky", 29)])
def test_a_step_leaves_no_tile_to_the_garbage_collector(prior, steps):
    def fields_in_cycles(step):
        gc.collect()
        found.extend(each for each in gc.garbage if isinstance(each, Field | Window))

    image, found = np.random.default_rng(0).normal(size=(64, 64)).astype(np.float32), []
    gc.collect()
    gc.freeze()  # so that each collection looks only at what the run has made
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        dr.deconvolve(image, dr.PSF.gaussian(3.0), prior=prior, iterations=steps, callback=fields_in_cycles)
    finally:
        gc.set_debug(0)
        gc.unfreeze()
        gc.garbage.clear()
    assert not found
