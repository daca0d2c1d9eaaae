"""The one way in: anything that a user may give as an image."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._options import suggestion
from . import formats, limits, store, workspace
from .archive.index import is_archive
from .boxes import whole
from .image import Image, package, unnamed
from .source import ArraySource
from .store import is_path

Part = int | str | tuple[str, int] | None


def split_selector(path: str | os.PathLike[str], hdu: Part = None) -> tuple[str, str | None]:
    """The absolute path and the part in `file.fits[ERR]`. A file whose own name ends in brackets wins."""
    name = os.fspath(path)
    if not name:
        raise InputError("The path is empty.")
    part = None if hdu is None else ",".join(map(str, hdu)) if isinstance(hdu, tuple) else str(hdu)
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", name)
    if match is None or (not store.is_url(name) and os.path.exists(name)):
        return store.absolute(name), part
    if part not in (None, match[2].strip()):
        raise InputError(f"Both [{match[2]}] and hdu={hdu!r} select a part of it. Give one of them.")
    return store.absolute(match[1]), match[2].strip()


@contextmanager
def blaming(name: str, value: object) -> Iterator[None]:
    """Say which input an error is about. Parsers fail on damaged files with exceptions of every type."""
    subject = f"Cannot read the {name} {value}." if is_path(value) else f"Cannot use the {name}."
    try:
        yield
    except InputError as error:
        raise type(error)(f"{subject} {error}") from error.__cause__
    except Exception as error:
        cause = str(getattr(error, "strerror", None) or error or type(error).__name__).rstrip(".")
        if is_path(value) and not isinstance(error, OSError) and not store.is_url(str(value)):
            cause = f"It is damaged or truncated ({cause})"
        raise InputError(f"{subject} {cause}.") from error


def file_format(path: str) -> Any:
    """The module that reads what is at a path, which must be there and be finished."""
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

    if store.is_folder(path) and is_archive(path):
        raise InputError("It is an archive of measurements. Decode it first, with daskrestore decode.")
    return formats.module(formats.of_input(path))


def read_image(obj: Any, hdu: Part = None, *, name: str = "image") -> Image:
    """An array of any kind, a path or a URL as an `Image`. `name` is what errors call it."""
    if isinstance(obj, Image):
        return obj
    with blaming(name, obj):
        if is_path(obj):
            path, part = split_selector(obj, hdu)
            image = replace(file_format(path).read(path, part), path=path)
        else:
            image = _from_object(obj, hdu)
        if image.dtype.kind not in "biuf":
            kind = {"c": "complex", "U": "text", "S": "text", "T": "text", "O": "objects"}.get(
                image.dtype.kind
            )
            raise InputError(f"Its values are {kind or image.dtype}, and must be real numbers.")
        limits.check_shape(image.shape)
        if not isinstance(image.attrs.get("axes", {}), dict):  # the user's own, not our table of axes
            attrs = {("source_axes" if key == "axes" else key): value for key, value in image.attrs.items()}
            image = replace(image, attrs=attrs)
    return image


def _from_object(obj: Any, hdu: Part) -> Image:
    home, part = package(obj), None if hdu is None else str(hdu)
    if home == "xarray" and hasattr(obj, "data_vars"):
        from .labelled import from_data_array, variable

        return from_data_array(variable(obj, part))
    if home == "astropy":
        return _from_astropy(obj, hdu)
    formats.no_part(part)
    if home == "xarray" and hasattr(obj, "coords"):
        from .labelled import from_data_array

        return from_data_array(obj)
    if home == "dask":
        from .labelled import dask_source

        if any(math.isnan(n) for n in obj.shape):
            raise InputError("Its shape is unknown. Call compute_chunk_sizes() on it first.")
        if np.ma.isMaskedArray(obj._meta):
            return unnamed(dask_source(obj.map_blocks(_filled, meta=_filled(obj._meta))), given=obj)
        return unnamed(dask_source(obj), given=obj)
    if home == "zarr":
        if not hasattr(obj, "shape"):
            raise InputError("It is a zarr group. Give one of its arrays, or its path.")
        return replace(formats.module("zarr").from_array(obj), given=obj)
    if obj is None or isinstance(obj, dict | set | bytes):
        raise InputError(
            f"It is {'None' if obj is None else f'a {type(obj).__name__}'}. Give an array or a path."
        )
    try:
        array = _filled(obj) if np.ma.isMaskedArray(obj) else np.asarray(obj)
    except ValueError:
        raise InputError("Its rows differ in length.") from None
    path = getattr(obj, "filename", None) if isinstance(obj, np.memmap) else None
    return unnamed(ArraySource(array), given=array, path=path and store.absolute(path))


def _filled(array: Any) -> NDArray[Any]:
    """A masked array, with NaN at its masked pixels."""
    if array.dtype.kind not in "biuf":
        return np.asarray(array)
    return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)


def _from_astropy(obj: Any, hdu: Part) -> Image:
    """An HDU, a list of HDUs, an NDData or a Quantity."""
    from astropy.io import fits

    from . import cards

    if isinstance(obj, fits.HDUList):
        images = [one for one in obj if one.is_image and one.shape]
        if hdu is None and not images:
            raise InputError("It holds no image.")
        obj = obj[hdu] if hdu is not None else next((one for one in images if one.name == "SCI"), images[0])
    data = getattr(obj, "unmasked", obj) if isinstance(obj, np.ndarray) else obj.data
    if data is None:
        raise InputError("It holds no image.")
    array = np.asarray(data)
    if getattr(obj, "mask", None) is not None:
        array = _filled(np.ma.MaskedArray(array, np.broadcast_to(obj.mask, array.shape)))
    header = getattr(obj, "header", None)
    header = header.copy() if isinstance(header, fits.Header) else fits.Header()
    with cards.lenient():
        if getattr(obj, "wcs", None) is not None:
            header.update(obj.wcs.to_header(relax=True))
        attrs = cards.attributes(cards.parse(header.tostring().encode()))
    units = {"units": str(obj.unit)} if getattr(obj, "unit", None) is not None else {}
    return unnamed(ArraySource(array), attrs=attrs | units, given=array)


def read_array(obj: Any, *, name: str) -> NDArray[Any]:
    """Something small, such as a PSF, read whole."""
    image = read_image(obj, name=name)
    with blaming(name, obj):
        limits.check_decoded(math.prod(image.shape) * image.dtype.itemsize, "Crop it")
        return image.source.read(whole(image.shape))


def read_provenance(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """How daskrestore made a file, or None if it did not."""
    with blaming("file", path):
        place = split_selector(path)[0]
        try:
            return file_format(place).read(place, None).provenance
        except formats.NoDefault:
            return None


def open_image(path: str | os.PathLike[str], hdu: Part = None) -> Any:
    """Open an image file as a lazy `xarray.DataArray`.

    Parameters
    ----------
    path
        A path or fsspec URL of FITS, TIFF, PNG, JPEG, zarr, OME-Zarr, netCDF, .npy, .npz or text. A part
        may follow in brackets: `frame.fits[ERR]`, `frame.fits[SCI,2]`, `problem.npz[psf]`.
    hdu
        The part, as a number or a name. By default the HDU `SCI`, or else the first image.

    Returns
    -------
    xarray.DataArray
        Backed by Dask. `attrs["fits_header"]` is the FITS header, as a string that `astropy.wcs.WCS` takes;
        `attrs["units"]` is the unit; `attrs["axes"]` holds the scale and unit of each OME or ImageJ axis.
    """
    from .labelled import as_data_array

    return as_data_array(read_image(path, hdu))
