"""One module for each family of file formats.

Each has `read(path, part) -> Image` and `parts(path) -> list[dict]`. Those that write one file also have
`check(image, dtype, path)` and `write(file, image, path, original)`, where `original` is the input's type.
"""

from importlib import import_module
from typing import Any

from ..._errors import InputError
from ..._options import suggestion
from .. import store

_FITS = (".fits", ".fit", ".fts")
_WRITERS = {
    "zarr": (".zarr",),
    "fits": (*_FITS, *(suffix + ".gz" for suffix in _FITS)),
    "tiff": (".tif", ".tiff"),
    "npy": (".npy",),
    "picture": (".png",),
}
_SIGNATURES = {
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
"""Those that mark a file as an image."""


class NoDefault(InputError):
    """A file is sound, but no part of it is the obvious image."""


def module(name: str) -> Any:
    return import_module(f"{__name__}.{name}")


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
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    binary = (*(s for suffixes in _WRITERS.values() for s in suffixes), ".npz", ".fz", ".jpg", ".jpeg")
    if path.lower().endswith(binary):
        raise InputError(f"It is not what its suffix says: it starts with {start[:12]!r}.")
    if path.lower().endswith(_TEXT) or start.isascii():
        return "text"
    raise InputError("Its format is unknown. Give FITS, TIFF, PNG, JPEG, zarr, netCDF, .npy, .npz or text.")


def choose(kind: str, part: str | None, names: list[str], default: str | None = None) -> str:
    """The name of the part that was asked for, or else the default, or else the only one."""

    if not names:
        raise NoDefault(f"It holds no {kind}.")
    if part is None:
        if default in names or len(names) == 1:
            return default if default in names else names[0]  # type: ignore[return-value]
        raise NoDefault(f"It holds several: {', '.join(names)}. Add one to the path, as in [{names[0]}].")
    alike = [name for name in names if name.lower() == part.lower()]
    if part in names or len(alike) == 1:
        return part if part in names else alike[0]
    raise InputError(f"It has no {kind} {part!r}.{suggestion(part, names)} It holds: {', '.join(names)}.")


def no_part(part: str | None) -> None:
    if part is not None:
        raise InputError(f"It holds one image, so there is no part {part!r} to select.")
