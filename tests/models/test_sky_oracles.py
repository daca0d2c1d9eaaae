"""The sky's dictionary and its solver against SciPy and dense algebra, and its bounds and widths by themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

import daskrestore as dr
from daskrestore._base.method import Limits
from daskrestore._data.data_term import DataTerm
from daskrestore._data.exposure import Exposure
from daskrestore._data.grid import Grid
from daskrestore._io.source import ArraySource
from daskrestore._models.base import Request
from daskrestore._models.sky.multiscale import MultiscaleModel
from daskrestore._models.sky.subpixel import widened
from daskrestore._solvers.loop import drive
from daskrestore._tiles import Layout, ThreadExecutor, gather, load
from daskrestore._tiles.piece import Piece

STAMP = np.outer([1, 4, 9, 5, 1], [1, 3, 8, 4, 1]) + 3 * np.eye(5)
STAMP[0, 4] = -1  # as in a measured PSF
PSF = dr.PSF(STAMP, center=(2, 2))
SPLINE = np.array([1, 4, 6, 4, 1]) / 16


def fit_of(image, levels, boundary="unknown", tile=None, mask=False):
    """The sky's model of an image, in double precision and ready to iterate."""
    piece = Piece(0, (None, None), ThreadExecutor(1), Layout.regular(image.shape, tile), np.dtype(float))
    exposure = Exposure(ArraySource(image), PSF, mask=mask)
    data = DataTerm.read(exposure, Grid(image.shape, boundary), piece, "gaussian")
    model = MultiscaleModel(Request("gaussian", None, Limits()), levels)
    return model.build(data, model.estimate(data))


def dense_dictionary(shapes):
    """A column for each atom, by SciPy alone: a node, upsampled by the cubic B-spline, and blurred."""
    columns = []
    for level, shape in enumerate(shapes):
        for atom in np.eye(np.prod(shape)).reshape(-1, *shape):
            for rows, width in reversed(shapes[:level]):
                atom = signal.upfirdn(SPLINE, signal.upfirdn(SPLINE, atom, 2, axis=0), 2, axis=1)
                atom = atom[4 : 4 + rows, 4 : 4 + width]
            columns.append(signal.convolve2d(atom, PSF.array, "valid").ravel())
    return np.transpose(columns)


def flat(levels):
    return np.concatenate([gather(level).ravel() for level in levels])


@given(
    st.tuples(st.integers(8, 70), st.integers(8, 70)),
    st.integers(0, 3),
    st.sampled_from(["unknown", "zero", "reflect", "periodic"]),
    st.sampled_from([None, (16, 24), (32, 16)]),
    st.booleans(),
)
def test_the_adjoint_of_the_dictionary_is_exact(shape, levels, boundary, tile, magnitudes):
    rng = np.random.default_rng(0)
    fit = fit_of(rng.normal(size=shape), levels, boundary, tile)
    atoms, b = fit.problem.prior, fit.data.loss.b
    y = rng.normal(size=shape)
    means = atoms.adjoint(load(b.executor, y, b.layout, float), magnitudes)
    fluxes = tuple(load(b.executor, rng.normal(size=each.shape), each.layout, float) for each in means)
    image = gather(atoms.forward(fluxes, magnitudes))
    assert np.vdot(image, y) == pytest.approx(flat(fluxes) @ flat(means), rel=1e-10)


def test_the_solver_ends_at_the_minimum_that_a_dense_solve_finds():
    """For the weights and the reweighted penalty that it ends with, which the oracle takes as given."""
    rng, (y, x) = np.random.default_rng(0), np.indices((24, 24))
    scene = 12 * np.exp(-np.hypot(y - 8, x - 15) / 3) - 8 * (np.hypot(y - 19, x - 19) < 3)
    scene[[5, 17, 18], [4, 6, 9]] += 400, 90, 150
    image = signal.convolve2d(scene, PSF.array, "same") + rng.normal(size=scene.shape)
    fit = fit_of(image, 2, mask=ArraySource(rng.random(scene.shape) < 0.05))
    atoms, state = fit.problem.prior, drive(fit.solver, Limits(1501)).state

    M, root = dense_dictionary(atoms.pyramid.shapes), np.sqrt(gather(state.weight)).ravel()
    M, b = M * root[:, None], gather(fit.data.loss.b).ravel() * root
    found, penalty = flat((state.x, *state.coarse)), flat(state.gradients)
    lowest = np.repeat(atoms.lowest, [np.prod(shape) for shape in atoms.pyramid.shapes])

    # The unknowns are each flux's positive part, and the negative part of those that may have one. With a large
    # offset c, the square of one more row, (c + penalty . |a| / c)^2 / 2, is the linear penalty and a constant.
    signed, c = lowest < 0, 1e6
    rows = np.vstack([np.hstack([M, -M[:, signed]]), np.r_[penalty, penalty[signed]] / c])
    most = np.r_[np.full(found.size, np.inf), -lowest[signed]]
    parts = optimize.lsq_linear(rows, np.r_[b, -c], (0, most), "bvls", tol=1e-18).x
    best = parts[: found.size].copy()
    best[signed] -= parts[found.size :]

    def objective(a):
        return np.sum((M @ a - b) ** 2) / 2 + penalty @ np.abs(a)

    assert objective(found) == pytest.approx(objective(best), rel=1e-5)
    assert np.linalg.norm(M @ (found - best)) < 0.05  # in standard deviations, over all pixels
    assert (found >= lowest).all()
    assert best[signed].min() < -0.01


def test_the_fit_lowers_the_sky_by_one_sigma_at_most():
    radius = np.hypot(*np.mgrid[-96:96, -96:96])
    image = np.float32(np.random.default_rng(0).normal(50, 2, radius.shape) - 12 * (radius < 11))
    result = dr.deconvolve(image, "gaussian:3", prior="multiscale", options={"levels": 2})
    assert (result.image[radius < 4].mean() - result.sky) / result.sigma == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("shared", [0, 0.1, 0.5])
def test_widening_gives_a_star_the_least_variance_and_keeps_its_flux_and_place(shared):
    points, places = np.zeros((13, 13)), np.arange(13)
    points[6, 6:8] = 70 * (1 - shared), 70 * shared
    wide = widened((0.1, 0.2), points)
    assert (wide.sum(), wide.sum(0) @ places) == pytest.approx((70, 70 * (6 + shared)))
    variances = [np.cov(places, aweights=wide.sum(axis), bias=True) for axis in (1, 0)]
    assert variances == pytest.approx([0.1, max(0.2, shared * (1 - shared))])


@pytest.mark.parametrize(("offset", "fwhm"), [(0, 4), (0.25, 4), (0.5, 4), (0, 4.2)])
def test_a_star_has_the_targets_width_anywhere_in_its_pixel_and_under_a_psf_that_is_too_wide(offset, fwhm):
    y, x = np.mgrid[-24:25, -24:25]
    star = 0.5 ** (4 * ((y - offset) ** 2 + (x - offset) ** 2) / 4**2)
    image = np.float32(3000 * star + np.random.default_rng(0).normal(size=star.shape))
    restored = dr.deconvolve(image, f"gaussian:{fwhm}", target_fwhm=2).image[20:30, 20:30]
    variance = np.cov(np.arange(10), aweights=np.maximum(restored, 0).sum(0), bias=True)
    assert np.sqrt(8 * np.log(2) * variance) == pytest.approx(2, rel=0.05)
