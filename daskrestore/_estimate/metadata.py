"""Heed what an input says of its own errors, flags and padding, and remark on likely mistakes in it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import InputError, collecting, warn
from .._data.data_term import DataTerm
from .._data.exposure import Exposure
from .._data.keywords import ERROR_POWERS, NOISE_KEYWORDS
from .._data.observation import Observation
from .._io.image import Image
from .._io.metadata.channels import bayer_pattern
from .._io.read import flags
from .._io.read.inputs import companion
from .no_data import no_data_in
from .noise import noise_level
from .padding import HUGE, padding_of, pixels_of

_SAMPLE, _SIDE = 1 << 18, 256  # pixels in all, and along the side of a patch
_LEAST_KEPT = 0.5  # of the pixels; errors or flags that leave fewer are placeholders, or mean something else
_SOURCE = 5.0  # standard deviations above the median
_FEWEST_SOURCES = 4
_COVERED = 0.8  # of the sources, for a mask to be taken for a map of detections

_FEW_GOOD = 0.2  # of the pixels; a mask that leaves fewer is likely to be inverted
_PADDED, _MOST_PADDED = 1 << 22, 512  # the pixels and the planes of a cube in which padding is looked for
_MANY_ZEROS = 0.01  # of the pixels; with more, it is worth a look for padding


def observation_of(
    image: Image, axes: tuple[int, ...], given: dict[str, Any], *, automatic: bool, counts: bool
) -> Observation:
    """What the `NOISE_KEYWORDS` among those `given` state, and in an `automatic` run what the input adds.

    `mask="auto"` asks for the input's own flags, padding, overscan and transparency in any case.
    A loss of `counts` takes no error map.
    """
    given = {name: given.get(name) for name in NOISE_KEYWORDS}
    asked = isinstance(given["mask"], str) and given["mask"] == "auto"
    given = given | {"mask": None} if asked else given
    if given["mask"] is None and given["mask_bits"] is not None and "mask" in image.companions:
        given = given | {"mask": companion(image, "mask")}
    observation = Observation.of(image, axes, **given)
    _check_bayer(image)
    if "mask" in observation.maps and _covers_the_sources(observation):
        warn(f"The mask covers nearly all the bright sources, so they are lost. {_other_bits(observation)}")

    errors = [] if observation.states_noise or counts else list(ERROR_POWERS)
    wanted = [name for name in errors if name in image.companions][:1]
    if given["mask"] is None and "mask" in image.companions:
        wanted.append("mask")
    used, unused = [], []
    for name in wanted:
        words = f"{name}={_written(image, name)}"
        if not (automatic or (asked and name == "mask")):
            unused.append(
                "mask='auto'" if name == "mask" else f"{name}={_written(image, name, any_chip=True)}"
            )
        elif isinstance(found := _with_own(observation, name), str):
            warn(f"The input's own {name}, {_written(image, name)}, is not used. {found}")
        else:
            observation = found
            used.append(
                f"{words}, mask_bits={found.values['mask_bits']}" if "mask_bits" in found.adopted else words
            )
    if used and automatic:
        warn(
            f"Using the errors or flags that the input carries: {'; '.join(used)}. To use others, give them."
        )
    if unused:
        warn(f"The input carries its own uncertainty or flags, which are not used. Pass {', '.join(unused)}.")
    if automatic and "weight" in image.companions and not (observation.states_noise or counts):
        warn(
            f"The input's weights are not used, since their meaning is unknown. If they are one over the "
            f"variance, pass inverse_variance={_written(image, 'weight', any_chip=True)}."
        )
    if automatic or asked:
        return _with_padding(_with_no_data(observation, says=not asked), says=not asked)
    if (no_data := no_data_in(image, axes)) and no_data.cause:
        warn(f"{no_data.cause} are fitted as data. {_how_to_mask(observation)}.")
    return replace(observation, advises=True)


def _with_no_data(observation: Observation, says: bool) -> Observation:
    if not (found := no_data_in(observation.image, observation.axes)):
        return observation
    if says and found.cause:
        warn(f"{found.cause} are masked.")
    maps = {**observation.maps, "no_data": found.mask}
    return replace(observation, maps=maps, adopted=(*observation.adopted, "no_data"))


def _with_padding(observation: Observation, says: bool) -> Observation:
    count = min(max(_PADDED // math.prod(observation.plane_shape), 3), _MOST_PADDED)
    paddings = map(padding_of, observation.some_exposures(count))
    if (value := next((each for each in paddings if each is not None), None)) is None:
        return observation
    if says:
        warn(f"{pixels_of(value)} are taken for padding: they are masked, and keep that value.")
    stated = {"padding": True} | ({"padding_value": value} if value else {})
    return replace(
        observation, values={**observation.values, **stated}, adopted=(*observation.adopted, *stated)
    )


def _how_to_mask(observation: Observation) -> str:
    return "Add them to the mask" if "mask" in observation.settings else "Pass mask='auto' (--mask auto)"


def _written(image: Image, name: str, any_chip: bool = False) -> str:
    """How a user would give one of the image's companions. With no version, its name gives each chip its own."""
    part = image.companions[name]
    if isinstance(part, str):
        part = part.partition(",")[0] if any_chip and image.chips else part
        return repr(f"{image.path}[{part}]") if image.path else f"[{image.files[0] + f'[{part}]'!r}, ...]"
    if part.part:
        return (
            f"image[{', '.join(word if word.isdecimal() else repr(word) for word in part.part.split(','))}]"
        )
    return "image.flags" if name == "mask" else "image.uncertainty"


