"""Read the keywords that describe the noise: each is a number, a number for each channel, or a map."""

from dataclasses import replace
from typing import Any

from .._base.boxes import Box, whole
from .._base.errors import InputError
from .._base.options import number
from .._io.derived import repeated
from .._io.image import Image, package
from .._io.metadata.extensions import UNCERTAINTIES
from .._io.read import flags, units
from .._io.read.align import aligned, read_beside, shares_axes
from .._io.read.inputs import read_image
from .._io.source import Index
from .._io.store import is_path

ERROR_POWERS = {"variance": -1, "sigma": -2, "inverse_variance": 1}  # the weight is the value to this power
NOISE_KEYWORDS = (
    *ERROR_POWERS,
    "gain",
    "read_noise",
    "offset",
    "mask",
    "mask_bits",
    "saturation",
    "background",
)
_UNIT_POWERS = {"variance": 2, "inverse_variance": -2}  # of the image's unit; other levels have the first
_NEVER_MAPS = ("gain", "read_noise", "saturation")


def read_keywords(
    image: Image, axes: tuple[int, ...], given: dict[str, Any]
) -> tuple[dict[str, Image], dict[str, Any]]:
    """The maps and the values, in the image's unit."""
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(given.get("sigma"), str) and given["sigma"] == "auto":
        del given["sigma"]
    if len(said := [name for name in (*ERROR_POWERS, "gain") if name in given]) > 1:
        raise InputError(f"{' and '.join(said)} each describe the noise. Give only one.")
    if "read_noise" in given and "gain" not in given:
        raise InputError("read_noise is in electrons, so it needs gain too. For plain noise, give sigma.")
    bits = given.pop("mask_bits", None)
    maps, values = {}, dict[str, Any]()
    for name, value in given.items():
        if name in ERROR_POWERS and package(value) == "astropy":  # an uncertainty knows what it is
            name = UNCERTAINTIES.get(type(value).__name__, name)
        if isinstance(value, str) and value == "auto" and name in ("background", "saturation"):
            values[name] = value if name == "background" else _header_saturation(image)
        elif (numbers := _numbers(name, value, image, axes)) is not None:
            values[name] = numbers
        else:
            maps[name] = read_beside(image, value, name)
            if name != "mask":
                power, strict = _UNIT_POWERS.get(name, 1), units.is_quantity(value)
                maps[name] = units.in_units_of(image, maps[name], name, power, strict=strict)
    if bits is not None:
        if "mask" not in maps:
            raise InputError(
                "mask_bits selects bits of a flag image. Give that as mask, as in 'file.fits[DQ]'."
            )
        values["mask_bits"] = flags.bits_of(bits, maps["mask"])
        maps["mask"] = flags.selected(maps["mask"], values["mask_bits"])
    maps = {name: _through_depth(each, image, axes) for name, each in maps.items()}
    for name, each in maps.items():
        index_into(each, name, image, axes, (0,) * image.ndim)
    return maps, values


def _through_depth(given: Image, image: Image, axes: tuple[int, ...]) -> Image:
    """A map of the camera's pixels serves for every plane of a stack."""
    dims, spans = tuple(image.dims[axis] for axis in axes), tuple(image.shape[axis] for axis in axes)
    if len(axes) != 3 or given.shape != spans[1:] or (shares_axes(given, image) and given.dims != dims[1:]):
        return given
    return replace(given, source=repeated(given.source, spans[0]), dims=dims)


def channel_axis(image: Image, axes: tuple[int, ...]) -> int | None:
    """The axis that a list of numbers follows: the channels', or else the only one that counts planes."""
    others = [axis for axis, n in enumerate(image.shape) if axis not in axes and n > 1]
    return image.channel_axis if image.channel_axis in others else others[0] if len(others) == 1 else None


def axes_along(given: Image, image: Image, axes: tuple[int, ...]) -> tuple[int, ...]:
    """The image's axis along which each of a map's lies. `axes` are those of a plane."""
    if shares_axes(given, image):
        return tuple(map(image.dims.index, given.dims))
    return axes if given.shape == tuple(image.shape[axis] for axis in axes) else tuple(range(image.ndim))


