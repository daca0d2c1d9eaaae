"""Packed values and the marks of missing ones, as the CF conventions (2.5.1, 8.1) and GDAL state them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.errors import InputError, ignoring
from ..derived import mapped
from ..image import MISSING_MARKS, VALID_RANGE, Image
from ..source import Array, Source


def unpacked(source: Source, stated: Mapping[str, Any]) -> tuple[Source, bool]:
    """Physical values, with NaN at the missing pixels; and whether those were stored as zeros.

    `stated` holds any of the attributes `PACKING`.
    """
    if source.dtype.kind not in "iuf":
        return source, False
    meant = _meant_type(source.dtype, stated)
    marks = (
        _mark(each, source.dtype, meant) for key in MISSING_MARKS for each in _values(stated.get(key, ()))
    )
    blanks, (scale, zero) = [*{mark for mark in marks if mark is not None}], _scaling(stated)
    is_plain = (scale, zero, blanks) == (1, 0, [])
    dtype = meant if is_plain else np.result_type(meant, np.float32)
    if dtype != source.dtype or not is_plain:
        attrs: dict[str, Any] = {} if meant == source.dtype else {"_Unsigned": str(meant.kind == "u").lower()}
        attrs |= {"missing_value": np.array(blanks, meant)} if blanks else {}
        attrs |= {} if is_plain else {"scale_factor": dtype.type(scale), "add_offset": dtype.type(zero)}
        source = mapped(source, partial(_decoded, attrs), dtype)
    return within_range(source, stated, meant), 0 in blanks and not zero


def within_range(values: Source, stated: Mapping[str, Any], stored: np.dtype[Any]) -> Source:
    """Unpacked values, with NaN outside the valid range.

    That is one of stored values. But many files that pack floats into integers give it in floats, as unpacked.
    """
    if not stated.keys() & VALID_RANGE or values.dtype.kind not in "iuf":
        return values
    ends = _values(stated.get("valid_range", ())) or [-math.inf, math.inf]
    ends = [*_values(stated.get("valid_min", ends[0])), *_values(stated.get("valid_max", ends[-1]))]
    if len(ends) != 2 or not all(isinstance(end, int | float) for end in ends):
        raise InputError(f"Its valid range is {ends}, and must be two numbers. Correct or remove it.")
    (scale, zero), meant = _scaling(stated), _meant_type(stored, stated)
    if meant.kind == "f":
        ends = [end * scale + zero for end in ends]
    elif (scale, zero) == (1, 0) or all(type(end) is int or math.isinf(end) for end in ends):
        is_wrapped = "_Unsigned" in stated and meant.kind == "u"
        low, high = (
            end % (1 << 8 * meant.itemsize) if is_wrapped and end > -math.inf and end < 0 else end
            for end in ends
        )
        if low <= np.iinfo(meant).min and high >= np.iinfo(meant).max:
            return values
        ends = [(np.ceil(low) - 0.5) * scale + zero, (np.floor(high) + 0.5) * scale + zero]
    else:
        ends = [ends[0] - abs(scale) / 2, ends[1] + abs(scale) / 2]
    dtype = np.result_type(values.dtype, np.float32)
    return mapped(values, partial(_between, dtype, float(min(ends)), float(max(ends))), dtype)


def with_zeros(image: Image) -> Image:
    """A mask or a PSF with the zeros that its file calls missing, since they mean something there."""
    if not image.zero_is_missing:
        return image
    return replace(image, source=mapped(image.source, np.nan_to_num, image.dtype), zero_is_missing=False)


def _decoded(attrs: dict[str, Any], stored: Array) -> Array:
    import xarray as xr

    packed = xr.Dataset({"pixels": ([f"axis{i}" for i in range(stored.ndim)], stored, attrs)})
    with ignoring(xr.SerializationWarning):  # of several marks
        return np.asarray(xr.decode_cf(packed).pixels.values)


def _between(dtype: np.dtype[Any], low: float, high: float, values: Array) -> Array:
    values = values.astype(dtype)
    with np.errstate(over="ignore"):
        values[(values < low) | (values > high)] = np.nan
    return values


def _values(attribute: Any) -> list[Any]:
    return list(np.ravel(attribute).tolist())


def _scaling(stated: Mapping[str, Any]) -> tuple[float, float]:
    return _values(stated.get("scale_factor", 1))[0], _values(stated.get("add_offset", 0))[0]


def _meant_type(stored: np.dtype[Any], stated: Mapping[str, Any]) -> np.dtype[Any]:
    """netCDF 3 has only signed integers, and marks those that are not meant so."""
    kind = {"true": "u", "false": "i"}.get(str(stated.get("_Unsigned")).lower())
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _mark(value: Any, stored: np.dtype[Any], meant: np.dtype[Any]) -> float | None:
    """The value that a number or its text stands for, if either type has one."""
    with suppress(TypeError, ValueError, OverflowError), np.errstate(over="ignore"):
        number = value if isinstance(value, int) else float(value)
        if meant.kind == "f":
            most = float(np.finfo(meant).max)  # files often state this limit with too few digits
            number = math.copysign(most, number) if math.isclose(abs(number), most, rel_tol=1e-5) else number
            return None if math.isnan(number) else float(meant.type(number))
        for dtype in (meant, stored):
            if number == int(number) and np.iinfo(dtype).min <= number <= np.iinfo(dtype).max:
                return int(np.array(number, dtype).view(meant))
    return None
