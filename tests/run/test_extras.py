"""The arrays beside the image: what they hold, and that they reach every kind of result."""

import threading
import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage, signal

import daskrestore as dr
from daskrestore._cli import main
from daskrestore._report import picture

from .skies import ALL, IMAGE, PSF, SHAPE, SIGMA, SKY, STARS, hook, light, noise, restore, with_dip

CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 40.0, "CRPIX2": 30.0, "CRVAL1": 10.0}
CARDS |= {"CRVAL2": 50.0, "CDELT1": -1e-4, "CDELT2": 1e-4, "BUNIT": "adu", "MP_OLD": 0}
FULL = {"iterations": None, "options": None}


@pytest.fixture(scope="module")
def plain():
    return restore(extras=ALL)


def assert_same_extras(result, expected, atol=0.0, part=np.s_[...]):
    assert result.extras.keys() == expected.extras.keys()
    for name, array in expected.extras.items():
        assert_allclose(result.extras[name], array if name == "psf" else array[part], 0, atol, err_msg=name)


def test_the_extras_are_what_their_formulae_give(plain):
    psf, extras = PSF / PSF.sum(), plain.extras
    assert_array_equal(plain.image, restore().image)
    assert_allclose(extras["sky"], SKY, atol=SIGMA / 4)
    assert_allclose(extras["psf"], psf)
    model = ndimage.convolve(plain.image - extras["sky"], psf)
    dark = ndimage.minimum_filter(light() < 20, 25) & np.pad(np.ones((56, 80), bool), 8)
    assert_allclose(extras["residual"][dark], (IMAGE - extras["sky"] - model)[dark] / plain.sigma, 0.2, 0.01)
    assert [extras[name].dtype for name in ALL[:4]] == ["f4", "f4", "u1", "f4"]


@pytest.mark.parametrize("correlation", [0, 1.0])
def test_significance_is_a_stars_flux_over_the_scatter_of_its_matched_filter(correlation):
    stars, shape = {(40, 40): 3e3, (90, 80): 6e3}, (128, 128)
    image = light(stars, shape) + SIGMA * noise(1, shape, correlation)
    found = restore(np.float32(image), extras="significance", gain=1e9, iterations=45).extras["significance"]
    psf = PSF / PSF.sum()
    scatter = signal.fftconvolve(SIGMA * noise(2, (512, 512), correlation), psf, "valid").std() / np.sum(
        psf**2
    )
    assert [found[at] for at in stars] == pytest.approx([flux / scatter for flux in stars.values()], rel=0.15)


def test_flags_name_what_is_wrong_with_each_pixel(monkeypatch):
    hook(monkeypatch)
    image = with_dip(IMAGE)
    image[5, 6], image[60, 10] = np.nan, -1e3
    with pytest.warns(dr.RestoreWarning, match="below the sky: negative sources there are lost") as warned:
        result = restore(image, saturation=1200, extras=("flags", "residual"), iterations=45)
    flags = {name: result.extras["flags"] & bit > 0 for name, bit in result.flag_bits.items()}
    assert_array_equal(flags["masked"], ~(image < 1200))
    assert flags["saturated"][image >= 1200].all()
    assert not flags["saturated"][light() < 100].any()
    assert np.argwhere(flags["outlier"]).tolist() == [[60, 10]]
    assert flags["poor_fit"][30, 50]
    assert (result.poor_fit, result.outliers) == (flags["poor_fit"].sum(), 1)
    assert 0 < result.below_sky <= result.poor_fit
    assert_array_equal(
        np.isnan(result.extras["residual"]), flags["masked"] | flags["saturated"] | flags["outlier"]
    )
    assert [f"at {result.poor_fit} pixels" in str(each.message) for each in warned] == [True]


def test_one_warning_sums_over_tiles_and_planes(monkeypatch):
    hook(monkeypatch)
    planes = np.stack([with_dip(IMAGE), with_dip(IMAGE + SKY, (36, 48))])
    with pytest.warns(dr.RestoreWarning) as warned:
        result = restore(planes, extras=("flags", "psf"), streaming=True, tile=(72, 48))
    assert result.poor_fit == np.count_nonzero(result.extras["flags"] & 8) > 0
    assert [f"at {result.poor_fit:,} pixels" in str(each.message) for each in warned] == [True]
    assert_allclose(result.extras["psf"], [np.pad(PSF / PSF.sum(), 2)] * 2)  # padded by one, and by two


