import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskrestore._base.boxes import whole
from daskrestore._estimate.background import estimate_sky
from daskrestore._io.source import ArraySource
from daskrestore._psf import PSF
from daskrestore._simulation.sky_field import Observed, Truth
from tests.star_fields import Counting

Y, X = np.mgrid[:384, :384] / 384
NOISE = np.random.default_rng(0).normal(0, 10, Y.shape)
STARS = Observed(Truth(Y.shape), PSF.moffat(3, 3), noise=10).read(whole(Y.shape))


def sky_of(image, mask=None):
    return estimate_sky(ArraySource(image), None if mask is None else ArraySource(mask)).read(
        whole(image.shape)
    )


@pytest.mark.parametrize(
    "sky",
    [
        1000 + 0 * X,
        300 * X - 100 * Y,
        30 * np.sin(5 * X) * np.cos(4 * Y),
        50 * np.exp(-((X - 0.5) ** 2 + (Y - 0.5) ** 2) / 0.1),
    ],
)
def test_follows_a_smooth_sky_under_stars(sky):
    error = sky_of(sky + STARS) - sky
    assert abs(error.mean()) < 0.15 * NOISE.std()  # the faintest wings cannot be told from sky
    assert error.std() < 2


def test_leaves_a_large_galaxy_its_light():
    galaxy = 1000 * np.exp(-np.hypot(X - 0.5, Y - 0.45) / 0.05)
    assert abs(sky_of(galaxy + NOISE).sum()) < 0.04 * galaxy.sum()


@pytest.mark.parametrize("level", [0.5, 3, 50])
def test_finds_the_mean_of_few_counts(level):
    assert sky_of(np.random.default_rng(1).poisson(level, Y.shape)).mean() == pytest.approx(level, rel=0.03)


def test_ignores_bad_pixels():
    image, mask = 50 + NOISE, X > 0.7
    image[mask], image[:150, :150], image[200, ::7] = -1e6, np.nan, np.inf
    sky = sky_of(image, mask)
    np.testing.assert_allclose(sky[~mask], 50, atol=2)
    np.testing.assert_allclose(sky[mask], 50, atol=5)
    assert not sky_of(np.full((40, 40), np.nan)).any()


def test_a_slope_does_not_run_on_beyond_the_data():
    sky, covered = sky_of(300 * X + NOISE, X > 0.4), X <= 0.4
    assert np.abs(sky - 300 * X)[covered].max() < NOISE.std()
    assert sky.max() < 300 * 0.5


@pytest.mark.parametrize("scale", [1e-18, 1e12])
def test_scales_with_the_image(scale):
    image = STARS.astype(np.float64) + 100 * X + 100
    np.testing.assert_allclose(sky_of(scale * image), scale * sky_of(image), rtol=1e-9)


@given(st.lists(st.integers(1, 50), min_size=1, max_size=3), st.data())
def test_any_box_has_the_bits_of_the_whole(shape, draws):
    image = np.random.default_rng(0).normal(7, 0.1, shape).astype(np.float32)
    sky = pickle.loads(pickle.dumps(estimate_sky(ArraySource(image))))
    starts = [draws.draw(st.integers(0, n - 1)) for n in shape]
    box = tuple(slice(i, draws.draw(st.integers(i + 1, n))) for i, n in zip(starts, shape, strict=True))
    np.testing.assert_array_equal(sky.read(box), sky.read(whole(image.shape))[box], strict=True)
    np.testing.assert_allclose(sky.read(box), 7, atol=0.5)


def test_a_huge_flat_image_gives_its_level_from_a_bounded_sample():
    source = Counting(ArraySource(np.broadcast_to(np.float32(3.25), (10**6, 10**6))))
    sky = estimate_sky(source)
    assert (sky.read((slice(999_990, 10**6), slice(0, 9))) == 3.25).all()
    assert source.pixels < 1e7
    assert len(pickle.dumps(sky)) < 1e4
