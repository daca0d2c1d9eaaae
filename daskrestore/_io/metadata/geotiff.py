"""GeoTIFF's georeferencing, as the attribute `geotiff`: each tag's values under its name."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

NODATA = 42113  # GDAL's tag for the value of missing pixels
_TAGS = {
    "ModelPixelScale": (33550, "d"),
    "ModelTiepoint": (33922, "d"),
    "ModelTransformation": (34264, "d"),
    "GeoKeyDirectory": (34735, "H"),
    "GeoDoubleParams": (34736, "d"),
    "GeoAsciiParams": (34737, "s"),
    "RPCCoefficient": (50844, "d"),
    "GDALMetadata": (42112, "s"),  # each band's name, scale and offset
}
_RPC_OFFSETS = {"y": 2, "x": 3}  # the places of LINE_OFF and SAMP_OFF in RPCCoefficient
_PIXEL_IS_POINT = [1025, 0, 1, 2]  # the key which says that pixels are counted from the first one's centre


def attributes(tags: Any) -> dict[str, Any]:
    """The attribute `geotiff` for a tifffile page's tags, if they have any georeferencing."""
    found = {name: tags.valueof(code) for name, (code, _) in _TAGS.items() if code in tags}
    plain = {
        name: value if isinstance(value, str) else np.ravel(value).tolist() for name, value in found.items()
    }
    if isinstance(text := plain.get("GDALMetadata"), str):
        plain["GDALMetadata"] = re.sub(r'\s*<Item name="STATISTICS_.*?</Item>', "", text)
    return {"geotiff": plain} if plain else {}


def extra_tags(attrs: Mapping[str, Any], dtype: np.dtype[Any]) -> list[tuple[int, str, int, Any, bool]]:
    """The tags for tifffile to write."""
    held = attrs.get("geotiff") or {}
    tags = [
        (code, kind, len(held[name]), held[name].encode() if kind == "s" else held[name], True)
        for name, (code, kind) in _TAGS.items()
        if name in held
    ]
    if tags and dtype.kind == "f":
        tags.append((NODATA, "s", 0, "nan", True))
    return tags


def shifted(held: Mapping[str, Any], dim: str, start: float) -> dict[str, Any]:
    """The georeferencing of a crop that begins `start` pixels along "x" or "y"."""
    axis = "xy".index(dim)
    tags = _numbers(held)
    if "ModelTiepoint" in tags and "ModelPixelScale" in tags:  # rows run southwards
        tags["ModelTiepoint"][3 + axis :: 6] += start * tags["ModelPixelScale"][axis] * (1, -1)[axis]
    elif "ModelTiepoint" in tags:
        tags["ModelTiepoint"][axis::6] -= start
    if "ModelTransformation" in tags:
        tags["ModelTransformation"][3::4] += start * tags["ModelTransformation"][axis::4]
    if "RPCCoefficient" in tags:
        tags["RPCCoefficient"][_RPC_OFFSETS[dim]] -= start
    return {**held, **{name: value.tolist() for name, value in tags.items()}}


def upsampled(held: Mapping[str, Any], dim: str, factor: int) -> Mapping[str, Any]:
    """The georeferencing of pixels that are so many times finer along "x" or "y"."""
    if dim not in _RPC_OFFSETS:
        return held
    axis, keys = "xy".index(dim), np.reshape(held.get("GeoKeyDirectory", []), (-1, 4))
    centre = (factor - 1) / 2  # of the first pixel, counted from that of its first part
    origin = centre if _PIXEL_IS_POINT in keys[1:].tolist() else 0
    tags = _numbers(held)
    if "ModelPixelScale" in tags:
        tags["ModelPixelScale"][axis] /= factor
    if "ModelTiepoint" in tags:
        tags["ModelTiepoint"][axis::6] = factor * tags["ModelTiepoint"][axis::6] + origin
    if "ModelTransformation" in tags:
        tags["ModelTransformation"][axis::4] /= factor
        tags["ModelTransformation"][3::4] -= origin * tags["ModelTransformation"][axis::4]
    if "RPCCoefficient" in tags:
        tags["RPCCoefficient"][_RPC_OFFSETS[dim] :: 5][:2] *= factor  # the offset, and its scale
        tags["RPCCoefficient"][_RPC_OFFSETS[dim]] += centre
    return {**held, **{name: value.tolist() for name, value in tags.items()}}


def _numbers(held: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(held[name], float) for name in held if _TAGS.get(name, (0, ""))[1] == "d"}


def of_bands(held: Mapping[str, Any], kept: Sequence[int]) -> dict[str, Any]:
    """The tags of an image with only these bands, in this order."""

    def renumbered(item: re.Match[str]) -> str:
        return "".join(
            f'{item[1]}sample="{k}"{item[3]}' for k, band in enumerate(kept) if band == int(item[2])
        )

    text = re.sub(
        r'(<Item [^>]*)sample="(\d+)"(.*?</Item>)', renumbered, held["GDALMetadata"], flags=re.DOTALL
    )
    return {**held, "GDALMetadata": text}
