import gzip
import os
import struct
import zlib

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image

from daskrestore import InputError
from daskrestore._io.read.inputs import read_array, read_image

from .helpers import noise, pixels

STACK = noise((5, 60, 70), "u1")
WRITERS = {
    "a.fits": lambda path: fits.writeto(path, STACK),
    "a.fits.gz": lambda path: fits.writeto(path, STACK),
    "a.fits.fz": lambda path: fits.CompImageHDU(STACK).writeto(path),
    "a.npy": lambda path: np.save(path, STACK),
    "a.npz": lambda path: np.savez(path, STACK),
    "a.tif": lambda path: tifffile.imwrite(path, STACK),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "bare.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib", metadata=None),
    "a.ome.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
    "a.png": lambda path: Image.fromarray(STACK[0]).save(path),
    "a.jpg": lambda path: Image.fromarray(STACK[0]).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.01, 0.3, 0.6, 0.85])
def test_a_truncated_file_is_refused_on_opening(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name)
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(InputError, match=f"Cannot read the mask .*{name}"):
        read_image(path, name="mask")


def test_a_file_that_shrinks_later_never_reads_as_zeros(tmp_path):
    np.save(path := tmp_path / "a.npy", STACK)
    image = read_image(path)
    os.truncate(path, 1000)
    with pytest.raises(InputError, match="ends early"):
        pixels(image)


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (np.empty((0, 3)), "empty"),
        (np.ones(3, complex), "complex"),
        (np.array(["a"]), "text"),
        (np.array([None]), "objects"),
        (np.zeros(2, "M8[s]"), "real numbers"),
        (3.0, "single value"),
        (None, "None"),
        ([[1, 2], [3]], "differ in length"),
        ("", "empty"),
        ("no/such.fits", "does not exist"),
        ("nonsense://a/b.fits", "URL"),
    ],
)
def test_what_is_no_image(thing, message):
    with pytest.raises(InputError, match=f"the PSF.*{message}"):
        read_array(thing, name="PSF")


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", np.array([Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickled"):
            read_image(tmp_path / name)


def test_a_wrong_part_names_the_right_ones(tmp_path):
    np.savez(tmp_path / "a.npz", psf=STACK, truth=STACK)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(STACK, name="ERR")]).writeto(tmp_path / "a.fits")
    cases = {"a.npz": "psf, truth", "a.npz[pfs]": "mean 'psf'", "a.fits[0]": "1 ERR", "a.fits[9]": "1 ERR"}
    for name, message in (cases | {"a.fit": "mean 'a.fits'", "": "not a finished zarr"}).items():
        with pytest.raises(InputError, match=message):
            read_image(tmp_path / name)
    assert sorted(os.listdir(tmp_path)) == ["a.fits", "a.npz"]


def fits_header(side):
    return (
        fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side})
        .tostring()
        .encode()
    )


def test_absurd_sizes_and_bombs_are_refused_from_the_header(tmp_path):
    (tmp_path / "absurd.fits").write_bytes(fits_header(2**31))
    (tmp_path / "bomb.fits.gz").write_bytes(gzip.compress(fits_header(50_000)))
    head = b"IHDR" + struct.pack(">IIBBBBB", 60_000, 60_000, 8, 0, 0, 0, 0)
    (tmp_path / "bomb.png").write_bytes(
        b"\x89PNG\r\n\x1a\n\0\0\0\r" + head + struct.pack(">I", zlib.crc32(head))
    )
    Image.new("RGB", (8, 8)).save(tmp_path / "bomb.jpg")
    jpeg = (tmp_path / "bomb.jpg").read_bytes()
    (tmp_path / "bomb.jpg").write_bytes(jpeg.replace(b"\x08\0\x08\0\x08\x03", b"\x08\xff\0\xff\0\x03"))
    tifffile.imwrite(tmp_path / "bomb.tif", STACK[0], compression="zlib", metadata=None)
    with tifffile.TiffFile(tmp_path / "bomb.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(60_000)
    zarr.create_array(tmp_path / "absurd.zarr", shape=(2**31, 2**31), chunks=(8, 8), dtype="f4")
    zarr.create_array(tmp_path / "bomb.zarr", shape=(50_000, 50_000), chunks=(50_000, 50_000), dtype="f4")
    for path in tmp_path.iterdir():
        with pytest.raises(
            InputError, match="the limit is " + ("1 GiB" if "bomb" in path.name else r"2\^40")
        ):
            read_image(path)


def test_a_jpeg_past_pillows_own_limit_is_read_and_that_limit_is_kept(tmp_path, monkeypatch):
    Image.new("L", (16, 8)).save(tmp_path / "a.jpg")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(tmp_path / "a.jpg").shape == (8, 16)
    assert Image.MAX_IMAGE_PIXELS == 10


def test_the_decoding_limit_can_be_set(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "a.npz", np.zeros(2**18))
    monkeypatch.setenv("DASKRESTORE_DECODE_LIMIT", str(1 / 1024))
    with pytest.raises(InputError, match=r"2 MiB in one piece, and the limit is 1 MiB"):
        read_image(tmp_path / "a.npz")
