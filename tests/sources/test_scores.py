"""The default call's errors hold: on simulated skies, and between real exposures."""

import itertools

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.spatial import KDTree

import daskrestore as dr
from tests.star_lists import KINDS, Figures, as_list, field, galaxy, judged, observed, power_law, stamp

pytestmark = pytest.mark.slow


def test_the_stars_are_found_and_their_errors_hold():
    skies = [field(400, 256, **kind) for kind in KINDS.values()]
    each = [judged(as_list(dr.measure(sky.image, sky.psf)), sky) for sky in skies]
    mean = Figures(*np.mean(each, 0))
    assert mean.found >= 0.87
    assert mean.true >= 0.95
    assert mean.scatter <= 3
    assert 0.61 <= mean.flux <= 0.75
    assert 0.61 <= mean.place <= 0.75
    assert min(figures.flux for figures in each) >= 0.52
    assert mean.wild <= 0.03


def test_a_cluster_with_no_gap_between_its_stars_gets_its_true_noise():
    rng = np.random.default_rng(0)
    stars = np.c_[rng.uniform(-15, 134, (4500, 2)), power_law(rng, 4500, 5, 1e4)]
    sky = observed(rng, (120, 120), stars, sky=700.0, fwhm=2.6)
    table = dr.measure(sky.image, sky.psf, artificial_stars=0)
    assert table.meta["sky_noise"] == pytest.approx(1, abs=0.15)
    assert judged(as_list(table), sky).found > 0.55


def test_the_errors_of_galaxies_hold_roughly():
    rng, shape = np.random.default_rng(5), (420, 420)
    places = np.mgrid[35:420:70, 35:420:70].reshape(2, -1).T + rng.uniform(-3, 3, (36, 2))
    fluxes = np.exp(rng.uniform(np.log(500), np.log(5e4), 36))
    radii, forms = 2 * (fluxes / 300) ** 0.3, rng.uniform([0.7, 0.3, 0], [3, 1, 3], (36, 3))
    light = sum(galaxy(shape, *each) for each in np.c_[places, fluxes, radii, forms])
    table = dr.measure(observed(rng, shape, light=light, sky=100.0).image, stamp())
    found = table[KDTree(np.c_[table["y"], table["x"]]).query(places)[1]]
    assert (found["kind"] == "extended").all()
    assert len(table) <= 38
    assert np.median(found["flux"] / fluxes) == pytest.approx(1, abs=0.04)
    assert np.median(found["size"] / radii) == pytest.approx(1, abs=0.06)
    assert 0.5 < np.mean(abs(found["flux"] - fluxes) < found["flux_err"]) < 0.9


def test_real_exposures_agree_within_their_errors(data):
    """One source changes by 18% between the years, in plain apertures too, and is left out."""
    tables = []
    for image, scale in zip(
        sorted(data.glob("exposures/decam_z/*_image.fits.gz")), [1, 0.861, 1.640, 0.998], strict=True
    ):
        stem = str(image).removesuffix("_image.fits.gz")
        table = dr.measure(
            image, f"{stem}.psf", inverse_variance=f"{stem}_weight.fits.gz", mask=f"{stem}_flags.fits.gz"
        )
        table = table[(table["kind"] == "point") & (abs(table["flux"] / scale - 3.5e4) > 5e3)]
        tables.append((SkyCoord(table["ra"], table["dec"]), table["flux"] / scale, table["flux_err"] / scale))
    pulls = []
    for (places, fluxes, errors), (others, other_fluxes, other_errors) in itertools.combinations(tables, 2):
        at, apart, _ = places.match_to_catalog_sky(others)
        pulls += list(((fluxes - other_fluxes[at]) / np.hypot(errors, other_errors[at]))[apart.arcsec < 0.5])
    assert len(pulls) >= 24
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.4
    assert np.abs(pulls).max() < 3


def test_a_survey_frame_needs_only_its_stars(data):
    table = dr.measure(data / "sky/kids_i/image.fits", "stars", region="300:1100,1500:2300")
    assert min(np.sum(table["kind"] == kind) for kind in ("point", "extended")) > 50
    assert np.median(table["chi2"]) == pytest.approx(1, abs=0.15)
    disc = table[np.argmin(np.hypot(table["y"] - 410, table["x"] - 2057))]
    assert disc["kind"] == "extended"
    assert 8 < disc["size"] < 16
