"""What kind of scene an image shows, judged from a small sample. The automatic model follows from it.

A sky is made of peaks, so the starlet's details are large and positive at sources, and only weakly negative
around them. An edge gives as much of one sign as of the other. That settles most skies, and a celestial WCS any
other. What is left is a photograph only if it has no stars to speak of, and has steps or lacks a dark ground.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Literal

import numpy as np

from .._base.boxes import Shape, grow, overlap, split, whole
from .._base.errors import warn
from .._data.exposure import Exposure
from .._operators.forward_model import effective_width
from .._tiles import Array, even_tile
from .features import ground_of, points_in, steps_in
from .noise import Patches, bands, noise_by_scale
from .photon_noise import lone_count

Scene = Literal["sky", "edges", "stack", "noiseless"]

_SAMPLE, _SIDE = 1 << 18, 256  # pixels in all, and along the side of a patch
_BLOCK = 128**2  # pixels that share a vote, so that one saturated star does not decide
_RING = 12  # pixels from a source, to which the third band is negative
SIGNIFICANT = 6.0  # standard deviations, which noise does not reach in a sample
_PEAKED = 0.8  # the sum of the details' cubes over that of their magnitudes: 0.97 for stars, and 0 for edges
_PEAKED_SIGNAL = 0.5  # the same along one axis, where a peak's troughs are deeper and leave it 0.7
_LEAST_NOISE = 1e-6  # of the largest detail; with less, the noise is only rounding
_NO_BLUR = 1.0  # a PSF's effective width; under any wider one, single pixels are photons and not detail
# A PSF hides the shapes of a sky if its effective width passes both of these limits.
_WIDEST_PSF = 32  # pixels: the spacing of the widest atoms in the sky's model
_FEWEST_WIDTHS = 8  # of the PSF, across the frame

_POINTS = 0.1  # of the extrema, that must have the PSF's shape: highlights give a photograph a few percent
_FEWEST_POINTS = 2  # one may be a highlight
# The median's place in the range of the light. That of a photograph is about halfway.
_DARK = 0.1  # half of the frame has next to no light
_DIM = 0.3  # a nebula or a galaxy that fills the frame stays under this
_FLAT = 0.05  # the spread of a ground with compact things of either sign on it
_DEEP = 5000.0  # the contrast of a star that fills a CCD's wells, and that 8 bits cannot hold
# The share of steps in the total variation.
_SOME_STEPS = 0.05  # more than chance gives a cloud
_USUAL_STEPS = 0.25  # as in most photographs
_MANY_STEPS = 0.4  # shapes that are cut out against the dark


class _Guess(IntEnum):
    PHOTOGRAPH = 0
    DOUBTFUL = 1
    SKY = 2


def is_signal(shape: Shape) -> bool:
    return sum(n > 1 for n in shape) < 2


def is_image(shape: Shape) -> bool:
    return len(shape) == 2 and not is_signal(shape)


def is_stack(shape: Shape) -> bool:
    return sum(n > 1 for n in shape) == 3


def classify(exposures: Sequence[Exposure], stamp: Array | None = None) -> Scene:
    """The kind of scene that some planes of an image show, given its PSF if it is blurred.

    Without a PSF only peaks make a sky, since the sky's denoiser is for stars.
    """
    shape = exposures[0].shape
    if is_stack(shape):
        return "stack"
    width = 0.0 if stamp is None else effective_width(stamp)
    celestial = stamp is not None and exposures[0].celestial
    if width > max(_WIDEST_PSF, max(shape) / _FEWEST_WIDTHS) and not celestial:
        return "edges"
    votes, samples, noisy, is_blank = [], [], False, math.prod(shape) > _SAMPLE
    for exposure in exposures:
        observed = replace(exposure, background=0.0) if exposure.automatic_background else exposure
        patches = _less_medians(sample := observed.patches(_SAMPLE, _SIDE))
        is_blank = is_blank and not any(b[weight > 0].any() for b, weight in patches)
        levels = noise_by_scale(patches)
        details = [np.nan_to_num(bands(*patch)[:-1]) for patch in patches]
        rounding = _LEAST_NOISE * max(np.abs(each).max() for each in details)
        noisy = noisy or levels[0] > rounding or (width > _NO_BLUR and lone_count(patches) > rounding)
        if own := [vote for each in details for vote in _peakedness(each, levels)]:
            votes += own
            samples.append((sample, max(levels[:2])))  # the second band sees noise that is correlated
    if not (noisy or exposures[0].states_noise or is_blank):  # a blank sample says nothing of the rest
        return "noiseless"
    if celestial or not votes or np.median(votes) >= (_PEAKED_SIGNAL if is_signal(shape) else _PEAKED):
        return "sky"
    if stamp is None or not is_image(shape):
        return "edges"
    guess = statistics.median_low(_guess(sample, sigma, stamp) for sample, sigma in samples)
    if guess is _Guess.DOUBTFUL:
        warn(
            "It is not clear whether the image shows the sky. It is restored as if it did, which does least harm. "
            "If it is a photograph, give prior='nonlocal'."
        )
    return "edges" if guess is _Guess.PHOTOGRAPH else "sky"


def _guess(sample: Patches, sigma: float, stamp: Array) -> _Guess:
    """Of a plane that is not mostly peaks."""
    median = np.median(np.concatenate([b[weight > 0] for b, weight in sample]))
    patches = [(np.where(weight > 0, b - median, 0), weight) for b, weight in sample]
    scale = max(effective_width(stamp) / math.sqrt(4 * math.pi), 1.0)
    ground, points = ground_of(patches, scale, sigma), points_in(patches, stamp, scale, sigma)
    if ground.contrast < 2 * SIGNIFICANT or points.found >= max(_FEWEST_POINTS, _POINTS * points.extrema):
        return _Guess.SKY
    flat = ground.spread < _FLAT
    if ground.level > _DIM and not flat:
        return _Guess.PHOTOGRAPH
    steps = steps_in(patches, scale, sigma)
    if ground.level < _DARK and ground.spread < _DIM / 2:
        # The frame is mostly empty. A galaxy's arms give it some steps, and a saturated star many.
        if (steps.oblique < _USUAL_STEPS and steps.straight < _MANY_STEPS) or ground.contrast > _DEEP:
            return _Guess.SKY
        return _Guess.PHOTOGRAPH if steps.oblique > _MANY_STEPS else _Guess.DOUBTFUL
    if (steps.oblique if flat else steps.straight) > _SOME_STEPS:
        return _Guess.PHOTOGRAPH
    bare = ground.spread * ground.contrast < SIGNIFICANT  # half of the frame differs by little but noise
    plain = bare or points.found >= _FEWEST_POINTS or ground.level < _DIM / 2
    return _Guess.SKY if plain else _Guess.DOUBTFUL


def shapes_in(exposure: Exposure) -> Patches:
    """A sample less its median, with even weights, for judging shapes and not their significance."""
    return _less_medians(exposure.patches(_SAMPLE, _SIDE))


def _less_medians(patches: Patches) -> Patches:
    return [(b - (np.median(b[w > 0]) if w.any() else 0), 1.0 * (w > 0)) for b, w in patches]


def _peakedness(details: Array, levels: list[float]) -> list[float]:
    """Of each block that holds more than noise, and more than the dark ring of a source just outside it.

    The finest band is left out, as blur leaves little in it.
    """
    votes, shape = [], details.shape[1:]
    judged, rings = details[1:3] if len(details) > 1 else details, [_RING] * len(shape)
    for block in split(whole(shape), even_tile(shape, _BLOCK)):
        d, near = judged[:, *block], overlap(grow(block, rings, rings), whole(shape)) or block
        peaks = (np.abs(band[block]).max() for band in details)
        significant = any(peak > SIGNIFICANT * level for peak, level in zip(peaks, levels, strict=False))
        if significant and np.abs(d).max() == np.abs(judged[:, *near]).max():
            beyond = np.sign(d) * np.maximum(np.abs(d) - SIGNIFICANT / 2 * min(levels), 0)
            votes += [float((beyond**3).sum() / size)] if (size := (np.abs(beyond) ** 3).sum()) else []
    return votes
