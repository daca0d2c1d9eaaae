"""Convert between `Image` and xarray's labelled arrays."""

import re
import uuid
import weakref
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._base.boxes import Box, clipped
from ..._base.dask_task import current_worker, make_way
from ..._base.errors import warn
from .. import store
from ..chunk_memo import note_input
from ..image import (
    PACKING,
    PIXEL_INDEX,
    VALID_RANGE,
    Coordinate,
    Image,
    channel_axis,
    jsonable,
    label,
    package,
    without,
)
from ..raw import aligned_tile
from ..source import Array, ArraySource, DaskSource, DerivedSource, Source
from . import crop
from .missing import unpacked, within_range
from .parts import choose

_MOST_MARKS = 4  # distinct values outside a valid range, for them to be marks of missing pixels


class _Indexable:
    """A source, indexed as Dask expects."""

    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.dtype, self.ndim = source, source.shape, source.dtype, len(source.shape)

    def __getitem__(self, box: Box) -> Array:
        return self.source.read(clipped(box, self.shape))


# The sources behind the arrays that `lazy` made, by name. Dask gives any changed array a new name.
_READERS: "weakref.WeakValueDictionary[str, _Indexable]" = weakref.WeakValueDictionary()


def _get(reader: _Indexable, box: Box, *_: Any, **__: Any) -> Array:
    """Our own getter. Dask would fuse strides and integer indices into its default one, and a box has none."""
    return reader[box]


def lazy(source: Source) -> Any:
    """A source as a Dask array."""
    if isinstance(source, DaskSource):
        return source.array
    import dask.array as da

    reader, name = _Indexable(source), f"daskrestore-read-{uuid.uuid4().hex}"
    _READERS[name] = reader
    chunks = aligned_tile(source, 1 << 23)
    meta = np.empty((0,) * reader.ndim, source.dtype)
    return da.from_array(reader, chunks, name=name, getitem=_get, meta=meta, asarray=False)


def dask_source(array: Any) -> Source:
    """The source of a Dask array, which is the file itself if `lazy` made the array."""
    if (reader := _READERS.get(array.name)) is not None:
        return reader.source
    if current_worker():
        from distributed import futures_of

        if not futures_of(array):  # the task then needs no other thread of the cluster
            dtype = array.dtype.newbyteorder("=")
            return DerivedSource(partial(_computed_here, array, dtype), array.shape, dtype)
        make_way()
    note_input(array)
    return DaskSource(array)


def _computed_here(array: Any, dtype: np.dtype[Any], box: Box) -> Array:
    return np.asarray(array[box].compute(scheduler="synchronous"), dtype)


def as_data_array(image: Image) -> Any:
    """An image as a lazy DataArray."""
    result = label(image, lazy(image.source))
    if image.path is not None:
        result.encoding["source"] = image.path
    return result


def coordinates(array: Any) -> dict[str, Coordinate]:
    return {
        str(name): Coordinate(tuple(map(str, coord.dims)), coord.data, jsonable(coord.attrs))
        for name, coord in array.coords.items()
        if PIXEL_INDEX not in coord.attrs
    }


def inherited(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a dataset's own attributes that its variables take along, such as its title and its history."""
    own = (*PACKING, "units", "coordinates")
    return {k: v for k, v in attrs.items() if isinstance(v, str | int | float | np.number) and k not in own}


def grid_mappings(attrs: Mapping[str, Any]) -> list[str]:
    """The variables that describe a map's projection: as in "crs", or "crs: x y other: lat lon" (CF 5.6)."""
    stated = str(attrs.get("grid_mapping", ""))
    return re.findall(r"(\S+):", stated) or stated.split()


def with_grid_mapping(dataset: Any, name: str) -> Any:
    """A variable, with the projection that it names among its coordinates."""
    return dataset.set_coords([each for each in grid_mappings(dataset[name].attrs) if each in dataset])[name]


def without_transform(coords: Mapping[str, Coordinate]) -> dict[str, Coordinate]:
    """For other pixels than the file's. GDAL's GeoTransform would be false, and the coordinates serve instead."""
    return {
        name: coord._replace(attrs=without(coord.attrs, "GeoTransform")) for name, coord in coords.items()
    }


def variable(dataset: Any, part: str | None) -> Any:
    """One variable of a dataset."""
    names = [str(name) for name, array in dataset.data_vars.items() if array.ndim]
    array = with_grid_mapping(dataset, choose("variable", part, names, "image"))
    array = array.assign_attrs(inherited(dataset.attrs) | array.attrs)
    if "source" in dataset.encoding:
        array.encoding.setdefault("source", dataset.encoding["source"])
    return array


def from_data_array(array: Any, **origin: Any) -> Image:
    """The image in a DataArray. That is the user's own, unless `origin` has the `path` and the like of a file."""
    unread = array.chunks is None and not array.variable._in_memory  # opened from a file, without Dask
    data = (array.chunk("auto") if unread else array).data
    stored = dask_source(data) if package(data) == "dask" else ArraySource(np.asarray(data))
    source, zeros = unpacked(stored, without(array.attrs, *VALID_RANGE))
    if array.attrs.keys() & VALID_RANGE:
        source = _within_stated_range(source, stored.dtype, array, is_read=bool(origin))
    # rioxarray and `decode_coords="all"` move this attribute to the encoding.
    mapping = {key: value for key, value in array.encoding.items() if key == "grid_mapping"}
    dims, attrs = tuple(map(str, array.dims)), jsonable(without(mapping | array.attrs, *PACKING))
    channel, alpha = channel_axis(dims), attrs.pop("alpha", None)
    if channel is None or type(alpha) is not int or alpha != array.shape[channel] - 1:
        alpha = None
    if not origin:
        path = array.encoding.get("source")
        origin = {"path": store.absolute(path) if isinstance(path, str) else None, "given": array}
    coords, attrs = coordinates(array), crop.followed(attrs, array)
    return Image(
        source, dims, coords, attrs, channel_axis=channel, alpha=alpha, zero_is_missing=zeros, **origin
    )


def _within_stated_range(values: Source, stored: np.dtype[Any], array: Any, is_read: bool) -> Source:
    """Arithmetic drops an array's encoding, but keeps a valid range that may then be false."""
    is_read = is_read or "dtype" in array.encoding
    is_decoded = "dtype" in array.encoding and array.encoding.keys() & {
        "scale_factor",
        "add_offset",
        "_Unsigned",
    }
    stated = {**array.encoding, **array.attrs} if is_decoded else array.attrs
    valid = within_range(values, stated, np.dtype(array.encoding["dtype"]) if is_decoded else stored)
    if is_read or valid is values:
        return valid
    if isinstance(values, ArraySource) and isinstance(valid, ArraySource):
        outside = values.array[np.isnan(valid.array) & ~np.isnan(values.array)]
        if np.unique(outside).size <= _MOST_MARKS:
            return valid
    warn(
        f"The array's {' and '.join(sorted(array.attrs.keys() & VALID_RANGE))} may date from before it was "
        "changed, and is not heeded. If it holds, set the values outside it to NaN, with the method where."
    )
    return values
