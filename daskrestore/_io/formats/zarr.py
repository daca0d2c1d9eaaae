"""Reading zarr: arrays, groups, xarray datasets and OME-Zarr, in formats 2 and 3."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from ..._errors import InputError, ignoring
from .. import limits, ome, record, store
from ..boxes import Box, blocks_met, clipped, whole
from ..image import Coordinate, Image, channel_axis, jsonable, unnamed
from ..raw import Scaled, reading
from ..source import DaskSource, Source
from . import choose, no_part

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_INTERNAL = (*PACKING, "_ARRAY_DIMENSIONS", "coordinates", record.KEY)


@dataclass(frozen=True, eq=False)
class ZarrSource:
    """A zarr array. If it is `dense`, all its chunks were written, and an absent one is damage, not zeros."""

    array: Any
    path: str | None
    dense: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype.newbyteorder("=") if self.array.dtype.kind in "iuf" else self.array.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.array.chunks

    def keys(self, box: Box) -> list[str]:
        """The files that hold a box."""
        sides = self.array.shards or self.array.chunks
        return [self.array.metadata.encode_chunk_key(index) for index, _ in blocks_met(box, sides)]

    def lost(self) -> list[str]:
        """The files of a dense array that are absent or empty."""
        sizes = store.files(str(self.path))
        return [key for key in self.keys(whole(self.shape)) if not sizes.get(key)]

    def read(self, box: Box) -> NDArray[Any]:
        with reading(self.path):
            for key in self.keys(clipped(box, self.shape)) if self.dense else ():
                if not store.size(store.join(str(self.path), key)):
                    raise EOFError(f"the chunk {key} is empty")
            return np.asarray(self.array[box], self.dtype)


def location(path: str) -> Any:
    """The read-only zarr store at a path or URL."""
    if store.is_url(path):
        options = {} if path.startswith("http") else {"use_listings_cache": False}
        return zarr.storage.FsspecStore.from_url(path, storage_options=options, read_only=True)
    return zarr.storage.LocalStore(path, read_only=True)


def ours(path: str) -> dict[str, Any] | None:
    """The record of a folder that is a finished output of ours."""
    try:
        if store.exists(store.join(path, ".zgroup")):
            return json.loads(store.read_bytes(store.join(path, ".zattrs")))[record.KEY]
        return json.loads(store.read_bytes(store.join(path, "zarr.json")))["attributes"][record.KEY]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


def _open(path: str) -> Any:
    try:
        with ignoring(zarr.errors.ZarrUserWarning):
            # Consolidated metadata may hide later additions, but a web server cannot be listed without it.
            consolidated = None if path.startswith("http") else False
            place = location(path)
            try:
                return zarr.open_group(place, mode="r", use_consolidated=consolidated)
            except (zarr.errors.BaseZarrError, FileNotFoundError):
                return zarr.open_array(place, mode="r")
    except (zarr.errors.NodeNotFoundError, FileNotFoundError):
        raise InputError("It is a folder, but not a finished zarr array or group.") from None


def _dims(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) and len(set(names)) == array.ndim else None


def _unpacked(source: Source, array: Any) -> Source:
    """Apply the CF conventions by which xarray packs values and marks missing ones."""
    attrs = array.attrs
    fill = attrs.get("_FillValue")
    if isinstance(fill, str):
        import base64

        fill = np.frombuffer(base64.b64decode(fill), "<f8")[0] if len(fill) == 12 else float(fill)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs:
        fill = array.fill_value or None  # zero is zarr's default, and so no sign of a missing value
    marks = [*np.ravel(fill), *np.ravel(attrs.get("missing_value"))]
    blanks = tuple(mark for mark in marks if mark is not None and mark == mark)
    scale, zero = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    if (scale, zero, blanks) == (1, 0, ()):
        return source
    return Scaled(source, np.result_type(source.dtype, np.float32), scale, zero, blanks)


def from_array(array: Any, path: str | None = None) -> Image:
    """The image in an open zarr array."""
    limits.check_shape(array.shape)
    limits.check_decoded(math.prod(array.chunks) * array.dtype.itemsize, "Store it in smaller chunks")
    place = array.store_path
    if path is None and isinstance(array.store, zarr.storage.LocalStore):
        path = store.absolute(array.store.root / array.path)
        place = zarr.storage.StorePath(location(path))
    elif path is None and isinstance(array.store, zarr.storage.FsspecStore):
        path = array.store.fs.unstrip_protocol(f"{array.store.path}/{array.path}".rstrip("/"))
    source: Source
    if path is None:  # in this process's memory, or in a store that may not pickle
        import dask.array as da

        source = DaskSource(da.from_zarr(array))
    else:
        bare = zarr.Array(zarr.AsyncArray(replace(array.metadata, attributes={}), place))
        source = ZarrSource(bare, path, dense=record.KEY in array.attrs)
        if source.dense and not path.startswith("http") and (lost := source.lost()):
            raise InputError(
                f"It is damaged: {len(lost)} of its chunks are lost, {lost[0]} first. Make it again."
            )
    source = _unpacked(source, array)
    attrs = jsonable({key: value for key, value in array.attrs.items() if key not in _INTERNAL})
    fields = {"attrs": attrs, "path": path, "format": f"zarr {array.metadata.zarr_format}"}
    if dims := _dims(array):
        return Image(source, dims, channel_axis=channel_axis(dims), **fields)
    return unnamed(source, **fields)


def _arrays(group: Any) -> dict[str, Any]:
    with ignoring(zarr.errors.ZarrUserWarning):  # about stray files
        return {
            name: node for name, node in sorted(group.members(max_depth=2)) if isinstance(node, zarr.Array)
        }


def _coordinates(path: str, name: str) -> dict[str, Coordinate]:
    import xarray as xr

    from ..labelled import coordinates

    consolidated = None if path.startswith("http") else False
    group, _, variable = name.rpartition("/")
    place = location(path)
    dataset = xr.open_zarr(place, group=group or None, consolidated=consolidated, chunks=None)
    return coordinates(dataset[variable])


def read(path: str, part: str | None) -> Image:
    node = _open(path)
    if isinstance(node, zarr.Array):
        no_part(part)
        return from_array(node, path)
    found = node.attrs.get(record.KEY)
    if found is not None:
        record.check_version(found)
    if levels := ome.levels(node.attrs):
        name = choose("level", part, list(levels), next(iter(levels)))
        image = ome.described(from_array(node[name], store.join(path, name)), node.attrs, name)
        return record.apply(replace(image, part=name), found)
    if part in (None, "0") and "bioformats2raw.layout" in node.attrs.get("ome", node.attrs):
        return read(store.join(path, "0"), None)
    if part is not None and isinstance(node.get(part), zarr.Group):
        return read(store.join(path, part), None)

    arrays = _arrays(node)
    labels = {dim for array in arrays.values() for dim in _dims(array) or ()}
    labels |= {word for array in arrays.values() for word in str(array.attrs.get("coordinates", "")).split()}
    names = [n for n, array in arrays.items() if part or (array.ndim and n.rpartition("/")[2] not in labels)]
    name = choose("array", part, names, "image")
    image = from_array(arrays[name], store.join(path, name))
    siblings = [array for n, array in arrays.items() if n.rpartition("/")[0] == name.rpartition("/")[0]]
    if any(array.basename in labels for array in siblings) and all(_dims(a) or not a.ndim for a in siblings):
        image = replace(image, coords=_coordinates(path, name))
    return record.apply(replace(image, part=name), found if name == "image" else None)


def parts(path: str) -> list[dict[str, Any]]:
    node = _open(path)
    arrays = {} if isinstance(node, zarr.Array) else _arrays(node)
    return [{"name": name, "shape": array.shape, "dtype": array.dtype.name} for name, array in arrays.items()]
