"""The parts of the model "sky", against formulae and dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from daskrestore._kernels.stars.images import draw
from daskrestore._kernels.stars.interpolation import deposit, interpolate
from daskrestore._models.sky.pyramid import Pyramid
from daskrestore._models.sky.smoothness import Smoothness
from daskrestore._models.sky.stars.table import Stars, pack, table_of
from daskrestore._tiles import Layout, ThreadExecutor, full, gather, load
from tests.models.test_sky import moffat
from tests.strategies import seeds


def test_a_star_between_pixels_has_its_flux_and_its_place_and_an_exact_adjoint():
    rng = np.random.default_rng(0)
    stars, image, other = np.array([[9.3, 12.8, 5.0]]), np.zeros((20, 24)), rng.normal(size=(20, 24))
    deposit(stars, image)
    assert [(image * each).sum() for each in (1, *np.indices(image.shape))] == pytest.approx([5, 46.5, 64])
    assert (image * other).sum() == pytest.approx(5 * interpolate(stars, other)[0])


@given(seeds, st.sampled_from([None, (32, 32), (64, 32)]))
def test_stars_in_slots_are_added_and_read_as_those_of_a_table_are(seed, tile):
    rng, shape, executor = np.random.default_rng(seed), (100, 75), ThreadExecutor(1)
    places = rng.uniform(3, np.subtract(shape, 5), (60, 2))
    places[:20] = rng.uniform(28, 34, (20, 2))  # a crowd, across the corner of four cells
    table, image = table_of(places, rng.normal(size=60)), rng.normal(size=shape)
    scene = load(executor, image, Layout.regular(shape, tile), float)
    layout = Stars.none(scene).sizes.layout
    stars = Stars.of_slots(*(load(executor, each, layout, float) for each in pack(np.s_[0:100, 0:75], table)))
    deposit(table, expected := image.copy())
    np.testing.assert_allclose(gather(stars.added_to(scene)), expected, atol=1e-12)
    found = np.vdot(gather(stars.values_of(scene)), gather(stars.sizes))
    assert found == pytest.approx(interpolate(table, image) @ table[:, 2])


@given(seeds)
def test_passing_over_blocks_without_stiffness_loses_nothing(seed):
    rng, shape, executor = np.random.default_rng(seed), (70, 120), ThreadExecutor(1)
    gradient, light, origin = (
        load(executor, each, Layout.regular(shape), float) for each in rng.normal(size=(3, *shape))
    )
    stiffness = 1.0 * (rng.random(shape) < 0.002)
    sparse, dense = (
        gather(
            Smoothness(1.0, 6.0).added_gradient(
                gradient, light, origin, load(executor, each, light.layout, float)
            )
        )
        for each in (stiffness, stiffness + 1e-30)
    )
    np.testing.assert_allclose(sparse, dense, atol=1e-12)


def test_a_stars_image_and_its_derivatives_are_the_formulas():
    columns, (y, x), step = np.empty((3, 16, 16)), np.mgrid[-7:9, -7:9], 1e-5
    draw(moffat(*np.mgrid[-12:13, -12:13]), 40.3, 17.8, columns)
    at = [moffat(y - 0.3 - dy, x - 0.8 - dx) for dy, dx in ((0, 0), (step, 0), (0, step))]
    expected = [at[0], (at[1] - at[0]) / step, (at[2] - at[0]) / step]
    assert (np.abs(columns - expected).max((1, 2)) / at[0].max() < [0.003, 0.01, 0.01]).all()


def test_the_gradient_of_the_curvature_is_a_sparse_matrixs_and_its_majorant_holds():
    shape, rng, executor = (40, 70), np.random.default_rng(0), ThreadExecutor(1)
    y, x = np.indices(shape)
    origin = 1e4 * np.exp(-np.hypot(y - 18, x - 30) / 1.2) + 50 * (np.hypot(y - 20, x - 48) < 6)
    light, prior = origin + rng.normal(size=shape), Smoothness(1.0, 6.0)

    def field(array):
        return load(executor, array, Layout.regular(shape, (24, 40)), float)

    stiffness = prior.stiffness(field(origin), prior.share(field(origin)))
    found = gather(prior.added_gradient(full(stiffness, 0), field(light), field(origin), stiffness))

    one, first, second = (
        [sparse.diags_array(taps, offsets=at, shape=(n, n)) for n in shape]
        for taps, at in (([1.0], [0]), ([-1.0, 1], [0, 1]), ([1.0, -2, 1], [-1, 0, 1]))
    )
    parts = sparse.kron(second[0], one[1]), sparse.kron(one[0], second[1]), 2**0.5 * sparse.kron(*first)
    bending = sum(L.T @ sparse.diags_array(gather(stiffness).ravel()) @ L for L in parts)
    slope = sparse.diags_array(np.hypot(origin, 4).ravel() ** -1)
    logs = np.arcsinh(origin / 4).ravel() + slope @ (light - origin).ravel()
    np.testing.assert_allclose(found.ravel(), slope @ bending @ logs, atol=1e-9)

    pyramid, hessian = Pyramid(shape, 2), slope @ bending @ slope
    majorants = prior.majorants(pyramid, field(origin), stiffness)
    scales = [np.where(each > 0, np.maximum(each, 1e-300) ** -0.5, 0) for each in map(gather, majorants)]
    v = [rng.normal(size=each.shape) for each in scales]
    for _ in range(30):  # the power method
        size = np.sqrt(sum(np.square(each).sum() for each in v))
        atoms = (
            load(executor, a * s / size, m.layout, float)
            for a, s, m in zip(v, scales, majorants, strict=True)
        )
        bent = hessian @ gather(pyramid.synthesise(tuple(atoms))).ravel()
        v = [gather(a) * s for a, s in zip(pyramid.analyse(field(bent.reshape(shape))), scales, strict=True)]
    assert 0.2 < size <= 1
