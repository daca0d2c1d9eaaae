"""The data as a solver sees it: scaled to order one, less its background, weighted and masked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import (
    Field,
    Value,
    evaluate,
    full,
    isfinite,
    largest,
    map_tiles,
    maximum,
    sample,
    total,
    where,
)
from .._errors import InputError, warn
from .._io.image import Image
from .._io.read import read_image
from .._io.source import Source
from .._io.source import plane as plane_of
from .._io.store import is_path
from .._methods import load
from .._objectives.losses import Gaussian, Loss, Poisson
from .._options import number
from .job import Index, Plane
from .noise import correlated_level, noise_level

_ERROR_POWERS = {"variance": -1, "sigma": -2, "inverse_variance": 1}  # the weight is the value to this power
_MOST_CORRELATED = 6  # the true noise over the scatter between neighbours
_FEW_GOOD = 0.2  # of the pixels; a mask that leaves fewer is likely to be inverted


@dataclass(frozen=True)
class Observation:
    """One plane's data, in units of `unit`."""

    loss: Loss
    unit: float  # a power of two, so that scaling rounds nothing
    loss_unit: float  # the user's loss is so many times this one
    mean: float  # of the good pixels of b
    magnitude: float  # of their magnitudes
    bad: int
    known_sigma: float | None  # the noise of b * sqrt(weight), if the user has said

    @cached_property
    def patches(self) -> list[tuple[NDArray[Any], NDArray[Any]]]:
        """A fixed sample of b, each patch with its Gaussian weight, which is zero at bad pixels."""
        b, weight = self.loss.b, self.loss.weight
        if not isinstance(weight, Field):
            return [(patch, np.ones_like(patch)) for patch in evaluate(sample(b))[0]]
        return list(zip(*evaluate(sample(b), sample(weight)), strict=True))

    @cached_property
    def sigma(self) -> float:
        """The standard deviation of the noise in b * sqrt(weight): as given, or else estimated."""
        return self.known_sigma or noise_level(self.patches)

    def scatter(self, nonnegative: bool) -> float:
        """The variance measured at a typical pixel, over that which the loss assumes there."""
        if not isinstance(self.loss, Poisson):
            measured = max(noise_level(self.patches), correlated_level(self.patches) if nonnegative else 0)
            # An error map knows of correlated noise too; but one that is far off gives only relative weights.
            known = self.known_sigma or 0.0
            return (known if measured < known < _MOST_CORRELATED * measured else measured) ** 2
        from scipy.ndimage import uniform_filter

        weighted = []
        for (b, good), counts in zip(self.patches, *evaluate(sample(self.loss.variance())), strict=True):
            mean = uniform_filter(counts.astype(np.float64), 5)
            lit = mean > np.finfo(counts.dtype).eps * mean.max()
            weighted.append((b, np.divide(good, mean, out=np.zeros(b.shape), where=lit)))
        return noise_level(weighted) ** 2


