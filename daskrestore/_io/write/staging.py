"""The staged result: the chunks of zarr arrays, which get their metadata and become a group only at the end.

zarr encodes into memory and `store.write_bytes` does the writing, since zarr's own writes are not durable.
"""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.errors import ZarrFutureWarning, ZarrUserWarning

from ..._base.boxes import Box, clipped, extent, split, whole
from ..._base.errors import InputError, StorageError, ignoring
from .. import store, workspace
from ..derived import untransposed
from ..formats.zarr import SEAL, ZarrSource, location
from ..image import PACKING, Image, jsonable, without
from ..metadata import channels, ome, provenance
from ..raw import copy_boxes
from ..source import Array, Source
from . import pyramid

_CHUNK_PIXELS = 1 << 19
_LEVEL_SIDE = 1024  # the side in pixels of each file in a pyramid's coarser levels


def _array(metadata: Any, place: Any, name: str = "") -> Any:
    path = zarr.storage.StorePath(place, name)
    return zarr.Array(zarr.AsyncArray(metadata, path, {"write_empty_chunks": True}))


@dataclass(frozen=True, eq=False)
class StagedResult:
    """A `Sink` whose axis `order[i]` is axis `i` of a zarr array, with one file for each tile."""

    path: str
    metadata: Any
    order: tuple[int, ...]

    @property
    def stored(self) -> ZarrSource:
        return ZarrSource(_array(self.metadata, location(self.path)), self.path, dense=True)

    @property
    def source(self) -> Source:
        return untransposed(self.stored, self.order)

    def write(self, box: Box, pixels: Array) -> None:
        encoded: dict[str, Any] = {}
        array = _array(self.metadata, zarr.storage.MemoryStore(encoded))
        box = clipped(tuple(box[axis] for axis in self.order), array.shape)
        sides = array.shards or array.chunks
        for span, side, n in zip(box, sides, array.shape, strict=True):
            if span.start % side or (span.stop % side and span.stop != n):
                raise ValueError(f"The box {box} cuts through chunks of {sides}.")
        array[box] = np.asarray(pixels, array.dtype).transpose(self.order).reshape(extent(box))
        _save(self.path, encoded)

    def check_whole(self) -> None:
        if lost := self.stored.lost():
            raise StorageError(
                f"{len(lost)} tiles never reached {self.path}, {lost[0]} first. "
                "Give an output that all workers can reach, and run again with --resume."
            )


_Parts = Mapping[str, tuple[StagedResult, Image]]
"""The staged arrays of a group by name, each with the image that describes it."""


def _save(folder: str, encoded: Mapping[str, Any]) -> None:
    for key, buffer in encoded.items():
        store.write_bytes(store.join(folder, *key.split("/")), np.ascontiguousarray(buffer.as_numpy_array()))


