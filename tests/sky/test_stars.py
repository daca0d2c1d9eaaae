import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from daskrestore import InputError
from daskrestore._api.scene import Observed, Truth
from daskrestore._psf import PSF

from .fields import Counting, draw, lattice, moffat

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
    assert error(PSF.from_stars(source)) < 0.02
    assert source.pixels < 1e7
