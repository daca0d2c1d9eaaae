"""The metadata of an image whose pixels are each cut into finer ones. Every place on the sky or the slide stays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..image import Coordinate, Image
from ..source import blank
from . import geotiff
from .labelled import without_transform

_SURFACE_BRIGHTNESS = re.compile(r"\b(sr|steradian|beam|arcsec|arcmin|deg)|^[mu]?K(_\w+)?$", re.IGNORECASE)


def is_surface_brightness(image: Image) -> bool:
    """Whether its unit is one for each solid angle, so that the parts of a pixel keep its value."""
    return bool(_SURFACE_BRIGHTNESS.search(str(image.attrs.get("units", ""))))


def upsampled(image: Image, axes: Sequence[int], factor: int) -> Image:
    """A blank image with pixels so many times finer along some axes."""
    dims = [image.dims[axis] for axis in axes]
    shape = tuple(n * factor if axis in axes else n for axis, n in enumerate(image.shape))
    coords = {
        name: _coordinate(coord, dims, factor) for name, coord in without_transform(image.coords).items()
    }
    attrs = dict(image.attrs)
    if "axes" in attrs:
        attrs["axes"] = {
            dim: _axis(about, factor) if dim in dims else about for dim, about in attrs["axes"].items()
        }
    if "dpi" in attrs and np.asarray(attrs["dpi"]).dtype.kind in "iuf":
        attrs["dpi"] = np.multiply(attrs["dpi"], factor).tolist()
    for dim in dims if "geotiff" in attrs else ():
        attrs["geotiff"] = geotiff.upsampled(attrs["geotiff"], dim, factor)
    if "ome_xml" in attrs:
        attrs["ome_xml"] = _ome_xml(attrs, dims, factor)
    if "fits_header" in attrs:
        from . import fits_upsampled

        attrs |= fits_upsampled.attributes(image, [image.ndim - axis for axis in axes], factor)
    return replace(image, source=blank(shape, image.dtype), coords=coords, attrs=attrs)


def _coordinate(coord: Coordinate, dims: Sequence[str], factor: int) -> Coordinate:
    """Numbers and times are interpolated linearly, and go on so in the outer halves of the end pixels."""
    values = coord.values
    for axis in (axis for axis, dim in enumerate(coord.dims) if dim in dims):
        n = values.shape[axis]
        if values.dtype.kind not in "iufmM" or n == 1:
            values = np.repeat(values, factor, axis)
            continue
        values = values.astype(float) if values.dtype.kind in "iu" else values
        places = (np.arange(n * factor) + 0.5) / factor - 0.5
        below = np.clip(np.floor(places), 0, n - 2).astype(int)
        low, high = (values[(*[slice(None)] * axis, at)] for at in (below, below + 1))
        values = low + (high - low) * (places - below).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return coord._replace(values=values)


def _axis(about: Any, factor: int) -> Any:
    if not (isinstance(about, dict) and "scale" in about):
        return about
    scale = about["scale"] / factor
    return about | {"scale": scale, "translation": about.get("translation", 0) + (scale - about["scale"]) / 2}


def _ome_xml(attrs: Mapping[str, Any], dims: Sequence[str], factor: int) -> str:
    root = ElementTree.fromstring(attrs["ome_xml"])
    pixels = root.findall("{*}Image/{*}Pixels")[attrs.get("ome_series", 0)].attrib
    for letter in map(str.upper, dims):
        if (key := f"Size{letter}") in pixels:
            pixels[key] = str(int(pixels[key]) * factor)
        if (key := f"PhysicalSize{letter}") in pixels:
            pixels[key] = str(float(pixels[key]) / factor)
    return ElementTree.tostring(root, "unicode")
