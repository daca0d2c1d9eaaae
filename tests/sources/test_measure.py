"""The list of sources against skies that are drawn from formulae, and against dense algebra."""

import numpy as np
import pytest
import tifffile
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial import KDTree

import daskrestore as dr
from tests.star_lists import GAIN, as_list, field, galaxy, judged, observed, stamp, starlight

QUICK = {"artificial_stars": 0}
SHAPE = 96, 128
STARS = np.array(
    [(20.3, 24.6, 3e3), (22.5, 80.2, 300), (50.1, 40.7, 2e4), (53.2, 45.4, 5e3), (1.2, 60.5, 900)]
)
GALAXY = 66.4, 96.3, 1.2e4, 4.0


def nearest(table, places):
    return table[KDTree(np.c_[table["y"], table["x"]]).query(np.reshape(places, (-1, 2)))[1]]


def sky_of(stars, light=None, seed=0, shape=SHAPE):
    return observed(np.random.default_rng(seed), shape, stars, light, sky=200.0)


@pytest.fixture(scope="module")
def mixed():
    sky = sky_of(STARS, galaxy(SHAPE, *GALAXY, ratio=0.6, angle=1.0))
    return sky, dr.measure(sky.image, sky.psf, artificial_stars=150)


def test_each_star_and_galaxy_has_one_row_with_its_truth(mixed):
    _, table = mixed
    assert table["id"].tolist() == [1, 2, 3, 4, 5, 6]
    stars, (extended,) = nearest(table, STARS[:, :2]), table[table["kind"] == "extended"]
    assert (abs(as_list(stars)[:, :3] - STARS) < 3.5 * as_list(stars)[:, 3:]).all()
    assert (stars["flux_err"] < 0.01 * STARS[:, 2] + 25).all()
    assert not stars["size"].any()
    np.testing.assert_allclose([extended["y"], extended["x"]], GALAXY[:2], atol=0.15)
    np.testing.assert_allclose([extended["flux"], extended["size"]], GALAXY[2:], rtol=0.08)
    np.testing.assert_allclose(table["chi2"], 1, atol=0.5)


def test_flags_are_named_bits_and_columns(mixed):
    _, table = mixed
    stars = nearest(table, STARS[:, :2])
    assert stars["edge"].tolist() == [False, False, False, False, True]
    assert stars["blended"][[0, 1, 3]].tolist() == [False, False, True]
    assert (
        table["flags"] == sum(table[name] << bit for bit, name in enumerate(table.meta["flag_names"]))
    ).all()


def test_the_completeness_is_half_near_the_threshold(mixed):
    sky, table = mixed
    assert table.meta["completeness"][0] < 0.2
    assert table.meta["completeness"][-1] > 0.9
    assert table.meta["limiting_flux"] * np.linalg.norm(sky.psf) == pytest.approx(5.5, abs=2)


def test_formal_errors_are_those_of_dense_least_squares():
    """Two stars 3 pixels apart, with free fluxes and places. Without artificial stars, little else is added."""
    stars, shape = np.array([(30.2, 30.4, 1500.0), (32.0, 32.8, 1000.0)]), (64, 64)
    sky, steps = sky_of(stars, shape=shape), np.diag([1e-4, 1e-4, 1.0] * 2).reshape(6, 2, 3)
    J = np.array(
        [(starlight(shape, stars + step) - starlight(shape, stars)).ravel() / step.sum() for step in steps]
    )
    exact = np.sqrt(np.diag(np.linalg.inv(J / sky.variance.ravel() @ J.T))).reshape(2, 3)
    table = dr.measure(sky.image, sky.psf, variance=sky.variance, **QUICK)
    np.testing.assert_allclose(as_list(table)[:, 3:], exact, rtol=0.2)
    assert exact[0, 2] > 3 * np.sum(sky.psf**2 / (1 + stars[0, 2] * sky.psf / GAIN)) ** -0.5


def test_a_small_galaxy_is_parted_from_a_large_one():
    truth = np.array([(48, 56, 6e4, 9.0), (58, 76, 4e3, 2.5)])
    sky = sky_of([], sum(galaxy(SHAPE, *each) for each in truth))
    table = dr.measure(sky.image, sky.psf, **QUICK)
    found = nearest(table, truth[:, :2])
    assert found["kind"].tolist() == ["extended"] * 2
    np.testing.assert_allclose(np.c_[found["y"], found["x"]], truth[:, :2], atol=0.4)
    np.testing.assert_allclose(np.c_[found["flux"], found["size"]], truth[:, 2:], rtol=0.2)


def test_spoilt_stars_are_flagged_and_keep_their_rows():
    stars = np.array([(30.3, 30.6, 2e6), (30.2, 95.4, 4e3), (72.5, 60.1, 4e3)])
    sky, mask = sky_of(stars), np.zeros(SHAPE, bool)
    mask[:, 96] = True
    table = dr.measure(np.minimum(sky.image, 2e4), sky.psf, saturation=2e4, mask=mask, **QUICK)
    found = nearest(table, stars[:, :2])
    assert found["saturated"].tolist() == [True, False, False]
    assert found["masked"][1:].tolist() == [True, False]
    assert (abs(found["flux"] - stars[:, 2]) < 3 * found["flux_err"]).all()


