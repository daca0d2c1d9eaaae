"""The map from the scene to an exposure's pixels, against astropy, SciPy and its own adjoint."""

import numpy as np
import pytest
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

import daskrestore as dr
from daskrestore._base.boxes import whole
from daskrestore._data.exposure import Exposure
from daskrestore._data.footprints import Astrometry
from daskrestore._data.warp import lattice
from daskrestore._io.source import blank
from daskrestore._kernels.b_spline import sampled, spread
from daskrestore._kernels.stacking import add_to_lightest, median_of_groups, sums_along_lines
from daskrestore._models.exposures.equivalent_psf import EquivalentPsf, kernel_radius
from daskrestore._models.exposures.placed import CalibratedExposure, Calibration, PlacedExposure
from daskrestore._models.exposures.view import ExposureView
from daskrestore._models.sky.statistics import SkyStatistics
from daskrestore._psf import as_psf
from daskrestore._psf.effective import EffectivePsf
from tests.known_exposures import header, mapped, moffat, on_pixels, stamp

GRID, SHAPE = header((70, 60)), (40, 52)
GEOMETRIES = {
    "turned": {"angle": 0.7, "centre": (3.3, -2.1)},
    "flipped and coarse": {"flip": True, "size": 1.6, "angle": 2.0},
    "fine": {"size": 0.8},
    "SIP": {"distortion": "SIP", "bend": 4e-4, "angle": -0.2},
    "TPV": {"distortion": "TPV", "bend": 4e-4, "flip": True},
}


def placed(cards, grid=GRID):
    on_grid, own = (Astrometry(WCS(each), (each["NAXIS2"], each["NAXIS1"])) for each in (grid, cards))
    return own.warp(on_grid)


def view_of(cards, psf, finer=1):
    effective = EffectivePsf.of(psf, SHAPE, finer)
    own = PlacedExposure(0, "", Exposure(blank(SHAPE, "f8"), psf), effective, 3.0, placed(cards))
    exposure = CalibratedExposure(
        own, Calibration(SkyStatistics([[0]], False, 1, 1, [1], 0, False)), 1.0, False
    )
    equivalent = EquivalentPsf.uniform([exposure], (70, 60), kernel_radius([own]))
    return ExposureView(exposure, whole(SHAPE), whole((70, 60)), equivalent, np.float64)


@pytest.mark.parametrize("distortion", [None, "SIP", "TPV"])
def test_places_agree_with_astropys_over_a_large_chip(distortion):
    """The distortion moves a corner by up to 80 pixels. Places are in single precision, as a run has them."""
    cards, grid = header((4096, 2048), 1.2, 0.4, (100, -50), True, distortion), header((6000, 6000))
    warp, box = placed(cards, grid), np.s_[3900:4096, 0:2048]
    places = np.moveaxis(warp.on(box, (0, 0), np.float32), 0, -1)[::13, ::17]
    exact = mapped(cards, grid, pixels := lattice(np.r_[box[0]], np.r_[box[1]])[::13, ::17])
    assert abs(places - exact).max() < 0.003
    assert abs(warp.inverse(exact) - pixels).max() < 0.003


def test_places_follow_a_grid_in_other_coordinates_and_with_a_distortion():
    cards, galactic = header((300, 300), angle=1.0), header((400, 400), distortion="SIP")
    middle = WCS(cards).pixel_to_world(150, 150).galactic
    galactic.update(CTYPE1="GLON-TAN-SIP", CTYPE2="GLAT-TAN-SIP", CRVAL1=middle.l.deg, CRVAL2=middle.b.deg)
    pixels = np.random.default_rng(0).uniform(0, 299, (50, 2))
    exact = WCS(galactic).world_to_pixel(WCS(cards).pixel_to_world(*pixels.T[::-1]))
    assert abs(placed(cards, galactic)(pixels) - np.transpose(exact[::-1])).max() < 0.003


