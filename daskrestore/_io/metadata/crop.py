"""Keep the WCS, the georeferencing and the OME metadata true for a DataArray sliced since it was opened."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import warn
from ..image import AXIS_LENGTH, CHANNEL_DIMS, PIXEL_INDEX, has_placed_cards
from . import channels, geotiff

_REARRANGED = "The image was strided, flipped or transposed since it was opened, so"


class _Cut(NamedTuple):
    """What is left of one axis of the file."""

    dim: str
    fits_axis: int
    length: int  # of the whole axis
    places: NDArray[Any]  # where in the file the pixels that are kept lie
    start: float
    step: float | None  # None if the kept pixels are not evenly spaced
    is_crop: bool  # whether they are all neighbours, and the axis is still in its place


def _cuts(array: Any) -> Iterator[_Cut]:
    for dim, coord in array.coords.items():
        if PIXEL_INDEX in coord.attrs:
            index, number = np.atleast_1d(coord.values), coord.attrs[PIXEL_INDEX]
            first_step = (index[1] - index[0]).item() if index.size > 1 else 1
            step = first_step if np.allclose(np.diff(index), first_step) else None
            in_place = dim not in array.dims or array.ndim - array.dims.index(dim) == number
            length = coord.attrs.get(AXIS_LENGTH, sys.maxsize)
            yield _Cut(str(dim), number, length, index, index[0].item(), step, step == 1 and in_place)


def followed(attrs: dict[str, Any], array: Any) -> dict[str, Any]:
    """The attributes of the whole image, changed to describe the array."""
    attrs, cuts = dict(attrs), list(_cuts(array))
    for cut in cuts:
        if cut.dim.lower() in CHANNEL_DIMS:
            attrs = channels.selected(attrs, kept := cut.places.astype(int).tolist())
            if "GDALMetadata" in attrs.get("geotiff", ()):
                attrs["geotiff"] = geotiff.of_bands(attrs["geotiff"], kept)
    for cut in (cut for cut in cuts if cut.start or not cut.is_crop):
        _move_scale(attrs, cut)
        _move_georeferencing(attrs, cut, array.dims)
    if has_placed_cards(attrs) and any(cut.places.size != cut.length or not cut.is_crop for cut in cuts):
        _move_cards(attrs, cuts)
    return attrs


def _move_scale(attrs: dict[str, Any], cut: _Cut) -> None:
    if isinstance(axis := attrs.get("axes", {}).get(cut.dim), dict) and "scale" in axis:
        origin = axis.get("translation", 0) + cut.start * axis["scale"]
        moved = {} if cut.step is None else axis | {"translation": origin, "scale": cut.step * axis["scale"]}
        attrs["axes"] = attrs["axes"] | {cut.dim: moved}


def _move_georeferencing(attrs: dict[str, Any], cut: _Cut, dims: tuple[str, ...]) -> None:
    if "geotiff" not in attrs or cut.dim not in ("x", "y"):
        return
    if cut.step == 1 and [dim for dim in dims if dim in ("x", "y")] != ["x", "y"]:
        attrs["geotiff"] = geotiff.shifted(attrs["geotiff"], cut.dim, cut.start)
    else:
        warn(f"{_REARRANGED} its georeferencing is left out.")
        del attrs["geotiff"]


def _move_cards(attrs: dict[str, Any], cuts: list[_Cut]) -> None:
    from astropy.io.fits import Header

    from . import fits_cropped, fits_header, fits_sections

    header = Header.fromstring(attrs["fits_header"])
    lengths = {cut.fits_axis: cut.length for cut in cuts}
    if not fits_sections.hold(header, (lengths.get(2, sys.maxsize), lengths.get(1, sys.maxsize))):
        fits_cropped.drop_sections(header)  # or a crop would make them look true
    for cut in cuts:
        if cut.is_crop and cut.places.size != cut.length:
            fits_cropped.crop(header, cut.fits_axis, int(cut.start), cut.places.size)
        elif not cut.is_crop and cut.fits_axis <= 2:
            fits_cropped.drop_places(header)
        if cut.start and fits_header.TABLES in attrs:
            attrs |= fits_cropped.shifted_tables(attrs[fits_header.TABLES], cut.fits_axis, cut.start)
    if fits_cropped.has_wcs(header) and not all(cut.is_crop for cut in cuts):
        warn(f"{_REARRANGED} its WCS is left out.")
        attrs.pop(fits_header.TABLES, None)
        fits_cropped.drop_wcs(header)
    attrs["fits_header"] = fits_header.text(header)