@dataclass(frozen=True)
class NoiseModel:
    """What the user has said of the noise, the bad pixels and the background. Validated by `of`."""

    image: Image
    axes: tuple[int, ...]
    maps: Mapping[str, Image] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, image: Image, axes: tuple[int, ...], **given: Any) -> "NoiseModel":
        """From any of variance, sigma, inverse_variance, gain, read_noise, mask, saturation and background."""
        given = {name: value for name, value in given.items() if value is not None}
        if len(said := [name for name in (*_ERROR_POWERS, "gain") if name in given]) > 1:
            raise InputError(f"{' and '.join(said)} each describe the noise. Give only one.")
        if "read_noise" in given and "gain" not in given:
            raise InputError("read_noise is in electrons, so it needs gain too. For plain noise, give sigma.")
        maps, values = {}, {}
        for name, value in given.items():
            if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
                value = value.item()
            if isinstance(value, str) and value == "auto" and name in ("background", "saturation"):
                values[name] = value if name == "background" else _header_saturation(image)
            elif name in ("gain", "read_noise", "saturation") or not (is_path(value) or np.ndim(value)):
                values[name] = _checked(name, value)
            else:
                maps[name] = read_image(value, name=name)
                _index_into(maps[name], name, image, axes, (0,) * image.ndim)
        return cls(image, axes, maps, values)

    @property
    def fields(self) -> int:
        """The image-sized arrays that it adds to a solver's."""
        return (
            2
            + bool(set(self.maps) & set(_ERROR_POWERS))
            + (self.values.get("background") == "auto" or "background" in self.maps)
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.values, **dict.fromkeys(self.maps, "image")}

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
            self.maps[name].source, _index_into(self.maps[name], name, self.image, self.axes, index)
        )

    def background(self, index: Index) -> Source | float:
        if self.values.get("background") == "auto":
            from .sky import estimate_sky

            return estimate_sky(plane_of(self.image.source, index), self.source("mask", index))
        return self.source("background", index) or float(self.values.get("background", 0.0))

    def observe(self, plane: Plane, loss: str) -> Observation:
        image = plane.load(plane_of(self.image.source, plane.index))
        sky = self.background(plane.index)
        background: Value = sky if isinstance(sky, float) else plane.load(sky)
        weight, weight_unit = self._weight(plane)
        good = self._good(plane, image, background, weight)
        b = where(good, image - background, 0)
        card = None if "saturation" in self.values else self.image.header.get("SATURATE")
        saturated = total((image >= card) * good) if isinstance(card, int | float) and card > 0 else 0.0
        count, peak, sum_, magnitude, saturated = evaluate(
            total(good), largest(abs(b)), total(b), total(abs(b)), saturated
        )
        if saturated:
            warn(
                f"{saturated:.0f} pixels reach the header's SATURATE = {card}. "
                "To mask them, pass --saturation auto."
            )
        if count == 0:
            if self.image.ndim == len(self.axes):
                raise InputError(
                    "Every pixel is NaN, inf, masked or of zero weight. Check the image and the mask."
                )
            warn(f"Plane {plane.number} has no good pixel, and is restored as zeros.")
        elif "mask" in self.maps and count < _FEW_GOOD * image.size:
            warn(
                f"Only {count:.0f} of {image.size} pixels are left to fit. The mask must be nonzero at the bad "
                "pixels: invert one that marks the good ones, or select the flags, as in 'file.fits[DQ]'."
            )
        unit = power_of_two(peak)
        bad = image.size - int(count)
        mask: Value = good if bad else 1.0
        b = b * (1 / unit)
        gain, read_noise = self.values.get("gain"), self.values.get("read_noise", 0.0)

        fit: Loss
        sigma = None
        if loss == "poisson":
            # Read noise counts as photons from a flat source (Snyder, Hammoud and White 1993).
            lowest = [
                largest(where(good, -v, 0)) if isinstance(v, Field) else -v for v in (image, background)
            ]
            shift = max(read_noise**2 / (gain or 1.0), *evaluate(*lowest))
            offset = (background + shift) * (1 / unit)
            fit = Poisson(
                b, mask, mask, offset=where(good, offset, 0) if isinstance(offset, Field) else offset
            )
            loss_unit = unit * (gain or 1.0)
        else:
            if gain:  # the variance in counts; never below that of one electron
                electrons = maximum(maximum(image * gain, 0) + read_noise**2, 1)
                weight, weight_unit = where(good, 1 / electrons, 0), gain**2
            elif isinstance(weight, Field):
                weight = where(good, weight, 0)
            if isinstance(weight, Field) and (typical := float(total(weight)) / max(count, 1)):
                weight, weight_unit = weight * (1 / typical), weight_unit * typical
            kind = Gaussian if loss == "gaussian" else load("_objectives", f"robust:{loss.capitalize()}Loss")
            fit = kind(b, mask, weight if isinstance(weight, Field) else mask)
            # The other losses are of the residual over its standard deviation.
            loss_unit = (unit * math.sqrt(weight_unit)) ** (2 if loss == "gaussian" else 1)
            if gain or self._error_name:
                sigma = 1 / (unit * math.sqrt(weight_unit))
        per_pixel = 1 / (unit * max(count, 1))
        return Observation(fit, unit, loss_unit, sum_ * per_pixel, magnitude * per_pixel, bad, sigma)

    @property
    def _error_name(self) -> str | None:
        return next((name for name in _ERROR_POWERS if name in self.maps or name in self.values), None)

    def _weight(self, plane: Plane) -> tuple[Value, float]:
        """One over the variance, and the unit that it is in. It is not positive where it is of no use."""
        if (name := self._error_name) is None:
            return 1.0, 1.0
        power = _ERROR_POWERS[name]
        if (source := self.source(name, plane.index)) is None:
            return 1.0, self.values[name] ** power
        # In double precision, since a variance in physical units can lie beyond single's range.
        given = plane.load(source, np.float64)
        weight = given if power == 1 else 1 / given if power == -1 else 1 / (given * abs(given))
        weight = where(isfinite(weight), maximum(weight, 0), 0)
        unit = power_of_two(float(largest(weight)))
        return map_tiles(_same, weight * (1 / unit), dtype=plane.dtype), unit

    def _good(self, plane: Plane, image: Field, background: Value, weight: Value) -> Field:
        good = isfinite(image - background)
        if isinstance(weight, Field):
            good = good * (weight > 0)
        if "saturation" in self.values:
            good = good * (image < self.values["saturation"])
        if source := self.source("mask", plane.index):
            good = where(plane.load(source), 0, good)
        return full(image, 0) if self.values.get("mask") else good


def power_of_two(value: float) -> float:
    """The power of two just above a magnitude, or 1 for zero."""
    return math.ldexp(1.0, math.frexp(value)[1])


def _same(box: Any, pixels: NDArray[Any]) -> NDArray[Any]:
    return pixels


def _checked(name: str, value: Any) -> float:
    if name == "mask":
        return float(bool(value))
    if name in (*_ERROR_POWERS, "gain"):
        return number(name, value, above=0)
    return number(name, value, least=0 if name == "read_noise" else None)


def _header_saturation(image: Image) -> float:
    if "SATURATE" not in image.header:
        raise InputError(
            "saturation='auto' reads the FITS card SATURATE, which the image lacks. Give a number."
        )
    return number("The card SATURATE", image.header["SATURATE"])


def _index_into(given: Image, name: str, image: Image, axes: tuple[int, ...], index: Index) -> Index:
    """Where a plane lies in a map that has the image's shape, or one plane's."""
    spans = tuple(image.shape[axis] for axis in axes)
    if given.shape == spans:
        return (None,) * len(spans)
    if given.ndim == image.ndim and all(
        n == m or (n == 1 and axis not in axes)
        for axis, (n, m) in enumerate(zip(given.shape, image.shape, strict=True))
    ):
        return tuple(
            None if axis in axes else min(index[axis] or 0, n - 1) for axis, n in enumerate(given.shape)
        )
    shapes = str(image.shape) if spans == image.shape else f"{image.shape}, or {spans} for every plane"
    raise InputError(f"{name} has shape {given.shape}, but needs the image's: {shapes}.")
