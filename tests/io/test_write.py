import json
import os

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from daskrestore import InputError, RestoreWarning, deconvolve
from daskrestore._api.convert import convert
from daskrestore._api.info import info
from daskrestore._io import raw
from daskrestore._io.read.inputs import open_image, read_image, read_provenance
from daskrestore._io.write.output import Output

from .helpers import fill, noise, pixels, save
from .test_read import sky_header

ORACLES = {
    "zarr": lambda path: xr.open_zarr(path).image.values,
    "ome.zarr": lambda path: zarr.open_array(path / "0", mode="r")[:],
    "FITS": fits.getdata,
    "fits.gz": fits.getdata,
    "tif": tifffile.imread,
    "ome.tif": tifffile.imread,
    "npy": np.load,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ORACLES)
@pytest.mark.parametrize("dtype", ["b1", "i1", "u2", ">i4", "u4", "f2", ">f8"])
def test_other_libraries_read_what_we_write(tmp_path, monkeypatch, suffix, dtype):
    monkeypatch.setattr(raw, "SLAB_BYTES", 500)
    array = noise((2, 19, 21), dtype)
    array[:, :16, :16] = 0
    provenance = {"command": "denoise", "input": "naïve 'a'\nEND", "history": [{"residual": 0.5}] * 300}
    path = tmp_path / "new folder" / f"é[1].{suffix}"
    result = save(array, path, provenance=provenance)
    assert_array_equal(ORACLES[suffix](path), array)
    assert_array_equal(pixels(result), array)
    assert result.dtype == array.dtype.name or dtype in ("b1", "f2")
    assert read_provenance(path) == provenance
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("suffix", ["zarr", "fits", "tif", "npy"])
@pytest.mark.parametrize("shape", [(33,), (1, 5), (5, 1), (1, 1, 4, 3), (2, 1, 2, 1, 3, 2)])
def test_odd_shapes(tmp_path, suffix, shape):
    assert_array_equal(pixels(save(noise(shape), tmp_path / f"a.{suffix}")), noise(shape), strict=True)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_coordinates_and_zeros_survive_every_format(tmp_path, zarr_format):
    times = np.array(["2020-01-01", "NaT"], "M8[ns]")
    coords = {
        "band": ["g", "r"],
        "when": ("band", times),
        "lon": ("lon", [0.1, np.nan, 0.3], {"units": "deg"}),
    }
    array = xr.DataArray(
        np.zeros((2, 4, 3)), coords | {"run": 7}, ("band", "lat", "lon"), "image", {"units": "K"}
    )
    save(array, tmp_path / "a.zarr", zarr_format=zarr_format)
    xr.testing.assert_identical(
        xr.open_zarr(tmp_path / "a.zarr").image.drop_attrs().compute(), array.drop_attrs()
    )
    path = tmp_path / "a.zarr"
    for suffix in ("npy", "tif", "png", "ome.zarr", "zarr"):
        back = convert(path, path := tmp_path / f"b.{suffix}", zarr_format=zarr_format)
        xr.testing.assert_equal(back.drop_vars("lat", errors="ignore").compute(), array)
        assert (back.attrs["units"], back.lon.attrs["units"]) == ("K", "deg")


def test_large_tiles_are_shards_of_small_chunks(tmp_path):
    array = noise((1100, 1031))
    save(array, tmp_path / "a.zarr", tile=2048)
    stored = zarr.open_array(tmp_path / "a.zarr/image", mode="r")
    assert np.prod(stored.chunks) <= 2**19
    assert_array_equal(stored[:], array)


