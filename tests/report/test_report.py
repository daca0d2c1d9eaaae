import io
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

import daskrestore as dr
from daskrestore._base.boxes import whole
from daskrestore._data.observation import Observation
from daskrestore._data.optics import Optics
from daskrestore._io.read.inputs import read_image
from daskrestore._io.source import ArraySource
from daskrestore._psf import target_kernel
from daskrestore._report import figure, picture, views
from daskrestore._report.psf_panel import draw_psf
from daskrestore._report.residual import FittedResult
from tests.star_fields import Counting, draw, lattice

RNG = np.random.default_rng(0)
PLANE, BOX = (None, None), (slice(0, 33), slice(20, 50))


def residual(image, restored, psf, boundary, target_fwhm=None, **noise):
    image = read_image(image)
    model = Observation.of(image, (0, 1), **noise)
    return FittedResult(
        ArraySource(restored), model, Optics.of(image, psf), 2.0, boundary, target_fwhm
    ).residual(PLANE, BOX)


@pytest.fixture
def drawn(monkeypatch):
    """The panels of each report, which is not rendered."""
    seen = []

    def draw(panels, **_):
        seen.append({panel.title: panel.source for panel in panels})
        return figure.SIGNATURE.encode()

    monkeypatch.setattr(picture, "figure_png", draw)
    return seen


@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("reflect", "reflect"), ("periodic", "wrap")]
)
def test_the_residual_is_data_minus_model_over_sigma(boundary, mode):
    x, z, variance = RNG.random((40, 50)), RNG.normal(size=(40, 50)), RNG.uniform(1, 9, (40, 50))
    psf = dr.PSF(RNG.random((5, 7)), center=(2, 3))
    image = ndimage.convolve(x, psf.array, mode=mode) + 7 + z * np.sqrt(variance)
    mask = z > 2
    variance[3, 30] = 0
    found = residual(image, x, psf, boundary, variance=variance, background=7, mask=mask)
    np.testing.assert_allclose(found, np.where(mask | (variance == 0), np.nan, z)[BOX], atol=1e-9)


def test_the_residual_follows_a_varying_psf_and_a_target():
    x = np.pad(100.0 * (RNG.random((24, 34)) > 0.97), 8)
    grid = dr.PSF.grid(RNG.random((2, 3, 5, 5)), center=2)
    np.testing.assert_allclose(residual(dr.Blur(grid, x.shape) @ x, x, grid, "zero"), 0, atol=1e-9)
    psf, softened = dr.PSF.moffat(4, 3), ndimage.convolve(x, target_kernel(2, 2))
    np.testing.assert_allclose(residual(dr.Blur(psf, x.shape) @ x, softened, psf, "zero", 2), 0, atol=0.01)


def test_the_residual_allows_for_the_shape_of_the_multiscale_models_stars():
    stars, psf = np.zeros((48, 64)), dr.PSF.gaussian(2.5)
    stars[16, 30] = stars[24, 42] = 2e4
    image = read_image(dr.Blur(psf, stars.shape) @ stars + RNG.normal(size=stars.shape))
    restored = dr.deconvolve(
        image.source.read((slice(0, 48), slice(0, 64))), psf, prior="multiscale", target_fwhm=2
    ).image
    fit = partial(
        FittedResult,
        ArraySource(restored),
        Observation.of(image, (0, 1)),
        Optics.of(image, psf),
        1.0,
        "zero",
        2,
    )
    own, gaussian = (np.abs(fit(prior=prior).residual(PLANE, BOX)).max() for prior in ("multiscale", None))
    assert own < 5 < gaussian


@pytest.mark.parametrize("target", [None, 2])
def test_the_residual_is_that_under_the_corrected_psf(target):
    rng = np.random.default_rng(0)
    places = lattice(rng, 96, 24)
    pixels = draw((96, 96), places, [2e4] * len(places), fwhm=3.5) + rng.normal(size=(96, 96))
    image, psf = read_image(pixels), dr.PSF.moffat(3.85, 3)
    restored = ArraySource(dr.deconvolve(pixels, psf, target_fwhm=target).image)
    fit = partial(
        FittedResult, restored, Observation.of(image, (0, 1)), Optics.of(image, psf), 1.0, "zero", target
    )
    corrected, stated = (
        np.abs(fit(prior="sky", corrects_psf=each).residual(PLANE, (slice(0, 96),) * 2)).max()
        for each in (True, False)
    )
    assert corrected < 6
    assert stated > 6 or target is None  # where the allowance for shared points hides it


