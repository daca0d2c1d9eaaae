"""Point out likely mistakes in the data as it is read, and refuse an image with nothing to fit."""

import math

from .._base.errors import InputError, warn
from .._data.data_term import DataTerm
from .._data.observation import Observation
from .padding import HUGE, padding_of, pixels_of

_FEW_GOOD = 0.2  # of the pixels; a mask that leaves fewer is likely to be inverted
_MANY_ZEROS = 0.01  # of the pixels; with more, it is worth a look for padding


def remark_on(data: DataTerm, observation: Observation) -> None:
    """`data` is a plane of the observation, or the sample of one."""
    totals, count = data.totals, data.totals.good
    sampled = " of a sample" if totals.size < math.prod(data.exposure.shape) else ""
    may_be_padded = totals.light < 0 or totals.peak > HUGE or _MANY_ZEROS * count < totals.zeros < count
    if observation.advises and may_be_padded and (value := padding_of(data.exposure)) is not None:
        remedy = (
            "Add them to the mask" if "mask" in observation.settings else "Pass mask='auto' (--mask auto)"
        )
        warn(f"{pixels_of(value)} look like padding, but are fitted as data. {remedy}.")
    if totals.saturated:
        warn(
            f"{totals.saturated:.0f} pixels{sampled} reach the header's SATURATE = "
            f"{observation.image.header['SATURATE']}. To mask them, pass --saturation auto."
        )
    if count == 0:
        if observation.image.ndim == len(observation.axes):
            raise InputError(
                "Every pixel is NaN, inf, masked or of zero weight. Check the image and the mask."
            )
        warn(f"Plane {data.piece.number} has no good pixel, and is restored as zeros.")
    elif "mask" in observation.maps and "mask" not in observation.adopted and count < _FEW_GOOD * totals.size:
        warn(
            f"Only {count:.0f} of {totals.size} pixels{sampled} are left to fit. The mask must be nonzero at "
            "the bad pixels: invert one that marks the good ones, or select the flags, as in 'file.fits[DQ]'."
        )
