"""What deconvolve computes, against outside solvers and known truths."""

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse.linalg
import tifffile
import xarray as xr
import zarr
from scipy.ndimage import gaussian_filter
from skimage.restoration import richardson_lucy

import daskrestore as dr
from tests import contract
from tests.contract import distance
from tests.solvers.test_every_method import PSF, observed

pytestmark = pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")


def small():
    b = observed()[:12, :14]
    return b, dr.Blur(PSF, b.shape).to_scipy() @ np.eye(b.size)


def test_rl_follows_scikit_image_away_from_the_edges():
    psf, b = PSF[:, :5] / PSF[:, :5].sum(), np.abs(observed())
    ours = dr.deconvolve(b, dr.PSF(psf, center=(2, 2)), method="rl", iterations=4, boundary="zero").image
    np.testing.assert_allclose(
        ours[16:-16, 16:-16], richardson_lucy(b, psf, 4, clip=False)[16:-16, 16:-16], rtol=1e-9
    )


def test_cgls_follows_scipys_lsqr():
    b, A = small()
    result = dr.deconvolve(b, PSF, method="cgls", iterations=8, boundary="zero")
    x, _, _, residual = scipy.sparse.linalg.lsqr(A, b.ravel(), iter_lim=8, atol=0, btol=0)[:4]
    assert distance(result.image.ravel(), x) < 1e-10
    assert (result.residual_norm, result.products) == (pytest.approx(residual), 18)


@pytest.mark.parametrize(("method", "slack"), [("lbfgs", 1e-8), ("fista", 1e-8), ("ssd", 2e-2)])
def test_weighted_masked_nonnegative_least_squares_reaches_scipys_optimum(method, slack):
    (b, A), rng = small(), np.random.default_rng(1)
    variance, mask, sky = rng.uniform(0.5, 3, b.shape), rng.random(b.shape) < 0.1, rng.random(b.shape)
    root = (~mask / np.sqrt(variance)).ravel()
    best = scipy.optimize.nnls(root[:, None] * A, root * (b - sky).ravel())[1] ** 2 / 2
    keywords = {"variance": variance, "mask": mask, "background": sky, "boundary": "zero"}
    result = dr.deconvolve(np.where(mask, 1e9, b), PSF, method=method, tol=1e-9, iterations=2500, **keywords)
    reached = np.sum((root * (A @ result.image.ravel() + sky.ravel() - b.ravel())) ** 2) / 2
    assert result.image.min() >= 0
    assert reached == pytest.approx(best, rel=slack)
    assert result.history[-1].objective == pytest.approx(reached)
    assert result.masked == mask.sum()


@pytest.mark.parametrize("noise", [{"loss": "poisson"}, {"gain": 2.0, "read_noise": 4.0}])
def test_poisson_loss_shifts_negative_pixels_and_reaches_scipys_optimum(noise):
    b, A = small()
    shift = max(-b.min(), noise.get("read_noise", 0) ** 2 / noise.get("gain", 1))
    counts = b.ravel() + shift

    def objective(x):
        m = A @ x + shift
        return scipy.special.kl_div(counts, m).sum(), A.T @ (1 - counts / m)

    best = scipy.optimize.minimize(
        objective, np.ones(b.size), jac=True, method="L-BFGS-B", bounds=[(0, None)] * b.size, tol=1e-14
    )
    result = dr.deconvolve(b, PSF, tol=1e-8, boundary="zero", **noise)
    assert b.min() < 0
    assert (result.stop, result.loss) == (dr.Stop.CONVERGED, "poisson")
    assert objective(result.image.ravel())[0] == pytest.approx(best.fun, rel=1e-6)
    assert result.history[-1].objective == pytest.approx(noise.get("gain", 1) * best.fun, rel=1e-6)


def test_the_three_forms_of_an_error_map_agree_in_any_units():
    sigma = np.random.default_rng(2).uniform(1, 2, observed().shape)
    expected = dr.deconvolve(observed(), PSF, variance=sigma**2, iterations=10).image
    for name, value in {"sigma": 1e-25 * sigma, "inverse_variance": 1e50 / sigma**2}.items():
        result = dr.deconvolve(1e-25 * observed(), PSF, iterations=10, dtype="float32", **{name: value})
        assert distance(1e25 * result.image.astype(float), expected) < 1e-4


