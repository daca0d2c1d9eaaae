"""What the user has said of the noise, the bad pixels and the background, and the pixels that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, extent
from .._base.errors import warn
from .._base.method import Footprint
from .._base.scaling import power_of_two
from .._data.keywords import ERROR_POWERS, channel_axis, index_into, read_keywords
from .._io.image import Image
from .._io.source import ArraySource, Index, Source, plane_indices
from .._io.source import plane as plane_of
from .._tiles import (
    Array,
    Field,
    Layout,
    ThreadExecutor,
    Value,
    astype,
    full,
    gather,
    isfinite,
    largest,
    maximum,
    sample_boxes,
    where,
)
from .._tiles.piece import Piece
from .padding import padding_value

if TYPE_CHECKING:
    from .background import Sky

_SKY_SAMPLE, _SKY_SIDE = 1 << 18, 256  # pixels in all, and along the side of a patch


@dataclass(frozen=True)
class Observation:
    """The keywords as `maps` if they are images, and else as `values`: a number, or a tuple with each channel's.

    The value "padding" masks the pixels that are exactly zero, or exactly "padding_value".
    """

    image: Image
    axes: tuple[int, ...]
    maps: Mapping[str, Image] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    adopted: tuple[str, ...] = ()  # the settings that came from the input, and not from the user
    advises: bool = False  # whether `observe` points out padding
    _skies: dict[Index, "Sky"] = field(default_factory=dict)

    @classmethod
    def of(cls, image: Image, axes: tuple[int, ...], **given: Any) -> "Observation":
        """From any of `NOISE_KEYWORDS`."""
        return cls(image, axes, *read_keywords(image, axes, given))

    @property
    def footprint(self) -> Footprint:
        """The data and its mask, and any weights and background."""
        background = self.values.get("background") == "auto" or "background" in self.maps
        others = bool(set(self.maps) & set(ERROR_POWERS)) + ("offset" in self.maps)
        return Footprint(peak_arrays=2 + others + background)

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.values, **dict.fromkeys(self.maps, "image")}

    @property
    def inputs(self) -> dict[str, Image]:
        return {"image": self.image, **self.maps}

    @property
    def notes(self) -> dict[str, Any]:
        """Where a report can find the inputs again."""
        maps = {name: given.address for name, given in self.maps.items()}
        return {"input": self.image.address, "axes": self.axes, "maps": maps}

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(self.image.shape[axis] for axis in self.axes)

    @property
    def some_planes(self) -> list[Index]:
        """The first, the middle and the last, of those that are not opacity. They stand for all."""
        image = self.image
        indices = plane_indices(image.shape, self.axes)
        if image.alpha is not None:
            indices = [index for index in indices if index[image.channel_axis or 0] != image.alpha]
        return [indices[k] for k in sorted({0, len(indices) // 2, len(indices) - 1})]

    @property
    def header_saturation(self) -> float | None:
        """The header's SATURATE, if that is a level."""
        card = self.image.header.get("SATURATE")
        return float(card) if isinstance(card, int | float) and card > 0 else None

    def with_header_saturation(self) -> "Observation":
        """The same, but with the header's level of saturation if none was given."""
        level = self.header_saturation
        return replace(self, values={"saturation": level, **self.values}) if level else self

    def without(self, *names: str) -> "Observation":
        maps, values = (
            {k: v for k, v in each.items() if k not in names} for each in (self.maps, self.values)
        )
        return replace(self, maps=maps, values=values, _skies={})

    def as_started(self, started: Mapping[str, Any]) -> "Observation":
        """Without what it adopted but the run that it resumes did not."""
        new = [name for name in self.adopted if started and name not in started]
        return replace(self.without(*new), adopted=()) if new else self

    def value(self, name: str, index: Index, default: Any = None) -> Any:
        """A keyword's number for one plane."""
        value = self.values.get(name, default)
        if not isinstance(value, tuple):
            return value
        channel = index[channel_axis(self.image, self.axes) or 0] or 0
        return value[min(channel, len(value) - 1)]  # an alpha plane has none of its own

    def check(self, loss: str) -> None:
        if loss == "poisson" and self._error_name:
            warn(
                f"Poisson loss takes its variance from the model, so {self._error_name} only marks bad pixels. "
                "Give gain and read_noise instead, or use Gaussian loss."
            )

    def source(self, name: str, index: Index) -> Source | None:
        """A map's part for one plane."""
        if name not in self.maps:
            return None
        return plane_of(
            self.maps[name].source, index_into(self.maps[name], name, self.image, self.axes, index)
        )

    def level(self, name: str, index: Index) -> Source | float:
        """A keyword's map or number for one plane, and 0 if it was not given."""
        return self.source(name, index) or float(self.value(name, index, 0.0))

    def background(self, index: Index) -> Source | float:
        automatic = self.values.get("background") == "auto"
        return self._automatic_sky(index) if automatic else self.level("background", index)

    def sky(self, index: Index) -> "Sky":
        """The smooth surface under a plane's good pixels. It is flat if they all lie between the mesh's windows."""
        from .background import estimate_sky

        sky = estimate_sky(self.data(index))
        if sky.mesh.any():
            return sky
        patches = (
            np.where(w > 0, b, np.nan) for _, (b, w) in self.sample(index, _SKY_SAMPLE, _SKY_SIDE) if w.any()
        )
        levels = [estimate_sky(ArraySource(patch)).level for patch in patches]
        return replace(sky, mesh=sky.mesh + np.median(levels or [0]))

    def padding(self, index: Index) -> float | None:
        """The value of a plane's padding, if it has any that nothing else marks as bad."""
        return padding_value(self.without("background", "offset", "gain").data(index))

    def finished(self, plane: Piece, image: Field, *, offset: bool) -> Field:
        """A restored plane in the input's units, with its padding, and with its `offset` put back if asked."""
        if offset and "offset" in self.settings:
            level = self._loaded("offset", plane)
            image = image + (where(isfinite(level), level, 0) if isinstance(level, Field) else level)
        if self.values.get("padding"):
            raw, value = (
                plane.load(plane_of(self.image.source, plane.index)),
                self.values.get("padding_value", 0),
            )
            image = where(abs(raw - value) <= 0, raw, image)
        return image

    @property
    def has_background(self) -> bool:
        """Whether the user has said where zero light lies."""
        return any(name in self.maps or self.values.get(name) for name in ("background", "offset"))

    @property
    def is_stated(self) -> bool:
        """Whether the user has said how large the noise is."""
        return bool(self._error_name) or "gain" in self.values

    def read(self, index: Index, box: Box) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """A box of the image less its background, and its weights: one over any stated variance, and 0 if bad."""
        plane = box_of_plane(index, box, np.dtype(np.float64))
        _, image, background, good, weight, weight_unit = self.load(plane, gaussian=True)
        return gather(image - background), gather(good * weight) * weight_unit

    def data(self, index: Index) -> Source:
        """A plane less its background, with NaN at its bad pixels."""
        return _GoodPixels(self, index)

    def sample(self, index: Index, pixels: int, side: int) -> list[tuple[Box, tuple[Array, Array]]]:
        """The boxes of a plane's sample, each with what `read` gives for it."""
        first: dict[
            str, tuple[Array, Array]
        ] = {}  # only these are kept, since a search may read the whole plane

        def read(box: Box) -> tuple[Array, Array]:
            return first.get(str(box)) or self.read(index, box)

        def coverage(boxes: list[Box]) -> list[float]:
            if not first:
                first.update({str(box): read(box) for box in boxes})
            return [float((read(box)[1] > 0).mean()) for box in boxes]

        return [(box, read(box)) for box in sample_boxes(self.plane_shape, pixels, side, coverage)]

    def load(self, plane: Piece, gaussian: bool) -> "Pixels":
        """A plane and its maps as fields. For a `gaussian` loss, any gain gives the weights."""
        raw, background = (
            plane.load(plane_of(self.image.source, plane.index)),
            self._loaded("background", plane),
        )
        image = raw - self._loaded("offset", plane) if "offset" in self.settings else raw
        weight, unit = self._weight(plane)
        good = self._good(plane, raw, image - background, weight)
        if gaussian and (gain := self.value("gain", plane.index)):
            electrons = maximum(image * gain, 0) + self.value("read_noise", plane.index, 0.0) ** 2
            weight, unit = 1 / maximum(electrons, 1), gain**2  # the variance is at least that of one electron
        weight = where(good, weight, 0) if isinstance(weight, Field) else weight
        return Pixels(raw, image, background, good, weight, unit)

    @property
    def _error_name(self) -> str | None:
        return next((name for name in ERROR_POWERS if name in self.maps or name in self.values), None)

    def _loaded(self, name: str, plane: Piece) -> Value:
        if self.values.get(name) == "auto" and (plane.stand_in or plane.kept):
            from .background import Sky

            mesh = plane.remember(name, lambda: self._automatic_sky(plane.index).mesh.tolist())
            return plane.load(Sky(np.array(mesh), self.plane_shape, self._precision))
        level = self.background(plane.index) if name == "background" else self.level(name, plane.index)
        return level if isinstance(level, float) else plane.load(level)

    def _automatic_sky(self, index: Index) -> "Sky":
        if index not in self._skies:
            sky = self.without("background", "saturation").sky(index)
            self._skies[index] = replace(sky, dtype=self._precision)
        return self._skies[index]

    @property
    def _precision(self) -> np.dtype[Any]:
        return np.dtype(np.float64 if self.image.dtype == np.float64 else np.float32)

    def _weight(self, plane: Piece) -> tuple[Value, float]:
        """One over the variance, and the unit that it is in. It is not positive where it is of no use."""
        if (name := self._error_name) is None:
            return 1.0, 1.0
        power = ERROR_POWERS[name]
        if (source := self.source(name, plane.index)) is None:
            return 1.0, self.value(name, plane.index) ** power
        # In double precision, since a variance in physical units can lie beyond single's range.
        given = plane.load(source, np.float64)
        weight = given if power == 1 else 1 / given if power == -1 else 1 / (given * abs(given))
        weight = where(isfinite(weight), maximum(weight, 0), 0)
        unit = power_of_two(float(largest(weight)))
        return astype(weight * (1 / unit), plane.dtype), unit

    def _good(self, plane: Piece, raw: Field, light: Field, weight: Value) -> Field:
        good = isfinite(light)
        if self.values.get("padding"):
            good = good * (abs(raw - self.values.get("padding_value", 0)) > 0)
        if isinstance(weight, Field):
            good = good * (weight > 0)
        if "saturation" in self.values:
            good = good * (raw < self.value("saturation", plane.index))
        if source := self.source("mask", plane.index):
            good = where(plane.load(source), 0, good)
        return full(raw, 0) if self.values.get("mask") else good


class Pixels(NamedTuple):
    raw: Field
    image: Field  # less its offset
    background: Value
    good: Field
    weight: Value
    weight_unit: float


def box_of_plane(index: Index, box: Box, dtype: np.dtype[Any]) -> Piece:
    return Piece(0, index, ThreadExecutor(1), Layout.regular(extent(box)), dtype, {}, box)


@dataclass(frozen=True)
class _GoodPixels:
    noise: Observation
    index: Index
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.plane_shape

    def read(self, box: Box) -> Array:
        pixels, weight = self.noise.read(self.index, box)
        return np.where(weight > 0, pixels, np.nan)