def test_a_header_survives_a_trip_through_zarr_without_its_stale_cards(tmp_path):
    header = sky_header()
    header.update(BUNIT="e/s", DATAMAX=3, OBJECT=("long " * 30 + "name", "target"), HISTORY="flat-fielded")
    header["HIERARCH ESO DET GAIN"] = 2.5
    hdu = fits.PrimaryHDU(noise((20, 30)), header)
    hdu.scale("int16", "minmax")
    hdu.writeto(tmp_path / "a.fits", checksum=True)
    assert convert(tmp_path / "a.fits", tmp_path / "b.zarr").attrs["units"] == "e/s"
    convert(tmp_path / "b.zarr", tmp_path / "c.fits")
    with fits.open(tmp_path / "c.fits") as hdus:
        hdus.verify("exception")
        back = hdus[0].header
        assert_array_equal(hdus[0].data, fits.getdata(tmp_path / "a.fits"))
        assert (
            json.loads(hdus["DASKRESTORE"].data["JSON"][0])["provenance"]["previous"]["command"] == "convert"
        )
    assert WCS(back).wcs.compare(WCS(header).wcs)
    assert all(back[key] == header[key] for key in ("BUNIT", "OBJECT", "ESO DET GAIN"))
    assert not {"BSCALE", "BZERO", "DATAMAX", "CHECKSUM", "DATASUM"} & set(back)
    assert back["HISTORY"][0] == "flat-fielded"
    assert_allclose(info(tmp_path / "c.fits")["wcs"]["pixel_arcsec"], 0.36)


def test_distortion_tables_travel_with_the_wcs(tmp_path):
    wcs = WCS(sky_header())
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(noise((3, 4)), (1, 1), (1, 1), (10, 10))
    hdus = wcs.to_fits()
    hdus[0].data = noise((20, 30))
    hdus.writeto(tmp_path / "a.fits")
    convert(tmp_path / "a.fits", tmp_path / "b.zarr")
    convert(tmp_path / "b.zarr", tmp_path / "c.fits")
    with fits.open(tmp_path / "c.fits") as back:
        assert_allclose(
            WCS(back[0].header, back).all_pix2world(7, 5, 0), wcs.all_pix2world(7, 5, 0), rtol=1e-12
        )
    assert "center_deg" in info(tmp_path / "c.fits")["wcs"]


def test_deconvolution_retires_the_beam(tmp_path):
    hdu = fits.PrimaryHDU(noise((4, 4)), fits.Header({"BUNIT": "Jy/beam", "BMAJ": 0.01, "SATURATE": 9}))
    with pytest.warns(RestoreWarning, match="beam"):
        save(hdu, tmp_path / "a.fits", provenance={"command": "deconvolve", "settings": {"method": "rl"}})
    header = fits.getheader(tmp_path / "a.fits")
    assert header["OBMAJ"] == 0.01
    assert not {"BMAJ", "SATURATE"} & set(header)
    assert "method = rl" in str(header["HISTORY"])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_scales_carry_over(tmp_path, zarr_format):
    about = {"axes": "ZCYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack := noise((3, 2, 8, 9), "u2"), metadata=about)
    back = convert(
        open_image(tmp_path / "a.ome.tif")[:, :, 2:], tmp_path / "b.ome.zarr", zarr_format=zarr_format
    )
    assert_array_equal(back, stack[:, :, 2:])
    group = zarr.open_group(tmp_path / "b.ome.zarr", mode="r")
    (multiscale,) = (group.attrs["ome"] if zarr_format == 3 else group.attrs)["multiscales"]
    assert [axis["name"] for axis in multiscale["axes"]] == ["c", "z", "y", "x"]
    assert multiscale["datasets"][0]["coordinateTransformations"] == [
        {"type": "scale", "scale": [1, 0.5, 0.2, 0.1]},
        {"type": "translation", "translation": [0, 0, 0.4, 0]},
    ]
    assert_array_equal(group["0"][:], stack[:, :, 2:].swapaxes(0, 1))
    convert(tmp_path / "b.ome.zarr", tmp_path / "c.ome.tif")
    assert 'PhysicalSizeY="0.2"' in tifffile.tiffcomment(tmp_path / "c.ome.tif")
    convert(tmp_path / "a.ome.tif", tmp_path / "d.tif")
    with tifffile.TiffFile(tmp_path / "d.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.pages[0].resolution) == (0.5, (10, 5))


@pytest.mark.parametrize("suffix", ["png", "tif", "ome.tif", "zarr", "fits", "npy", "ome.zarr"])
@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_colour_and_alpha_are_remembered(tmp_path, suffix, mode):
    Image.fromarray(array := noise((6, 7, len(mode)), "u1")).save(tmp_path / "a.png")
    result = save(tmp_path / "a.png", path := tmp_path / f"b.{suffix}")
    assert (result.channel_axis, result.alpha) == (2, len(mode) - 1)
    assert_array_equal(pixels(result), array, strict=True)
    if suffix in ("png", "tif"):
        assert_array_equal(Image.open(path), array)


def test_png_says_what_it_cannot_hold(tmp_path):
    with pytest.warns(RestoreWarning, match="2 of 4 values were clipped"):
        save(np.zeros((2, 2), "u1"), tmp_path / "a.png", np.array([[-3, 0.6], [254.2, 300]]))
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 1], [254, 255]]
    faint = np.array([[-1e-18, np.nan], [2e-18, 5e-18]])
    with pytest.warns(RestoreWarning, match="stretched"):
        assert_allclose(pixels(save(faint, tmp_path / "b.png")), faint, atol=1e-22)
    for name, shape in (("c.png", (5, 6, 7)), ("c.ome.zarr", (5,)), ("c.ome.tif", (5,))):
        with pytest.raises(InputError, match="holds"):
            convert(np.ones(shape), tmp_path / name)
    assert sorted(os.listdir(tmp_path)) == ["a.png", "b.png"]


