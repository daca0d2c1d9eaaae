"""A microscope's channels, as the attribute `channels`: for each, what OME-XML says of it under OME's names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..image import BAYER_CARDS, Image

_KEPT = re.compile(
    r"Name|Fluor|Color|AcquisitionMode|IlluminationType|ContrastMethod|NDFilter|"
    r"(EmissionWavelength|ExcitationWavelength|PinholeSize)(Unit)?"
)
_MOST_XML = 1 << 20  # characters; a longer text loses its lists of planes and its annotations
_BULKY = ("Plane", "TiffData", "BinData", "StructuredAnnotations", "ROI")
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FF0000", "FFFF00", "0000FF")


def attributes(xml: str, series: int) -> dict[str, Any]:
    """`ome_xml`, and the `channels` of one of its images if it names them or gives their wavelengths."""
    root = ElementTree.fromstring(xml)
    listed = [
        {key: value for key, value in channel.attrib.items() if _KEPT.fullmatch(key)}
        for own in root.findall("{*}Image")[series : series + 1]
        for channel in own.findall("{*}Pixels/{*}Channel")
    ]
    if len(xml) > _MOST_XML:
        for parent in list(root.iter()):
            parent[:] = [child for child in parent if child.tag.rpartition("}")[2] not in _BULKY]
        xml = ElementTree.tostring(root, "unicode")
    return {"ome_xml": xml} | ({"ome_series": series} if series else {}) | _if_any(listed)


def of_omero(omero: Any) -> dict[str, Any]:
    """The `channels` that OME-Zarr's rendering settings name."""
    listed = omero.get("channels", []) if isinstance(omero, dict) else []
    return _if_any([{"Name": str(each["label"])} if each.get("label") else {} for each in listed])


def _if_any(listed: list[dict[str, str]]) -> dict[str, Any]:
    return {"channels": listed} if any(listed) else {}


def selected(attrs: Mapping[str, Any], kept: Sequence[int]) -> dict[str, Any]:
    """The attributes of an image with only these channels, in this order."""

    def some(listed: Sequence[Any]) -> list[Any]:
        return [listed[k] for k in kept] if max(kept) < len(listed) else list(listed)

    changed: dict[str, Any] = {"channels": some(attrs["channels"])} if _is_ours(attrs.get("channels")) else {}
    if isinstance(omero := attrs.get("omero"), dict) and "channels" in omero:
        changed["omero"] = omero | {"channels": some(omero["channels"])}
    if "ome_xml" in attrs:
        root = ElementTree.fromstring(attrs["ome_xml"])
        pixels = root.findall("{*}Image/{*}Pixels")[attrs.get("ome_series", 0)]
        if list(kept) != list(range(len(listed := pixels.findall("{*}Channel")))):
            pixels[:] = some(listed)
            changed["ome_xml"] = ElementTree.tostring(root, "unicode")
    return {**attrs, **changed}


def _is_ours(listed: Any) -> bool:
    return isinstance(listed, list) and all(isinstance(each, dict) for each in listed)


def of(image: Image) -> list[dict[str, str]]:
    """For each channel what is known of it, also from a coordinate of names; or nothing."""
    dim = "" if image.channel_axis is None else image.dims[image.channel_axis]
    count = 1 if image.channel_axis is None else image.shape[image.channel_axis]
    listed: Any = image.attrs.get("channels")
    listed = listed if _is_ours(listed) and len(listed) == count else [{}] * count
    if dim in image.coords and (names := np.asarray(image.coords[dim].values)).dtype.kind in "OSUT":
        listed = [each | {"Name": str(name)} for each, name in zip(listed, names.tolist(), strict=True)]
    known = [{key: str(value) for key, value in each.items() if _KEPT.fullmatch(key)} for each in listed]
    return known if any(known) else []


def bayer_pattern(image: Image) -> str | None:
    """The order of the colours, if the header says that they are interleaved in one raw plane."""
    header = {} if 3 in image.shape[:-2] else image.header  # demosaiced cubes often keep the Bayer card
    stated = (str(header.get(card, "")).strip().upper() for card in BAYER_CARDS)
    return next((each for each in stated if sorted(each) == list("BGGR")), None)


def omero(image: Image, ranges: Sequence[tuple[float, float]]) -> dict[str, Any]:
    """OME-Zarr's rendering settings for named channels, given the range of each one's values."""
    rendered = []
    for k, (channel, (low, high)) in enumerate(zip(of(image), ranges, strict=True)):
        colour = "FFFFFF" if len(ranges) == 1 else _COLOURS[k % len(_COLOURS)]
        if re.fullmatch(r"-?\d+", channel.get("Color", "")):  # RGBA, as a signed integer
            colour = f"{int(channel['Color']) >> 8 & 0xFFFFFF:06X}"
        window = {"min": low, "max": high, "start": low, "end": high}
        rendered.append(
            {"label": channel.get("Name", str(k)), "color": colour, "window": window, "active": True}
        )
    return {"channels": rendered}
