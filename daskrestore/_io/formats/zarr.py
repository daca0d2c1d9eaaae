"""Reading zarr: arrays, groups, xarray datasets and OME-Zarr, in formats 2 and 3."""

import base64
import json
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from ..._base.boxes import Box, blocks_met, clipped, whole
from ..._base.errors import InputError, ignoring
from .. import limits, store
from ..image import PACKING, VALID_RANGE, Coordinate, Image, channel_axis, guess_axes, jsonable, without
from ..metadata import channels, ome, provenance
from ..metadata.labelled import coordinates, dask_source, grid_mappings, inherited, with_grid_mapping
from ..metadata.missing import unpacked
from ..metadata.parts import choose, no_part
from ..raw import reading
from ..remote.url_store import UrlStore
from ..source import Array, Source

SEAL = ".daskrestore"
"""An empty file in an array of integers that has all its chunks. A copy by another tool lacks both."""
_INTERNAL = (*PACKING, "_ARRAY_DIMENSIONS", "coordinates", provenance.KEY)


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

    def read(self, box: Box) -> Array:
        with reading(self.path):
            for key in self.keys(clipped(box, self.shape)) if self.dense else ():
                if not store.size(store.join(str(self.path), key)):
                    raise EOFError(f"the chunk {key} is empty")
            return np.asarray(self.array[box], self.dtype)


def location(path: str) -> Any:
    """The read-only zarr store at a path or URL."""
    if store.is_url(path):
        return UrlStore(path)
    return zarr.storage.LocalStore(path, read_only=True)


def stored_record(path: str) -> dict[str, Any] | None:
    """The record of a folder that is a finished output of ours."""
    try:
        if store.exists(store.join(path, ".zgroup")):
            return json.loads(store.read_bytes(store.join(path, ".zattrs")))[provenance.KEY]
        return json.loads(store.read_bytes(store.join(path, "zarr.json")))["attributes"][provenance.KEY]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


def _open(path: str) -> Any:
    try:
        with ignoring(zarr.errors.ZarrUserWarning):
            # Consolidated metadata may hide later additions, but some stores cannot be listed without it.
            consolidated = False if store.can_list(path) else None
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


