import bz2
import gzip
import pickle
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from astropy import units
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from daskrestore import RestoreWarning
from daskrestore._io.raw import RawSource
from daskrestore._io.read.inputs import open_image, read_image
from tests.conftest import require

from .helpers import noise, pixels

CUBE = noise((3, 70, 1100), "i2")


def sky_header():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, 2], [10, 12]
    wcs.wcs.cdelt = [-1e-4, 1e-4]
    return wcs.to_header()


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_every_sample_reads_as_its_own_library_reads_it(data):
    paths = [
        *(data / "formats").glob("*.*"),
        *(data / "formats/bars3d").iterdir(),
        *data.glob("sky/*/*.fits*"),
    ]
    assert len(paths) > 30
    for path in paths:
        if ".fits" in path.name:
            expected = fits.getdata(path)
        elif path.name == "palette.tif":
            page = tifffile.TiffFile(path).pages[0]
            expected = np.moveaxis(page.colormap[:, page.asarray()], 0, -1)
        elif path.suffix == ".tif":
            expected = tifffile.imread(path)
        elif path.suffix == ".zarr":
            expected = zarr.open_array(path / "0" if "ome" in path.name else path, mode="r")[:]
        else:
            expected = np.asarray(ImageOps.exif_transpose(Image.open(path)))
        assert_array_equal(pixels(path), expected.astype(expected.dtype.name), path.name, strict=True)


def write_tiled_fits(path):
    fits.CompImageHDU(CUBE, tile_shape=(1, 16, 300)).writeto(path)


WRITERS = {
    "c.npy": lambda path: np.save(path, CUBE.astype(">i2")),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(CUBE)),
    "c.npz": lambda path: np.savez_compressed(path, only=CUBE),
    "plain é.FITS": lambda path: fits.writeto(path, CUBE),
    "c.fits.bz2": lambda path: fits.writeto(path, CUBE),
    "tiled.fits.fz": write_tiled_fits,
    "plain.tif": lambda path: tifffile.imwrite(path, CUBE, photometric="minisblack", byteorder=">"),
    "tiles.tif": lambda path: tifffile.imwrite(
        path, CUBE, photometric="minisblack", tile=(32, 48), compression="lzw"
    ),
    "planar.tif": lambda path: tifffile.imwrite(
        path,
        CUBE,
        photometric="rgb",
        planarconfig="separate",
        rowsperstrip=9,
        compression="zlib",
        predictor=True,
    ),
    "volume.tif": lambda path: tifffile.imwrite(
        path, CUBE, photometric="minisblack", volumetric=True, tile=(2, 32, 256)
    ),
    "c.zarr": lambda path: zarr.create_array(path, data=CUBE, chunks=(2, 32, 500)),
}


@pytest.fixture(scope="module", params=WRITERS)
def source(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("cube") / request.param
    WRITERS[request.param](path)
    return pickle.loads(pickle.dumps(read_image(path).source))


def spans(shape):
    return st.tuples(*(st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True) for n in shape)).map(
        lambda ends: tuple(slice(*sorted(pair)) for pair in ends)
    )


@given(box=spans(CUBE.shape))
def test_any_box_of_any_format(source, box):
    assert_array_equal(source.read(box), CUBE[box], strict=True)


@given(data=st.data(), shape=st.sampled_from([(700_000,), (300, 1500), (40, 900, 3), (2, 3, 50, 1200)]))
def test_any_box_of_raw_pixels(tmp_path_factory, data, shape):
    array = np.arange(np.prod(shape), dtype=">f8").reshape(shape)
    path = tmp_path_factory.getbasetemp() / f"raw{len(shape)}"
    if not path.exists():
        path.write_bytes(b"abc" + array.tobytes())
    box = data.draw(spans(shape))
    assert_array_equal(RawSource(str(path), 3, shape, array.dtype).read(box), array[box])


def test_a_large_stored_member_of_an_npz_is_lazy(tmp_path):
    big = np.arange(2100 * 2100, dtype="f4").reshape(2100, 2100)
    np.savez(tmp_path / "a.npz", psf=np.eye(3), big=big)
    source = read_image(f"{tmp_path}/a.npz[big]").source
    assert len(pickle.dumps(source)) < 1000
    assert_array_equal(source.read(np.s_[2000:2100, 5:9]), big[2000:, 5:9])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["i1", "u1", "u2", "u4"])
def test_offset_integers_keep_their_type(tmp_path, kind, dtype):
    array = noise((9, 11), dtype)
    kind(array).writeto(tmp_path / "a.fits")
    assert_array_equal(pixels(tmp_path / "a.fits"), array, strict=True)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_integers_and_blanks(tmp_path, kind):
    hdu = kind(np.array([[0, 2, 7], [4, 0, -2]], "i2"))
    hdu.header.update(BSCALE=0.5, BZERO=10, BLANK=7)
    hdu.writeto(tmp_path / "a.fits")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    for name in ("a.fits", "a.fits.gz"):
        assert_array_equal(pixels(tmp_path / name), [[10, 11, np.nan], [12, 10, 9]])


