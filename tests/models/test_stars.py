"""The model "sky", as users call it: in float32, with only the PSF. Units are those of the sky's noise."""

import numpy as np
import pytest
from scipy import ndimage

import daskrestore as dr
from tests import contract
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
    stamp,
)

pytestmark = pytest.mark.slow

EMPTY = 0 * GALAXY
LATTICE = [
    (y + (0.37 * x) % 1, x + (0.61 * y) % 1, 2e3 + 40 * y + 90 * x)
    for y in range(18, 120, 30)
    for x in range(19, 120, 30)
]


def restore(image=IMAGE, psf=PSF, **keywords):
    return dr.deconvolve(image, psf, **{"prior": "sky", "target_fwhm": 2, **keywords})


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


def test_tilings_and_a_streamed_run_agree(result):
    assert distance(restore(tile=(64, 32)).image, result.image) < 1e-5
    assert np.abs(restore(tile=64, streaming=True).image - result.image).max() < 0.1


def test_a_crowded_field_is_the_same_on_any_tiles():
    rng = np.random.default_rng(1)
    stars = np.c_[rng.uniform(0, 128, (200, 2)), 10 ** rng.uniform(1.5, 4, 200)]
    image = observe(draw(moffat, stars, EMPTY)).astype(float)
    whole = restore(image)
    assert whole.points
    assert distance(whole.image, draw(gaussian, stars, EMPTY)) < 0.15
    assert distance(restore(image, tile=32).image, whole.image) < 1e-8


def test_it_resumes_among_stars_with_the_same_bits(tmp_path):
    contract.check_resume(lambda **keywords: restore(IMAGE[:64, 64:], **keywords), 32, tmp_path, after=41)


def test_a_cluster_gives_the_same_bits(client):
    contract.check_cluster(restore, 64, client)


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
    assert restore(image, options={"correct_psf": False}, iterations=1).psf_stars == 0


def test_a_stamp_that_ends_too_soon_gets_wings():
    result = restore(observe(draw(moffat, LATTICE, EMPTY)), PSF[9:-9, 9:-9])
    truth = draw(gaussian, LATTICE, EMPTY)
    assert result.psf_wings > 10
    assert flux_ratios(result.image, truth, LATTICE) == pytest.approx([1] * len(LATTICE), abs=0.03)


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