def test_binning_across_boxes_ignores_nan(monkeypatch):
    monkeypatch.setattr(views, "_BOX_PIXELS", 64)
    image = np.where(RNG.random((31, 46)) < 0.1, np.nan, RNG.random((31, 46)))
    expected = np.nanmean(image[1:, 1:].reshape(10, 3, 15, 3), (1, 3))
    np.testing.assert_allclose(views.binned(ArraySource(image), (slice(1, 31), slice(1, 46)), 3), expected)


def test_a_file_and_its_result_show_the_same_residual_at_the_noise_level(tmp_path, drawn):
    field = tmp_path / "field.fits"
    dr.simulate(field, 96, sky=50, poisson=False)
    result = dr.deconvolve(
        field, f"{field}[PSF]", background="auto", sigma=5, iterations=60, out=tmp_path / "a.zarr"
    )
    assert dr.report(tmp_path / "a.zarr") == str(tmp_path / "a.report.png")
    dr.report(result, tmp_path / "b.png")
    stored, live = (panels["Residual / noise"].read((slice(0, 96),) * 2) for panels in drawn)
    np.testing.assert_allclose(stored, live)
    assert np.nanstd(stored) == pytest.approx(1, abs=0.15)


def test_draws_what_it_can_without_the_inputs_and_all_once_given_them(tmp_path, drawn):
    image, psf, out = RNG.random((20, 20)), np.ones((3, 3)), tmp_path / "a.fits"
    dr.deconvolve(image, psf, iterations=2, nonnegative=False, out=out)
    with pytest.warns(dr.RestoreWarning, match="input was not a file"):
        dr.report(out)
    with pytest.warns(dr.RestoreWarning, match="PSF was not a file"):
        dr.report(out, image=image)
    with pytest.warns(dr.RestoreWarning, match="PSF differs"):
        dr.report(out, image=image, psf="gaussian:2")
    assert [len(panels) for panels in drawn] == [1, 2, 3]


def test_replaces_only_its_own_pictures(tmp_path):
    out, png = tmp_path / "a.zarr", tmp_path / "mine.png"
    dr.simulate(out, 32)
    png.write_bytes(b"precious")
    for name in (png, tmp_path / "a.jpg"):
        with pytest.raises(dr.InputError):
            dr.report(out, name)
    assert png.read_bytes() == b"precious"
    dr.report(out, png, overwrite=True)
    assert Image.open(dr.report(out, png)).format == "PNG"


def test_refuses_a_file_of_another_program(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((4, 4)))
    with pytest.raises(dr.InputError, match="no record"):
        dr.report(tmp_path / "a.npy")


@pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("image", "ndim"),
    [
        pytest.param(RNG.random((40, 48, 3)), 2, id="colour"),
        pytest.param(RNG.random(300), 1, id="signal", marks=pytest.mark.slow),
        pytest.param(RNG.random((9, 20, 24)), 3, id="volume", marks=pytest.mark.slow),
        pytest.param(RNG.random((1, 2, 20, 24)), 2, id="planes", marks=pytest.mark.slow),
        pytest.param(RNG.random((5, 200)), 1, id="spectra", marks=pytest.mark.slow),
        pytest.param(RNG.random((1, 30)), 2, id="row", marks=pytest.mark.slow),
        pytest.param(np.zeros((16, 16)), 2, id="zero", marks=pytest.mark.slow),
    ],
)
def test_a_result_of_any_kind_shows_itself(image, ndim):
    result = dr.deconvolve(image, dr.PSF.gaussian(1.5, ndim=ndim), iterations=2)
    assert np.asarray(Image.open(io.BytesIO(result._repr_png_()))).std() > 10


