"""An input of any number of planes, with what the user and the file say of its noise and its bad pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .._base.caching import cached_property
from .._base.errors import warn
from .._base.method import Footprint
from .._io.image import Image
from .._io.source import Index, plane, plane_indices
from .._psf.axes import axes_of
from .exposure import Exposure
from .keywords import ERROR_POWERS, channel_axis, index_into, read_keywords
from .wcs import LazyWCS


@dataclass(frozen=True)
class Observation:
    """The keywords as `maps` if they are images, and else as `values`: a number, or a tuple with each channel's.

    The value "padding" masks the pixels that are exactly zero, or exactly "padding_value". The map "no_data"
    is a mask that follows from the image, and is no keyword.
    """

    image: Image
    axes: tuple[int, ...]
    maps: Mapping[str, Image] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    adopted: tuple[str, ...] = ()  # the settings that came from the input, and not from the user
    advises: bool = False  # whether padding that is not masked is pointed out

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
        maps = {name: given.address for name, given in self.maps.items() if name != "no_data"}
        return {"input": self.image.address, "axes": self.axes, "maps": maps}

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(self.image.shape[axis] for axis in self.axes)

    def some_exposures(self, count: int = 3) -> list[Exposure]:
        """So many planes, evenly from the first to the last of those that are not opacity. They stand for all."""
        image = self.image
        indices = [index for index in plane_indices(image.shape, self.axes) if not image.is_opacity(index)]
        chosen = {min(k * len(indices) // (count - 1), len(indices) - 1) for k in range(count)}
        return [self.exposure(indices[k]) for k in sorted(chosen)]

    @cached_property
    def header_saturation(self) -> float | None:
        """The header's SATURATE, if that is a level."""
        card = self.image.header.get("SATURATE")
        return float(card) if type(card) in (int, float) and card > 0 else None

    @cached_property
    def celestial(self) -> bool:
        """Whether each plane is a picture of the sky, by the types or the names of its axes."""
        about = axes_of(self.image)
        return len(self.axes) == 2 and all(about[axis].celestial for axis in self.axes)

    @cached_property
    def wcs(self) -> LazyWCS | None:
        return LazyWCS.of(self.image, self.axes) if self.celestial else None

    def with_header_saturation(self) -> "Observation":
        """The same, but with the header's level of saturation if none was given."""
        level = self.header_saturation
        return replace(self, values={"saturation": level, **self.values}) if level else self

    def as_started(self, started: Mapping[str, Any]) -> "Observation":
        """Without what it adopted but the run that it resumes did not."""
        new = {name for name in self.adopted if started and name not in started}
        maps, values = ({k: v for k, v in each.items() if k not in new} for each in (self.maps, self.values))
        return replace(self, maps=maps, values=values, adopted=()) if new else self

    def check(self, loss: str) -> None:
        if loss == "poisson" and self._error_name:
            warn(
                f"Poisson loss takes its variance from the model, so {self._error_name} only marks bad pixels. "
                "Give gain and read_noise instead, or use Gaussian loss."
            )

    @property
    def states_noise(self) -> bool:
        return bool(self._error_name) or "gain" in self.values

    def exposure(self, index: Index) -> Exposure:
        """One of the planes."""
        given = {name: self._of_plane(name, index) for name in self.settings}
        automatic = self.values.get("background") == "auto"
        return Exposure(
            plane(self.image.source, index),
            errors=given.get(self._error_name),
            error_power=ERROR_POWERS.get(self._error_name, 1),
            gain=given.get("gain"),
            read_noise=given.get("read_noise", 0.0),
            offset=given.get("offset", 0.0),
            background=0.0 if automatic else given.get("background", 0.0),
            automatic_background=automatic,
            has_zero_point=any(self.settings.get(name) for name in ("background", "offset")),
            mask=given["mask"] if "mask" in self.maps else bool(given.get("mask")),
            no_data=given.get("no_data"),
            saturation=given.get("saturation"),
            header_saturation=self.header_saturation,
            padding=given.get("padding_value", 0.0) if given.get("padding") else None,
            celestial=self.celestial,
            wcs=self.wcs,
        )

    @property
    def _error_name(self) -> str:
        return next((name for name in ERROR_POWERS if name in self.settings), "")

    def _of_plane(self, name: str, index: Index) -> Any:
        """A keyword's map or number for one plane."""
        if given := self.maps.get(name):
            return plane(given.source, index_into(given, name, self.image, self.axes, index))
        if not isinstance(value := self.values[name], tuple):
            return value
        channel = index[channel_axis(self.image, self.axes) or 0] or 0
        return value[min(channel, len(value) - 1)]  # an alpha plane has none of its own
