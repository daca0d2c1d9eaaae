"""One plane as it was observed: its pixels, and all that is known of their noise, their faults and their blur."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.boxes import Box, Shape
from .._base.scaling import power_of_two
from .._io.source import Source
from .._psf import PSF
from .._tiles import (
    Array,
    Field,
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
from .wcs import LazyWCS

Level = Source | float
"""A map, or one number for all pixels."""

Patch = tuple[Array, Array]
"""Some pixels, and their weights. A bad pixel has none."""


class Pixels(NamedTuple):
    """A piece of an exposure, as fields in the input's units."""

    raw: Field
    image: Field  # less the offset
    background: Value
    good: Field  # 0 at bad pixels, and 1 elsewhere
    weight: Value  # one over the stated variance, in `weight_unit`; 1 if none is stated
    weight_unit: float

    @property
    def light(self) -> Field:
        """The image less its background, and zero at bad pixels."""
        return where(self.good, self.image - self.background, 0)


@dataclass(frozen=True)
class Exposure:
    """It holds no pixels, and reads only what it is asked for. All levels are in the input's units."""

    pixels: Source
    psf: PSF | None = None
    errors: Level | None = None
    error_power: int = 1  # the weight is `errors` to this power
    gain: float | None = None  # electrons for each unit; it takes the place of `errors`
    read_noise: float = 0.0  # in electrons
    offset: Level = 0.0  # the camera's bias, which carries no photon noise
    background: Level = 0.0  # light that is not to be restored
    automatic_background: bool = False  # whether that is estimated; it is zero until it has been
    has_zero_point: bool = False  # whether the user has said where zero light lies
    mask: Source | bool = False  # true at bad pixels
    no_data: Source | None = None  # likewise, at those that the input itself sets apart
    saturation: float | None = None  # pixels from this level up are bad
    header_saturation: float | None = None  # the level that the header states, which by itself masks nothing
    padding: float | None = None  # pixels of exactly this value are bad, and keep it in the result
    celestial: bool = False  # whether the input says that the plane is a picture of the sky
    wcs: LazyWCS | None = None  # where on the sky it lies, if a FITS header says

    @property
    def shape(self) -> Shape:
        return self.pixels.shape

    @property
    def states_noise(self) -> bool:
        return self.errors is not None or self.gain is not None

    @property
    def good_pixels(self) -> Source:
        """The image less its background, with NaN at its bad pixels."""
        return _GoodPixels(self)

    def read(self, box: Box) -> Patch:
        """A box of the image less its background, in double precision, and its weights."""
        pixels = self.load(Piece.of_box(box, np.dtype(np.float64)), gaussian=True)
        light, weight = pixels.image - pixels.background, pixels.good * pixels.weight
        return gather(light), gather(weight) * pixels.weight_unit

    def sample(self, pixels: int, side: int) -> list[tuple[Box, Patch]]:
        """The boxes of the sample, each with what `read` gives for it. See `sample_boxes`."""
        first: dict[str, Patch] = {}  # only the first draw is kept, since a search may read the whole plane

        def read(box: Box) -> Patch:
            return first.get(str(box)) or self.read(box)

        def coverage(boxes: list[Box]) -> list[float]:
            if not first:
                first.update({str(box): read(box) for box in boxes})
            return [float((read(box)[1] > 0).mean()) for box in boxes]

        return [(box, read(box)) for box in sample_boxes(self.shape, pixels, side, coverage)]

    def patches(self, pixels: int, side: int) -> list[Patch]:
        """The sample, without its places."""
        return [patch for _, patch in self.sample(pixels, side)]

    def load(self, piece: Piece, gaussian: bool) -> Pixels:
        """For a `gaussian` loss, any gain gives the weights."""
        raw, background = piece.load(self.pixels), _loaded(piece, self.background)
        image = raw - _loaded(piece, self.offset)
        weight, unit = self._weight(piece)
        good = self._good(piece, raw, image - background, weight)
        if gaussian and self.gain:
            electrons = maximum(image * self.gain, 0) + self.read_noise**2
            weight, unit = 1 / maximum(electrons, 1), self.gain**2  # the variance is at least one electron's
        weight = where(good, weight, 0) if isinstance(weight, Field) else weight
        return Pixels(raw, image, background, good, weight, unit)

    def with_offset(self, piece: Piece, restored: Field) -> Field:
        offset = _loaded(piece, self.offset)
        return restored + (where(isfinite(offset), offset, 0) if isinstance(offset, Field) else offset)

    def with_padding(self, piece: Piece, restored: Field) -> Field:
        if self.padding is None:
            return restored
        raw = piece.load(self.pixels)
        return where(abs(raw - self.padding) <= 0, raw, restored)

    def _weight(self, piece: Piece) -> tuple[Value, float]:
        """One over the variance, which is zero where that is of no use; and the unit that it is in."""
        power = self.error_power
        if self.errors is None:
            return 1.0, 1.0
        if isinstance(self.errors, float):
            return 1.0, self.errors**power
        # In double precision, since a variance in physical units can lie beyond single's range.
        given = piece.load(self.errors, np.float64)
        weight = given if power == 1 else 1 / given if power == -1 else 1 / (given * abs(given))
        weight = where(isfinite(weight), maximum(weight, 0), 0)
        unit = power_of_two(float(largest(weight)))
        return astype(weight * (1 / unit), piece.dtype), unit

    def _good(self, piece: Piece, raw: Field, light: Field, weight: Value) -> Field:
        good = isfinite(light)
        if self.padding is not None:
            good = good * (abs(raw - self.padding) > 0)
        if isinstance(weight, Field):
            good = good * (weight > 0)
        if self.saturation is not None:
            good = good * (raw < self.saturation)
        if self.no_data is not None:
            good = where(piece.load(self.no_data), 0, good)
        if isinstance(self.mask, bool):
            return full(raw, 0) if self.mask else good
        return where(piece.load(self.mask), 0, good)


def _loaded(piece: Piece, level: Level) -> Value:
    return level if isinstance(level, float) else piece.load(level)


@dataclass(frozen=True)
class _GoodPixels:
    exposure: Exposure
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> Shape:
        return self.exposure.shape

    def read(self, box: Box) -> Array:
        pixels, weight = self.exposure.read(box)
        return np.where(weight > 0, pixels, np.nan)
