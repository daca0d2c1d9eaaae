"""The record that each of our outputs carries: a format version, the provenance and the metadata."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.errors import InputError, warn
from ..._version import __version__
from ..image import Coordinate, Image, jsonable, without

KEY = "daskrestore"
FORMAT_VERSION = 1


def brief(image: Image) -> dict[str, Any]:
    """The record for a format that has its own place for names, coordinates and attributes."""
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "provenance": jsonable(image.provenance),
        "channel_axis": image.channel_axis,
        "alpha": image.alpha,
    }


def dumps(image: Image, **more: Any) -> bytes:
    """The whole record, as ASCII."""
    record = brief(image) | {
        "shape": image.shape,
        "dims": image.dims,
        "attrs": image.attrs,
        "coords": packed_coordinates(image),
    }
    return json.dumps(jsonable(record | more), separators=(",", ":")).encode()


def packed_coordinates(image: Image) -> dict[str, Any]:
    coords = {name: coord for name, coord in image.coords.items() if len(coord.dims) <= 1}
    if lost := sorted(set(image.coords) - set(coords)):
        warn(f"The coordinates {', '.join(lost)} have several axes and are left out. A .zarr keeps them.")
    return jsonable({name: _pack(coord) for name, coord in coords.items()})


def _pack(coord: Coordinate) -> dict[str, Any]:
    values = np.asarray(coord.values)
    if values.dtype.kind in "OST":
        values = np.array(values.tolist()).astype(str)
    plain = values.view(np.int64) if values.dtype.kind in "mM" else values
    return {"dims": coord.dims, "dtype": values.dtype.str, "values": plain, "attrs": coord.attrs}


def unpacked_coordinates(packed: dict[str, Any]) -> dict[str, Coordinate]:
    return {
        name: Coordinate(tuple(coord["dims"]), np.array(coord["values"], coord["dtype"]), coord["attrs"])
        for name, coord in packed.items()
    }


def check_version(record: dict[str, Any]) -> None:
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"It is in format version {record['format_version']}, from daskrestore {record.get('version')}, "
            f"and this release reads up to version {FORMAT_VERSION}. Upgrade daskrestore."
        )


def apply(image: Image, record: dict[str, Any] | None) -> Image:
    """An image with what its record adds. The file's own metadata wins, since other tools may edit it."""
    if record is None:
        return image
    check_version(record)
    if tuple(record.get("shape", image.shape)) != image.shape:
        return replace(image, provenance=record["provenance"])
    dims = tuple(record.get("dims", image.dims))
    own = dict(image.attrs) if dims == image.dims else without(image.attrs, "axes")
    return replace(
        image,
        provenance=record["provenance"],
        dims=dims,
        coords={**unpacked_coordinates(record.get("coords", {})), **image.coords},
        attrs=record.get("attrs", {}) | own,
        channel_axis=record["channel_axis"],
        alpha=record["alpha"],
    )
