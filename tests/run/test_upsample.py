"""Finer pixels keep the flux, and every place keeps its coordinates."""

import threading

import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy import wcs
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import daskrestore as dr
from daskrestore._io.metadata.upsampled import upsampled
from daskrestore._io.read.inputs import read_image
from daskrestore._operators.upsampling import finer
from daskrestore._tiles import Layout, ThreadExecutor, gather, load

from .skies import ALL, IMAGE, PSF, hook, restore

pytestmark = pytest.mark.filterwarnings("ignore:The model does not fit")

SKY = {"CRPIX1": 40.0, "CRPIX2": 30.5, "CRVAL1": 10.0, "CRVAL2": 50.0}
TAN = SKY | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
CD = {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 1e-4, "CD2_2": 1e-3}
SIP = SKY | CD | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 3, "B_ORDER": 2}
SIP |= {"A_2_0": 1e-3, "A_1_2": 1e-5, "B_1_1": -2e-3, "B_0_1": 1e-2}
TPV = SKY | CD | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV1_4": 0.5, "PV2_1": 1.0}
HEADERS = {
    "sip": SIP,
    "tpv": TPV,
    "pc": TAN | {"PC1_1": -1e-3, "PC1_2": 1e-4, "PC2_2": 1e-3},
    "crota": TAN | {"CDELT1": -1e-3, "CDELT2": 2e-3, "CROTA2": 30.0},
}
PLACES = np.array([[0, 0], [95, 3], [17.3, 71]])


@pytest.fixture(autouse=True)
def hooked(monkeypatch):
    hook(monkeypatch)