def test_the_report_shows_a_varying_psf_at_nine_places_with_its_widths():
    above, below = Figure().subplots(2)
    grid = dr.PSF.from_function(lambda _, column: dr.PSF.gaussian(4 + column / 49.5), (50, 100))
    draw_psf(above, below, grid, (50, 100), upward=True)
    np.testing.assert_allclose([float(text.get_text()) for text in above.texts], [4, 5, 6] * 3, atol=0.02)
    assert len(below.lines) == 4


def test_a_huge_image_is_read_in_part(monkeypatch):
    monkeypatch.setattr(figure, "_WIDEST", {2: 1024})
    source = Counting(ArraySource(np.broadcast_to(np.float32(1), (10**5, 10**5))))
    figure.figure_png([figure.Panel("Flat", source)])
    assert source.pixels < 2 * 1024**2


def test_a_psf_from_stars_is_measured_again_however_it_was_spelled(tmp_path, drawn):
    dr.simulate(field := tmp_path / "field.zarr", 256)
    dr.deconvolve(field, "Stars", iterations=1, out=tmp_path / "a.zarr")
    assert read_image(tmp_path / "a.zarr").provenance["psf"] == ["Stars"]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The report leaves out")
        dr.report(tmp_path / "a.zarr")


def test_padding_is_left_out_and_draws_no_rim(tmp_path, drawn):
    padding, box = np.add.outer(np.arange(64), np.arange(64)) < 40, (slice(0, 64),) * 2
    mosaic = np.where(padding, -9999, RNG.normal(200, 1, padding.shape))
    result = dr.deconvolve(mosaic, "gaussian:3", mask="auto", sigma=1, iterations=30, nonnegative=False)
    dr.report(result, tmp_path / "a.png")
    before, after, misfit = (source.read(box) for source in drawn[0].values())
    np.testing.assert_array_equal(np.isnan([before, after]), [padding] * 2)
    assert np.nanmax(abs(misfit)) < 5


@pytest.mark.parametrize(
    "offset", [500.0, np.linspace(400, 600, 48) * np.ones((40, 1))], ids=["level", "map"]
)
def test_a_denoised_image_keeps_its_offset_and_so_does_its_report(offset, tmp_path, drawn):
    image = 100 + offset + np.random.default_rng(1).normal(0, 5, (40, 48))
    dr.report(dr.denoise(image, "wavelet", sigma=5, offset=offset), tmp_path / "a.png")
    before, residuals = (drawn[0][title].read(whole(image.shape)) for title in ("Before", "Residual / noise"))
    np.testing.assert_allclose(before, image)
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.15)


@pytest.mark.parametrize("colour", [True, False])
@pytest.mark.parametrize(("frames", "channels"), [(1, 3), (2, 3), (2, 4)])
def test_each_colour_of_each_frame_has_its_own_noise(frames, channels, colour, tmp_path, drawn):
    sigmas = np.array([[2, 4, 8, 1], [16, 6, 3, 1]])[:frames, None, None, :channels]
    stack = 100 + sigmas * np.random.default_rng(1).normal(size=(frames, 40, 48, channels))
    image = replace(read_image(stack), channel_axis=3, alpha=3 if channels == 4 else None)
    result = dr.denoise(image, "nonlocal", ndim=2, options={"colour": colour, "quick": True})
    dr.report(result, tmp_path / "a.png")
    residuals = drawn[0]["Residual / estimated noise"].read(whole(stack.shape))
    np.testing.assert_allclose(residuals[..., :3].std((1, 2)), 1, atol=0.2)


def test_psfs_of_several_sizes_are_recognised_as_those_of_the_run(tmp_path, drawn):
    np.save(path := tmp_path / "in.npy", 100 + np.random.default_rng(1).normal(size=(24, 24, 3)))
    psfs, out = ["gaussian:1", "gaussian:1.5", "gaussian:2"], tmp_path / "out.zarr"
    dr.deconvolve(path, psfs, channel_axis=2, prior="nonlocal", options={"rounds": 2}, out=out)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dr.report(out)
    with pytest.warns(dr.RestoreWarning, match="The PSF differs"):
        dr.report(out, psf=psfs[::-1])
