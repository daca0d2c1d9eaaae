import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from daskrestore import InputError, deconvolve
from daskrestore._data.observation import Observation
from daskrestore._data.optics import Optics
from daskrestore._io.derived import mapped
from daskrestore._io.read.inputs import read_image
from daskrestore._psf import PSF, as_psf
from daskrestore._psf.width import fwhm
from daskrestore._simulation.sky_field import Observed, Truth
from tests.star_fields import Counting, draw, lattice, moffat

SHAPE = (320, 320)


def error(psf, **profile):
    y, x = np.ogrid[: psf.shape[0], : psf.shape[1]]
    expected = moffat(y - psf.center[0], x - psf.center[1], **profile)
    return np.linalg.norm(psf.array - expected) / np.linalg.norm(expected)


def field(rng, **profile):
    positions = lattice(rng, SHAPE[0], 44)
    return positions, draw(SHAPE, positions, 10 ** rng.uniform(4, 5.5, len(positions)), **profile)


@pytest.mark.parametrize("profile", [{"fwhm": 2.2}, {"fwhm": 3.5, "stretch": 1.4}, {"fwhm": 6, "beta": 4.5}])
def test_recovers_the_profile_from_stars_at_any_phase(profile):
    rng = np.random.default_rng(0)
    psf = PSF.from_stars(rng.poisson(field(rng, **profile)[1] + 200))
    assert error(psf, **profile) < (0.03 if profile["fwhm"] < 2.5 else 0.02)  # undersampled stars alias
    assert psf.array.min() >= 0
    np.testing.assert_allclose(ndimage.center_of_mass(psf.array**2), psf.center, atol=0.01)


def test_is_not_misled_by_what_is_no_clean_star():
    rng = np.random.default_rng(1)
    positions, stars = field(rng)
    impostors = rng.permutation(positions)
    stars += draw(SHAPE, impostors[:8] + rng.uniform(2, 4, (8, 2)), [4e4] * 8)  # companions
    stars += draw(SHAPE, impostors[8:16], [5e6] * 8)  # saturated
    stars += sum(draw(SHAPE, [p + 22], [2e5], fwhm=rng.uniform(5, 9)) for p in impostors[16:28])  # galaxies
    image = np.minimum(rng.poisson(stars + 200 + np.arange(320)), 30000) * rng.normal(1, 0.003, SHAPE)
    for y, x in rng.integers(5, 315, (80, 2)):  # cosmic rays, which outnumber the stars
        image[y : y + rng.integers(1, 4), x] += rng.uniform(2e3, 2e4)
    image[100:140, 100:140] = np.nan
    assert error(PSF.from_stars(image)) < 0.03


def test_takes_any_scale_kind_and_size():
    rng = np.random.default_rng(2)
    image = field(rng)[1] + rng.normal(0, 10, SHAPE)
    psf = PSF.from_stars(image, size=21)
    assert psf.shape == (21, 21)
    np.testing.assert_allclose(PSF.from_stars(da.from_array(1e-18 * image, 100), size=21), psf, atol=1e-9)


def test_needs_no_noise():
    assert error(PSF.from_stars(field(np.random.default_rng(3))[1])) < 0.02


@pytest.mark.parametrize(
    "image", [np.random.default_rng(0).normal(size=(99, 99)), np.ones((3, 50)), np.full((9, 9), np.nan)]
)
def test_says_when_there_are_too_few_stars(image):
    with pytest.raises(InputError, match=r"Too few stars.*moffat:FWHM"):
        PSF.from_stars(image)


def test_masked_and_saturated_stars_do_not_count():
    rng = np.random.default_rng(4)
    image = field(rng)[1] + rng.normal(0, 10, SHAPE)
    for options in ({"mask": image > 300}, {"saturation": 300}):
        with pytest.raises(InputError, match="Too few stars"):
            PSF.from_stars(image, **options)


@pytest.mark.slow
def test_reads_a_bounded_sample_of_a_huge_image():
    source = Counting(Observed(Truth((100_000, 100_000)), PSF.moffat(3, 3), sky=100))
    assert error(PSF.from_stars(mapped(source, np.asarray, source.dtype))) < 0.02
    assert source.pixels < 1e7


