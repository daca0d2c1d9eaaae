"""Read anything that a user may give as an image: an array of any kind, a path or a URL."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..._base.boxes import whole
from ..._base.errors import InputError, StoreUnavailable, warn
from ..._base.options import suggestion
from ..._base.urls import split_query
from .. import formats, limits, store, workspace
from ..archive.index import is_archive
from ..image import Image
from ..metadata.labelled import as_data_array
from ..metadata.missing import with_zeros
from ..metadata.parts import NoDefault, as_text
from ..metadata.parts import Part as Part
from ..source import Array
from .objects import from_object
from .on_demand import opened_by
from .patterns import is_pattern, matching
from .slices import in_order, remark_on_order, stacked

_UNREAL_KINDS = {"c": "complex", "U": "text", "S": "text", "T": "text", "O": "objects"}


def split_selector(path: str | os.PathLike[str], hdu: Part = None) -> tuple[str, str | None]:
    """The absolute path and the part in `file.fits[ERR]`. A file whose own name ends in brackets wins."""
    name = os.fspath(path)
    if not name:
        raise InputError("The path is empty.")
    part = as_text(hdu)
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", name)
    # Brackets may belong to a query, as in ?cut=[1:9,1:9].
    is_query = match and split_query(match[1])[1] and (match[1].endswith("=") or ":" in match[2])
    if match is None or is_query or (not store.is_url(name) and os.path.exists(name)):
        return store.absolute(name), part
    if part not in (None, match[2].strip()):
        raise InputError(f"Both [{match[2]}] and hdu={hdu!r} select a part of it. Give one of them.")
    return store.absolute(match[1]), match[2].strip()


@contextmanager
def naming_input(name: str, value: object) -> Iterator[None]:
    """Say which input an error is about. Parsers fail on damaged files with exceptions of every type."""
    subject = f"Cannot read the {name} {value}." if store.is_path(value) else f"Cannot use the {name}."
    try:
        yield
    except InputError as error:
        raise type(error)(f"{subject} {error}") from error.__cause__
    except StoreUnavailable:
        raise
    except Exception as error:
        cause = str(getattr(error, "strerror", None) or error or type(error).__name__).rstrip(".")
        if store.is_path(value) and not isinstance(error, OSError) and not store.is_url(str(value)):
            cause = f"It is damaged or truncated ({cause})"
        raise InputError(f"{subject} {cause}.") from error


def check_present(path: str) -> None:
    """Refuse a path at which nothing is, or nothing that is finished."""
    if workspace.is_workspace(path):
        raise InputError("It is the workspace of an unfinished run. Finish that run with --resume.")
    if not store.exists(path) and not store.is_folder(path):
        if workspace.is_workspace(workspace.beside(path)):
            raise InputError("The run that writes it has not finished. Wait, or continue it with --resume.")
        folder, name = os.path.split(path)
        raise InputError(
            f"It does not exist.{'' if store.is_url(path) else suggestion(name, store.names(folder))}"
        )
    if not store.is_url(path) and os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError("It is a pipe or a device. Save its contents to a file.")


def file_format(path: str) -> Any:
    """The module that reads what is at a path, which must be there and be finished."""
    check_present(path)
    if not store.is_folder(path):
        store.refresh(path)
    elif is_archive(path):
        raise InputError("It is an archive of measurements. Decode it first, with daskrestore decode.")
    return formats.module(formats.of_input(path))


def read_image(obj: Any, hdu: Part = None, *, name: str = "image") -> Image:
    """Open an input as an `Image`, lazily where its format allows. `name` is what errors call it."""
    if isinstance(obj, Image):
        return obj
    with naming_input(name, obj):
        if are_slices(obj):
            image = _stack(obj, hdu)
        elif store.is_path(obj):
            image = _read_file(*split_selector(obj, hdu))
        else:
            image = from_object(obj, hdu)
        if image.dtype.kind not in "biuf":
            kind = _UNREAL_KINDS.get(image.dtype.kind, image.dtype)
            raise InputError(f"Its values are {kind}, and must be real numbers.")
        limits.check_shape(image.shape)
        if not isinstance(image.attrs.get("axes", {}), dict):  # the user's own `axes` would clash with ours
            attrs = {("source_axes" if key == "axes" else key): value for key, value in image.attrs.items()}
            image = replace(image, attrs=attrs)
    if image.chips and image.chips.by_default and name in ("image", "reference"):
        all_of_them = " To deconvolve or denoise them all, pass hdu='all' (--hdu all)."
        warn(image.chips.remark(name) + ("" if image.format == "tiff" else all_of_them))
    return with_zeros(image) if name in ("mask", "PSF") else image


def are_slices(given: Any) -> bool:
    """Whether an input is a pattern, or a list of paths."""
    if store.is_path(given):
        return bool(os.fspath(given)) and is_pattern(split_selector(given)[0])
    return isinstance(given, list | tuple) and bool(given) and all(map(store.is_path, given))


def _read_file(path: str, part: str | None) -> Image:
    return opened_by(file_format(path).read, path, part)


def _stack(given: Any, hdu: Part) -> Image:
    """A pattern that fits one file gives that file's image."""

    def read(name: Any) -> Image:
        with naming_input("slice", name):
            return _read_file(*split_selector(name, hdu))

    if not store.is_path(given):
        remark_on_order(given)
        return stacked(given, read)
    pattern, hdu = split_selector(given, hdu)
    if not (paths := matching(pattern)[1]):
        raise InputError("It does not exist, and no file fits it as a pattern.")
    image = stacked(in_order(paths), read) if paths[1:] else read(paths[0])
    return image if image.path else replace(image, path=pattern, part=as_text(hdu))


def companion(image: Image, name: str) -> Image:
    """One of an image's own errors and flags."""
    part = image.companions[name]
    return read_image(image.path or list(image.files), part, name=name) if isinstance(part, str) else part


def read_array(obj: Any, *, name: str) -> Array:
    """Something small, such as a PSF, read whole."""
    image = read_image(obj, name=name)
    with naming_input(name, obj):
        limits.check_decoded(math.prod(image.shape) * image.dtype.itemsize, "Crop it")
        return image.source.read(whole(image.shape))


def read_provenance(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """How daskrestore made a file, or None if it did not."""
    with naming_input("file", path):
        place = split_selector(path)[0]
        try:
            return file_format(place).read(place, None).provenance
        except NoDefault:
            return None


def open_image(path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], hdu: Part = None) -> Any:
    """Open an image file as a lazy `xarray.DataArray`.

    Parameters
    ----------
    path
        A path or fsspec URL of FITS, TIFF, PNG, JPEG, zarr, OME-Zarr, netCDF, .npy, .npz or text. A part
        may follow in brackets: `frame.fits[ERR]`, `frame.fits[SCI,2]`, `problem.npz[psf]`. A pattern such as
        `slice_*.tif`, or a list of paths, gives a stack of those files.
    hdu
        The part to open, in place of the brackets: the number or name of an HDU, a `(name, version)` pair, or
        a variable, series or pyramid level. By default the HDU `SCI`, or else the first image.

    Returns
    -------
    xarray.DataArray
        Backed by Dask. `attrs["fits_header"]` is the FITS header, as a string that `astropy.wcs.WCS` takes;
        `attrs["units"]` is the unit; `attrs["axes"]` holds the scale and unit of each OME or ImageJ axis.
    """
    return as_data_array(read_image(path, hdu))
