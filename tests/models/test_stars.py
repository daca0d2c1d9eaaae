"""What the default for the sky adds to the multiscale model: free stars, smooth light and a corrected PSF."""

import numpy as np
import pytest
from scipy import ndimage

import daskrestore as dr
from tests.contract import distance
from tests.models.test_sky import (
    GALAXY,
    IMAGE,
    PSF,
    STARS,
    TRUTH,
    X,
    Y,
    draw,
    false_peaks,
    flux_ratios,
    gain_db,
    gaussian,
    moffat,
    observe,
    restore,
    stamp,
)

pytestmark = pytest.mark.slow

EMPTY = 0 * GALAXY
LATTICE = [
    (y + (0.37 * x) % 1, x + (0.61 * y) % 1, 2e3 + 40 * y + 90 * x)
    for y in range(18, 120, 30)
    for x in range(19, 120, 30)
]


def peaks_of(image, least):
    return np.argwhere((image == ndimage.maximum_filter(image, 3)) & (image > least))


@pytest.fixture(scope="module")
def result():
    return restore()


def test_stars_come_out_at_their_places_and_galaxies_smooth(result):
    assert (result.stop, result.image.dtype, result.poor_fit) == (dr.Stop.FINISHED, np.float32, 0)
    assert distance(result.image, TRUTH) < 0.02
    assert gain_db(result.image) > 19
    assert false_peaks(result.image) == 0
    assert flux_ratios(result.image) == pytest.approx([1, 1, 1], abs=0.04)
    for y, x, flux in STARS:
        near = np.hypot(Y - y, X - x) < 4
        assert ndimage.center_of_mass(result.image * near) == pytest.approx((y, x), abs=3 / flux**0.5)


def test_a_streamed_run_agrees(result):
    assert np.abs(restore(tile=64, streaming=True).image - result.image).max() < 0.1


def test_a_crowded_field_is_the_same_on_any_tiles():
    rng = np.random.default_rng(1)
    stars = np.c_[rng.uniform(0, 128, (200, 2)), 10 ** rng.uniform(1.5, 4, 200)]
    image = observe(draw(moffat, stars, EMPTY)).astype(float)
    whole = restore(image)
    assert whole.points
    assert distance(whole.image, draw(gaussian, stars, EMPTY)) < 0.15
    assert distance(restore(image, tile=32).image, whole.image) < 1e-8


def test_a_galaxy_in_a_crowded_field_is_not_broken_into_stars():
    rng, disc = np.random.default_rng(2), 400 * np.exp(-np.hypot(np.hypot(Y - 40, X - 90), 1) / 3)
    stars = np.c_[rng.uniform(0, 128, (220, 2)), 10 ** rng.uniform(1.5, 4, 220)]
    stars = stars[np.hypot(stars[:, 0] - 40, stars[:, 1] - 90) > 14]
    image, core = observe(draw(moffat, stars, disc)).astype(float), np.hypot(Y - 40, X - 90) < 8
    whole = restore(image)
    assert whole.points
    assert np.abs(whole.image / draw(gaussian, stars, disc) - 1)[core].max() < 0.2
    assert distance(restore(image, tile=32).image, whole.image) < 1e-8


@pytest.mark.parametrize("peak", [60, 600])
def test_a_disc_seen_edge_on_has_no_beads(peak):
    along, across = 0.8 * (X - 63.3) + 0.6 * (Y - 60.6), 0.8 * (Y - 60.6) - 0.6 * (X - 63.3)
    disc = peak * np.exp(-np.hypot(along / 9, across / 1.2))
    restored = restore(observe(draw(moffat, [], disc))).image
    assert len(peaks_of(restored, peak / 10)) == 1


def test_a_bright_disc_has_no_knots_and_no_star_in_its_core():
    disc = 3000 * np.exp(-np.hypot(np.hypot(Y - 60, X - 67), 2) / 8)
    restored = restore(observe(draw(moffat, [], disc)), target_fwhm=None).image
    assert np.abs(restored / disc - 1)[disc > 30].max() < 0.1