def test_quantised_floats_read_as_astropy_reads_them(tmp_path):
    array = noise((40, 50))
    array[3, 4] = np.nan
    fits.CompImageHDU(array, quantize_method=1).writeto(tmp_path / "a.fz")
    assert_array_equal(pixels(tmp_path / "a.fz"), fits.getdata(tmp_path / "a.fz"))
    assert not any(key.startswith(("Z", "T")) for key in read_image(tmp_path / "a.fz").header)


def test_hdus_by_default_name_version_and_number(tmp_path, monkeypatch):
    names = [("ERR", 1), ("SCI", 1), ("SCI", 2)]
    hdus = [fits.ImageHDU(np.full((2, 2), i), name=name, ver=ver) for i, (name, ver) in enumerate(names, 1)]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"GAIN": 2.5})), *hdus]).writeto(tmp_path / "a.fits")
    monkeypatch.chdir(tmp_path)
    assert [pixels(f"a.fits{part}")[0, 0] for part in ("", "[err]", "[SCI, 2]", "[3]")] == [2, 1, 3, 3]
    assert open_image("a.fits", ("SCI", 2))[0, 0] == 3
    assert read_image("a.fits").header["GAIN"] == 2.5
    assert read_image("a.fits[1]").path == str(tmp_path / "a.fits")


def test_hubbles_constant_arrays(tmp_path):
    errors = fits.ImageHDU(header=fits.Header({"NPIX1": 3, "NPIX2": 2, "PIXVALUE": 1.5}), name="ERR")
    fits.HDUList([fits.PrimaryHDU(), errors]).writeto(tmp_path / "a.fits")
    assert pixels(f"{tmp_path}/a.fits[ERR]").tolist() == [[1.5] * 3] * 2


def test_a_sloppy_header_is_mended(tmp_path):
    cards = ["SIMPLE  = T", "BITPIX  = 8", "NAXIS   = 2", "NAXIS1  = 2", "NAXIS2  = 1", "exptime = 1.5e2"]
    cards += [
        "OBJECT  = M 31 / unquoted",
        "OBSERVER= 'Jos\xe9'",
        "BAD KEY = 'open",
        "NOTE    = 'a\tb'",
        "END",
    ]
    raw = "".join(card.ljust(80) for card in cards).ljust(2880).encode("latin-1") + b"\x01\x02"
    (tmp_path / "a.fits.bz2").write_bytes(bz2.compress(raw))
    image = read_image(tmp_path / "a.fits.bz2")
    assert pixels(image).tolist() == [[1, 2]]
    assert (image.header["EXPTIME"], image.header["OBJECT"]) == (150, "M 31")
    fits.PrimaryHDU(header=image.header).verify("exception")


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_png_keeps_16_bits_in_colour(tmp_path, channels):
    array = noise((5, 6, channels), "u2")
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(array))
    image = read_image(tmp_path / "a.png")
    assert_array_equal(pixels(image), array, strict=True)
    assert (image.channel_axis, image.alpha) == (2, None if channels == 3 else channels - 1)


@pytest.mark.parametrize("suffix", ["png", "tif", "gif", "bmp"])
def test_a_palette_becomes_colours(tmp_path, suffix):
    picture = Image.fromarray(noise((9, 8, 3), "u1")).quantize(16)
    picture.save(tmp_path / f"a.{suffix}")
    assert_array_equal(pixels(tmp_path / f"a.{suffix}"), np.asarray(picture.convert("RGB")), strict=True)


@pytest.mark.parametrize(("mode", "compression"), [("1", "group4"), ("RGB", "jpeg"), ("RGBA", "tiff_lzw")])
def test_tiff_from_another_writer(tmp_path, mode, compression):
    Image.fromarray(noise((37, 29, 3), "u1")).convert(mode).save(tmp_path / "a.tif", compression=compression)
    assert_array_equal(pixels(tmp_path / "a.tif"), tifffile.imread(tmp_path / "a.tif"))
    assert read_image(tmp_path / "a.tif").alpha == (3 if mode == "RGBA" else None)


