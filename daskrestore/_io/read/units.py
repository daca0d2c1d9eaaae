"""Bring numbers and maps that carry a unit to the image's."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError, ignoring, warn
from ..derived import mapped
from ..image import Image, package, without

_SPELLINGS = {  # units as headers spell them, and as astropy does
    **dict.fromkeys(("electrons", "electron", "e-", "e"), "electron"),
    **dict.fromkeys(("counts", "count", "cts"), "ct"),
    **dict.fromkeys(("adu", "adus", "dn"), "adu"),
    **dict.fromkeys(("s", "sec", "second"), "s"),
    "jy": "Jy",
    "beam": "beam",
    "pixel": "pix",
}
_ELECTRONS = ("electron", "ph", "ct")


def is_quantity(value: object) -> bool:
    return package(value) == "astropy" and isinstance(value, np.ndarray) and hasattr(value, "unit")


def plain(name: str, value: Any, unit: str) -> Any:
    """A number, or a list of them, in a unit. What is not a Quantity is taken to be in it already."""
    if isinstance(value, list | tuple):
        return [plain(name, each, unit) for each in value] if any(map(is_quantity, value)) else value
    if not is_quantity(value):
        return value
    if value.unit.is_equivalent(unit) or value.unit == "":
        return np.asarray(value.value if value.unit == "" else value.to_value(unit)).tolist()
    raise InputError(
        f"{name} is in {value.unit}, but must be in {unit}. Convert it, or give it with no unit."
    )


def parsed(text: object) -> Any:
    """An astropy unit, or None if there is none or it cannot be read."""
    if not isinstance(text, str) or not text.strip():
        return None
    from astropy import units

    respelled = "/".join(_SPELLINGS.get(word.strip().lower(), word) for word in text.split("/"))
    with ignoring():
        unit = units.Unit(respelled, parse_strict="silent")
    return None if isinstance(unit, units.UnrecognizedUnit) else unit


def factor(name: str, stated: str | None, image: Image, power: int, *, strict: bool) -> float:
    """What takes a value in the `stated` unit to the image's unit to a power.

    A unit that cannot be converted is refused if `strict`. Otherwise it is a file's label, and draws a warning.
    """
    own = image.attrs.get("units")
    if not (stated and own) or (stated == own and (power == 1 or not strict)):
        return 1.0  # files often repeat the image's unit in the header of its variance
    given, unit = parsed(stated), parsed(own)
    if given is not None and unit is not None and given.is_equivalent(unit**power):
        return float(given.to(unit**power))
    needed = own if power == 1 else f"({own})^{power}"
    if strict:
        raise InputError(
            f"{name} is in {stated}, but must be in {needed}. Convert it, or give it with no unit."
        )
    if given is not None and unit is not None:
        warn(f"{name} says that it is in {stated}, but is taken to be in {needed}. If it is not, convert it.")
    return 1.0


def in_units_of(image: Image, other: Image, name: str, power: int, *, strict: bool) -> Image:
    """A map, in the image's unit to a power."""
    scale = factor(name, other.attrs.get("units"), image, power, strict=strict)
    if scale == 1:
        return other
    source = mapped(other.source, partial(np.multiply, np.float64(scale)), np.float64)
    return replace(other, source=source, attrs=without(other.attrs, "units"))


def in_electrons(name: str, value: Any, image: Image, per_unit: bool) -> Any:
    """The plain value of a Quantity of electrons, or of electrons for each of the image's units."""
    from astropy import units

    own = parsed(image.attrs.get("units")) if per_unit else units.one
    for each in (units.adu, units.DN, units.ct) if own is None else (own,):
        for electron in (*_ELECTRONS, ""):
            if value.unit.is_equivalent(wanted := units.Unit(electron) / each):
                return value.to_value(wanted)
    if value.unit == units.one:
        return value.value
    needed = f"electron / {image.attrs.get('units') or 'adu'}" if per_unit else "electron"
    raise InputError(
        f"{name} is in {value.unit}, but must be in {needed}. Convert it, or give it with no unit."
    )