@pytest.mark.parametrize("suffix", ["zarr", "fits"])
def test_extra_arrays(tmp_path, suffix):
    arrays = {"image": noise((20, 9)), "truth": noise((20, 9), seed=1), "psf": noise((3, 3))}
    with Output(path := tmp_path / f"a.{suffix}") as output:
        for name, array in arrays.items():
            fill(output, array, name=name)
        assert_array_equal(pixels(output.commit({"command": "simulate"})), arrays["image"])
    for name, array in arrays.items():
        assert_array_equal(pixels(path if name == "image" else f"{path}[{name}]"), array)
    assert_array_equal(
        xr.open_zarr(path).psf if suffix == "zarr" else fits.getdata(path, "PSF"), arrays["psf"]
    )
    assert len(info(path)["parts"]) >= 3
    save(arrays["psf"], path, overwrite=True)
    with pytest.raises(InputError, match="no room"):
        Output(tmp_path / "a.npy").check(read_image(arrays["psf"]), "f4", name="psf")


def test_one_image_restores_alike_from_every_format_and_byte_order(tmp_path):
    array, psf = noise((40, 48), "u2"), np.outer([1, 3, 2], [1, 2, 1.0])
    for order in "<>":
        np.save(tmp_path / f"{ord(order)}.npy", array.astype(f"{order}u2"))
        tifffile.imwrite(tmp_path / f"{ord(order)}.tif", array, byteorder=order)
        zarr.create_array(tmp_path / f"{ord(order)}.zarr", data=array.astype(f"{order}u2"), zarr_format=2)
    fits.CompImageHDU(array).writeto(tmp_path / "a.fits.fz")
    for suffix in ("png", *ORACLES):
        convert(array, tmp_path / f"a.{suffix}")
    expected = deconvolve(array, psf, method="rl", iterations=3).image
    for path in tmp_path.iterdir():
        assert_array_equal(deconvolve(path, psf, method="rl", iterations=3).image, expected, path.name)


def test_convert_resumes_only_the_same_input(tmp_path):
    np.save(source := tmp_path / "a.npy", noise((4, 5)))
    convert(source, out := tmp_path / "a.fits", resume=True)
    written = out.stat().st_mtime_ns
    convert(source, out, resume=True)
    assert out.stat().st_mtime_ns == written
    np.save(source, noise((4, 6)))
    with pytest.raises(InputError, match="--overwrite"):
        convert(source, out, resume=True)
    assert convert(source, out, resume=True, overwrite=True).shape == (4, 6)


def test_convert_refuses_what_the_disk_cannot_take(tmp_path):
    with pytest.raises(InputError, match=r"16 TiB, but its disk has"):
        convert(np.broadcast_to(0.0, (2**20, 2**20)), tmp_path / "a.fits")
    assert not os.listdir(tmp_path)


def test_info_lists_parts_where_none_is_the_default(tmp_path):
    np.savez(tmp_path / "a.npz", psf=np.eye(3), truth=np.eye(4))
    assert [part["shape"] for part in info(tmp_path / "a.npz")["parts"]] == [[3, 3], [4, 4]]
    assert info(tmp_path / "a.npz[psf]")["bytes"] == 72
    assert read_provenance(tmp_path / "a.npz") is None
