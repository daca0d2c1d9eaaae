"""Pixels, with what is known about them."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.options import integer, listed
from .source import ArraySource, DaskSource, Index, Source

CHANNEL_DIMS = frozenset(
    {"c", "s", "ch", "channel", "channels", "band", "bands", "rgb", "rgba", "color", "colour"}
)
PIXEL_INDEX = "pixel_of_axis"
"""Marks a coordinate that counts a file's pixels, so that a crop can move the WCS and the OME origin."""
AXIS_LENGTH = "pixels_in_file"
_FOLLOW_CROPS = ("axes", "geotiff", "channels", "ome_xml")
BAYER_CARDS = ("BAYERPAT", "COLORTYP", "CFAIMAGE")
_PLACED_CARDS = (
    "CRPIX1",
    "CTYPE1",
    "CNPIX1",
    "LTV",
    "SUBSTRT",
    "ORGSUBF",
    "DATASEC",
    "TRIMSEC",
    "BIASSEC",
    *BAYER_CARDS,
)
MISSING_MARKS = ("_FillValue", "missing_value", "nodata", "nodatavals")
VALID_RANGE = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset", "_Unsigned", *MISSING_MARKS, *VALID_RANGE)
"""The attributes that say how values are stored, and which are missing."""


class Coordinate(NamedTuple):
    """A coordinate, as xarray takes it."""

    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]


class Chips(NamedTuple):
    """The parts of a file that are alike, such as the chips of a camera, and which of them an image is."""

    parts: tuple[str, ...]
    at: int
    by_default: bool  # whether the user left the choice open

    def remark(self, name: str) -> str:
        others = [f"[{part}]" for part in self.parts if part != self.parts[self.at]]
        own = self.parts[self.at]
        return f"Only [{own}] of the {name} is read, and not {listed(others)}. Select one in brackets."


@dataclass(frozen=True, eq=False)
class Image:
    """A source of pixels and its metadata.

    Some `attrs` have a meaning to the writers: `fits_header`, the cards as one string; `fits_wcs_tables`,
    the HDUs that its WCS refers to, in base64; `units`; `geotiff`; `channels` and `ome_xml`; and `axes`,
    which maps the name of an axis to any of its `scale`, `translation`, `unit` and `type`.
    """

    source: Source
    dims: tuple[str, ...]
    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    path: str | None = None
    channel_axis: int | None = None
    alpha: int | None = None
    """The position of an alpha plane on the channel axis."""
    format: str | None = None
    part: str | None = None
    """The HDU, variable or series of the file that was read."""
    provenance: dict[str, Any] | None = None
    """How daskrestore made the file, if it did."""
    given: Any = field(default=None, repr=False)
    """The user's own array, if it was one."""
    zero_is_missing: bool = False
    """Whether its NaN were stored as zeros."""
    chips: Chips | None = None
    companions: Mapping[str, "str | Image"] = field(default_factory=dict)
    """Its own errors and flags, under the keywords that take them: parts of its file, or images."""
    files: tuple[str, ...] = ()
    """Those that hold its pixels, if they are several. Any `path` is then one of them, or their pattern."""

    @property
    def paths(self) -> tuple[str, ...]:
        """All that it is read from."""
        return self.files or ((self.path,) if self.path else ())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def address(self) -> str | None:
        """The path, with its selector, that reads the image again."""
        return self.path and self.path + (f"[{self.part}]" if self.part else "")

    @property
    def header(self) -> Any:
        """A copy of the FITS header as an `astropy.io.fits.Header`, or an empty dict if there is none."""
        if "fits_header" not in self.attrs:
            return {}
        from astropy.io.fits import Header

        return Header.fromstring(self.attrs["fits_header"])

    def is_opacity(self, index: Index) -> bool:
        """Whether a plane lies in the alpha channel."""
        return self.alpha is not None and index[self.channel_axis or 0] == self.alpha

    def like(self, array: Any, described: "Image | None" = None, name: str = "image") -> Any:
        """Wrap a NumPy or Dask array as the kind that the user gave. Computes nothing.

        It has this image's shape and metadata, or those that are `described`.
        """
        is_alike = described is None or described is self
        if package(self.given) == "xarray" and is_alike:
            result = self.given.copy(deep=False, data=array)
            result.encoding = {}  # how the input was packed and chunked does not suit the result
            result.attrs = without(result.attrs, *PACKING)
            return result
        if package(self.given) == "dask" and isinstance(array, np.ndarray):
            import dask.array as da

            return da.from_array(array, chunks=self.given.chunks if is_alike else "auto", name=False)
        if package(self.given) == "xarray" or (self.given is None and self.paths):
            own_name = getattr(self.given, "name", name) if name == "image" else name
            return label(described or self, array).rename(own_name)
        return array


