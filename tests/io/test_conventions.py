"""What a format's own conventions say of a pixel's meaning and of its place."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

import daskrestore as dr
from daskrestore._io.metadata import ome
from daskrestore._io.read.flags import bits_of, usual_bits
from daskrestore._io.read.inputs import read_image
from daskrestore._io.region import cut_out

from .helpers import noise, pixels

pytestmark = pytest.mark.filterwarnings("error::daskrestore.RestoreWarning")

PLACE = [(33550, "d", 3, (30, 30, 0), True), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0), True)]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


# TIFF and PNG


@pytest.mark.parametrize("in_a_subifd", [False, True])
def test_a_thumbnail_is_not_the_image(in_a_subifd):
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(noise((6, 6, 3), "u1"), subfiletype=1, subifds=int(in_a_subifd), metadata=None)
        tiff.write(image := noise((20, 30), "u2"), metadata=None)
    np.testing.assert_array_equal(pixels("a.tif"), image)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_a_picture_is_turned_as_pillow_turns_it(name, orientation):
    picture, exif = Image.fromarray(noise((5, 7, 3), "u1")), Image.Exif()
    exif.update({274: orientation, 271: "Maker"})
    picture.save(name, exif=exif)
    picture.save("oracle.png", exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(Image.open("oracle.png")))
    np.testing.assert_array_equal(pixels(name), expected)
    dr.convert(name, "copy.png")
    np.testing.assert_array_equal(ImageOps.exif_transpose(Image.open("copy.png")), expected)


def test_white_at_zero_and_associated_alpha_are_read_as_pillow_reads_them():
    tifffile.imwrite("ink.tif", noise((9, 8), "u1"), photometric="miniswhite", compression="zlib")
    np.testing.assert_array_equal(pixels("ink.tif"), Image.open("ink.tif"))
    colours = noise((9, 8, 4), "u1")
    colours[..., :3] = colours[..., :3] * (colours[..., 3:] / 255)
    tifffile.imwrite("cut.tif", colours, extrasamples=["assocalpha"])
    np.testing.assert_allclose(
        dr.open_image("cut.tif")[..., 1], np.asarray(Image.open("cut.tif"))[..., 1], 0, 1
    )
    tifffile.imwrite("mask.tif", mask := noise((9, 8), "?"))  # which it marks as white at zero
    np.testing.assert_array_equal(pixels("mask.tif"), mask)


def test_imagejs_calibration_gives_signed_values():
    stored = noise((4, 5), "u2")
    tifffile.imwrite("a.tif", stored, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0})
    np.testing.assert_array_equal(pixels("a.tif"), stored - 32768.0)


@pytest.mark.parametrize(("photometric", "words"), [("separated", "CMYK"), ("cielab", r"L\*a\*b")])
def test_other_colour_spaces_are_named(photometric, words):
    tifffile.imwrite("a.tif", noise((4, 5, 3 + (words == "CMYK")), "u1"), photometric=photometric)
    with pytest.warns(dr.RestoreWarning, match=words):
        read_image("a.tif")


@pytest.mark.parametrize("shape", [(32, 48), (32, 48, 3)])
def test_a_mask_page_marks_missing_pixels_beside_overviews(shape):
    image, valid = noise(shape, "u1"), noise(shape[:2], "?")
    with tifffile.TiffWriter("a.tif") as tiff:
        for step in (1, 2):
            tiff.write(image[::step, ::step], subfiletype=step - 1, extratags=PLACE, metadata=None)
            tiff.write(valid[::step, ::step], subfiletype=step + 3, photometric="mask", metadata=None)
    np.testing.assert_array_equal(pixels("a.tif"), np.where(valid.T, image.T, np.nan).T)


@pytest.mark.parametrize("compression", [None, "deflate"])
@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_maps_bands_are_the_samples_of_one_page(count, compression):
    bands = noise((count, 20, 30), "u2")
    tifffile.imwrite("a.tif", bands, photometric=1, planarconfig="separate", extratags=PLACE, metadata=None)
    dr.convert("a.tif", "b.tif", compression=compression)
    with tifffile.TiffFile("b.tif") as tiff:
        (page,) = tiff.pages
        np.testing.assert_array_equal(page.asarray(), bands)
    np.testing.assert_array_equal(pixels("b.tif"), bands)


# OME


def test_units_are_spelled_as_each_format_does():
    names = {"µs": "microsecond", "us": "microsecond", "pm": "picometer", "Mm": "megameter", "sec": "second"}
    names |= {"microns": "micrometer", "\\u00B5m": "micrometer", "nanometres": "nanometer", "d": "day"}
    names |= {
        "\N{ANGSTROM SIGN}": "angstrom",
        "inches": "inch",
        "hours": "hour",
        "pixel": "pixel",
        "ms": "millisecond",
    }
    assert {unit: ome.unit_name(unit) for unit in names} == names
    assert [ome.unit_symbol(unit) for unit in ("microsecond", "um", "degree")] == ["µs", "µm", None]


def test_coordinates_become_the_pixel_size_of_ome_outputs():
    coords = {dim: (dim, 7 + 80.0 * np.arange(6), {"units": "pm"}) for dim in "yx"}
    for name in ("a.ome.zarr", "a.ome.tif"):
        dr.convert(xr.DataArray(noise((6, 6)), coords, ("y", "x")), name)
    (multiscale,) = zarr.open_group("a.ome.zarr", mode="r").attrs["ome"]["multiscales"]
    assert [axis["unit"] for axis in multiscale["axes"]] == ["picometer"] * 2
    assert multiscale["datasets"][0]["coordinateTransformations"][0]["scale"] == [80, 80]
    about = tifffile.xml2dict(tifffile.tiffcomment("a.ome.tif"))["OME"]["Image"]["Pixels"]
    assert (about["PhysicalSizeX"], about["PhysicalSizeXUnit"]) == (80, "pm")


# CF

NAN = np.nan
PACKED = {"scale_factor": np.float32(0.5), "add_offset": np.float32(100)}


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.float32([-999, 200, 350, 351]), {"valid_range": np.float32([200, 350])}, [NAN, 200, 350, NAN]),
        (np.float32([-1, 0, 0.1, 9]), {"valid_max": np.float32(0.1)}, [-1, 0, np.float32(0.1), NAN]),
        (np.int16([-1, 0, 10, 11]), {"valid_range": np.int16([0, 10]), **PACKED}, [NAN, 100, 105, NAN]),
        (np.int16([-1, 0, 10, 11]), {"valid_range": np.float32([100, 105]), **PACKED}, [NAN, 100, 105, NAN]),
        (np.int16([-25536, 0, 1, -1]), {"_Unsigned": "true"}, [40000, 0, 1, 65535]),
        (
            np.int16([-25536, 0, -2, -1]),
            {"_Unsigned": "true", "_FillValue": np.int16(-1)},
            [40000, 0, 65534, NAN],
        ),
        (
            np.int16([-25536, 0, -6, -5]),
            {"_Unsigned": "true", "valid_range": np.int16([1, -6]), **PACKED},
            [20100, NAN, 32865, NAN],
        ),
    ],
)
def test_packed_and_invalid_values_in_every_container(stored, attrs, expected):
    dataset = xr.Dataset({"image": (("y", "x"), stored[None], attrs)})
    dataset.to_netcdf("a.nc", engine="scipy")
    dataset.to_zarr("a.zarr", consolidated=False)
    for name in ("a.nc", "a.zarr"):
        np.testing.assert_array_equal(pixels(name)[0], expected)
        assert not dr.open_image(name).attrs
    for array in (dataset.image, xr.open_dataset("a.nc").image):
        np.testing.assert_array_equal(read_image(array).source.read(np.s_[0:1, 0:4])[0], expected)


def test_a_valid_range_that_arithmetic_may_have_made_false_is_not_heeded():
    attrs = {"valid_range": np.int16([500, 30000]), **PACKED, "scale_factor": np.float32(0.01)}
    xr.Dataset({"image": (("y", "x"), np.int16(np.arange(900, 964).reshape(8, 8)), attrs)}).to_netcdf("a.nc")
    for array in (xr.open_dataset("a.nc").image, xr.open_dataset("a.nc", chunks=4).image):
        with xr.set_options(keep_attrs=True), pytest.warns(dr.RestoreWarning, match="is not heeded"):
            np.testing.assert_array_equal(dr.open_image(array - 100), array - 100)


@pytest.mark.parametrize("shape", [(16, 16), (16, 16, 3)])
def test_lerc_stores_nan_as_a_mask(shape):
    values, valid = noise(shape, "f4"), np.tri(16, dtype=bool)
    segments = iter([imagecodecs.lerc_encode(values, masks=valid)])
    kind = "rgb" if shape[2:] else "minisblack"
    tifffile.imwrite(
        "a.tif", segments, shape=shape, dtype="f4", compression="lerc", tile=(16, 16), photometric=kind
    )
    values[~valid] = np.nan
    np.testing.assert_array_equal(pixels("a.tif"), values)


def test_gdals_sidecars():
    tifffile.imwrite("a.tif", values := noise((6, 5), "u2"))
    tifffile.imwrite("a.tif.msk", valid := np.uint8(255 * np.tri(6, 5)))
    np.testing.assert_array_equal(pixels("a.tif"), np.where(valid, values, np.nan))
    Path("a.tfw").write_text("1\n0\n0\n-1\n0\n0\n")
    with pytest.warns(dr.RestoreWarning, match="a.tfw is not read"):
        read_image("a.tif")


@pytest.mark.parametrize("name", ["crs", "crs: x y"])
def test_a_grid_mapping_reaches_the_output(name):
    crs = {"grid_mapping_name": "polar_stereographic", "GeoTransform": "0 1 0 0 0 1"}
    dataset = xr.Dataset({"ice": (("y", "x"), noise((20, 20)), {"grid_mapping": name}), "crs": ((), 0, crs)})
    (dataset := dataset.assign_coords(y=np.arange(20.0), x=np.arange(20.0))).to_netcdf("a.nc")
    dataset.to_zarr("a.zarr", consolidated=False)
    for source in ("a.nc", "a.zarr", dataset, xr.open_dataset("a.nc", decode_coords="all").ice):
        dr.convert(source, "b.zarr", overwrite=True)
        copy = xr.open_zarr("b.zarr")
        assert (copy.image.grid_mapping, copy.crs.attrs) == (name, crs)
    assert "GeoTransform" not in cut_out(read_image("a.nc"), np.s_[2:9, 0:20]).coords["crs"].attrs
    for source, out in ((dataset.ice, "c.zarr"), ("a.nc", "c.npy")):
        with pytest.warns(dr.RestoreWarning, match="map projection"):
            dr.convert(source, out)


# FITS


def test_pan_starrs_values_become_fluxes_once():
    flux, cards = 500 * noise((20, 20)) ** 3, fits.Header({"BSOFTEN": 20.0, "BOFFSET": 3.0})
    hdu = fits.PrimaryHDU(np.float32(2.5 * np.arcsinh((flux - 3) / 40) / np.log(10)), cards)
    hdu.writeto("a.fits")
    dr.convert("a.fits", "b.fits")
    for source in ("a.fits", "b.fits", hdu, fits.open("a.fits")):
        np.testing.assert_allclose(pixels(source), flux, 1e-5, 1e-4)
    with pytest.warns(dr.RestoreWarning, match="taken as fluxes"):
        np.testing.assert_array_equal(pixels(fits.PrimaryHDU(flux, cards)), flux)


def test_an_hdu_that_astropy_has_not_scaled():
    fits.writeto("a.fits", image := noise((5, 6), "u2"))
    for raw in (True, False):
        np.testing.assert_array_equal(pixels(fits.open("a.fits", do_not_scale_image_data=raw)), image)


@pytest.mark.parametrize(
    ("cards", "bad", "named"),
    [
        (
            {"TELESCOP": "JWST"},
            [1],
            {"SATURATED,DEAD,HOT": 3074, "SATURATED_GROUP": 2, "REFERENCE_PIXEL": 2**31},
        ),
        ({"INSTRUME": "NICMOS"}, [1, 2, 4096, 8192], {"SOURCE": 1024}),
        ({"INSTRUME": "WFC3", "DETECTOR": "IR"}, [1, 2, 1024, 4096, 8192], {}),
    ],
)
def test_the_bits_of_instruments_that_name_none(cards, bad, named):
    flags = read_image(fits.ImageHDU(np.zeros((2, 2), "u4"), fits.Header(cards)))
    assert [bit for bit in (1, 2, 1024, 2048, 4096, 8192) if bit & usual_bits(flags)] == bad
    assert {names: bits_of(names, flags) for names in named} == named


PLATE = {
    "PLTRAH": 10,
    "PLTRAM": 0,
    "PLTRAS": 0.0,
    "PLTDECSN": "+",
    "PLTDECD": 20,
    "PLTDECM": 0,
    "PLTDECS": 0.0,
}
PLATE |= {"PLTSCALE": 67.2, "XPIXELSZ": 25.284, "YPIXELSZ": 25.284, "CNPIX1": 6000, "CNPIX2": 7000}
PLATE |= {f"PPO{k}": 177000.0 * (k in (3, 6)) for k in range(1, 7)}
PLATE |= {f"AMD{axis}{k}": 67.2 * (k == 1) for axis in "XY" for k in range(1, 21)}
NO_CRPIX = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-3, "CDELT2": 1e-3}


def header_of_crop(cards, box, shape=(40, 50)):
    image = read_image(fits.ImageHDU(np.zeros(shape, "f4"), fits.Header(cards)))
    return cut_out(image, box).header


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@settings(max_examples=10)
@given(st.sampled_from([PLATE, NO_CRPIX]), st.integers(0, 30), st.integers(0, 30))
def test_a_crop_keeps_its_place_on_the_sky(cards, row, column):
    moved = WCS(header_of_crop(cards, np.s_[row:35, column:50])).pixel_to_world(1, 2)
    assert moved.separation(WCS(fits.Header(cards)).pixel_to_world(column + 1, row + 2)).arcsec < 1e-3


def test_a_crop_keeps_its_place_on_the_chip():
    cards = {
        "SUBSTRT1": 201,
        "SUBSTRT2": 101,
        "SUBSIZE1": 50,
        "LTV1": -5.0,
        "XORGSUBF": 8,
        "CCDSEC": "[1:40,1:40]",
    }
    cards |= {"DATASEC": "[6:45,1:40]", "BIASSEC": "[46:50,1:40]", "PRESEC": "[1:5,1:40]"}
    expected = {"SUBSTRT1": 211, "SUBSTRT2": 103, "SUBSIZE1": 38, "LTV1": -15, "LTV2": -2, "XORGSUBF": 18}
    expected |= {"DATASEC": "[1:35,1:28]", "BIASSEC": "[36:38,1:28]"}
    assert dict(header_of_crop(cards, np.s_[2:30, 10:48])) == expected
    trimmed = {"DATASEC": "[6:55,1:40]", "BIASSEC": "[1:5,1:40]"}  # by a tool that left the cards
    assert not header_of_crop(trimmed, np.s_[0:30, 0:40])


def test_rearranged_pixels_lose_every_place():
    fits.writeto("a.fits", noise((8, 8)), fits.Header(PLATE | {"SUBSTRT1": 5, "LTV1": -4, "OBJECT": "M1"}))
    with pytest.warns(dr.RestoreWarning, match="WCS is left out"):
        assert set(read_image(dr.open_image("a.fits")[:, ::2]).header) == {"OBJECT", "XPIXELSZ", "YPIXELSZ"}


# Text


@pytest.mark.parametrize("text", ['5\n""\n7\n2\n', '5\n7\n2\n""\n', "5\n\n7\n2\n", "5,1\n,\n7,3\n2,9\n"])
def test_a_row_of_missing_values_is_never_dropped(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(dr.InputError, match=r"Line \d is empty.*Write nan"):
        read_image("a.csv")


# Slices


def write_slices(numbers, suffix="tif", **keywords):
    stack = noise((len(numbers), 12, 10), "u2")
    for number, image in zip(numbers, stack, strict=True):
        dr.convert(image, f"z{number}.{suffix}", **keywords)
    return stack


@pytest.mark.parametrize(("suffix", "keywords"), [("tif", {"compression": "lzw"}), ("png", {}), ("fits", {})])
def test_slices_are_stacked_in_the_order_of_their_numbers(suffix, keywords):
    stack = write_slices([8, 9, 10, 11], suffix, **keywords)
    np.testing.assert_array_equal(pixels(f"z*.{suffix}"), stack)
    listed = dr.open_image([f"z11.{suffix}", f"z10.{suffix}"])
    assert (listed.dims, listed.dtype) == (("z", "y", "x"), "u2")
    np.testing.assert_array_equal(listed[:, 3:], stack[[3, 2], 3:])
    assert json.dumps(dr.info(f"z*.{suffix}")["shape"]) == "[4, 12, 10]"


def test_slices_are_restored_and_never_overwritten():
    stack = write_slices(range(4))
    expected = dr.denoise(stack, "wavelet", sigma=2).image
    for given_as in ("z*.tif", [f"z{k}.tif" for k in range(4)]):
        np.testing.assert_array_equal(dr.denoise(given_as, "wavelet", sigma=2).image.values, expected)
        with pytest.raises(dr.InputError, match="never overwritten"):
            dr.convert(given_as, "z2.tif", overwrite=True)
    dr.convert("z*.tif", "all.zarr", resume=True)
    dr.convert(stack[0], "z1.tif", overwrite=True)
    with pytest.raises(dr.InputError, match="has changed"):
        dr.convert("z*.tif", "all.zarr", resume=True)


def test_slices_that_do_not_belong_together():
    write_slices([1, 2, 4])
    with pytest.warns(dr.RestoreWarning, match="do not count evenly"):
        read_image("z*.tif")
    dr.convert(noise((5, 5)), "z3.tif")
    with pytest.raises(dr.InputError, match=r"z3.tif has \(5, 5\)"):
        read_image("z*.tif")
    with pytest.raises(dr.InputError, match="no file fits"):
        read_image("y*.tif")
    for card, name in (("CRVAL1", "WCS"), ("SATURATE", "level of saturation")):
        for k in range(3):
            fits.writeto(f"sky{k}.fits", noise((5, 5)), fits.Header({card: k % 2}), overwrite=True)
        with pytest.warns(dr.RestoreWarning, match=f"differ in their {name}"):
            read_image("sky?.fits")
    write_slices([10])
    with pytest.warns(dr.RestoreWarning, match="sorted as text"):
        assert dr.info(["z1.tif", "z10.tif", "z2.tif"])["shape"][0] == 3
    with pytest.raises(dr.InputError, match="is an iterator"):
        read_image(Path().glob("z*.tif"))


def test_the_files_of_one_ome_set_are_one_image():
    stack, xml = noise((2, 6, 5), "u2"), tifffile.OmeXml()
    xml.addimage(stack.dtype, stack.shape, (2, 1, 1, 6, 5, 1), axes="ZYX")
    planes = "".join(
        f'<TiffData FirstZ="{k}" IFD="0"><UUID FileName="s{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in (0, 1)
    )
    text = xml.tostring().replace('<TiffData IFD="0" PlaneCount="2"/>', planes)
    for k, image in enumerate(stack):
        own = text.replace(text.split('UUID="')[1].split('"')[0], f"urn:uuid:{k}")
        tifffile.imwrite(f"s{k}.ome.tif", image, description=own, metadata=None)
    np.testing.assert_array_equal(pixels("s*.ome.tif"), stack)
    with pytest.raises(dr.InputError, match="never overwritten"):
        dr.convert("s0.ome.tif", "s1.ome.tif", overwrite=True)
