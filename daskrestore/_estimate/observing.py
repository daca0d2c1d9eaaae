"""From a plane and the model of its noise to the data that a solver fits, with remarks on likely mistakes."""

import math
from functools import partial
from typing import Any

import numpy as np

from .._base.boxes import Box
from .._base.errors import InputError, warn
from .._base.scaling import power_of_two
from .._io.image import is_file
from .._io.source import Index
from .._objectives.losses import Gaussian, Loss, Poisson
from .._objectives.robust import L1Loss, LinfLoss
from .._tiles import (
    Field,
    Layout,
    ThreadExecutor,
    Value,
    evaluate,
    even_tile,
    largest,
    total,
    visit,
    where,
)
from .._tiles.piece import Piece
from .noise_model import Observation, Pixels, box_of_plane
from .observation import DataTerm
from .padding import HUGE, pixels_of
from .totals import Totals

_WEIGHTED_LOSSES: dict[str, type[Loss]] = {"gaussian": Gaussian, "l1": L1Loss, "linf": LinfLoss}
_FEW_GOOD = 0.2  # of the pixels; a mask that leaves fewer is likely to be inverted
_MANY_ZEROS = 0.01  # of the pixels; with more, it is worth a look for padding
_SUMMED_AT_ONCE = 1 << 22  # pixels


def sum_if_needed(noise: Observation, plane: Piece, loss: str) -> None:
    """Read all of a stand-in's plane once, unless sums over it can be estimated from the sample.

    A sample shows neither how many pixels are bad, nor the lowest of all counts.
    """
    weights = (noise.read(plane.index, box)[1] for box in plane.patches)
    if loss != "poisson" and "mask" not in noise.maps and all(weight.all() for weight in weights):
        return
    noise.background(plane.index)  # found once, and not by each worker
    tiles = Layout.regular(noise.plane_shape, even_tile(noise.plane_shape, _SUMMED_AT_ONCE))
    executor = plane.stand_in if all(map(is_file, noise.inputs.values())) else None
    summed = partial(_totals_in, noise, plane.index, plane.dtype, loss)
    (each,) = evaluate(visit(executor or ThreadExecutor(), summed, tiles))
    plane.remembered["totals"] = Totals.of_tiles(each)


def observe(noise: Observation, plane: Piece, loss: str) -> DataTerm:
    pixels = noise.load(plane, gaussian=loss != "poisson")
    _, image, background, good, weight, weight_unit = pixels
    b = where(good, image - background, 0)
    own = totals = _totals(noise, pixels, b, loss)
    bad = int(own.size - own.good)
    if plane.stand_in or plane.kept:
        totals = Totals(*plane.remember("totals", lambda: own))
    if not plane.kept:
        _remark(noise, totals, plane)
    unit = power_of_two(totals.peak)
    mask: Value = good if bad else 1.0
    b = b * (1 / unit)
    gain, read_noise = noise.value("gain", plane.index), noise.value("read_noise", plane.index, 0.0)

    fit: Loss
    sigma = None
    if loss == "poisson":
        # Read noise counts as photons from a flat source (Snyder, Hammoud and White 1993).
        shift = max(read_noise**2 / (gain or 1.0), totals.depth, own.depth)
        offset = (background + shift) * (1 / unit)
        fit = Poisson(b, mask, mask, offset=where(good, offset, 0) if isinstance(offset, Field) else offset)
        loss_unit = unit * (gain or 1.0)
    else:
        if isinstance(weight, Field) and (typical := totals.weight / max(totals.good, 1)):
            weight, weight_unit = weight * (weight_unit / typical), typical
        fit = _WEIGHTED_LOSSES[loss](b, mask, weight if isinstance(weight, Field) else mask)
        # The other losses are of the residual over its standard deviation.
        loss_unit = (unit * math.sqrt(weight_unit)) ** (2 if loss == "gaussian" else 1)
        if noise.is_stated:
            sigma = 1 / (unit * math.sqrt(weight_unit))
    if plane.kept and bad:
        bad = int(float(total(plane.without_margin(1 - good))))
    per_pixel = 1 / (unit * max(totals.good, 1))
    return DataTerm(
        *(fit, unit, loss_unit, totals.light * per_pixel, totals.magnitude * per_pixel, bad, sigma),
        bad_share=1 - totals.good / totals.size,
        is_empty=not own.good,
    )


def _totals(noise: Observation, pixels: Pixels, b: Field, loss: str) -> Totals:
    raw, image, background, good, weight, weight_unit = pixels
    card = None if "saturation" in noise.values else noise.header_saturation
    levels = (image, background) if loss == "poisson" else (0.0,)
    count, light, magnitude, weights, saturated, zeros, peak, *depths = evaluate(
        *(total(good), total(b), total(abs(b))),
        total(weight) if isinstance(weight, Field) else 0.0,
        total((raw >= card) * good) if card else 0.0,
        total((abs(raw) <= 0) * good) if noise.advises else 0.0,
        largest(abs(b)),
        *(largest(where(good, -v, 0)) if isinstance(v, Field) else -v for v in levels),
    )
    return Totals(b.size, count, light, magnitude, weights * weight_unit, saturated, zeros, peak, max(depths))


def _totals_in(noise: Observation, index: Index, dtype: np.dtype[Any], loss: str, box: Box) -> Totals:
    pixels = noise.load(box_of_plane(index, box, dtype), gaussian=loss != "poisson")
    return _totals(noise, pixels, where(pixels.good, pixels.image - pixels.background, 0), loss)


def _remark(noise: Observation, totals: Totals, plane: Piece) -> None:
    """Point out likely mistakes, and refuse an image with nothing to fit."""
    count, sampled = totals.good, " of a sample" * (totals.size < math.prod(noise.plane_shape))
    is_odd = noise.advises and (totals.light < 0 or totals.peak > HUGE)
    suspect = is_odd or _MANY_ZEROS * count < totals.zeros < count
    if suspect and (value := noise.padding(plane.index)) is not None:
        remedy = "Add them to the mask" if "mask" in noise.settings else "Pass mask='auto' (--mask auto)"
        warn(f"{pixels_of(value)} look like padding, but are fitted as data. {remedy}.")
    if totals.saturated:
        warn(
            f"{totals.saturated:.0f} pixels{sampled} reach the header's SATURATE = "
            f"{noise.image.header['SATURATE']}. To mask them, pass --saturation auto."
        )
    if count == 0:
        if noise.image.ndim == len(noise.axes):
            raise InputError(
                "Every pixel is NaN, inf, masked or of zero weight. Check the image and the mask."
            )
        warn(f"Plane {plane.number} has no good pixel, and is restored as zeros.")
    elif "mask" in noise.maps and "mask" not in noise.adopted and count < _FEW_GOOD * totals.size:
        warn(
            f"Only {count:.0f} of {totals.size} pixels{sampled} are left to fit. The mask must be nonzero at "
            "the bad pixels: invert one that marks the good ones, or select the flags, as in 'file.fits[DQ]'."
        )
