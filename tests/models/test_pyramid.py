"""The pyramid against SciPy's resampling, its adjoint by the dot test, and both under any tiling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from daskrestore._models.sky.pyramid import Pyramid
from daskrestore._tiles import Layout, ThreadExecutor, gather, load


def products(pyramid, fluxes, image, tile=None):
    executor, layouts = ThreadExecutor(1), pyramid.layouts(Layout.regular(image.shape, tile))
    levels = tuple(load(executor, a, layout, "f8") for a, layout in zip(fluxes, layouts, strict=True))
    means = pyramid.analyse(load(executor, image, layouts[0], "f8"))
    return gather(pyramid.synthesise(levels)), [gather(level) for level in means]


@st.composite
def cases(draw):
    ndim = draw(st.integers(1, 3))
    shape = tuple(draw(st.integers(1, (300, 90, 36)[ndim - 1])) for _ in range(ndim))
    pyramid = Pyramid(shape, draw(st.integers(0, 4)))
    return pyramid, tuple(pyramid.align * draw(st.integers(1 + 8 // pyramid.align, 12)) for _ in shape)


@given(cases())
def test_the_adjoint_is_exact_and_tiles_change_no_bit(case):
    (pyramid, tile), rng = case, np.random.default_rng(0)
    fluxes, image = [rng.random(shape) for shape in pyramid.shapes], rng.random(pyramid.shapes[0])
    x, means = products(pyramid, fluxes, image)
    assert np.vdot(x, image) == pytest.approx(sum(map(np.vdot, fluxes, means)), rel=1e-12)
    tiled, tiled_means = products(pyramid, fluxes, image, tile)
    assert np.array_equal(x, tiled)
    assert all(map(np.array_equal, means, tiled_means))


@pytest.mark.parametrize("shape", [(70_000,), (130, 1400), (60, 20, 70), (7, 9000)])
def test_a_tile_of_several_bands_is_analysed_as_scipy_filters_it(shape):
    pyramid, image = Pyramid(shape, 2), np.random.default_rng(0).random(shape)
    means = products(pyramid, [np.zeros(each) for each in pyramid.shapes], image)[1]
    for axes, found in zip(pyramid.halved, means[1:], strict=True):
        for axis in axes:
            image = signal.upfirdn(np.array([1, 4, 6, 4, 1]) / 16, image, down=2, axis=axis)
        np.testing.assert_allclose(found, image[tuple(map(slice, found.shape))], atol=1e-14)


def test_a_level_is_upsampled_by_the_cubic_spline_and_its_gain_is_its_norm():
    pyramid, stamp = Pyramid((70, 64), 3), np.random.default_rng(0).random((5, 4))
    fluxes = [np.zeros(shape) for shape in pyramid.shapes]
    fluxes[3][6, 5], atom = 1, np.ones((1, 1))
    for axis in (0, 1) * 3:
        atom = signal.upfirdn(np.array([1, 4, 6, 4, 1]) / 16, atom, up=2, axis=axis)
    x = products(pyramid, fluxes, fluxes[0])[0]
    np.testing.assert_allclose(x[x > 0].reshape(atom.shape), atom)
    assert pyramid.gains(stamp)[3] == pytest.approx(np.linalg.norm(signal.convolve(atom, stamp)))


def test_even_fluxes_make_a_flat_image_up_to_its_edges():
    pyramid = Pyramid((67, 90), 3)
    fluxes = [np.full(shape, 64.0 * (level == 3)) for level, shape in enumerate(pyramid.shapes)]
    np.testing.assert_allclose(products(pyramid, fluxes, fluxes[0])[0], 1)