def test_imagej_and_ome_scales(tmp_path):
    stack, about = noise((4, 2, 8, 9), "u2"), {"axes": "ZCYX", "spacing": 0.5, "unit": "micron"}
    tifffile.imwrite(tmp_path / "j.tif", stack, imagej=True, resolution=(10, 10), metadata=about)
    about = {"axes": "ZCYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.5}
    tifffile.imwrite(tmp_path / "o.ome.tif", stack, metadata=about, compression="zlib")
    for name in ("j.tif", "o.ome.tif"):
        image = read_image(tmp_path / name)
        assert_array_equal(pixels(image), stack)
        assert (image.dims, image.channel_axis) == (("z", "c", "y", "x"), 1)
        assert image.attrs["axes"] == {
            dim: {"scale": scale, "unit": "micrometer"}
            for dim, scale in {"z": 0.5, "y": 0.1, "x": 0.1}.items()
        }


@pytest.mark.parametrize("name", ["2.zarr", "3.zarr", "a.nc"])
def test_a_packed_xarray_dataset(tmp_path, name):
    values = np.array([[0, 0.5, np.nan], [2, 3, 4]])
    dataset = xr.Dataset({"flux": (("lat", "lon"), values, {"units": "K"})}, {"lat": [5.0, 6.0]})
    encoding = {"flux": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}}
    if name == "a.nc":
        dataset.to_netcdf(tmp_path / name, encoding=encoding, engine="scipy")
    else:
        dataset.to_zarr(tmp_path / name, encoding=encoding, zarr_format=int(name[0]), consolidated=False)
    xr.testing.assert_identical(open_image(tmp_path / name).rename("flux").compute(), dataset.flux)


def test_results_come_back_as_the_kind_given(tmp_path):
    array = noise((4, 5))
    labelled = xr.DataArray(array, {"b": np.arange(5) * 2.0}, ("a", "b"), attrs={"units": "Jy"})
    xr.testing.assert_identical(read_image(labelled).like(array + 1), (labelled + 1).assign_attrs(units="Jy"))
    assert isinstance(read_image(da.from_array(array)).like(array), da.Array)
    assert read_image(array).like(array) is array
    stored = zarr.create_array(tmp_path / "a.zarr", data=array)
    assert read_image(stored).like(array) is array
    assert_array_equal(pixels(stored), array)
    assert_array_equal(pixels(zarr.create_array({}, data=array)), array)
    never = da.from_array(array).map_blocks(lambda block: 1 / 0, meta=array)
    assert isinstance(read_image(tmp_path / "a.zarr").like(never).data, da.Array)


def test_masks_lists_and_astropy_objects():
    values, mask, expected = np.array([[1, 2]]), np.array([[False, True]]), [[1, np.nan]]
    masked = np.ma.MaskedArray(values, mask)
    for thing in (masked, NDData(values, mask=mask), expected, fits.ImageHDU(np.array(expected))):
        assert_array_equal(pixels(thing), expected)
    assert_array_equal(read_image(da.from_array(masked)).source.read(np.s_[0:1, 0:2]), expected)
    assert read_image(values * units.Jy).attrs["units"] == "Jy"
    assert read_image(fits.HDUList([fits.PrimaryHDU(values, sky_header())])).header["CRVAL1"] == 150


def test_an_opened_file_is_read_from_the_file_until_it_is_changed(tmp_path):
    array = noise((20, 30))
    fits.writeto(tmp_path / "a.fits", array, sky_header())
    opened, direct = open_image(tmp_path / "a.fits"), read_image(tmp_path / "a.fits")
    again = read_image(opened)
    assert (again.source, again.attrs, again.path, again.coords) == (
        direct.source,
        direct.attrs,
        direct.path,
        {},
    )
    assert_array_equal(opened[::-3, 4], array[::-3, 4])
    opened[0, 0] = 7
    assert read_image(opened).source.read(np.s_[0:1, 0:1]) == 7


def test_a_crop_moves_the_wcs_and_a_stride_drops_it(tmp_path):
    fits.writeto(tmp_path / "a.fits", noise((20, 30)), sky_header())
    opened = open_image(tmp_path / "a.fits")
    crop = WCS(read_image(opened[5:, 7:]).header)
    assert_allclose(crop.wcs_pix2world(0, 0, 0), WCS(opened.attrs["fits_header"]).wcs_pix2world(7, 5, 0))
    for changed in (opened[::2], opened.T):
        with pytest.warns(RestoreWarning, match="WCS"):
            assert "CRPIX1" not in read_image(changed).header


def test_a_plain_web_server(tmp_path, monkeypatch):
    require(find_spec("aiohttp"), "aiohttp")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    fits.writeto(tmp_path / "a.fits", CUBE)
    zarr.create_array(tmp_path / "a.zarr", data=CUBE)
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            for name in ("a.fits", "a.zarr"):
                source = read_image(f"http://127.0.0.1:{server.server_port}/{name}").source
                assert_array_equal(source.read(np.s_[1:3, 5:9, 7:99]), CUBE[1:3, 5:9, 7:99])
        finally:
            server.shutdown()


def test_numpy_input_imports_nothing_heavy():
    code = """
import sys, numpy, daskrestore._io.write.output
from daskrestore._io.read.inputs import read_image
read_image(numpy.ones((3, 3))).like(numpy.ones((3, 3)))
assert not {"dask", "xarray", "zarr", "astropy", "fsspec", "tifffile"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
