"""Read anything that a user may give as an image: an array of any kind, a path or a URL."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.boxes import whole
from ..._base.errors import InputError, StoreUnavailable, warn
from ..._base.options import suggestion
from .. import formats, limits, store, workspace
from ..archive.index import is_archive
from ..image import Image, package, unnamed
from ..metadata import extensions
from ..metadata.labelled import as_data_array, dask_source, from_data_array, variable
from ..metadata.missing import with_zeros
from ..metadata.parts import NoDefault, as_text, no_part
from ..metadata.parts import Part as Part
from ..source import Array, ArraySource


def split_selector(path: str | os.PathLike[str], hdu: Part = None) -> tuple[str, str | None]:
    """The absolute path and the part in `file.fits[ERR]`. A file whose own name ends in brackets wins."""
    name = os.fspath(path)
    if not name:
        raise InputError("The path is empty.")
    part = as_text(hdu)
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", name)
    if match is None or (not store.is_url(name) and os.path.exists(name)):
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
        if store.is_path(obj):
            path, part = split_selector(obj, hdu)
            image = file_format(path).read(path, part)
        else:
            image = _from_object(obj, hdu)
        if image.dtype.kind not in "biuf":
            kind = {"c": "complex", "U": "text", "S": "text", "T": "text", "O": "objects"}.get(
                image.dtype.kind
            )
            raise InputError(f"Its values are {kind or image.dtype}, and must be real numbers.")
        limits.check_shape(image.shape)
        if not isinstance(image.attrs.get("axes", {}), dict):  # a user's attribute, which clashes with ours
            attrs = {("source_axes" if key == "axes" else key): value for key, value in image.attrs.items()}
            image = replace(image, attrs=attrs)
    if image.chips and image.chips.by_default and name in ("image", "reference"):
        all_of_them = " To deconvolve or denoise them all, pass hdu='all' (--hdu all)."
        warn(image.chips.remark(name) + ("" if image.format == "tiff" else all_of_them))
    return with_zeros(image) if name in ("mask", "PSF") else image


def companion(image: Image, name: str) -> Image:
    """One of an image's own errors and flags."""
    part = image.companions[name]
    return read_image(image.path, part, name=name) if isinstance(part, str) else part


def _from_object(obj: Any, hdu: Part) -> Image:
    home, part = package(obj), None if hdu is None else str(hdu)
    if home == "xarray" and hasattr(obj, "data_vars"):
        return from_data_array(variable(obj, part))
    if home == "astropy":
        from astropy.io.fits import HDUList

        return _from_hdus(obj, hdu) if isinstance(obj, HDUList) else _from_astropy(obj)
    no_part(part)
    if home == "xarray" and hasattr(obj, "coords"):
        return from_data_array(obj)
    if home == "dask":
        from dask.array.utils import meta_from_array

        if any(math.isnan(n) for n in obj.shape):
            raise InputError("Its shape is unknown. Call compute_chunk_sizes() on it first.")
        if np.ma.isMaskedArray(meta := meta_from_array(obj)):
            return unnamed(dask_source(obj.map_blocks(_filled, meta=_filled(meta))), given=obj)
        return unnamed(dask_source(obj), given=obj)
    if home == "zarr":
        if not hasattr(obj, "shape"):
            raise InputError("It is a zarr group. Give one of its arrays, or its path.")
        return formats.module("zarr").from_array(obj)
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


def _filled(array: Any) -> Array:
    """A masked array, with NaN at its masked pixels."""
    if array.dtype.kind not in "biuf":
        return np.asarray(array)
    return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)


def _astropy_pixels(obj: Any) -> Array:
    if isinstance(obj, np.ndarray):
        data = getattr(obj, "unmasked", obj)
    else:
        data = obj.array if hasattr(obj, "uncertainty_type") else obj.data
    if data is None:
        raise InputError("It holds no image.")
    array = np.asarray(data)
    if getattr(obj, "mask", None) is None:
        return array
    return _filled(np.ma.MaskedArray(array, np.broadcast_to(obj.mask, array.shape)))


def _from_astropy(obj: Any, part: str | None = None) -> Image:
    """An HDU, an NDData, an uncertainty or a Quantity. `part` selects an HDU in the list that it came from."""
    from ..metadata import fits_header

    if hasattr(obj, "evaluate"):
        raise InputError("It is a model, and not an array. Evaluate it on a grid of pixels first.")
    array = _astropy_pixels(obj)
    tables: list[Any] = []
    with fits_header.lenient():
        header = fits_header.of_mapping(getattr(obj, "header", None) or getattr(obj, "meta", None) or {})
        if (wcs := getattr(obj, "wcs", None)) is not None and hasattr(wcs, "to_header"):
            described, *tables = wcs.to_fits(relax=True)
            header.update(described.header)
        elif wcs is not None:
            warn(f"The WCS is a {type(wcs).__name__}, which a FITS header cannot hold, so it is left out.")
        attrs = fits_header.attributes(fits_header.parse(header.tostring().encode()))
        attrs |= fits_header.tables_attribute(tables)
    units = {"units": str(obj.unit)} if getattr(obj, "unit", None) is not None else {}
    uncertainty = getattr(obj, "uncertainty", None)
    own: dict[str, Any] = {
        extensions.UNCERTAINTIES.get(type(uncertainty).__name__, "weight"): uncertainty,
        "mask": None if isinstance(obj, np.ndarray) else getattr(obj, "flags", None),
    }
    companions = {
        name: _from_object(each, None)
        for name, each in own.items()
        if np.shape(getattr(each, "array", each)) == array.shape != ()
    }
    return unnamed(ArraySource(array), attrs=attrs | units, part=part, given=array, companions=companions)


def _from_hdus(hdus: Any, hdu: Part) -> Image:
    from ..metadata import fits_header

    held = [
        extensions.Extension.of(index, one.name, one.header, one.shape)
        for index, one in enumerate(hdus)
        if one.is_image and one.shape
    ]
    part = as_text(hdu)

    def find(part: str) -> int:
        name, _, version = (word.strip() for word in part.partition(","))
        index: int = hdus.index_of(
            (name, int(version)) if version else int(name) if name.isdecimal() else name
        )
        return index % len(hdus)

    if not held:
        raise InputError("It holds no image.")
    default = next((each for each in held if each.name == "SCI"), held[0])
    index = default.index if part is None else hdu % len(hdus) if isinstance(hdu, int) else find(part)
    array = _astropy_pixels(hdus[index])
    with fits_header.lenient():
        own, primary = (fits_header.parse(hdus[at].header.tostring().encode()) for at in (index, 0))
        attrs = fits_header.attributes(own, None if hdus[0].shape else primary)
        needed = fits_header.table_names(own)
        attrs |= fits_header.tables_attribute([each for each in hdus[1:] if each.name in needed])
    chips, own_parts = extensions.chips(held, index, part), extensions.companions(held, index)
    companions = {name: _from_astropy(hdus[find(each)], each) for name, each in own_parts.items()}
    return unnamed(ArraySource(array), attrs=attrs, given=array, chips=chips, companions=companions)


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


def open_image(path: str | os.PathLike[str], hdu: Part = None) -> Any:
    """Open an image file as a lazy `xarray.DataArray`.

    Parameters
    ----------
    path
        A path or fsspec URL of FITS, TIFF, PNG, JPEG, zarr, OME-Zarr, netCDF, .npy, .npz or text. A part
        may follow in brackets: `frame.fits[ERR]`, `frame.fits[SCI,2]`, `problem.npz[psf]`.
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
