"""OME-Zarr's description of axes: versions 0.4 (zarr format 2) and 0.5 (format 3)."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..image import Image, channel_axis, jsonable
from . import channels

_PREFIXES = """
    Y yotta Z zetta E exa P peta T tera G giga M mega k kilo h hecto d deci c centi m milli µ micro n nano p pico
    f femto a atto z zepto y yocto
""".split()  # noqa: SIM905
_SCALES = {"": "", **dict(zip(_PREFIXES[::2], _PREFIXES[1::2], strict=True))}
# The units that both OME-XML and OME-Zarr have, from the symbol of the one to the name of the other.
_UNITS = {
    **{symbol + "m": prefix + "meter" for symbol, prefix in _SCALES.items()},
    **{symbol + "s": prefix + "second" for symbol, prefix in _SCALES.items()},
    "Å": "angstrom",
    "in": "inch",
    "ft": "foot",
    "yd": "yard",
    "mi": "mile",
    "pc": "parsec",
    "min": "minute",
    "h": "hour",
    "d": "day",
}
_ALIASES = {"micron": "µm", "sec": "s", "msec": "ms", "µsec": "µs", "hr": "h", "inches": "in", "feet": "ft"}


def unit_name(unit: str) -> str:
    """A unit as OME-Zarr spells it, if it has it."""
    symbol = re.sub(
        r"^(u|μ|\\u00B5)(?=m$|s)", "µ", unicodedata.normalize("NFC", unit).replace("\\u00C5", "Å")
    )
    word = symbol.lower().replace("metre", "meter").removesuffix("s") if len(symbol) > 2 else symbol
    symbol = _ALIASES.get(word, _ALIASES.get(symbol, symbol))
    return _UNITS.get(symbol, word if word in _UNITS.values() else unit)


def unit_symbol(unit: str) -> str | None:
    """A unit as OME-TIFF spells it, if it has it."""
    return next((symbol for symbol, name in _UNITS.items() if name == unit_name(unit)), None)


def plain_symbol(unit: str) -> str:
    """A unit in ASCII, as ImageJ and FITS spell it."""
    return (unit_symbol(unit) or unit).replace("µ", "u").replace("Å", "Angstrom")


def calibration(image: Image) -> dict[str, dict[str, Any]]:
    """The attribute `axes`, and what evenly spaced coordinates in a unit of length or time add to it."""
    axes = {}
    for dim, coord in image.coords.items():
        unit = str(coord.attrs.get("units"))
        if coord.dims == (dim,) and unit_symbol(unit) and (values := np.asarray(coord.values)).size > 1:
            steps = np.diff(values.astype(float))
            if steps[0] > 0 and np.allclose(steps, steps[0], 1e-3, 0):
                axes[dim] = {"scale": float(steps.mean()), "translation": float(values[0]), "unit": unit}
    return axes | image.attrs.get("axes", {})


def _multiscale(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return (attrs.get("ome", attrs).get("multiscales") or [{}])[0]


def levels(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The levels of a group's pyramid by path, finest first."""
    return {level["path"]: level for level in _multiscale(attrs).get("datasets", [])}


def described(
    attrs: Mapping[str, Any], level: str, ndim: int, own: Mapping[str, Any]
) -> tuple[tuple[str, ...], int | None, dict[str, Any]]:
    """The `dims`, `channel_axis` and `attrs` of a level, from its group's attributes and its `own`."""
    multiscale = _multiscale(attrs)
    listed = multiscale.get("axes") or list("tczyx"[-ndim:])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    if len(axes) != ndim:
        raise InputError(f"Its OME metadata names {len(axes)} axes, but the array has {ndim}.")
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for owner in (levels(attrs)[level], multiscale):
        for step in owner.get("coordinateTransformations", []):
            if "input" not in step:  # a step with an input maps to another coordinate system
                factor = step.get("scale", 1)
                scale, shift = scale * factor, shift * factor + step.get("translation", 0)
    dims = tuple(axis["name"] for axis in axes)
    about = {
        axis["name"]: {key: axis[key] for key in ("type", "unit") if axis.get(key)}
        | {"scale": float(s)}
        | ({"translation": float(t)} if t else {})
        for axis, s, t in zip(axes, scale, shift, strict=True)
    }
    more = {"axes": about} | {key: value for key, value in attrs.get("ome", attrs).items() if key == "omero"}
    channel = next((i for i, axis in enumerate(axes) if axis.get("type") == "channel"), channel_axis(dims))
    return dims, channel, {**channels.of_omero(more.get("omero")), **own, **jsonable(more)}


def _types(image: Image) -> list[str]:
    axes = image.attrs.get("axes", {})
    types = [
        "channel"
        if i == image.channel_axis
        else axes.get(dim, {}).get("type") or ("time" if dim in ("t", "time") else "space")
        for i, dim in enumerate(image.dims)
    ]
    for spare in ("channel", "time"):
        if types.count("space") > 3 and spare not in types:
            types[types.index("space")] = spare
    return types


def order(image: Image) -> tuple[int, ...]:
    """The axes of an image in the order that OME-Zarr demands: time, channel, space."""
    types = _types(image)
    others = [kind for kind in types if kind not in ("time", "space")]
    if types.count("space") not in (2, 3) or types.count("time") > 1 or len(others) > 1:
        raise InputError(
            "OME-Zarr holds 2 or 3 axes of space, with at most one each of time and channels, but the image "
            f"has the axes {', '.join(image.dims)}. Write a plain .zarr."
        )
    return tuple(sorted(range(image.ndim), key=lambda i: {"time": 0, "space": 2}.get(types[i], 1)))


def halved_axes(image: Image) -> tuple[int, ...]:
    """The axes that a pyramid's levels halve: the last two of space."""
    return order(image)[-2:]


def group_attributes(image: Image, zarr_format: int, count: int) -> dict[str, Any]:
    """The attributes of a group that holds an image as so many levels, from `0` on."""
    types, axes = _types(image), order(image)
    calibrated = calibration(image)
    about = [calibrated.get(image.dims[i], {}) for i in axes]
    scale, origin = (
        np.array([axis.get(*key) for axis in about]) for key in (("scale", 1.0), ("translation", 0.0))
    )
    datasets = []
    for level in range(count):
        coarse = scale * [2**level if i in halved_axes(image) else 1 for i in axes]
        steps = [{"type": "scale", "scale": coarse.tolist()}]
        if (shift := origin + (coarse - scale) / 2).any():  # a pixel's place is that of its centre
            steps.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    multiscale = {
        "name": "image",
        "axes": [
            {"name": image.dims[i], "type": types[i]}
            | ({"unit": unit_name(axis["unit"])} if "unit" in axis else {})
            for i, axis in zip(axes, about, strict=True)
        ],
        "datasets": datasets,
    } | ({"type": "mean"} if count > 1 else {})
    omero = {"omero": image.attrs["omero"]} if "omero" in image.attrs else {}
    if zarr_format == 2:
        return {"multiscales": [multiscale | {"version": "0.4"}], **omero}
    return {"ome": {"version": "0.5", "multiscales": [multiscale], **omero}}
