"""The exposures of a call, opened and put on one grid."""

import hashlib
from itertools import groupby
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.options import number
from .._data.observation import Observation
from .._io import store
from .._io.image import Image
from .._io.source import blank
from .._models.exposures.set import ExposureSet, Origin
from .._operators.base import working_type
from .arguments import CoaddArguments, MeasureArguments, PsfOptions
from .common_grid import attributes, grid_for
from .exposures import opened
from .placing import located, placed_on


def on_one_grid(call: CoaddArguments | MeasureArguments, exposures: Any, psfs: Any) -> dict[str, Any]:
    """The fields of a `JointJob` that follow from a call's exposures, their noise, their PSFs and the grid."""
    is_automatic = isinstance(call.background, str) and call.background == "auto"
    fits_sky = is_automatic or isinstance(call, MeasureArguments)  # which fits what a background leaves
    keywords = vars(call) | {"psf": psfs} | ({"background": None} if is_automatic else {})
    found, files = opened(
        exposures, call.hdu, keywords, {name: getattr(call, name) for name in PsfOptions.by_name()}
    )
    scales, seeks = _scales(call.scales, len(found)), call.outliers is not False
    places, offsets = located(found, seeks)
    grid, attrs = grid_for(call.grid, call.pixel_size, found, places)
    placed = placed_on(found, places, grid)
    by_origin = groupby(placed, lambda each: id(found[each.number].observation))
    origins = [
        Origin(found[planes[0].number].observation, planes)
        for planes in (list(group) for _, group in by_origin)
    ]
    first = origins[0].observation.image
    dtype = call.dtype or working_type(first.dtype)
    image = Image(blank(grid.shape, dtype), ("y", "x"), attrs=attributes(first, attrs))
    about = [(each.exposure.wcs, each.psf_digest, each.observation.settings) for each in found]
    digest = hashlib.sha256(
        repr([about, attrs if call.grid is not None else call.pixel_size, fits_sky]).encode()
    ).hexdigest()[:16]
    files += [call.grid] if store.is_path(call.grid) else []
    names = [each.name for each in found]
    exposure_set = ExposureSet(names, origins, scales, fits_sky, seeks, offsets, files, digest)
    return {"exposures": exposure_set, "observation": Observation(image, (0, 1)), "dtype": dtype}


def _scales(given: Any, count: int) -> list[float] | None:
    if given is None:
        return None
    scales = [number("Each of scales", each, above=0) for each in np.ravel(given).tolist()]
    if len(scales) not in (1, count):
        raise InputError(f"There are {len(scales)} scales for {count} exposures. Give one for each, or none.")
    return scales * (count // len(scales))