def _with_own(observation: Observation, name: str) -> Observation | str:
    """The observation with one of the image's companions, or the reason why that cannot be trusted."""
    try:
        with collecting() as doubts:
            given = companion(observation.image, name)
            bits = flags.usual_bits(given) if name == "mask" else None
            own = Observation.of(observation.image, observation.axes, **{name: given, "mask_bits": bits})
    except InputError as error:
        return str(error)
    if doubts:
        return doubts[0]
    exposure = own.some_exposures()[0]
    pairs = [
        (weight[b != 0] > 0, exposure.read(box)[1][b != 0] > 0)
        for box, (b, weight) in Exposure(exposure.pixels).sample(_SAMPLE, _SIDE)
    ]
    before, after = np.sum([[each.sum() for each in pair] for pair in pairs], axis=0)
    if after < _LEAST_KEPT * before:
        remedy = f" {_other_bits(own)}" if name == "mask" else ""
        return f"It would leave only {after / before:.0%} of the pixels.{remedy}"
    if name == "mask" and _covers_the_sources(own):
        return f"It covers nearly all the bright sources. {_other_bits(own)}"
    return replace(
        observation,
        maps={**observation.maps, **own.maps},
        values={**observation.values, **own.values},
        adopted=(*observation.adopted, *own.settings),
    )


def _other_bits(observation: Observation) -> str:
    names = flags.bit_names(observation.maps["mask"])
    listed = f" Its bits are: {', '.join(names)}." if names else ""
    if "mask_bits" in observation.values:
        return f"Leave the bit that marks detections out of those selected.{listed}"
    return f"If it is a flag image, select the bad bits with mask_bits (--mask-bits).{listed}"


def _covers_the_sources(observation: Observation) -> bool:
    """Whether the mask hides the peak of nearly every source. Hot pixels, tracks and fill values are none."""
    from scipy import ndimage

    exposure, hidden = observation.some_exposures()[0], list[bool]()
    assert not isinstance(exposure.mask, bool)
    for box, (b, weight) in Exposure(exposure.pixels).sample(_SAMPLE, _SIDE):
        masked = exposure.mask.read(box) != 0
        if not (masked.any() and (clear := (weight > 0) & ~masked).any()):
            continue
        level, sigma = np.median(b[clear]), noise_level([(b, 1.0 * clear)])
        bright = ndimage.minimum_filter((weight > 0) & (b > level + _SOURCE * sigma), 3)
        regions, count = ndimage.label(bright)
        if sigma and count:
            core = ndimage.minimum_filter(np.where(weight > 0, b, level), 3)
            peaks = ndimage.maximum_position(core, regions, range(1, count + 1))
            hidden += [bool(masked[at]) for at in peaks if b[at] > core[at]]
    return len(hidden) >= _FEWEST_SOURCES and sum(hidden) >= _COVERED * len(hidden)


def _check_bayer(image: Image) -> None:
    if pattern := bayer_pattern(image):
        warn(
            f"The image is a raw Bayer mosaic ({pattern}), whose neighbouring pixels are of different colours, "
            "and restoring it mixes them. Demosaic it first, or restore each of image[0::2, 0::2], "
            "image[0::2, 1::2], image[1::2, 0::2] and image[1::2, 1::2] by itself."
        )


def remark_on(data: DataTerm, observation: Observation) -> None:
    """`data` is a plane of the observation, or the sample of one."""
    totals, count = data.totals, data.totals.good
    sampled = " of a sample" if totals.size < math.prod(data.exposure.shape) else ""
    may_be_padded = totals.light < 0 or totals.peak > HUGE or _MANY_ZEROS * count < totals.zeros < count
    if observation.advises and may_be_padded and (value := padding_of(data.exposure)) is not None:
        warn(f"{pixels_of(value)} look like padding, but are fitted as data. {_how_to_mask(observation)}.")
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