def summed(array, factor):
    rows, columns = np.shape(array)[-2:]
    return np.reshape(np.asarray(array), (rows // factor, factor, columns // factor, factor)).sum((1, 3))


def on_finer(places, factor):
    return (places + 0.5) * factor - 0.5


@pytest.mark.parametrize("factor", [2, 3])
def test_interpolation_keeps_each_pixels_flux_and_any_cubic(factor):
    def integrated(parts):
        y, x = (np.diff(np.linspace(-2, n, (n + 2) * parts + 1) ** k) for n, k in ((9, 4), (11, 3)))
        return np.outer(y, x)

    def interpolated(pixels, tile):
        return gather(
            finer(load(ThreadExecutor(), pixels, Layout.regular(pixels.shape, tile), float), factor)
        )

    inner = np.s_[2 * factor : -2 * factor, 2 * factor : -2 * factor]
    assert_allclose(interpolated(integrated(1), (4, 5))[inner], integrated(factor)[inner], atol=1e-8)
    rough = np.random.default_rng(0).random((11, 13))
    assert_allclose(summed(interpolated(rough, (4, 5)), factor), rough)
    assert_array_equal(interpolated(rough, (4, 5)), interpolated(rough, None))


def test_flux_is_kept_and_the_datas_extras_stay_on_its_pixels():
    how = {"extras": ALL, "samples": 2, "iterations": 3, "add_residual": True}
    coarse, fine = restore(**how), restore(upsample=2, **how)
    assert_allclose(summed(fine.image, 2), coarse.image, 1e-5, 1e-3)
    assert_allclose(summed(fine.extras["sky"], 2), coarse.extras["sky"], 1e-5)
    assert_allclose(summed(fine.extras["significance"], 2) / 4, coarse.extras["significance"], atol=1e-3)
    assert_allclose(summed(fine.extras["samples"][1], 2), coarse.extras["samples"][1], 1e-5, 1e-3)
    for name in ("residual", "flags", "psf"):
        assert_array_equal(fine.extras[name], coarse.extras[name])


def test_a_surface_brightness_keeps_its_values():
    image = xr.DataArray(IMAGE, dims=("y", "x"), attrs={"units": "MJy/sr"})
    assert_allclose(summed(restore(image, upsample=2).image, 2) / 4, restore().image, 1e-5, 1e-3)


def test_tiles_streams_regions_and_resumed_runs_agree(out):
    how, cancel = {"upsample": 3, "iterations": 3}, threading.Event()
    whole = restore(**how).image
    assert_allclose(restore(tile=48, streaming=True, out=out, **how).image, whole, atol=1e-3)
    assert_allclose(restore(region="10:50,31:90", **how).image, whole[30:150, 93:270], atol=1e-3)
    how |= {"out": out.with_suffix(".npy"), "resume": True, "tile": (40, 48)}
    assert restore(cancel=cancel, callback=lambda step: cancel.set(), **how).image is None
    assert_allclose(restore(**how).image, whole, atol=1e-3)


@pytest.mark.parametrize("kind", HEADERS)
def test_the_wcs_follows(kind):
    image = read_image(fits.PrimaryHDU(IMAGE, fits.Header(HEADERS[kind] | {"PIXSCALE": 3.6, "LTV1": -4.0})))
    header = upsampled(image, (0, 1), 3).header
    expected = wcs.WCS(image.header).all_pix2world(PLACES, 0)
    assert_allclose(wcs.WCS(header).all_pix2world(on_finer(PLACES, 3), 0), expected, 0, 1e-11)
    assert header["PIXSCALE"] == pytest.approx(1.2)
    assert (2 - header["LTV1"]) / header["LTM1_1"] == 5  # the middle of the first pixel, as IRAF places it


def test_a_file_has_each_arrays_own_wcs_with_its_tables(tmp_path):
    known, rng = wcs.WCS(fits.Header(SIP)), np.random.default_rng(0)
    for name in ("cpdis1", "cpdis2", "det2im1", "det2im2"):
        table = wcs.DistortionLookupTable(rng.random((9, 12), np.float32), (1, 1), (2, 1), (10, 10))
        setattr(known, name, table)
    hdus = known.to_fits(relax=True)
    hdus[0].data = IMAGE
    hdus.writeto(source := tmp_path / "in.fits")
    out = tmp_path / "out.fits"
    restore(source, upsample=2, region="8:,4:", extras=("residual", "sky"), iterations=1, out=out)
    expected = known.all_pix2world(PLACES + np.array([4, 8]), 0)
    with fits.open(out) as made:
        for name, factor in (("PRIMARY", 2), ("SKY", 2), ("RESIDUAL", 1)):
            found = wcs.WCS(made[name].header, made).all_pix2world(on_finer(PLACES, factor), 0)
            assert_allclose(found, expected, 0, 1e-9)


def test_coordinates_follow(out):
    y, x = np.arange(72) * 2, 5 - np.arange(96) / 4
    coords = {"y": y, "x": x, "lon": (("y", "x"), np.add.outer(y, x))}
    image = xr.DataArray(IMAGE, coords, ("y", "x"), "flux", {"axes": {"y": {"scale": 2.0, "unit": "um"}}})
    result = restore(image, upsample=2, extras="flags", iterations=1, out=out)
    stored = xr.open_zarr(out)
    for found in (result.image, stored.image):
        for name in coords:
            assert_allclose(found.coarsen(y=2, x=2).mean()[name], image[name])
        assert found.attrs["axes"]["y"] == {"scale": 1.0, "translation": -0.5, "unit": "um"}
    assert result.image.name == "flux"
    assert_array_equal(result.extras["flags"].x, x)
    assert_array_equal(stored.flags.flags_lon, image.lon)


@pytest.mark.parametrize(("raster", "corner"), [(1, 0), (2, 0.5)], ids=["area", "point"])
def test_a_map_keeps_its_corner(raster, corner, tmp_path):
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (2, 1, 0, 5e5, 4e6, 0))]
    tags.append((34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster)))
    tifffile.imwrite(tmp_path / "in.tif", IMAGE, extratags=tags)
    restore(tmp_path / "in.tif", upsample=3, iterations=1, out=tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as made:
        scale, (column, _, _, east, *_) = (made.pages[0].tags[code].value for code in (33550, 33922))
    assert scale[:2] == (10, 10)
    assert east - (column + corner) * 10 == 5e5 - (2 + corner) * 30


def test_an_automatic_run_takes_the_skys_model():
    edges = np.kron(np.random.default_rng(0).random((4, 4)), np.ones((24, 24)))
    assert dr.deconvolve(edges, PSF, dry_run=True).prior != "sky"
    assert dr.deconvolve(edges, PSF, upsample=2, dry_run=True).prior == "sky"


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, {"extras": ALL, "region": "10:,20:", "target_fwhm": 3}], ids=list)
def test_the_report_copes(how, tmp_path):
    fits.writeto(tmp_path / "in.fits", np.pad(IMAGE, (0, 30)))
    result = restore(
        tmp_path / "in.fits", "moffat:3,3", mask="auto", upsample=2, out=tmp_path / "out.fits", **how
    )
    paths = dr.report(tmp_path / "out.fits"), dr.report(result, tmp_path / "result.png")
    assert_array_equal(*map(Image.open, paths))