@pytest.mark.parametrize("method", ["lbfgs", "rl", "cgls", "fista", "ssd"])
def test_every_kind_of_bad_pixel_is_counted_and_has_no_say(method):
    b, variance, mask = observed().copy(), np.ones(observed().shape), np.zeros(observed().shape, bool)
    b[3, 4], b[5, 6], b[7, 8], variance[9, 10], variance[11, 12] = np.nan, -np.inf, 1e6, np.inf, 0
    mask[3:12:2, 4:13:2] = np.eye(5)
    result = dr.deconvolve(b, PSF, variance=variance, saturation=1e5, method=method, iterations=8)
    assert result.masked == 5
    assert (
        distance(result.image, dr.deconvolve(observed(), PSF, mask=mask, method=method, iterations=8).image)
        < 1e-9
    )


def test_a_hole_across_a_tile_corner_changes_nothing_far_from_it():
    field = dr.simulate(None, 256, seed=3)
    holed = field.image.values.copy()
    holed[108:148, 108:148] = np.nan
    far = np.ones(holed.shape, bool)
    far[70:186, 70:186] = False
    for keywords, slack in [({"method": "rl", "iterations": 20}, 1e-4), ({"iterations": 200}, 5e-3)]:
        whole, result = (
            dr.deconvolve(b, field.psf, tile=128, **keywords) for b in (field.image.values, holed)
        )
        assert np.isfinite(result.image).all()
        assert result.masked == 1600
        assert distance(result.image[far], whole.image[far]) < slack


def test_a_bright_source_just_outside_the_frame_does_not_ring():
    scene, psf = np.zeros((120, 120)), dr.PSF.moffat(4, 3)
    scene[60, 27], scene[70, 70] = 1e5, 3e3
    b = (dr.Blur(psf, scene.shape) @ scene + np.random.default_rng(0).normal(size=scene.shape))[30:90, 30:90]
    edge = {
        boundary: dr.deconvolve(b, psf, prior="multiscale", boundary=boundary).image[:, :15].max()
        for boundary in ("unknown", "reflect")
    }
    assert edge["unknown"] < 30 < 1000 < b[:, 0].max() < edge["reflect"]
    default = dr.deconvolve(b, psf).image[:, :15]  # which lets a little of that light spill over the edge
    assert default.sum() < 0.01 * 1e5
    assert (np.diff(default[30]) < 0.5).all()


@pytest.mark.parametrize(
    ("name", "psf", "keywords", "most"),
    [
        ("star_cluster", "psf", {}, 0.07),
        ("star_cluster", "psf_5x5", {"tile": 100}, 0.04),
        ("satellite", "psf", {"boundary": "zero"}, 0.36),
    ],
)
def test_the_automatic_stop_needs_no_setting(name, psf, keywords, most, data):
    path = data / "nagy" / f"{name}.npz"
    result = dr.deconvolve(f"{path}[observed]", f"{path}[{psf}]", prior="none", **keywords)
    assert result.stop is dr.Stop.NOISE_LEVEL
    assert distance(result.image, np.load(path)["truth"]) <= most


def test_no_prior_fits_the_thesiss_star_cluster_within_100_products(data):
    files = np.load(data / "nagy" / "star_cluster.npz")
    result = dr.deconvolve(
        files["observed"], dr.PSF.grid(files["psf_2x2"], blend="nearest"), prior="none", boundary="zero"
    )
    assert result.residual_norm <= 500
    assert result.products <= 100
    assert result.image.min() >= 0