def _packing(array: Any, in_dataset: bool) -> dict[str, Any]:
    """The attributes by which xarray packs values and marks missing ones."""
    # Releases up to 2e0c901 copied the input's valid range, which does not bind a result.
    stated = without(array.attrs, *(VALID_RANGE if provenance.KEY in array.attrs else ()))
    if isinstance(fill := stated.get("_FillValue"), str) and len(fill) == 12:
        stated["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in stated:
        # Zero is zarr's default, and so marks a missing value only where xarray would read it.
        stated["_FillValue"] = array.fill_value if in_dataset else array.fill_value or None
    return stated


def _is_dense(array: Any) -> bool:
    """Whether we wrote an array, and so all its chunks. xarray's copies keep our mark, but add a fill value."""
    filled = array.fill_value is not None if array.metadata.zarr_format == 2 else "_FillValue" in array.attrs
    return provenance.KEY in array.attrs and not filled


def _is_a_copy(array: Any, path: str) -> bool:
    """Whether an array's attribute announces a `SEAL` that its folder lacks."""
    mark = array.attrs[provenance.KEY]
    return isinstance(mark, dict) and "seal" in mark and not store.exists(store.join(path, SEAL))


def _stored(array: Any, folder: str | None, place: Any = None) -> Source:
    """An array's values as they are stored in `folder`. `place` is a way there other than the array's own."""
    limits.check_shape(array.shape)
    limits.check_decoded(math.prod(array.chunks) * array.dtype.itemsize, "Store it in smaller chunks")
    if folder is None:  # the array is in this process's memory, or in a store that may not pickle
        import dask.array as da

        return dask_source(da.from_zarr(array))
    place = array.store_path if place is None else place
    bare = zarr.Array(zarr.AsyncArray(replace(array.metadata, attributes={}), place))
    source = ZarrSource(bare, folder, dense=_is_dense(array))
    if not (source.dense and store.can_list(folder) and (lost := source.lost())):
        return source
    if _is_a_copy(array, folder):
        return ZarrSource(bare, folder)
    raise InputError(f"It is damaged: {len(lost)} of its chunks are lost, {lost[0]} first. Make it again.")


def _attributes(array: Any) -> dict[str, Any]:
    return jsonable(without(array.attrs, *_INTERNAL))


def _image(array: Any, stored: Source, dataset: Any = None, **fields: Any) -> Image:
    """The image in an array, which may be a variable of the group `dataset`."""
    names = _dims(array)
    dims, channel, alpha = (names, channel_axis(names), None) if names else guess_axes(stored)
    source, zeros = unpacked(stored, _packing(array, in_dataset=dataset is not None))
    return Image(
        source,
        dims,
        attrs=({} if dataset is None else inherited(dataset.attrs)) | _attributes(array),
        channel_axis=channel,
        alpha=alpha,
        format=f"zarr {array.metadata.zarr_format}",
        zero_is_missing=zeros,
        **fields,
    )


def from_array(array: Any) -> Image:
    """The image in a zarr array that the user has opened."""
    path = place = None
    if isinstance(array.store, zarr.storage.LocalStore):
        path = store.absolute(array.store.root / array.path)
        place = zarr.storage.StorePath(location(path))  # the user's store may have a relative root
    elif isinstance(array.store, zarr.storage.FsspecStore):
        path = array.store.fs.unstrip_protocol(f"{array.store.path}/{array.path}".rstrip("/"))
    return _image(array, _stored(array, path, place), path=path, given=array)


def _arrays(group: Any) -> dict[str, Any]:
    with ignoring(zarr.errors.ZarrUserWarning):  # zarr warns of stray files in a group
        return {
            name: node for name, node in sorted(group.members(max_depth=2)) if isinstance(node, zarr.Array)
        }


def _coordinates(path: str, name: str) -> dict[str, Coordinate]:
    import xarray as xr

    consolidated = False if store.can_list(path) else None
    group, _, variable = name.rpartition("/")
    place = location(path)
    dataset = xr.open_zarr(place, group=group or None, consolidated=consolidated, chunks=None)
    return coordinates(with_grid_mapping(dataset, variable))


def read(path: str, part: str | None) -> Image:
    return _read_node(path, path, part)


def _read_node(path: str, folder: str, part: str | None) -> Image:
    """The image in the array or group `folder`, which is the user's `path` or lies in it."""
    node = _open(folder)
    if isinstance(node, zarr.Array):
        no_part(part)
        return _image(node, _stored(node, folder), path=path)
    if (record := node.attrs.get(provenance.KEY)) is not None:
        provenance.check_version(record)
    if levels := list(ome.levels(node.attrs)):
        name = choose("level", part, levels, levels[0])
        if record is not None and name != levels[0]:
            record = record | {"coords": {}}  # the record's coordinates are those of the finest level
        return provenance.apply(_level(path, folder, node, name), record)
    if part in (None, "0") and "bioformats2raw.layout" in node.attrs.get("ome", node.attrs):
        image = _read_node(path, store.join(folder, "0"), None)
        if not store.exists(xml := store.join(folder, "OME", "METADATA.ome.xml")):
            return image
        return replace(image, attrs={**image.attrs, **channels.attributes(store.read_bytes(xml).decode(), 0)})
    if part is not None and isinstance(node.get(part), zarr.Group):
        return _read_node(path, store.join(folder, part), None)
    image = _variable(path, folder, node, part)
    return provenance.apply(image, record if image.part == "image" else None)


def _level(path: str, folder: str, group: Any, name: str) -> Image:
    """A level of an OME-Zarr pyramid."""
    array = group[name]
    source, zeros = unpacked(_stored(array, store.join(folder, name)), _packing(array, in_dataset=False))
    dims, channel, attrs = ome.described(group.attrs, name, array.ndim, _attributes(array))
    format = f"ome-zarr {array.metadata.zarr_format}"
    return Image(source, dims, {}, attrs, path, channel, format=format, part=name, zero_is_missing=zeros)


def _variable(path: str, folder: str, group: Any, part: str | None) -> Image:
    """An array of a group, with its coordinates if the group is an xarray dataset."""
    arrays = _arrays(group)
    labels = {dim for array in arrays.values() for dim in _dims(array) or ()}
    labels |= {word for array in arrays.values() for word in str(array.attrs.get("coordinates", "")).split()}
    labels |= {name for array in arrays.values() for name in grid_mappings(array.attrs)}
    names = [n for n, array in arrays.items() if part or (array.ndim and n.rpartition("/")[2] not in labels)]
    name = choose("array", part, names, "image")
    stored = _stored(arrays[name], store.join(folder, name))
    siblings = [array for n, array in arrays.items() if n.rpartition("/")[0] == name.rpartition("/")[0]]
    labelled = any(a.basename in labels for a in siblings) and all(_dims(a) or not a.ndim for a in siblings)
    coords = _coordinates(folder, name) if labelled else {}
    return _image(arrays[name], stored, group, coords=coords, path=path, part=name)


def parts(path: str) -> list[dict[str, Any]]:
    node = _open(path)
    arrays = {} if isinstance(node, zarr.Array) else _arrays(node)
    return [{"name": name, "shape": array.shape, "dtype": array.dtype.name} for name, array in arrays.items()]
