"""Images in objects that the user holds: arrays of NumPy, Dask, xarray and zarr, and the classes of astropy."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.errors import InputError, warn
from .. import formats, store
from ..image import Image, package, unnamed
from ..metadata import extensions
from ..metadata.labelled import dask_source, from_data_array, variable
from ..metadata.parts import Part, as_text, no_part
from ..source import Array, ArraySource, Source


def from_object(obj: Any, hdu: Part) -> Image:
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
    if isinstance(obj, Iterator):
        raise InputError("It is an iterator. Give an array, a list of paths, or a pattern such as 'z*.tif'.")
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
        attrs = fits_header.attributes(header := fits_header.parse(header.tostring().encode()))
        attrs |= fits_header.tables_attribute(tables)
    units = {"units": str(obj.unit)} if getattr(obj, "unit", None) is not None else {}
    uncertainty = getattr(obj, "uncertainty", None)
    own: dict[str, Any] = {
        extensions.UNCERTAINTIES.get(type(uncertainty).__name__, "weight"): uncertainty,
        "mask": None if isinstance(obj, np.ndarray) else getattr(obj, "flags", None),
    }
    companions = {
        name: from_object(each, None)
        for name, each in own.items()
        if np.shape(getattr(each, "array", each)) == array.shape != ()
    }
    source = _physical(obj, array, header)
    return unnamed(source, attrs=attrs | units, part=part, given=array, companions=companions)


def _physical(obj: Any, array: Array, header: Any) -> Source:
    """An HDU's values are signed integers beside a BZERO only if astropy was told not to scale them."""
    from ..metadata import fits_values

    source: Source = ArraySource(array)
    if hasattr(obj, "is_image") and array.dtype.kind == "i" and array.itemsize > 1:
        source = fits_values.unscaled(source, header)
    return fits_values.linear(source, header)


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
        attrs |= fits_header.tables_attribute([each for each in hdus[1:] if each.name.upper() in needed])
    chips, own_parts = extensions.chips(held, index, part), extensions.companions(held, index)
    companions = {name: _from_astropy(hdus[find(each)], each) for name, each in own_parts.items()}
    source = _physical(hdus[index], array, own)
    return unnamed(source, attrs=attrs, given=array, chips=chips, companions=companions)