def test_finer_pixels_part_two_stars_half_a_width_apart():
    stars = [(60.2, 63.1, 3e4), (61.4, 64.7, 2e4)]
    restored = restore(observe(draw(moffat, stars, EMPTY)), upsample=2).image
    assert peaks_of(restored, 100) == pytest.approx(2 * np.array(stars)[:, :2] + 0.5, abs=0.7)
    assert restored[110:140, 110:140].sum() == pytest.approx(5e4, rel=0.01)


@pytest.mark.parametrize("fwhm", [3.6, 4.0, 4.3])
def test_the_psfs_width_is_corrected_from_the_stars(fwhm):
    image = observe(draw(moffat, LATTICE, EMPTY))
    result = restore(image, stamp(moffat, fwhm=fwhm), extras="psf")
    assert result.psf_scale == pytest.approx(4 / fwhm, abs=0.01)
    assert distance(result.image, draw(gaussian, LATTICE, EMPTY)) < 0.025
    assert restore(image, prior="sky", options={"correct_psf": False}, iterations=1).psf_stars == 0


def test_one_star_that_is_sharper_than_the_psf_corrects_it():
    image = observe(draw(moffat, [(60.3, 70.6, 1e5)], EMPTY))
    assert restore(image, stamp(moffat, fwhm=4.3)).psf_scale == pytest.approx(4 / 4.3, abs=0.01)


def test_a_few_galaxies_of_one_size_do_not_widen_the_psf():
    galaxies = sum(flux * moffat(Y - y, X - x, 4.5) for y, x, flux in LATTICE[::4])
    assert restore(observe(galaxies)).psf_scale == 1


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_a_psf_that_varies_leaves_false_companions_that_are_faint_and_flagged():
    shears = np.random.default_rng(0).normal(0, 0.01, len(LATTICE))
    image = sum(
        10 * flux * moffat((Y - y) * (1 - shear), (X - x) * (1 + shear))
        for shear, (y, x, flux) in zip(shears, LATTICE, strict=True)
    )
    result = restore(observe(image))
    assert len(peaks_of(result.image, 100)) == len(LATTICE)
    assert result.poor_fit


def test_a_field_of_bright_stars_has_no_more_false_ones_for_being_rich():
    rng, (y, x) = np.random.default_rng(0), np.indices((384, 384))
    stars = np.c_[rng.uniform(0, 384, (90, 2)), 10 ** rng.uniform(3, 4.5, 90)]
    mean = sum(flux * moffat(y - row, x - column) for row, column, flux in stars)
    result = restore(observe(mean))
    assert result.points
    assert false_peaks(result.image, where=mean < 3) <= 6


def test_a_stamp_that_ends_too_soon_gets_wings():
    result = restore(observe(draw(moffat, LATTICE, EMPTY)), PSF[9:-9, 9:-9])
    truth = draw(gaussian, LATTICE, EMPTY)
    assert result.psf_wings > 10
    assert flux_ratios(result.image, truth, LATTICE) == pytest.approx([1] * len(LATTICE), abs=0.03)


def test_the_spokes_of_a_halo_become_few_sources_and_hide_no_neighbour():
    y, x = np.indices((420, 420))

    def spoked(dy, dx):
        angle, halo = np.arctan2(dy, dx), 0.03 * (1 + (dy**2 + dx**2) / 64) ** -1.5 / 128
        return moffat(dy, dx) + halo * (1 + 0.6 * np.cos(2 * angle) + 0.4 * np.cos(15 * angle)) * (
            1 - np.exp(-(dy**2 + dx**2) / 100)
        )

    places = [(row + 0.3, column + 0.6) for row in range(70, 420, 140) for column in range(70, 420, 140)]
    stars = [(*at, 1e5 * 1.3**k) for k, at in enumerate(places)] + [(350.0, 372.0, 1500.0)]
    image = observe(sum(flux * spoked(y - row, x - column) for row, column, flux in stars))
    with pytest.warns(dr.RestoreWarning, match="fit"):
        restored, tiled = (restore(image, stamp(spoked), tile=tile).image for tile in (None, 224))
    assert distance(tiled, restored) < 1e-4
    assert len(peaks_of(restored - ndimage.median_filter(restored, 7), 2)) <= len(stars) + 3
    assert restored[347:354, 369:376].sum() == pytest.approx(1500, rel=0.25)


