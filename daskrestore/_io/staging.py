"""The staged result: a zarr array that workers fill tile by tile, and that becomes a group only at the end."""

import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from .._errors import InputError, StorageError
from . import ome, record, store, workspace
from .formats.zarr import ZarrSource, location
from .image import Image, jsonable
from .raw import Transposed, clip, extent
from .source import Box, Source

_CHUNK_PIXELS = 1 << 19


@dataclass(frozen=True, eq=False)
class Stage:
    """A `Sink` whose axis `order[i]` is axis `i` of a zarr array, with one file for each tile."""

    stored: ZarrSource
    order: tuple[int, ...]

    @property
    def source(self) -> Source:
        return self.restored(self.stored)

    def restored(self, source: Source) -> Source:
        """A source with the stored order of axes, in the order of the tiles."""
        if self.order == tuple(sorted(self.order)):
            return source
        return Transposed(source, tuple(np.argsort(self.order).tolist()))

    def write(self, box: Box, pixels: NDArray[Any]) -> None:
        array, path = self.stored.array, str(self.stored.path)
        box = clip(tuple(box[axis] for axis in self.order), array.shape)
        for span, side, n in zip(box, array.shards or array.chunks, array.shape, strict=True):
            if span.start % side or (span.stop % side and span.stop != n):
                raise ValueError(f"The box {box} cuts through chunks of {array.shards or array.chunks}.")
        with store.writing(path):
            array[box] = np.asarray(pixels, array.dtype).transpose(self.order).reshape(extent(box))
            if not store.is_url(path):
                for key in self.stored.keys(box):
                    store.sync(store.join(path, key))

    def check_whole(self) -> None:
        if lost := self.stored.lost():
            raise StorageError(
                f"{len(lost)} tiles never reached {self.stored.path}, {lost[0]} first. "
                "Give an output that all workers can reach, and run again with --resume."
            )


def _inner(tile: tuple[int, ...]) -> tuple[int, ...]:
    """Chunks that divide a tile, and are small enough for a reader who wants a few pixels."""
    chunks = list(tile)
    while math.prod(chunks) > _CHUNK_PIXELS:
        factors = {axis: next((p for p in (2, 3, 5, 7) if n % p == 0), 0) for axis, n in enumerate(chunks)}
        axes = [axis for axis, p in factors.items() if p and chunks[axis] // p >= 32]
        if not axes:
            break
        axis = max(axes, key=chunks.__getitem__)
        chunks[axis] //= factors[axis]
    return tuple(chunks)


def create(
    folder: str, image: Image, dtype: np.dtype[Any], tile: tuple[int, ...], *, zarr_format: int, layout: str
) -> Stage:
    """Make the array in a workspace, or reopen it if it has this form. `layout` is xarray, ome or scratch."""
    path = store.join(folder, workspace.RESULT, "0" if layout == "ome" else "image")
    order = ome.order(image) if layout == "ome" else tuple(range(image.ndim))
    shape, dims = tuple(image.shape[i] for i in order), tuple(image.dims[i] for i in order)
    # A tile that spans an axis may be declared longer, so that even a prime side divides into chunks.
    tile = tuple(
        int(tile[i]) if tile[i] < image.shape[i] else _padded(image.shape[i], zarr_format) for i in order
    )
    options: dict[str, Any]
    if zarr_format == 2:
        from numcodecs import Zstd

        # xarray takes a fill value in this format for the mark of a missing pixel.
        options = {"chunks": tile, "compressors": Zstd(level=1, checksum=True), "fill_value": None}
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/" if layout == "ome" else "."}
    else:
        chunks = _inner(tile)
        blosc = zarr.codecs.BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=dtype.itemsize)
        options = {"chunks": chunks, "shards": None if chunks == tile else tile, "dimension_names": dims}
        options["compressors"] = [*([] if layout == "scratch" else [blosc]), zarr.codecs.Crc32cCodec()]
        options["fill_value"] = np.nan if dtype.kind == "f" else 0
    options |= {"shape": shape, "dtype": dtype, "zarr_format": zarr_format}
    options["config"] = {"write_empty_chunks": True}
    with store.writing(path):
        wanted = zarr.create_array({}, **options)
        documents = wanted.metadata.to_buffer_dict(zarr.core.buffer.default_buffer_prototype())
        key = "zarr.json" if zarr_format == 3 else ".zarray"
        form = store.join(folder, "form.json")
        if not store.exists(form) or store.read_bytes(form) != documents[key].to_bytes():
            store.remove(form)
            store.remove(store.join(folder, workspace.RESULT))
            store.write_bytes(form, documents[key].to_bytes())
        array = zarr.AsyncArray(
            wanted.metadata, zarr.storage.StorePath(location(path, read_only=False)), options["config"]
        )
    return Stage(ZarrSource(zarr.Array(array), path, dense=True), order)


