"""Between our images and xarray's labelled arrays."""

import uuid
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import warn
from . import store
from .boxes import Box
from .formats import choose
from .image import Coordinate, Image, channel_axis, jsonable, package
from .raw import fit, grain
from .source import ArraySource, DaskSource, Source

_INDEX = "pixel_of_axis"
"""Marks a coordinate that counts a file's pixels, so that a crop can move the WCS and the OME origin."""


class _Reader:
    """A source, indexed as Dask expects."""

    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.dtype, self.ndim = source, source.shape, source.dtype, len(source.shape)

    def __getitem__(self, box: Box) -> NDArray[Any]:
        return self.source.read(
            tuple(slice(*span.indices(n)[:2]) for span, n in zip(box, self.shape, strict=True))
        )


# Dask renames an array at any change, so one that still has its name still stands for its source.
_READERS: "weakref.WeakValueDictionary[str, _Reader]" = weakref.WeakValueDictionary()


def _get(reader: _Reader, box: Box, *_: Any, **__: Any) -> NDArray[Any]:
    """Dask does not fuse strides and integers into a getter that it does not know."""
    return reader[box]


def lazy(source: Source) -> Any:
    """A source as a Dask array."""
    if isinstance(source, DaskSource):
        return source.array
    import dask.array as da

    reader, name = _Reader(source), f"daskrestore-read-{uuid.uuid4().hex}"
    _READERS[name] = reader
    chunks = fit(source.shape, grain(source) or (1,) * reader.ndim, 1 << 23)
    meta = np.empty((0,) * reader.ndim, source.dtype)
    return da.from_array(reader, chunks, name=name, getitem=_get, meta=meta, asarray=False)


def dask_source(array: Any) -> Source:
    """The source of a Dask array, which is the file itself if `lazy` made the array."""
    reader = _READERS.get(array.name)
    return DaskSource(array) if reader is None else reader.source


def label(image: Image, array: Any) -> Any:
    """An array as a DataArray, with an image's names, coordinates and attributes."""
    import copy

    import xarray as xr

    coords: dict[str, Any] = {name: tuple(coord) for name, coord in image.coords.items()}
    if "CRPIX1" in image.attrs.get("fits_header", "") or "axes" in image.attrs:
        for axis, (dim, n) in enumerate(zip(image.dims, image.shape, strict=True)):
            coords.setdefault(dim, (dim, np.arange(n), {_INDEX: image.ndim - axis}))
    result = xr.DataArray(array, coords, image.dims, name="image", attrs=copy.deepcopy(dict(image.attrs)))
    if image.alpha is not None:
        result.attrs["alpha"] = image.alpha
    return result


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
        if _INDEX not in coord.attrs
    }


def variable(dataset: Any, part: str | None) -> Any:
    """One variable of a dataset."""
    names = [str(name) for name, array in dataset.data_vars.items() if array.ndim]
    array = dataset[choose("variable", part, names, "image")]
    if "source" in dataset.encoding:
        array.encoding.setdefault("source", dataset.encoding["source"])
    return array


def from_data_array(array: Any) -> Image:
    unread = array.chunks is None and not array.variable._in_memory  # opened from a file, without Dask
    data = (array.chunk("auto") if unread else array).data
    source = dask_source(data) if package(data) == "dask" else ArraySource(np.asarray(data))
    dims, attrs = tuple(map(str, array.dims)), jsonable(array.attrs)
    channel, alpha = channel_axis(dims), attrs.pop("alpha", None)
    if channel is None or type(alpha) is not int or alpha != array.shape[channel] - 1:
        alpha = None
    path = array.encoding.get("source")
    path = store.absolute(path) if isinstance(path, str) else None
    image = Image(source, dims, coordinates(array), attrs, path, channel, alpha, given=array)
    return _follow_crop(image, array)


def _follow_crop(image: Image, array: Any) -> Image:
    """Keep the WCS and the OME axes true for an array that was sliced since it was opened."""
    attrs, header, lost = dict(image.attrs), None, False
    for dim, coord in array.coords.items():
        if _INDEX not in coord.attrs:
            continue
        index, number = np.atleast_1d(coord.values), coord.attrs[_INDEX]
        start, step = index[0].item(), (index[1] - index[0]).item() if index.size > 1 else 1
        regular = np.allclose(np.diff(index), step)
        in_place = dim not in image.dims or image.ndim - image.dims.index(dim) == number
        if (start, step, regular, in_place) == (0, 1, True, True):
            continue
        if isinstance(axis := attrs.get("axes", {}).get(dim), dict) and "scale" in axis:
            moved = {
                "translation": axis.get("translation", 0) + start * axis["scale"],
                "scale": step * axis["scale"],
            }
            attrs["axes"] = attrs["axes"] | {dim: axis | moved if regular else {}}
        if "CRPIX1" in attrs.get("fits_header", ""):
            from . import cards

            header = image.header if header is None else header
            lost |= not (step == 1 and regular and in_place)
            cards.shift(header, number, start)
    if header is not None:
        if lost:
            warn("The image was strided, flipped or transposed since it was opened, so its WCS is left out.")
            cards.drop_wcs(header)
        attrs["fits_header"] = cards.text(header)
    return replace(image, attrs=attrs)