@settings(max_examples=25)
@given(st.sampled_from(list(GEOMETRIES)), *[st.integers(-10, 60)] * 2, *[st.integers(1, 60)] * 2)
def test_a_part_holds_every_pixel_that_reaches_a_box(name, top, left, height, width):
    warp = placed(header(SHAPE, **GEOMETRIES[name]))
    places = warp(lattice(*map(np.arange, SHAPE))) - (top, left) + 0.5
    reaches = ((places > 0) & (places < (height, width))).all(-1)
    if part := warp.reaching(np.s_[top : top + height, left : left + width]):
        reaches[part] = False
    assert not reaches.any()


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 99), st.sampled_from(["f4", "f8"]))
def test_sampling_is_scipys_and_has_its_adjoint(height, width, seed, dtype):
    rng = np.random.default_rng(seed)
    x, y = (rng.normal(size=shape).astype(dtype) for shape in ((height, width), (3, 700)))
    places, tolerance = rng.uniform(-4, 16, (2, 3, 700)).astype(dtype), 100 * float(np.finfo(dtype).eps)
    exact = map_coordinates(x, places, float, prefilter=False, mode="grid-constant")
    np.testing.assert_allclose(sampled(x, places), exact, atol=tolerance)
    assert np.vdot(exact, y) == pytest.approx(np.vdot(x, spread(y, places, x.shape)), abs=30 * tolerance)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_adjoint_is_exact(name, varies):
    rng = np.random.default_rng(0)
    psf = dr.PSF.grid(rng.random((2, 3, 7, 5)), (3, 1)) if varies else dr.PSF(rng.random((7, 5)), (3, 1))
    view, x, y = (
        view_of(header(SHAPE, **GEOMETRIES[name]), psf),
        rng.normal(size=(70, 60)),
        rng.normal(size=SHAPE),
    )
    assert np.vdot(view.forward(x), y) == pytest.approx(np.vdot(x, view.adjoint(y)), rel=1e-10)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_point_has_the_exposures_own_psf_at_astropys_place(name):
    """The PSF is lopsided, so a wrong turn or flip would show."""

    def profile(y, x):
        return moffat(4.5, y, 1.2 * x) + 0.4 * moffat(4.5, y - 1.5, x - 1)

    cards, scene = header(SHAPE, **GEOMETRIES[name]), np.zeros((70, 60))
    scene[36, 27] = 1
    own = profile(*np.mgrid[-16:17, -16:17])
    view = view_of(cards, dr.PSF(own, (16, 16)))
    place = mapped(GRID, cards, [36.0, 27.0])
    image = view.forward(scene) * abs(np.linalg.det(view.exposure.warp.jacobian(place)))
    exact = profile(*(pixels := np.indices(SHAPE)) - place[:, None, None]) / own.sum()
    assert abs(image - exact).max() < 0.006 * exact.max()
    centroids = [(pixels * each).sum((1, 2)) / each.sum() for each in (image**2, exact**2)]
    assert abs(np.subtract(*centroids)).max() < 0.01


def test_an_oversampled_psf_keeps_what_the_pixels_alias():
    cards, scene = header(SHAPE, size=2.0, centre=(0.4, 0.9)), np.zeros((70, 60))
    scene[36, 27] = 1
    view = view_of(cards, as_psf(stamp(1.4, 4), oversampling=4, finer=3), finer=3)
    exact = on_pixels(1.4, *np.indices(SHAPE) - mapped(GRID, cards, [36.0, 27.0])[:, None, None])
    assert abs(4 * view.forward(scene) - exact).max() < 0.02 * exact.max()


@pytest.mark.parametrize(("count", "quantile"), [(1, 0.5), (2, 0), (3, 0.5), (5, 0.5)])
def test_the_median_of_few_exposures_is_numpys(count, quantile):
    planes, (sums, weights) = np.random.default_rng(0).normal(size=(count, 9, 8)), np.zeros((2, 9, 5, 8))
    for plane in planes:
        add_to_lightest(3 * plane, np.full(plane.shape, 3.0), sums, weights, 0)
    np.testing.assert_allclose(median_of_groups(sums, weights), np.quantile(planes, quantile, 0))


def test_the_sums_along_lines_are_numpys_traces():
    image = np.random.default_rng(0).random((6, 9), "f4")
    sums = sums_along_lines(image)
    np.testing.assert_allclose(sums[5, 5:14], image.sum(0), 1e-6)
    np.testing.assert_allclose(sums[10, :14], [np.trace(image, k) for k in range(-5, 9)], 1e-6)