@pytest.mark.parametrize("image", [np.zeros((48, 48), "f4"), sky_of([]).image], ids=["zeros", "noise"])
def test_an_empty_frame_gives_an_empty_table(image, mixed):
    table = dr.measure(image, stamp(), **QUICK)
    assert (len(table), table.colnames) == (0, mixed[1].colnames)


def test_a_small_frame_whose_stars_show_no_outer_ring():
    sky = field(1, 64, 90)
    assert judged(as_list(dr.measure(sky.image, sky.psf, **QUICK)), sky).found > 0.8


def test_the_unit_does_not_matter(mixed):
    sky = mixed[0]
    plain, tiny = (dr.measure(sky.image * np.float32(k), sky.psf, **QUICK) for k in (1, 2.0**-80))
    np.testing.assert_allclose(as_list(tiny) / [1, 1, 2.0**-80, 1, 1, 2.0**-80], as_list(plain), rtol=1e-3)


@pytest.mark.parametrize(("stated", "unit"), [("ELECTRONS/S", "electron / s"), ("MJy/sr", "MJy pix / sr")])
def test_sky_coordinates_are_icrs_and_the_flux_has_its_unit(tmp_path, stated, unit):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["GLON-TAN", "GLAT-TAN"], [30, 1], [-1e-4, 1e-4]
    sky, header = sky_of(STARS[:2]), wcs.to_header()
    header["BUNIT"] = stated
    fits.writeto(tmp_path / "in.fits", sky.image, header)
    table = dr.measure(tmp_path / "in.fits", sky.psf, **QUICK)
    expected = wcs.pixel_to_world(STARS[:2, 1], STARS[:2, 0]).icrs
    np.testing.assert_allclose(
        [table["ra"], table["dec"]], [expected.ra.deg, expected.dec.deg], atol=2e-5, rtol=0
    )
    assert table["flux"].unit == table["flux_err"].unit == units.Unit(unit)


@pytest.mark.slow
def test_each_plane_of_a_cube_is_listed():
    cube = np.stack([sky_of(STARS[k : k + 1], shape=(64, 96)).image for k in (0, 1)])
    table = dr.measure(cube, stamp(), **QUICK)
    assert (table["id"].tolist(), table["plane"].tolist()) == ([1, 2], [0, 1])
    np.testing.assert_allclose(table["x"], STARS[:2, 1], atol=0.3)


def test_a_plane_of_opacity_has_no_sources(tmp_path):
    grey = sky_of(STARS[:1], shape=(64, 96)).image
    tifffile.imwrite(path := tmp_path / "a.tif", np.dstack([grey, grey]), extrasamples=["unassalpha"])
    table = dr.measure(path, stamp(), out=tmp_path / "a.ecsv", **QUICK)
    np.testing.assert_allclose(table["x"], STARS[:1, 1], atol=0.3)


def test_a_region_keeps_the_places_of_the_whole_image(mixed):
    table = dr.measure(mixed[0].image, mixed[0].psf, region="10:40,50:100", **QUICK)
    np.testing.assert_allclose(as_list(table)[:, :2], STARS[1:2, :2], atol=0.3)


@pytest.mark.slow
def test_forced_fluxes_on_empty_sky_are_those_of_noise():
    sky, places = sky_of([], shape=(200, 200)), np.mgrid[8:195:12, 8:195:12].reshape(2, -1).T + 0.3
    table = dr.measure(sky.image, sky.psf, positions=places, artificial_stars=200)
    pulls = table["flux"] / table["flux_err"]
    np.testing.assert_array_equal(np.c_[table["y"], table["x"]], places)
    assert abs(pulls.mean()) < 0.15
    assert pulls.std() == pytest.approx(1, abs=0.2)
    assert np.mean(pulls < 0) == pytest.approx(0.5, abs=0.1)


def test_forced_fluxes_below_the_threshold_are_unbiased():
    places = np.mgrid[10:195:16, 10:195:16].reshape(2, -1).T + 0.4
    sky = sky_of(np.c_[places, np.full(len(places), flux := 3 / np.linalg.norm(stamp()))], shape=(200, 200))
    assert dr.measure(sky.image, sky.psf, positions=places, **QUICK)["flux"].mean() == pytest.approx(
        flux, rel=0.1
    )


def test_forced_rows_keep_their_order_and_allow_for_unlisted_neighbours(mixed):
    sky, places = mixed[0], [STARS[3, :2], (-30, 5), STARS[0, :2], (85, 12)]
    image = sky.image.copy()
    image[70:, :30] = np.nan
    table = dr.measure(image, sky.psf, positions=places, **QUICK)
    np.testing.assert_allclose(table["flux"], [STARS[3, 2], np.nan, STARS[0, 2], np.nan], rtol=0.02)
    assert table["edge"][1]
    assert table["masked"][3]
    assert not table["y_err"].any()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"image": np.ones(64), "psf": np.ones(3)}, "measured in images"),
        ({"image": np.full((64, 64), np.nan)}, "Every pixel"),
        ({"threshold": 1}, "threshold"),
        ({"artificial_stars": -1}, "artificial_stars"),
        ({"options": {"level": 2}}, "no option 'level'"),
        ({"hdu": "all"}, "one extension"),
        ({"out": "sources.zarr"}, r"\.fits, \.ecsv or \.csv"),
        ({"resume": True}, "needs out"),
        ({"positions": np.argwhere(np.ones((9, 9)))}, "cannot tell so many apart"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(dr.InputError, match=message):
        dr.measure(**{"image": np.ones((64, 64)), "psf": stamp()} | keywords)
