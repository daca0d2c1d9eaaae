"""The sums over a plane's good pixels from which its data takes its unit, its mean and its weights."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.boxes import Box
from .._tiles import Executor, Field, Layout, evaluate, even_tile, largest, total, visit, where
from .._tiles.piece import Piece
from .exposure import Exposure, Pixels

_SUMMED_AT_ONCE = 1 << 22  # pixels


class Totals(NamedTuple):
    """In the image's units. Those of a plane follow from those of its tiles."""

    size: float  # of all pixels
    good: float
    light: float  # the image less its background
    magnitude: float  # of that
    weight: float
    saturated: float  # pixels that reach the header's SATURATE
    zeros: float
    peak: float  # the largest magnitude
    depth: float  # how far the image or its background falls below zero

    @classmethod
    def of(cls, exposure: Exposure, pixels: Pixels, light: Field, loss: str) -> "Totals":
        """Of a piece that is loaded. `light` is that of the pixels."""
        raw, image, background, good, weight, weight_unit = pixels
        card = exposure.header_saturation if exposure.saturation is None else None
        levels = (image, background) if loss == "poisson" else (0.0,)
        count, flux, magnitude, weights, saturated, zeros, peak, *depths = evaluate(
            *(total(good), total(light), total(abs(light))),
            total(weight) if isinstance(weight, Field) else 0.0,
            total((raw >= card) * good) if card else 0.0,
            total((abs(raw) <= 0) * good),
            largest(abs(light)),
            *(largest(where(good, -v, 0)) if isinstance(v, Field) else -v for v in levels),
        )
        return cls(
            light.size, count, flux, magnitude, weights * weight_unit, saturated, zeros, peak, max(depths)
        )

    @classmethod
    def of_plane(cls, exposure: Exposure, executor: Executor, dtype: np.dtype[Any], loss: str) -> "Totals":
        """Read all of an exposure once, and keep none of it."""
        tiles = Layout.regular(exposure.shape, even_tile(exposure.shape, _SUMMED_AT_ONCE))
        (by_tile,) = evaluate(visit(executor, partial(_of_box, exposure, dtype, loss), tiles))
        *sums, peaks, depths = zip(*by_tile, strict=True)
        return cls._make([*map(sum, sums), max(peaks), max(depths)])


def _of_box(exposure: Exposure, dtype: np.dtype[Any], loss: str, box: Box) -> Totals:
    pixels = exposure.load(Piece.of_box(box, dtype), gaussian=loss != "poisson")
    return Totals.of(exposure, pixels, pixels.light, loss)