def galaxies():
    y, x = np.mgrid[:128, :128]
    return sum(
        a * np.exp(-np.hypot(x - u, y - v) / r)
        for a, u, v, r in [(3, 40, 50, 4), (1, 90, 80, 6), (5, 95, 25, 2)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("brightness", [0.03, 0.3, 3, 30])
@pytest.mark.parametrize("scene", ["stars", "galaxies", "galaxies in correlated noise"])
def test_the_automatic_stop_is_near_the_best_from_faint_to_bright(scene, brightness):
    if scene == "stars":
        field = dr.simulate(None, 128, seed=5, brightness=brightness)
        b, truth, psf = field.image.values, field.truth.values, field.psf.values
    else:
        truth, psf = 100 * brightness * galaxies(), dr.PSF.moffat(3, 3)
        noise = gaussian_filter(
            np.random.default_rng(0).normal(size=truth.shape), 0.7 * ("correlated" in scene)
        )
        b = np.float32(dr.Blur(psf, truth.shape) @ truth + 5 * noise / noise.std())
    # The faintest stars go on sharpening after the data has ceased to tell them from small galaxies.
    errors, slack = [], 1.6 if (scene, brightness) == ("stars", 0.03) else 1.35
    dr.deconvolve(b, psf, iterations=150, callback=lambda step: errors.append(distance(step.image(), truth)))
    assert distance(dr.deconvolve(b, psf, prior="none").image, truth) <= slack * min(errors)


@pytest.mark.parametrize("method", ["lbfgs", "rl", "cgls"])
def test_the_automatic_stop_keeps_every_promise(method, tmp_path):
    b = dr.Blur(PSF, (128, 128)) @ (10 * galaxies()) + np.random.default_rng(0).normal(size=(128, 128))

    def run(scale=1.0, **keywords):
        return dr.deconvolve(b * scale, PSF, method=method, **keywords)

    contract.check_tiling(run, [50])
    contract.check_scale(run)
    contract.check_resume(run, 64, tmp_path, after=2)
    np.testing.assert_allclose(
        dr.deconvolve(np.full((30, 40), 7, np.float32), PSF, method=method).image, 7, rtol=1e-5
    )
    assert not dr.deconvolve(np.zeros((30, 40)), PSF, method=method).image.any()


def test_poisson_auto_needs_a_fifth_of_richardson_lucys_products():
    field = dr.simulate(None, 128, seed=1, noise=0.0)
    keywords = {"image": field.image.values, "psf": field.psf.values, "loss": "poisson"}
    slow = dr.deconvolve(method="rl", iterations=1000, **keywords)
    fast = dr.deconvolve(
        iterations=500, callback=lambda step: step.objective <= slow.history[-1].objective, **keywords
    )
    assert fast.stop is dr.Stop.CALLBACK
    assert fast.products <= slow.products / 5


def test_a_stack_beats_scikit_images_richardson_lucy(data):
    truth, b, psf = (
        tifffile.imread(data / "formats" / "bars3d" / f"{n}.tif") for n in ("actual", "data", "kernel")
    )
    ours, theirs = (
        dr.deconvolve(b, psf, iterations=50).image,
        richardson_lucy(b, psf / psf.sum(), 50, clip=False),
    )
    assert distance(ours * truth.sum() / ours.sum(), truth) < distance(
        theirs * truth.sum() / theirs.sum(), truth
    )


def test_planes_are_restored_one_by_one_with_one_psf_or_one_each():
    planes, psfs = [observed(), 100 * observed()[::-1], observed()[:, ::-1]], [PSF, PSF.T, PSF]
    alone = [dr.deconvolve(b, psf, iterations=5).image for b, psf in zip(planes, psfs, strict=True)]
    np.testing.assert_array_equal(dr.deconvolve(np.stack(planes), psfs, iterations=5).image, alone)
    colour = dr.deconvolve(np.stack(planes, axis=-1), PSF, iterations=5)
    np.testing.assert_array_equal(colour.image[..., 2], alone[2])
    assert [entry.plane for entry in colour.history] == [0] * 5 + [1] * 5 + [2] * 5


def test_alpha_is_carried():
    picture = np.random.default_rng(0).integers(0, 256, (40, 40, 4), np.uint8)
    np.testing.assert_array_equal(dr.deconvolve(picture, PSF, iterations=2).image[..., 3], picture[..., 3])


@pytest.mark.parametrize("shape", [(300,), (12, 14, 16)])
def test_signals_and_volumes(shape):
    truth = np.zeros(shape)
    truth[tuple(n // 2 for n in shape)] = 100
    psf = dr.PSF.gaussian(2.0, ndim=len(shape))
    assert (
        distance(
            dr.deconvolve(
                dr.Blur(psf, shape) @ truth, psf, tile=100 if len(shape) == 1 else 8, iterations=60
            ).image,
            truth,
        )
        < 0.02
    )


def test_the_result_is_of_the_inputs_kind(tmp_path):
    b = observed().astype(np.float32)
    expected = dr.deconvolve(b, PSF, iterations=3).image
    labelled = xr.DataArray(b, {"v": np.arange(45.0)}, ("v", "u"), attrs={"units": "Jy"})
    for given, kind in [
        (da.from_array(b, 20), da.Array),
        (labelled, xr.DataArray),
        (zarr.array(b), np.ndarray),
    ]:
        result = dr.deconvolve(given, PSF, iterations=3).image
        assert isinstance(result, kind)
        np.testing.assert_array_equal(result, expected, strict=True)
    stored = dr.deconvolve(labelled, PSF, iterations=3, out=tmp_path / "out.zarr").image
    assert isinstance(stored.data, da.Array)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr").image, labelled.copy(data=expected))
    assert dr.deconvolve(b.astype(np.int16), PSF, iterations=1).image.dtype == np.float32


def test_target_fwhm_restores_a_star_to_that_width():
    truth = np.zeros((41, 41))
    truth[20, 20] = 1
    psf = dr.PSF.gaussian(5.0)
    result = dr.deconvolve(dr.Blur(psf, truth.shape) @ truth, psf, target_fwhm=2.5, iterations=300)
    assert distance(result.image, dr.Blur(dr.PSF.gaussian(2.5), truth.shape) @ truth) < 0.05


@pytest.mark.parametrize(("sky", "harm"), [(100, "does nothing"), (-3, "biases")])
def test_a_sky_that_defeats_the_bound_is_named(sky, harm):
    with pytest.warns(dr.RestoreWarning, match=f"{harm}.*background='auto'"):
        dr.deconvolve(sky + np.random.default_rng(0).normal(size=(64, 64)), PSF, iterations=1)


def test_a_run_that_does_not_converge_says_so():
    with pytest.warns(dr.RestoreWarning, match="did not converge"):
        assert dr.deconvolve(observed(), PSF, tol=1e-9, iterations=3).stop is dr.Stop.MAX_ITERATIONS
    with pytest.warns(dr.RestoreWarning, match="did not converge"):
        assert (
            dr.deconvolve(
                observed()[:20, :20], PSF, method="fista", tol=0, dtype="float32", boundary="zero"
            ).stop
            is not dr.Stop.CONVERGED
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "lbgfs"}, "Did you mean 'lbfgs'"),
        ({"method": "cgls", "nonnegative": True}, "These can: lbfgs"),
        ({"strength": 1.0, "method": "lbfgs"}, "none is given"),
        ({"iterations": -1}, "at least 0"),
        ({"tile": (4, 4, 4)}, "3 lengths"),
        ({"dtype": "int16"}, "float32 or float64"),
        ({"variance": -1.0}, "above 0"),
        ({"variance": np.ones((3, 3))}, r"shape \(3, 3\)"),
        ({"variance": 1.0, "gain": 2.0}, "only one"),
        ({"mask": np.ones((45, 50), bool)}, "Every pixel"),
        ({"options": {"pair": 3}}, "Did you mean 'pairs'"),
        ({"worker": 2}, "Did you mean 'workers'"),
        ({"resume": True}, "needs out"),
        ({"memory": "lots"}, "4GB"),
    ],
)
def test_bad_options_are_named(keywords, message):
    with pytest.raises(dr.InputError, match=message):
        dr.deconvolve(observed(), PSF, **keywords)


def test_a_callback_stops_the_run_with_a_numpy_comparison():
    result = dr.deconvolve(observed(), PSF, iterations=5, callback=lambda step: step.image().max() > 0)
    assert (result.stop, result.iterations) == (dr.Stop.CALLBACK, 1)
