"""The parts of `measure`, each against what it must conserve or recover."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.segmentation import watershed

from daskrestore._base.boxes import split, whole
from daskrestore._estimate.noise import noise_level
from daskrestore._kernels.deblending import basin_fluxes, symmetric_part
from daskrestore._models.sky.psf.robust import robust_mean
from daskrestore._models.sources.deblending import deblended
from daskrestore._models.sources.errors import ErrorModel
from daskrestore._models.sources.psf_check import common_stretch, size_doubt
from daskrestore._models.sources.rows import EVIDENCE, ROW
from daskrestore._models.sources.seams import joined_at_seams, near_box
from tests.star_lists import galaxy

seeds = st.integers(0, 2**16)


@given(seeds, st.integers(8, 60), st.integers(8, 60))
def test_each_source_is_kept_once_wherever_the_pieces_put_it(seed, rows, columns):
    """The sources lie on the borders, and each piece moves them by an error of its own."""
    rng, boxes = np.random.default_rng(seed), split(whole((60, 60)), (rows, columns))
    places = np.mgrid[rows - 0.5 : 58 : rows, columns - 0.5 : 58 : columns].reshape(2, -1).T
    places, pieces = np.r_[places, [[3.0, 3.0]]], []
    for box in boxes:
        found = np.zeros(len(places), ROW)
        found["place"], found["given"] = places + rng.uniform(-0.6, 0.6, places.shape), range(len(places))
        pieces.append(near_box(found, box))
    assert sorted(joined_at_seams(pieces)["given"]) == list(range(len(places)))


def test_a_blend_that_two_pieces_part_differently_keeps_its_flux():
    one, two = np.zeros(1, ROW), np.zeros(2, ROW)
    one["place"], one["flux"], two["place"], two["flux"] = (9.3, 5), 2, [(8.2, 5), (10.4, 5)], 1
    boxes = split(whole((20, 10)), (10, 10))
    assert joined_at_seams(list(map(near_box, (one, two), boxes)))["flux"].sum() == 2


def test_basins_are_those_of_a_watershed():
    light = sum(
        galaxy((60, 80), y, x, flux, 4.0) for y, x, flux in [(20, 20, 100), (30, 45, 300), (45, 60, 50)]
    )
    sums, inner = basin_fluxes(light), np.s_[1:-1, 1:-1]
    labels = watershed(-light, connectivity=2)
    expected = ndimage.sum_labels(light, labels, np.unique(labels))
    np.testing.assert_allclose(sums[sums > 1], expected, rtol=0.02)
    assert sums.sum() == pytest.approx(light[inner].sum(), rel=1e-3)


@given(seeds, st.integers(0, 19), st.integers(0, 24), st.integers(0, 12))
def test_the_symmetric_part_lies_under_the_light_and_falls_outwards(seed, y, x, radius):
    light = np.random.default_rng(seed).random((20, 25))
    part, side = symmetric_part(light, y, x, radius), 2 * radius + 1
    np.testing.assert_array_equal(part, part[::-1, ::-1])
    assert (part <= np.pad(light, radius, constant_values=1)[y : y + side, x : x + side]).all()
    assert part.max() == light[y, x]
    assert (np.diff(part[radius, radius:]) <= 0).all()


def test_overlapping_galaxies_each_get_their_own_light():
    truth = [(50, 45, 1000.0, 6.0), (56, 64, 700.0, 4.0)]
    shares = list(deblended(sum(galaxy((100, 110), *each, ratio=0.7) for each in truth), 6.0, 1.0))
    found = [(*share.centre, share.light.sum(), share.half_light_radius) for share in shares]
    np.testing.assert_allclose(found, truth, rtol=0.07)


def stars_with(count, **values):
    rows = np.zeros(count, EVIDENCE)
    for name, value in ({"flux_err": 1, "lone_err": 1, "place_err": 0.1, "stretch_err": 1} | values).items():
        rows[name] = value
    return rows


def test_errors_follow_the_crowding_that_artificial_stars_show():
    rng = np.random.default_rng(0)
    crowding = np.repeat([0.0, 1.0], 1000)
    truth, rows = (stars_with(2000, flux=100, crowding=crowding) for _ in range(2))
    rows["flux"] += rng.normal(0, sigmas := np.hypot(1, 3 * crowding))
    rows["place"] = rng.normal(0, 0.1, (2000, 2))
    found = ErrorModel.fitted(truth, rows, 6.0, False).applied(rows, 6.0, 0.0)
    np.testing.assert_allclose(found["flux_err"], sigmas, rtol=0.12)
    np.testing.assert_allclose(found["place_err"], 0.1, rtol=0.12)


@pytest.mark.parametrize("scatter", [0.005, 0.03])
def test_the_doubt_of_the_psf_follows_the_scatter_of_the_stars_sizes(scatter):
    rows = stars_with(300, flux=1e4)
    rows["stretch"][:, 0] = 0.55 * np.random.default_rng(0).normal(0, scatter, 300) * 1e4
    assert size_doubt(rows) == pytest.approx(scatter, rel=0.25)
    assert not common_stretch(rows).any()


def test_a_few_faint_stars_leave_the_doubt_small():
    assert size_doubt(stars_with(2, flux=60, stretch=(1, 0, 0))) < 0.01


def test_a_mean_of_nothing_has_no_precision():
    assert robust_mean(np.zeros((4, 2)), np.array([[1, np.inf]] * 4))[1][1] == np.inf


@pytest.mark.parametrize("order", [2, 6])
def test_differences_of_any_order_give_the_level_of_white_noise(order):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, (200, 200))
    assert noise_level([(rng.normal(0, 3 / np.sqrt(weights)), weights)], order) == pytest.approx(3, rel=0.04)