def _inner(tile: tuple[int, ...], *, in_rows: bool) -> tuple[int, ...]:
    """Chunks that divide a tile: squarish ones for any reader, or whole rows for a writer that streams."""
    chunks = list(tile)
    while math.prod(chunks) > _CHUNK_PIXELS:
        factors = [next((p for p in (2, 3, 5, 7, 11, 13) if n % p == 0), 0) for n in chunks]
        axes = [axis for axis, p in enumerate(factors) if p and (in_rows or chunks[axis] // p >= 32)]
        if not axes:
            break
        axis = axes[0] if in_rows else max(axes, key=chunks.__getitem__)
        chunks[axis] //= factors[axis]
    return tuple(chunks)


def _padded(n: int) -> int:
    """A length for a shard that spans an axis, such that even a prime side divides into chunks."""
    parts = 1 if n <= 1024 else 1 << math.ceil(math.log2(n / 724))
    return parts * -(-n // parts)


def _metadata(
    shape: tuple[int, ...], dtype: np.dtype[Any], tile: tuple[int, ...], zarr_format: int, layout: str
) -> Any:
    options: dict[str, Any]
    if zarr_format == 2:
        from numcodecs import Zstd

        # xarray would take a fill value in this format for the mark of a missing pixel.
        options = {"chunks": tile, "compressors": Zstd(level=1, checksum=True), "fill_value": None}
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/" if layout == "ome" else "."}
    else:
        tile = tuple(side if side < n else _padded(n) for side, n in zip(tile, shape, strict=True))
        chunks = _inner(tile, in_rows=layout == "scratch")
        blosc = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=dtype.itemsize)
        options = {"chunks": chunks, "shards": None if chunks == tile else tile}
        options["compressors"] = [*([] if layout == "scratch" else [blosc]), Crc32cCodec()]
        options["fill_value"] = np.nan if dtype.kind == "f" else 0
    return zarr.create_array({}, shape=shape, dtype=dtype, zarr_format=zarr_format, **options).metadata  # type: ignore[arg-type]


def create(
    folder: str,
    name: str,
    image: Image,
    dtype: np.dtype[Any],
    tile: tuple[int, ...],
    zarr_format: int,
    layout: str,
) -> StagedResult:
    """Start an array in a workspace, or keep its tiles if it has this form already.

    `layout` is "xarray", "ome", or "scratch" for pixels on their way to a single file.
    """
    order = ome.order(image) if layout == "ome" else tuple(range(image.ndim))
    shape = tuple(int(image.shape[i]) for i in order)
    tile = tuple(int(min(tile[i], image.shape[i])) for i in order)
    path = store.join(folder, workspace.RESULT, "0" if (layout, name) == ("ome", "image") else name)
    marker = store.join(folder, f"{name}.form")
    form = json.dumps([shape, tile, dtype.str, zarr_format]).encode()
    if not store.exists(marker) or store.read_bytes(marker) != form:
        store.remove(marker)
        store.remove(path)
        store.write_bytes(marker, form)
    return StagedResult(path, _metadata(shape, dtype, tile, zarr_format, layout), order)


def _coordinates(image: Image, zarr_format: int) -> dict[str, Any]:
    """An image's coordinates, encoded as xarray does."""
    encoded: dict[str, Any] = {}
    if image.coords:
        import xarray as xr

        dataset = xr.Dataset({name: tuple(coord) for name, coord in image.coords.items()}).reset_coords()
        with ignoring(ZarrFutureWarning):  # zarr warns that strings have no settled type in format 3
            place: Any = zarr.storage.MemoryStore(encoded)
            dataset.compute().to_zarr(place, zarr_format=zarr_format, consolidated=False)
    return encoded


def check(image: Image, zarr_format: int, layout: str) -> None:
    if layout == "ome":
        ome.order(image)
    if layout != "xarray":
        return
    if bad := [name for name in (*image.coords, *image.dims) if name == "image" or "/" in name]:
        raise InputError(f"A zarr output cannot have an axis or coordinate named {bad[0]!r}. Rename it.")
    try:
        _coordinates(image, zarr_format)
    except Exception as error:  # xarray and zarr have many ways to refuse a type
        raise InputError(f"A zarr output cannot hold the image's coordinates: {error}") from error


def _is_sealed(stage: StagedResult) -> bool:
    return bool(stage.metadata.zarr_format == 3 and stage.stored.dtype.kind != "f")


def _described(stage: StagedResult, image: Image) -> Any:
    """The metadata of a staged array, with the names of its axes and its attributes."""
    attrs = jsonable(without(image.attrs, *PACKING, "coordinates"))
    attrs[provenance.KEY] = {"format_version": provenance.FORMAT_VERSION}
    attrs[provenance.KEY] |= {"seal": SEAL} if _is_sealed(stage) else {}
    if others := [name for name in image.coords if name not in image.dims]:
        attrs["coordinates"] = " ".join(others)
    names = [image.dims[i] for i in stage.order]
    if stage.metadata.zarr_format == 2:
        from numcodecs import Zstd

        # Every decoder verifies a chunk's checksum, but older readers refuse the key that announces it.
        return replace(
            stage.metadata, attributes=attrs | {"_ARRAY_DIMENSIONS": names}, compressor=Zstd(level=1)
        )
    return replace(stage.metadata, attributes=attrs, dimension_names=names)


def _levels(folder: str, finest: StagedResult, image: Image) -> list[StagedResult]:
    """The levels of a pyramid, finest first. Each is staged from the one before it."""
    levels, axes = [finest], ome.halved_axes(image)
    tile = tuple(_LEVEL_SIDE if axis in axes else 1 for axis in range(image.ndim))
    while pyramid.is_large(levels[-1].source.shape, axes):
        halved, zarr_format = pyramid.halved(levels[-1].source, axes), finest.metadata.zarr_format
        stage = create(
            folder, str(len(levels)), replace(image, source=halved), halved.dtype, tile, zarr_format, "ome"
        )
        copy_boxes([(halved, stage, box) for box in split(whole(halved.shape), tile)])
        levels.append(stage)
    return levels


def _ome_group(folder: str, main: StagedResult, image: Image) -> tuple[_Parts, dict[str, Any]]:
    """The levels of an OME-Zarr pyramid, and the attributes of its group."""
    record = provenance.brief(image)
    record["channel_axis"] = None if image.channel_axis is None else main.order.index(image.channel_axis)
    record["coords"] = provenance.packed_coordinates(image)
    stages = _levels(folder, main, image)
    if "omero" not in image.attrs and channels.of(image):
        ranges = pyramid.ranges(stages[-1].source, image.channel_axis)
        image = replace(image, attrs={**image.attrs, "omero": channels.omero(image, ranges)})
    finest = replace(image, coords={})
    coarser = replace(finest, attrs={key: value for key, value in image.attrs.items() if key == "units"})
    levels = {str(k): (stage, coarser if k else finest) for k, stage in enumerate(stages)}
    return levels, {provenance.KEY: record} | ome.group_attributes(
        image, main.metadata.zarr_format, len(levels)
    )


def _beside(image: Image, part: Image, name: str) -> Image:
    """In one dataset an axis has one length. So any that differs from the image's takes the part's name too."""
    lengths = dict(zip(image.dims, image.shape, strict=True))
    own = {dim for dim, n in zip(part.dims, part.shape, strict=True) if lengths.get(dim, n) != n}
    own |= {key for key, coord in part.coords.items() if own.intersection(coord.dims)}

    def renamed(key: str) -> str:
        return f"{name}_{key}" if key in own else key

    coords = {renamed(key): c._replace(dims=tuple(map(renamed, c.dims))) for key, c in part.coords.items()}
    attrs = dict(part.attrs)
    if own and "axes" in attrs:
        attrs["axes"] = {renamed(dim): about for dim, about in attrs["axes"].items()}
    return replace(part, dims=tuple(map(renamed, part.dims)), coords=coords, attrs=attrs)


def finish(root: str, parts: _Parts, layout: str) -> None:
    """Make the folder that holds the staged arrays into a zarr group."""
    main, image = parts["image"]
    zarr_format = main.metadata.zarr_format
    if layout == "ome":
        parts, attrs = _ome_group(os.path.dirname(root), main, image)
        encoded = {}
    else:
        parts = {name: (stage, _beside(image, part, name)) for name, (stage, part) in parts.items()}
        coords = {key: coord for _, part in parts.values() for key, coord in part.coords.items()}
        attrs = {provenance.KEY: provenance.brief(image)}
        encoded = _coordinates(replace(image, coords=coords), zarr_format)
    place = zarr.storage.MemoryStore(encoded)
    for name, (stage, part) in parts.items():
        _array(_described(stage, part), place, name).update_attributes({})
    attrs[provenance.KEY]["members"] = sorted({key.partition("/")[0] for key in encoded if "/" in key})
    zarr.open_group(place, mode="a", zarr_format=zarr_format).update_attributes(attrs)
    if layout != "ome":
        with ignoring(ZarrUserWarning), ignoring(ZarrFutureWarning):  # format 3 has no consolidation yet
            zarr.consolidate_metadata(place, zarr_format=zarr_format)

    stale = [name for name in store.names(root) if name not in parts]  # interrupted commits leave these
    for name in (*stale, *filter(store.is_scrap, store.files(root))):
        store.remove(store.join(root, name))
    for stage, _ in parts.values():
        if _is_sealed(stage):
            store.write_bytes(store.join(stage.path, SEAL), b"")
    _save(root, encoded)
