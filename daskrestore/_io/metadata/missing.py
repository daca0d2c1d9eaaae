"""Packed values and the marks of missing ones, as the CF conventions and GDAL state them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..derived import mapped, scaled
from ..image import PACKING, Image
from ..source import Source


def unpacked(source: Source, stated: Mapping[str, Any]) -> tuple[Source, bool]:
    """Physical values, with NaN at the missing pixels; and whether those were stored as zeros.

    `stated` holds any of the attributes `PACKING`.
    """
    if source.dtype.kind not in "iuf":
        return source, False
    marks = (
        _mark(value, source.dtype) for key in PACKING[2:] for value in np.ravel(stated.get(key, ())).tolist()
    )
    blanks = tuple({mark for mark in marks if mark is not None})
    scale, zero = stated.get("scale_factor", 1), stated.get("add_offset", 0)
    scale, zero = (np.ravel(each)[0].item() for each in (scale, zero))
    if (scale, zero, blanks) != (1, 0, ()):
        source = scaled(source, np.result_type(source.dtype, np.float32), scale, zero, blanks)
    return source, 0 in blanks and not zero


def with_zeros(image: Image) -> Image:
    """A mask or a PSF with the zeros that its file calls missing, since they mean something there."""
    if not image.zero_is_missing:
        return image
    return replace(image, source=mapped(image.source, np.nan_to_num, image.dtype), zero_is_missing=False)


def _mark(value: Any, dtype: np.dtype[Any]) -> float | None:
    """The stored value that a number or its text stands for, if the type has one."""
    with suppress(TypeError, ValueError, OverflowError), np.errstate(over="ignore"):
        number = value if isinstance(value, int) else float(value)
        if dtype.kind == "f":
            most = float(np.finfo(dtype).max)  # files often state this limit with too few digits
            number = math.copysign(most, number) if math.isclose(abs(number), most, rel_tol=1e-5) else number
            return None if math.isnan(number) else float(dtype.type(number))
        if number == int(number) and np.iinfo(dtype).min <= number <= np.iinfo(dtype).max:
            return int(number)
    return None