def widening_field(rng, size=400, spacing=40, decades=(4, 5.5)):
    """Stars whose FWHM runs from 3 pixels at the first column to 4.5 at the last."""
    positions = lattice(rng, size, spacing)
    fluxes = 10 ** rng.uniform(*decades, len(positions))
    light = sum(
        draw((size, size), [p], [f], fwhm=3 + 1.5 * p[1] / (size - 1))
        for p, f in zip(positions, fluxes, strict=True)
    )
    return positions, fluxes, rng.poisson(light + 200).astype("f4")


def test_follows_a_psf_that_varies_to_both_edges():
    psf = as_psf("stars:2", image=widening_field(np.random.default_rng(5))[2])
    for column, width in ((0, 3), (200, 3.75), (399, 4.5)):
        for row in (0, 200, 399):
            stamp = psf.at(row, column)
            assert fwhm(stamp[psf.center[0]]) == pytest.approx(
                fwhm(moffat(0, np.arange(-20, 21), width)), rel=0.02
            )
            assert error(PSF(stamp), fwhm=width) < 0.03


def test_a_degree_needs_stars_for_its_terms():
    image = widening_field(np.random.default_rng(6), 160)[2]
    with pytest.raises(InputError, match=r"at least 20 are needed for degree 3\. Lower"):
        PSF.from_stars(image, degree=3)
    for spec in ("stars:1.5", "stars:-1", "stars:9"):
        with pytest.raises(InputError, match="degree"):
            as_psf(spec, image=image)


@pytest.mark.slow
def test_the_name_takes_a_degree_and_a_size():
    image = field(rng := np.random.default_rng(0))[1] + rng.normal(200, 10, SHAPE)
    assert as_psf("stars:size=21", image=image) == PSF.from_stars(image, size=21)
    varying = as_psf("stars:1,size=15", image=image)
    assert varying.shape == (15, 15)
    assert varying.cells
    assert as_psf("stars: size=15, degree=1", image=image) == varying


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("size=20", "must be odd"),
        ("size=2.5", "size"),
        ("size=21x21", "size"),
        ("size=", "as in stars:2,size=81"),
        ("2,81", "as in stars:2,size=81"),
        ("sise=21", "Did you mean 'size'"),
        ("1,degree=2", "gives degree twice"),
    ],
)
def test_a_faulty_size_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        as_psf(f"stars:{text}", image=np.zeros(SHAPE))


@pytest.mark.parametrize("kind", ["padding", "inverse_variance", "sigma"])
def test_stars_are_found_where_a_mosaic_has_data(kind):
    rng = np.random.default_rng(7)
    mosaic, covered = np.zeros((700, 700)), np.zeros((700, 700), bool)
    mosaic[350:670, 30:350], covered[350:670, 30:350] = rng.poisson(field(rng)[1] + 200), True
    if kind != "padding":  # sharper sources, which would pass for the stars
        mosaic[:320, :320] = rng.poisson(field(rng, fwhm=2)[1] + 200)
    maps = {"inverse_variance": covered / 200, "sigma": np.where(covered, 14, np.nan)}
    noise = Observation.of(read_image(mosaic), (0, 1), **{kind: maps[kind]} if kind in maps else {})
    assert error(Optics.from_stars(noise).psfs[0]) < 0.02


@pytest.mark.slow
def test_bright_stars_keep_their_flux_under_a_psf_that_varies():
    positions, fluxes, image = widening_field(np.random.default_rng(8), decades=(4, 6))
    restored = deconvolve(image, "stars:2", background="auto").image
    y, x = np.ogrid[:400, :400]
    found = np.array([restored[np.hypot(y - p, x - q) <= 7].sum() for p, q in positions])
    errors = (found / fluxes - 1)[fluxes > 2e5]  # as bright as in the tests of photometry
    print(f"{len(errors)} bright stars: flux errors from {errors.min():+.2%} to {errors.max():+.2%}")
    assert np.abs(errors).max() < 0.01
