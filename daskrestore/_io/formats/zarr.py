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
from ..image import PACKING, Coordinate, Image, channel_axis, jsonable, unnamed
from ..metadata import channels, ome, provenance
from ..metadata.labelled import coordinates, inherited
from ..metadata.missing import unpacked
from ..metadata.parts import choose, no_part
from ..raw import reading
from ..remote.url_store import UrlStore
from ..source import Array, DaskSource, Source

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
    stated = dict(array.attrs)
    if isinstance(fill := stated.get("_FillValue"), str) and len(fill) == 12:
        stated["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in stated:
        # Zero is zarr's default, and so marks a missing value only where xarray would read it.
        stated["_FillValue"] = array.fill_value if in_dataset else array.fill_value or None
    return stated


def _is_dense(array: Any) -> bool:
    """Whether we wrote it. xarray copies our attribute, but adds a fill value to floats."""
    filled = array.fill_value is not None if array.metadata.zarr_format == 2 else "_FillValue" in array.attrs
    return provenance.KEY in array.attrs and not filled


def _is_a_copy(array: Any, path: str) -> bool:
    """Whether it has our attribute, but not the file that goes with that."""
    mark = array.attrs[provenance.KEY]
    return isinstance(mark, dict) and "seal" in mark and not store.exists(store.join(path, SEAL))


def from_array(array: Any, path: str | None = None, *, in_dataset: bool = False) -> Image:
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
        source = ZarrSource(bare, path, dense=_is_dense(array))
        lost = source.lost() if source.dense and store.can_list(path) else []
        if lost and _is_a_copy(array, path):
            source = replace(source, dense=False)
        elif lost:
            raise InputError(
                f"It is damaged: {len(lost)} of its chunks are lost, {lost[0]} first. Make it again."
            )
    attrs = jsonable({key: value for key, value in array.attrs.items() if key not in _INTERNAL})
    fields = {"attrs": attrs, "path": path, "format": f"zarr {array.metadata.zarr_format}"}
    dims = _dims(array)
    image = (
        Image(source, dims, channel_axis=channel_axis(dims), **fields) if dims else unnamed(source, **fields)
    )
    return unpacked(image, _packing(array, in_dataset))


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
    return coordinates(dataset[variable])


def read(path: str, part: str | None) -> Image:
    node = _open(path)
    if isinstance(node, zarr.Array):
        no_part(part)
        return from_array(node, path)
    found = node.attrs.get(provenance.KEY)
    if found is not None:
        provenance.check_version(found)
    if levels := ome.levels(node.attrs):
        name = choose("level", part, list(levels), next(iter(levels)))
        image = ome.described(from_array(node[name], store.join(path, name)), node.attrs, name)
        if found is not None and name != next(iter(levels)):
            found = found | {"coords": {}}  # they are those of the finest level
        return provenance.apply(replace(image, part=name), found)
    if part in (None, "0") and "bioformats2raw.layout" in node.attrs.get("ome", node.attrs):
        image = read(store.join(path, "0"), None)
        if not store.exists(xml := store.join(path, "OME", "METADATA.ome.xml")):
            return image
        return replace(image, attrs={**image.attrs, **channels.attributes(store.read_bytes(xml).decode(), 0)})
    if part is not None and isinstance(node.get(part), zarr.Group):
        return read(store.join(path, part), None)

    arrays = _arrays(node)
    labels = {dim for array in arrays.values() for dim in _dims(array) or ()}
    labels |= {word for array in arrays.values() for word in str(array.attrs.get("coordinates", "")).split()}
    names = [n for n, array in arrays.items() if part or (array.ndim and n.rpartition("/")[2] not in labels)]
    name = choose("array", part, names, "image")
    image = from_array(arrays[name], store.join(path, name), in_dataset=True)
    image = replace(image, attrs={**inherited(node.attrs), **image.attrs})
    siblings = [array for n, array in arrays.items() if n.rpartition("/")[0] == name.rpartition("/")[0]]
    if any(array.basename in labels for array in siblings) and all(_dims(a) or not a.ndim for a in siblings):
        image = replace(image, coords=_coordinates(path, name))
    return provenance.apply(replace(image, part=name), found if name == "image" else None)


def parts(path: str) -> list[dict[str, Any]]:
    node = _open(path)
    arrays = {} if isinstance(node, zarr.Array) else _arrays(node)
    return [{"name": name, "shape": array.shape, "dtype": array.dtype.name} for name, array in arrays.items()]
