"""The default denoiser for stacks."""

import numpy as np
import pytest
from scipy import fft, ndimage

import daskrestore as dr
from daskrestore._denoisers.block_dct import _transformed
from tests.contract import distance
from tests.models.test_stack import stack
from tests.pictures import noisy, steps


@pytest.mark.parametrize("peak", [15, 200])
@pytest.mark.parametrize("keywords", [{}, {"offset": 100, "gain": 0.5, "read_noise": 1.5}])
def test_a_stack_beats_the_best_gaussian_filter_and_keeps_its_light(peak, keywords):
    b, *_, mean = stack(peak)
    result = dr.denoise(2 * b + 100, **keywords)
    photons = (result.image - 100) / 2
    best = min(distance(ndimage.gaussian_filter(b, width), mean) for width in (0.6, 0.8, 1.0, 1.3, 1.7))
    assert (result.method, result.gain) == ("dct", pytest.approx(0.5, rel=0.25))
    assert distance(photons, mean) < best
    assert photons.sum() == pytest.approx(b.sum(), rel=0.01)


def test_a_photon_counter_is_not_given_read_noise():
    mean = stack(2)[3]
    result = dr.denoise(np.random.default_rng(0).poisson(mean).astype("u1"))
    assert result.sigma == pytest.approx(mean.mean() ** 0.5, rel=0.1)


def test_even_noise_is_not_taken_for_photons_at_sharp_edges():
    truth = steps((20, 30, 30))
    result = dr.denoise(noisy(truth, 20))
    assert (result.gain, result.sigma) == (None, pytest.approx(20, rel=0.1))
    assert np.std(result.image - truth) < 8


def test_two_tilings_agree_in_single_precision():
    b = stack()[0]
    assert distance(dr.denoise(b, tile=(9, 20, 23)).image, dr.denoise(b).image) < 1e-6


@pytest.mark.parametrize("shape", [(2, 20, 20), (3, 2, 9), (9, 8, 17)])
def test_with_next_to_no_noise_the_blocks_add_up_to_the_stack(shape):
    b = np.random.default_rng(0).random(shape)
    np.testing.assert_allclose(dr.denoise(b, sigma=1e-7).image, b, atol=1e-6)


def test_the_transform_is_scipys():
    blocks = np.random.default_rng(0).random((3, 8, 8, 2, 1, 4))
    np.testing.assert_allclose(_transformed(blocks), fft.dctn(blocks, axes=(0, 1, 2), norm="ortho"))