def part_of(given: Image, image: Image, axes: tuple[int, ...], box: Box) -> Box:
    """A box of an image, in a map that may lack the axes that count planes, or have length 1 on any."""
    if given.ndim < len(box):
        box = tuple(box[axis] for axis in axes_along(given, image, axes))
    return tuple(span if n > 1 else slice(0, 1) for span, n in zip(box, given.shape, strict=True))


def index_into(given: Image, name: str, image: Image, axes: tuple[int, ...], index: Index) -> Index:
    """Where a plane lies in a map, which may lack the axes that count planes, or have one place on them."""
    spans = tuple(image.shape[axis] for axis in axes)
    along = axes_along(given, image, axes)
    if len(along) == given.ndim and set(axes) <= set(along):
        sizes = list(zip(along, given.shape, strict=True))
        if all(n == image.shape[axis] or (n == 1 and axis not in axes) for axis, n in sizes):
            return tuple(None if axis in axes else min(index[axis] or 0, n - 1) for axis, n in sizes)
    shapes = str(image.shape) if spans == image.shape else f"{image.shape}, or {spans} for every plane"
    named = f" Its axes are {given.dims}, and the image's {image.dims}." if shares_axes(given, image) else ""
    raise InputError(f"{name} has shape {given.shape}, but needs the image's: {shapes}.{named}")


def _numbers(name: str, value: Any, image: Image, axes: tuple[int, ...]) -> float | tuple[float, ...] | None:
    """One number, or one for each channel; or None for a map."""
    container = is_path(value) or isinstance(value, Image) or package(value) == "astropy"
    if container and not units.is_quantity(value):
        return _checked(name, value) if name in _NEVER_MAPS else None
    if isinstance(value, list | tuple) and any(map(units.is_quantity, value)):
        value = [_numbers(name, each, image, axes) for each in value]
    plain = isinstance(value, int | float | complex) or hasattr(value, "shape")
    shape = getattr(value, "shape", ()) if plain else read_image(value, name=name).shape
    fills = len(shape) != 1 or shape == tuple(image.shape[axis] for axis in axes) or name == "mask"
    if shape and fills and name not in _NEVER_MAPS:
        return None
    if units.is_quantity(value):
        value = _plain(name, value, image)
    if not shape:
        return _checked(name, value.item() if hasattr(value, "item") else value)
    axis = channel_axis(image, axes)
    count = 1 if axis is None else image.shape[axis]
    listed = aligned(read_image(value, name=name), image, name)
    if listed.shape not in ((1,), (count,), (count - (image.alpha == count - 1),)):
        several = f", or one for each of the {count} channels" if count > 1 else ""
        maps = f", or an image of shape {image.shape}" if name not in _NEVER_MAPS else ""
        raise InputError(f"{name} has shape {shape}, but must be a finite number{several}{maps}.")
    numbers = tuple(_checked(name, each) for each in listed.source.read(whole(listed.shape)).tolist())
    return numbers if len(set(numbers)) > 1 else numbers[0]


def _plain(name: str, quantity: Any, image: Image) -> Any:
    if name in ("gain", "read_noise"):
        return units.in_electrons(name, quantity, image, per_unit=name == "gain")
    if str(quantity.unit) and not image.attrs.get("units"):
        raise InputError(f"{name} is in {quantity.unit}, but the image has no unit. Give a plain number.")
    return quantity.value * units.factor(
        name, str(quantity.unit), image, _UNIT_POWERS.get(name, 1), strict=True
    )


def _checked(name: str, value: Any) -> float:
    if name == "mask":
        return float(bool(value))
    if name in (*ERROR_POWERS, "gain"):
        return number(name, value, above=0)
    return number(name, value, least=0 if name == "read_noise" else None)


def _header_saturation(image: Image) -> float:
    if "SATURATE" not in image.header:
        raise InputError(
            "saturation='auto' reads the FITS card SATURATE, which the image lacks. Give a number."
        )
    return number("The card SATURATE", image.header["SATURATE"])