def has_placed_cards(attrs: Mapping[str, Any]) -> bool:
    """Whether a FITS header has cards that a crop makes false."""
    return any(key in attrs.get("fits_header", "") for key in _PLACED_CARDS)


def label(image: Image, array: Any) -> Any:
    """An array as a DataArray, with an image's names, coordinates and attributes."""
    import xarray as xr

    coords: dict[str, Any] = {name: tuple(coord) for name, coord in image.coords.items()}
    if has_placed_cards(image.attrs) or image.attrs.keys() & _FOLLOW_CROPS:
        for axis, (dim, n) in enumerate(zip(image.dims, image.shape, strict=True)):
            coords.setdefault(dim, (dim, np.arange(n), {PIXEL_INDEX: image.ndim - axis, AXIS_LENGTH: n}))
    result = xr.DataArray(array, coords, image.dims, name="image", attrs=copy.deepcopy(dict(image.attrs)))
    if image.alpha is not None:
        result.attrs["alpha"] = image.alpha
    return result


def is_file(image: Image) -> bool:
    """Whether a task can read the image for itself, and need not be sent its pixels."""
    return image.given is None and not isinstance(image.source, ArraySource | DaskSource)


def package(value: object) -> str:
    """The package that defines a value's type, found without importing any."""
    roots = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((root for root in roots if root in ("xarray", "dask", "zarr", "astropy", "PIL")), roots[0])


def default_dims(ndim: int) -> tuple[str, ...]:
    return (*(f"axis{i}" for i in range(ndim - 3)), *("z", "y", "x")[-ndim:])[:ndim]


def guess_axes(source: Source) -> tuple[tuple[str, ...], int | None, int | None]:
    """The `dims`, `channel_axis` and `alpha` of pixels whose axes have no names.

    Three or four values for each pixel of a picture are colours.
    """
    shape = source.shape
    if len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) >= 32:
        return ("y", "x", "c"), 2, 3 if shape[2] == 4 and source.dtype == np.uint8 else None
    return default_dims(len(shape)), None, None


def unnamed(source: Source, **fields: Any) -> Image:
    """An image whose axes have no names."""
    dims, channel, alpha = guess_axes(source)
    return Image(source, dims, channel_axis=channel, alpha=alpha, **fields)


def channel_axis(dims: tuple[str, ...]) -> int | None:
    """The last axis whose name says that it holds channels."""
    named = [i for i, dim in enumerate(dims) if dim.lower() in CHANNEL_DIMS]
    return named[-1] if named and len(dims) > 2 else None


def with_channels(image: Image, channel_axis: int | None) -> Image:
    """The image, with the channel axis that the user names in place of the one that was detected."""
    if channel_axis is None:
        return image
    axis = integer("channel_axis", channel_axis, least=-image.ndim, most=image.ndim - 1) % image.ndim
    if image.ndim == 1:
        raise InputError("A signal with one axis has no channel axis. Leave channel_axis out.")
    return replace(image, channel_axis=axis, alpha=image.alpha if axis == image.channel_axis else None)


def spatial_axes(image: Image) -> tuple[int, ...]:
    return tuple(axis for axis in range(image.ndim) if axis != image.channel_axis)


def without(attrs: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in keys}


def jsonable(value: Any) -> Any:
    """A value in the types of strict JSON. NaN and inf become None, and strange objects their text."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        as_text = value.dtype.kind in "mMfc" and value.dtype.char not in "efd"  # times, complex, long double
        return jsonable((value.astype(str) if as_text else value).tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