def _padded(n: int, zarr_format: int) -> int:
    if zarr_format == 2 or n <= 1024:
        return n
    parts = 1 << math.ceil(math.log2(n / 724))
    return parts * -(-n // parts)


def check(image: Image, dtype: np.dtype[Any], layout: str) -> None:
    if dtype.itemsize > 8:
        raise InputError(f"An output cannot hold {dtype} values. Choose the dtype float64.")
    if layout == "ome":
        ome.order(image)
    elif layout == "xarray" and (
        bad := [n for n in (*image.coords, *image.dims) if n == "image" or "/" in n]
    ):
        raise InputError(f"A zarr output cannot have an axis or coordinate named {bad[0]!r}. Rename it.")


def finish(root: str, stage: Stage, image: Image, layout: str) -> None:
    """Make the folder that holds a staged array into a durable zarr group."""
    array, path = stage.stored.array, str(stage.stored.path)
    zarr_format = array.metadata.zarr_format
    attrs = jsonable(image.attrs) | {record.KEY: {"format_version": record.FORMAT_VERSION}}
    for key in ("scale_factor", "add_offset", "_FillValue", "missing_value", "coordinates"):
        attrs.pop(key, None)  # xarray would apply them to pixels that are not packed
    if zarr_format == 2:
        attrs["_ARRAY_DIMENSIONS"] = [image.dims[i] for i in stage.order]
    about = record.brief(image)
    group: dict[str, Any] = {record.KEY: about}
    if layout == "ome":
        about["channel_axis"] = None if image.channel_axis is None else stage.order.index(image.channel_axis)
        about["coords"] = record.packed_coordinates(image)
        group |= ome.group_attributes(image, zarr_format)
    elif extra := [name for name in image.coords if name not in image.dims]:
        attrs["coordinates"] = " ".join(extra)

    with store.writing(root), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that consolidated metadata is not in the specification
        for name in store.names(root):  # from an attempt that was cut short
            if store.join(root, name) != path:
                store.remove(store.join(root, name))
        place = location(root, read_only=False)
        if image.coords and layout != "ome":
            import xarray as xr

            variables = {name: tuple(coord) for name, coord in image.coords.items()}
            dataset = xr.Dataset(variables).reset_coords().compute()
            dataset.to_zarr(place, mode="a", zarr_format=zarr_format, consolidated=False)
        zarr.Array(zarr.AsyncArray(array.metadata, array.store_path)).update_attributes(attrs)
        about["members"] = [name for name in store.names(root) if not name.startswith((".z", "zarr.json"))]
        zarr.open_group(place, mode="a", zarr_format=zarr_format).update_attributes(group)
        if layout != "ome":
            zarr.consolidate_metadata(place, zarr_format=zarr_format)
        if not store.is_url(root):
            for folder, _, names in os.walk(root):
                for name in names:
                    (store.remove if name.endswith(".partial") else store.sync)(os.path.join(folder, name))
                store.sync(folder)
