"""One module for each family of file formats.

Each has `read(path, part)`, which returns a finished `Image`, and `parts(path) -> list[dict]`. Those that write
one file also have `check(image, dtype, path)` and `write(file, image, path, original)`, where `original` is the
input's type.
"""

from typing import Any

from ..._base.errors import InputError
from .. import store
from . import netcdf, npy, picture, text

_FITS = (".fits", ".fit", ".fts")
FITS_OUTPUTS = (*_FITS, *(suffix + ".gz" for suffix in _FITS))
_WRITERS = {
    "zarr": (".zarr",),
    "fits": FITS_OUTPUTS,
    "tiff": (".tif", ".tiff"),
    "npy": (".npy",),
    "picture": (".png",),
}
SIGNATURES = {
    "fits": (b"SIMPLE", b"\x1f\x8b", b"BZh", b"\xfd7zXZ"),
    "npy": (b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"RIFF", b"BM"),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"\x89HDF"),
}
_TEXT = (".txt", ".csv", ".tsv", ".dat", ".asc", ".psf", ".text", ".tab", ".prn")

PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp")
SUFFIXES = (
    *(stem + packing for stem in _FITS for packing in ("", ".gz", ".bz2", ".fz")),
    *(".fz", ".tif", ".tiff", ".ome.tif", ".ome.tiff"),
    *PICTURES,
    *(".npy", ".npz", ".nc", ".zarr", ".ome.zarr"),
)
"""The suffixes that mark a file as an image."""


def module(name: str) -> Any:
    """The module of a format. Three are imported only on demand, since their libraries are slow to load."""
    if name == "fits":
        from . import fits

        return fits
    if name == "tiff":
        from . import tiff

        return tiff
    if name == "zarr":
        from . import zarr

        return zarr
    return {"netcdf": netcdf, "npy": npy, "picture": picture, "text": text}[name]


def of_output(path: str) -> str:
    """The format that a suffix asks for."""
    for name, suffixes in _WRITERS.items():
        if path.lower().endswith(suffixes):
            return name
    raise InputError(
        f"Cannot tell the format of the output {path}. "
        "End its name with .zarr, .ome.zarr, .fits, .fits.gz, .tif, .ome.tif, .npy or .png."
    )


def of_input(path: str) -> str:
    """The format of what is at a path, by its first bytes."""
    if store.is_folder(path):
        return "zarr"
    with store.open_file(path) as file:
        start = file.read(512)
    if not start:
        raise InputError("The file is empty.")
    for name, signatures in SIGNATURES.items():
        if start.startswith(signatures):
            return name
    binary = (*(s for suffixes in _WRITERS.values() for s in suffixes), ".npz", ".fz", ".jpg", ".jpeg")
    if path.lower().endswith(binary):
        raise InputError(f"It is not what its suffix says: it starts with {start[:12]!r}.")
    if path.lower().endswith(_TEXT) or start.isascii():
        return "text"
    raise InputError("Its format is unknown. Give FITS, TIFF, PNG, JPEG, zarr, netCDF, .npy, .npz or text.")
