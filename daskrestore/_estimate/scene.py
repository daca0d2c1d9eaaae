"""What kind of scene an image shows, judged from a small sample. The automatic model follows from it.

A sky is made of peaks, so the starlet's details are large and positive at sources, and only weakly negative
around them. An edge gives as much of one sign as of the other.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from .._base.boxes import Shape, grow, overlap, split, whole
from .._data.exposure import Exposure
from .._operators.forward_model import effective_width
from .._tiles import Array, even_tile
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


def is_signal(shape: Shape) -> bool:
    return sum(n > 1 for n in shape) < 2


def is_stack(shape: Shape) -> bool:
    return sum(n > 1 for n in shape) == 3


def classify(exposures: Sequence[Exposure], stamp: Array | None = None) -> Scene:
    """The kind of scene that some planes of an image show, given its PSF if it is blurred."""
    shape = exposures[0].shape
    if is_stack(shape):
        return "stack"
    width = 0.0 if stamp is None else effective_width(stamp)
    if width > max(_WIDEST_PSF, max(shape) / _FEWEST_WIDTHS):
        return "edges"
    votes, noisy = [], False
    for exposure in exposures:
        patches = shapes_in(replace(exposure, background=0.0) if exposure.automatic_background else exposure)
        levels = noise_by_scale(patches)
        details = [np.nan_to_num(bands(*patch)[:-1]) for patch in patches]
        rounding = _LEAST_NOISE * max(np.abs(each).max() for each in details)
        noisy = noisy or levels[0] > rounding or (width > _NO_BLUR and lone_count(patches) > rounding)
        votes += [vote for each in details for vote in _peakedness(each, levels)]
    if not (noisy or exposures[0].states_noise):
        return "noiseless"
    peaked = _PEAKED_SIGNAL if is_signal(shape) else _PEAKED
    return "edges" if votes and np.median(votes) < peaked else "sky"


def shapes_in(exposure: Exposure) -> Patches:
    """A sample less its median, with even weights, for judging shapes and not their significance."""
    patches = exposure.patches(_SAMPLE, _SIDE)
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