def test_small_galaxies_do_not_pass_for_stars_under_a_narrow_psf():
    sizes = np.random.default_rng(0).uniform(1.2, 2.5, len(LATTICE))
    light = sum(
        200 * np.exp(-np.hypot(Y - y, X - x) / h) for (y, x, _), h in zip(LATTICE, sizes, strict=True)
    )
    result = restore(observe(draw(moffat, [], light)))
    assert result.psf_scale == 1
    assert distance(result.image, draw(gaussian, [], light)) < 0.1


@pytest.mark.parametrize("count", [1, 8])
def test_negative_stars_are_restored_or_their_loss_is_told(count):
    stars = [(y, x, flux * (-1 if k % 2 and k < 2 * count else 1)) for k, (y, x, flux) in enumerate(LATTICE)]
    image = np.float32(draw(moffat, stars, EMPTY) + np.random.default_rng(0).normal(size=Y.shape))
    assert distance(restore(image).image, draw(gaussian, stars, EMPTY)) < 0.02
    with pytest.warns(dr.RestoreWarning, match="negative sources there are lost"):
        assert restore(image, nonnegative=True).image.min() >= 0


@pytest.mark.parametrize(
    "keywords",
    [{}, {"prior": "multiscale", "outliers": "auto"}, {"prior": "none", "outliers": "auto"}],
    ids=str,
)
def test_a_cosmic_ray_is_left_out_and_flagged(keywords):
    hits = np.zeros_like(IMAGE)
    hits[20, 30:34] = 300
    clean, struck = (restore(IMAGE + each, extras="flags", **keywords) for each in (0, hits))
    assert (struck.image - clean.image)[12:28, 24:40].sum() < 0.05 * hits.sum()
    assert (struck.extras["flags"][hits > 0] & struck.flag_bits["outlier"]).all()
    assert clean.outliers == 0


def test_a_cosmic_ray_stays_if_asked():
    hits = np.zeros_like(IMAGE)
    hits[20, 30:34] = 300
    with pytest.warns(dr.RestoreWarning, match="does not fit"):
        assert "outliers" not in restore(IMAGE + hits, outliers=False).chosen


@pytest.mark.parametrize(
    ("shape", "keywords", "cause"),
    [
        ((64,), {"prior": "sky"}, "multiscale"),
        ((8, 16, 16), {"prior": "none", "outliers": "auto"}, "single images"),
    ],
)
def test_signals_and_volumes_are_refused(shape, keywords, cause):
    with pytest.raises(dr.InputError, match=cause):
        dr.deconvolve(np.ones(shape), dr.PSF.gaussian(2, ndim=len(shape)), **keywords)


@pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")
def test_a_real_survey_has_no_negative_points_and_none_in_its_brightest_halo(data):
    result = restore(data / "sky/kids_i/image.fits", "stars", region=np.s_[700:900, 0:1700])
    sigmas = (np.asarray(result.image) - result.sky) / result.sigma
    points = sigmas - ndimage.median_filter(sigmas, 7)
    assert abs(peaks_of(points[73:124, 44:95], 3) - 26).max() <= 2  # the core, which is saturated
    assert sigmas.min() > -1.5


@pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")
def test_a_real_galaxy_has_no_beads_though_few_stars_gave_the_psf(data):
    result = dr.deconvolve(data / "sky" / "ctio_saturated" / "image.fits.gz", "stars", target_fwhm=2)
    galaxy = np.asarray(result.image)[62:82, 190:230] - result.sky
    assert len(peaks_of(galaxy, galaxy.max() / 10)) == 1