def test_the_released_model_neither_counts_nor_warns():
    with warnings.catch_warnings(action="error"):
        assert "poor_fit" not in restore(with_dip(IMAGE)).chosen
        assert restore(with_dip(IMAGE), extras="flags").below_sky > 0


def test_a_wrong_psf_is_a_poor_fit_but_no_negative_source():
    result = restore(psf="gaussian:5", extras="flags", iterations=45)
    assert result.extras["flags"][max(STARS, key=STARS.get)] == result.flag_bits["poor_fit"]
    assert result.below_sky == 0


def test_wide_absorption_does_not_pass_for_a_shallow_part_nor_that_for_a_poor_fit():
    y, x = np.indices(shape := (160, 256))
    shallow, dark = x > 200, np.hypot(y - 80, x - 80) < 14
    image = np.float32(noise(0, shape) * np.where(shallow, 2, 1) - 3 * dark)
    result = restore(image, extras=("flags", "residual"), background=1e-9)
    assert result.below_sky > dark.sum() / 2
    assert not result.extras["flags"][:, 120:].any()
    assert result.extras["residual"][:, 216:].std() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [0, 0.7, 1.5, "photons", "few photons"])
def test_noise_alone_is_no_poor_fit(kind):
    shape, rng = (1024, 1024), np.random.default_rng(3)
    means = {"photons": 3.0, "few photons": 0.1}
    image = rng.poisson(means[kind], shape) if kind in means else noise(3, shape, kind)
    result = restore(
        np.float32(image), gain=1 if kind in means else None, extras=("flags", "residual"), **FULL
    )
    assert result.poor_fit == 0
    assert kind == "few photons" or np.std(result.extras["residual"]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("suffix", [pytest.param(".zarr", marks=pytest.mark.slow), ".fits"])
def test_an_output_holds_them_with_their_wcs_units_and_bits(suffix, plain, tmp_path):
    fits.writeto(source := tmp_path / "in.fits", IMAGE, fits.Header(CARDS))
    out = tmp_path / f"out{suffix}"
    for _ in ("made", "found finished"):
        assert_same_extras(restore(source, extras=ALL[::-1], out=out, resume=True), plain)
    for name in ALL[:4]:
        stored = dr.open_image(f"{out}[{name}]")
        assert_array_equal(stored, plain.extras[name])
        assert WCS(stored.attrs["fits_header"]).wcs.compare(WCS(fits.getheader(source)).wcs)
        assert stored.attrs.get("units") == ("adu" if name == "sky" else None)
    by_name = restore(mask=f"{out}[flags]", mask_bits="poor_fit,OUTLIER", iterations=0)
    assert by_name.masked == np.count_nonzero(plain.extras["flags"]) > 0
    with pytest.raises(dr.InputError, match=r"made otherwise: extras was"):
        restore(source, extras="sky", out=out, resume=True)


def test_tiles_streams_and_regions_agree(plain):
    assert_same_extras(restore(extras=ALL, tile=(40, 48)), plain, 1e-2)
    assert_same_extras(restore(extras=ALL, tile=(72, 48), streaming=True), plain, 1e-2)
    assert_same_extras(restore(extras=ALL, region="10:50,30:90"), plain, 1e-2, np.s_[10:50, 30:90])


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, {"streaming": True}, {"out": "out.zarr"}, {"samples": 2}], ids=str)
def test_a_cluster_gives_the_same_bits(how, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    how = {"extras": ALL, "tile": 48, "overwrite": True} | how
    with client.as_current():
        result = restore(da.from_array(IMAGE, 48), client=client, **how)
        computed = {name: np.asarray(array) for name, array in result.extras.items()}
    assert result.extras["flags"].dtype == "u1"
    for name, array in restore(client=False, **how).extras.items():
        assert_array_equal(computed[name], array)


@pytest.mark.slow
def test_labelled_planes_keep_their_coordinates(tmp_path):
    coords = {"band": ["g", "r"], "y": np.arange(72.0), "airmass": ("band", [1.1, 1.2])}
    cube = xr.DataArray([IMAGE, 2 * IMAGE], coords, ("band", "y", "x"), attrs={"units": "Jy"})
    psfs = [dr.PSF.grid([[PSF, PSF.T]], nodes=([30], [10, 80])), dr.PSF(PSF[2:, 1:-1], (6, 7))]
    result = restore(
        cube, psfs, extras=ALL, samples=2, region="0:72,8:96", iterations=2, out=tmp_path / "o.zarr"
    )
    for found in (result.extras, xr.open_zarr(tmp_path / "o.zarr")):
        assert found["samples"].dims == ("sample", *cube.dims)
        assert found["flags"].attrs["flag_meanings"] == "masked saturated outlier poor_fit"
        assert (found["error"].units, found["sky"].airmass.values.tolist()) == ("Jy", [1.1, 1.2])
        assert found["psf"].cell_x.values.tolist() == [2, 72]
        assert_allclose(found["psf"].sel(band="r")[0, 1, 2:, 1:-1], psfs[1].array)


@pytest.mark.parametrize(
    "model",
    [
        {"method": "wiener", "background": SKY},
        {"method": "rl", "iterations": 40, "gain": 1e3, "read_noise": 5e3},
        pytest.param({"prior": "nonlocal"}, marks=pytest.mark.slow),
        pytest.param({"prior": "hessian"}, marks=pytest.mark.slow),
        pytest.param({"prior": "tv", "sigma": SIGMA, "original_type": True}, marks=pytest.mark.slow),
        pytest.param({"prior": "wavelet", "background": "auto"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The sky lies")
def test_other_models_have_them_too(model):
    extras = ALL if "background" in model else ("residual", "flags", "psf")
    result = dr.deconvolve(IMAGE, PSF, extras=extras, samples=2, **model)
    assert np.std(result.extras["residual"][light() < 1]) == pytest.approx(1, abs=0.35)
    assert 0 < np.mean(result.extras["error"]) < np.inf
    if "background" in model:
        assert_allclose(result.extras["sky"], SKY, atol=SIGMA / 2)
        assert result.extras["significance"][50, 40] > 100


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, {"streaming": True, "tile": 48, "original_type": True}], ids=str)
def test_joined_colours_and_their_opacity(how):
    rgba = np.dstack([np.clip(IMAGE / k, 0, 255) for k in (2, 3, 4)] + [np.full(SHAPE, 200)]).astype("u1")
    result = dr.deconvolve(
        rgba,
        PSF,
        prior="nonlocal",
        options={"colour": True},
        extras=("flags", "residual", "psf"),
        samples=2,
        **how,
    )
    assert result.extras["psf"].shape == (4, *PSF.shape)
    assert result.poor_fit == np.count_nonzero(result.extras["flags"] & 8)
    assert (result.extras["samples"][..., 3] == 200).all()
    assert [bool(np.any(result.extras["error"][..., k])) for k in range(4)] == [True, True, True, False]


@pytest.mark.slow
def test_each_chip_has_its_own_and_one_warning(tmp_path, monkeypatch):
    hook(monkeypatch)
    chips = [fits.ImageHDU(with_dip(IMAGE) + k * SKY, fits.Header(CARDS), "SCI", ver=k + 1) for k in (0, 1)]
    hdus = fits.HDUList([fits.PrimaryHDU(), *chips, fits.ImageHDU(np.ones((2, 2)), name="SKY")])
    hdus.writeto(source := tmp_path / "in.fits")
    out = {"out": tmp_path / "out.fits", "resume": True}
    for image, how in ((hdus, {}), (source, out), (source, out)):
        with pytest.warns(dr.RestoreWarning) as warned:
            result = restore(image, hdu="all", extras=ALL, samples=2, upsample=2, **how)
        assert [f"at {result.poor_fit:,} pixels" in str(each.message) for each in warned] == [True]
        assert result.poor_fit == sum(np.count_nonzero(hdu.data & 8) for hdu in result.extras["flags"])
        assert [round(4 * hdu.data.mean() / SKY) for hdu in result.extras["sky"]] == [1, 2]
        assert result.image["DR_SKY", 2].header["CRPIX1"] == result.image["SCI", 2].header["CRPIX1"] == 79.5
        assert result.image["RESIDUAL", 2].header["CRPIX1"] == 40
        assert result.image["SAMPLES", 1].shape == (2, 144, 192)
        assert result.image["SKY"].shape == (2, 2)
        result.image.close()
    assert Image.open(dr.report(f"{out['out']}[SCI,2]")).width > 0


def test_a_stopped_run_resumes_with_them(plain, out):
    cancel = threading.Event()
    restore(extras=ALL, out=out, cancel=cancel, callback=lambda step: cancel.set())
    with pytest.raises(dr.InputError, match="of another run: extras"):
        restore(out=out, resume=True)
    assert_same_extras(restore(extras=ALL, out=out, resume=True), plain)


def test_flags_and_job_files_take_them(tmp_path, capsys):
    np.save(tmp_path / "in.npy", IMAGE)
    words = "--psf gaussian:3 --method cgls --iterations 1 --extras flags,residual --extras psf --samples 2"
    assert main(["deconvolve", str(tmp_path / "in.npy"), str(tmp_path / "a.fits"), *words.split()]) == 0
    assert "residual, flags, samples, error, psf" in capsys.readouterr().out
    (tmp_path / "psf").mkdir()  # which must not make a path of the word
    (tmp_path / "jobs.toml").write_text(
        '[[job]]\ncommand = "deconvolve"\ninput = "in.npy"\noutput = "b.fits"\npsf = "gaussian:3"\n'
        'method = "cgls"\niterations = 1\nextras = ["psf", "residual", "flags"]\nsamples = 2\nseed = 0'
    )
    assert main(["run", str(tmp_path / "jobs.toml")]) == 0
    for name in ("FLAGS", "RESIDUAL", "PSF", "SAMPLES", "ERROR"):
        assert_array_equal(fits.getdata(tmp_path / "a.fits", name), fits.getdata(tmp_path / "b.fits", name))


def test_the_report_shows_the_runs_own_residual_and_outlines_its_poor_fit(plain, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        picture, "figure_png", lambda panels, **how: drawn.extend([panels[-1], how["caption"]])
    )
    plain._repr_png_()
    (panel, caption), box = drawn, np.s_[0:72, 0:96]
    assert_array_equal(panel.source.read(box), plain.extras["residual"])
    assert_array_equal(panel.outlined.read(box), plain.extras["flags"] > 0)
    assert f"poorly fitted pixels: {plain.poor_fit}" in caption


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"extras": "residuals"}, "Unknown extra 'residuals'. Did you mean 'residual'?"),
        ({"extras": [3]}, "Unknown extra 3"),
        ({"extras": "error"}, "comes with samples"),
        ({"extras": "psf", "out": "out.tif"}, "no room for 'psf'. Write .zarr or .fits"),
        ({"samples": 2, "out": "out.ome.zarr"}, "no room for 'samples'"),
        ({"samples": -1}, "samples must be at least 0"),
        ({"samples": 100_000, "image": np.broadcast_to(np.float32(0), (4096, 4096))}, "Give out"),
        ({"extras": "sky", "prior": "tv", "options": None}, "no extra 'sky'. Give background"),
        ({"extras": "sky", "image": xr.DataArray(IMAGE, {"sky": 1})}, "needs the name 'sky'"),
        ({"upsample": 2}, "cannot upsample. Give prior='sky'"),
        ({"upsample": 1.5}, "whole number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_given_is_refused_at_once(keywords, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dr.InputError, match=words):
        restore(callback=pytest.fail, **keywords)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:The model does not fit")  # after so few steps
def test_a_strength_applies_to_the_automatic_model(out):
    how = {"strength": 6.0, "iterations": 3}
    result = dr.deconvolve(IMAGE, PSF, out=out, **how)
    assert (result.strength, result.prior) == (6.0, dr.deconvolve(IMAGE, PSF, dry_run=True).prior)
    assert_array_equal(result.image, dr.deconvolve(IMAGE, PSF, prior=result.prior, **how).image)
    assert dr.deconvolve(IMAGE, PSF, out=out, resume=True, **how).prior == result.prior
    assert dr.deconvolve(IMAGE, PSF, strength=0, dry_run=True).prior is None
