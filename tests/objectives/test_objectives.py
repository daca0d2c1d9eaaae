import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import xlogy

import daskrestore as dr
from daskrestore._objectives.analysis import Analysis
from daskrestore._objectives.losses import L1Loss, LinfLoss
from daskrestore._objectives.priors import Entropy
from daskrestore._tiles import Layout, ThreadExecutor, gather, load
from tests.strategies import layouts, seeds, shapes


def fields(*arrays, layout=None):
    executor, layout = ThreadExecutor(), layout or Layout.regular(arrays[0].shape, [4] * arrays[0].ndim)
    return [load(executor, array, layout.resized(array.shape), float) for array in arrays]


@pytest.mark.parametrize(("kind", "order"), [(L1Loss, 1), (LinfLoss, np.inf)])
def test_the_robust_losses_are_norms_of_the_weighted_residual(kind, order):
    y, b, weight = np.random.default_rng(0).random((3, 11))
    weight[3] = 0
    Y, B, good, W = fields(y, b, np.sign(weight), weight)
    assert float(kind(B, good, W).value(Y)) == pytest.approx(np.linalg.norm(weight**0.5 * (y - b), order))


def test_entropy_has_its_value_slope_and_prox():
    x = np.array([0, 1e-3, 0.4, 1, 7, 300])
    prior, (X, V) = Entropy(reference=3.0), fields(x, x - 1)
    assert float(prior.value(X)) == pytest.approx(xlogy(x, x / 3).sum())
    np.testing.assert_allclose(gather(prior.gradient(X))[1:], np.log(x[1:] / 3) + 1)
    z = gather(prior.prox(V, 0.2))
    np.testing.assert_allclose(z + 0.2 * (np.log(z / 3) + 1), x - 1, atol=1e-12)


def test_entropy_is_smooth_across_its_floor():
    prior, h = Entropy(floor=0.1), 1e-6
    for x in (0.0, 0.05, 0.1, 0.2):
        low, at, high = fields(*np.array([[x - h], [x], [x + h]]))
        slope = (float(prior.value(high)) - float(prior.value(low))) / (2 * h)
        assert gather(prior.gradient(at))[0] == pytest.approx(slope)


@given(st.data(), shapes(), seeds, st.booleans(), st.sampled_from(["number", "field", "tuple"]))
def test_an_analysis_prior_has_its_value_and_projection(data, shape, seed, grouped, kind):
    rng, K = np.random.default_rng(seed), dr.Gradient(shape)
    grouped &= kind != "tuple"
    x, p = rng.normal(size=shape), rng.normal(size=K.shape_out)
    w = rng.random(shape if grouped else K.shape_out)
    X, P, W = fields(x, p, w, layout=data.draw(layouts(shape)))
    if kind == "number":
        W = w = 0.7
    if kind == "tuple":
        W = tuple(rng.random(len(shape)))
        w = np.reshape(W, (-1, *[1] * len(shape)))
    size = (lambda z: np.linalg.norm(z, axis=0)) if grouped else np.abs
    prior = Analysis(K, W, grouped)
    assert float(prior.value(X)) == pytest.approx(np.sum(w * size(K @ x)))
    np.testing.assert_allclose(gather(prior.project(P, 2.0)), p * np.minimum(1, 2 * w / size(p)))
