"""Many small planes of a sky are solved on one sheet, about as each would be by itself."""

import numpy as np
import pytest
from scipy import signal

import daskrestore as dr
from daskrestore._run import sheets
from tests.star_fields import draw

from .skies import PSF, noise

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")

SHAPE, COUNT = (24, 28), 16
PLACES = np.random.default_rng(0).uniform(5, 19, (COUNT, 2))
CUBE = np.float32([100 + draw(SHAPE, [at], [3e3]) + 2 * noise(k, SHAPE) for k, at in enumerate(PLACES)])


def test_planes_of_any_scale_keep_their_stars_and_leak_nothing():
    cube, scales = CUBE.copy(), np.float32(10 ** np.linspace(-4, 4, COUNT))
    cube[4] += draw(SHAPE, [(12, 27)], [1e6])  # at the edge that faces the next plane
    cube[5], cube[6, :3] = 100 + 2 * noise(5, SHAPE), np.nan
    result = dr.deconvolve(cube * scales[:, None, None], PSF, extras=("residual", "sky"))
    assert result.plan.sheets[:2] == (0, COUNT)
    light = (result.image - result.extras["sky"]) / scales[:, None, None]
    fluxes = np.delete(light.sum((1, 2)), [4, 5])
    np.testing.assert_allclose(fluxes, 3e3, rtol=0.07)
    assert abs(light[5]).max() < 2
    np.testing.assert_allclose(result.sigma / scales, 2, rtol=0.2)
    np.testing.assert_allclose(result.sky / scales, 100, atol=1)
    assert np.nanstd(result.extras["residual"]) == pytest.approx(1, rel=0.1)
    assert (result.masked[5:8], [step.plane for step in result.history if step.plane != 4]) == (
        (0, 84, 0),
        [*range(4), *range(5, COUNT)],
    )


@pytest.mark.slow
def test_a_galaxy_among_planes_of_stars_stays_smooth():
    rng, shape, psf = np.random.default_rng(0), (32, 32), dr.PSF.gaussian(3).array
    stars = np.zeros((32, *shape))
    for plane in stars:
        plane[*rng.integers(6, 26, (2, 3))] = rng.uniform(500, 5e3, 3)
    cube = signal.fftconvolve(stars, psf[None], "same", axes=(1, 2))
    galaxy = 300 * np.exp(-np.hypot(*np.mgrid[-32:32, -32:32]) / 4)
    cube[4], truth = signal.fftconvolve(galaxy, psf, "same")[16:48, 16:48], galaxy[16:48, 16:48]
    result = dr.deconvolve(np.float32(rng.normal(100 + cube, 2)), psf)
    assert (result.points[4], np.mean(result.points) > 0.5) == (False, True)
    assert np.linalg.norm(result.image[4] - 100 - truth) < 0.06 * np.linalg.norm(truth)


@pytest.mark.slow
def test_a_sheet_is_as_good_as_its_planes_alone_and_leaves_out_those_without_noise():
    cube = CUBE.copy()
    cube[2], cube[3] = 7, np.random.default_rng(0).poisson(0.05, SHAPE)
    asked = {"prior": "sky", "target_fwhm": 2}
    together, alone = dr.deconvolve(cube, PSF, **asked), dr.deconvolve(cube, PSF, **asked, callback=id)
    assert (bool(together.plan.sheets), alone.plan.sheets) == (True, None)
    np.testing.assert_array_equal(together.image[2:4], alone.image[2:4])
    assert np.linalg.norm(together.image - alone.image) < 0.03 * np.linalg.norm(alone.image[4:] - 100)
    assert together.residual_norm == pytest.approx(alone.residual_norm, rel=0.02)


@pytest.mark.slow
def test_sheets_have_the_same_bits_anywhere_and_after_a_stop(client, out, monkeypatch):
    monkeypatch.setattr(sheets, "_PIXELS", COUNT * 48 * 48)
    cube = np.concatenate([CUBE, CUBE[::-1] + 5])[None]
    asked = {"sigma": 2, "mask": CUBE[0] > 300, "samples": 2}
    expected = dr.deconvolve(cube, PSF, **asked, threads=1)
    assert expected.plan.sheets[:2] == (1, COUNT)
    assert dr.deconvolve(cube, PSF, **asked, out=out, time_limit=0).image is None
    result = dr.deconvolve(cube, PSF, **asked, out=out, resume=True, client=client)
    np.testing.assert_array_equal(result.image, expected.image)
    np.testing.assert_array_equal(result.extras["error"], expected.extras["error"])
