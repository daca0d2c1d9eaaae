"""Cosmic rays, and hot and cold pixels: what is clearly sharper than the PSF allows.

If no pixel of a star exceeds L times the mean of two opposite neighbours, wherever the star lies, then the same
holds for any sum of stars, and so for any nonnegative scene. The PSF gives L for each pair of neighbours, and a
pixel that breaks one of these limits by much more than the noise did not come through the optics. This is the idea
of van Dokkum's (2001) Laplacian, with a limit that follows from the PSF in place of his threshold of contrast.

An outlier must also be narrow: above both of the neighbours, and above the image's morphological opening. That
spares steps, and the flat tops of saturated stars. Bad pixels, and those beyond the frame, are no evidence. Where
the pixels around scatter more than their weights say, the scatter counts as the noise, and where their light comes
in steps, a step counts as a photon. Each hit is then lowered to its limit, which lays bare its rim, and grows.

Dark outliers are the bright ones of the negated image, so they are found only where they lie below the sky.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._kernels.sharpness import OFFSETS, REACH, flag_hits
from .._psf import PSF
from .._tiles import Array, Field, Value, flags_or_zero
from .._tiles.neighbourhood import locally
from .noise import noise_level

__all__ = ["REACH", "outlier_finder", "outliers"]

_NARROWEST = 0.75  # the width that the real PSF may have, over that of the stated one
_FAINTEST = 1e-3  # of a stamp's peak; a fall to less than this may be where its wings were cut
_WINGS = 0.03  # of the peak; light up to this is taken to go on past a stamp's edge, and more to end there
_STAMP_NOISE = 6.0  # standard deviations, which the noise of a stamp does not reach


def outliers(light: Field, weight: Field, psf: PSF, photon: float) -> Value:
    """1 at the outliers of an image and 0 elsewhere; or, if there are none, the number 0, which takes no memory.

    `light` is the image less its sky. A pixel's variance is 1 / weight + photon * light; a bad one has no weight.
    """
    return flags_or_zero(locally(outlier_finder(psf, photon), REACH, light, weight, mode="zero"))


def outlier_finder(psf: PSF, photon: float) -> Callable[[Array, Array], Array]:
    """The same as a function of two arrays, whose flags are right further than `REACH` from their edges."""
    limits = np.max([_limits(stamp) for stamp in psf.array.reshape(-1, *psf.shape)], axis=0)
    return partial(_of_both_signs, limits, photon)


def _of_both_signs(limits: Array, photon: float, light: Array, weight: Array) -> Array:
    flags = np.zeros(light.shape, np.uint8)
    for signed in (light, -light):
        flag_hits(signed, weight, limits, photon, flags)
    return flags


def _limits(stamp: Array) -> Array:
    """For each of `OFFSETS`, the most that a pixel of a star can be, over the mean of that pair of neighbours.

    A Gaussian's ratio to the geometric mean is the same at every place, and equals the greatest ratio to the plain
    mean. So at the peak it stands for all places within a pixel, even if the stamp is undersampled. Its logarithm
    goes as the inverse square of the width. Beyond the peak, diffraction rings can be sharper still.
    """
    stamp = stamp / stamp.max()
    doubt = _STAMP_NOISE * noise_level([(stamp, 1.0 * (stamp < _WINGS))])
    span = OFFSETS.max()
    padded = np.pad(np.where(stamp < _WINGS, stamp, 0), span, "edge")
    padded[span:-span, span:-span] = stamp
    limits = []
    for offset in OFFSETS:
        a, b = (padded[i:, j:][: len(stamp), : stamp.shape[1]] for i, j in (span + offset, span - offset))
        core = np.prod([max(each.flat[stamp.argmax()], _FAINTEST**2) for each in (a, b)]) ** -0.5
        rings = (stamp - doubt) / np.maximum((a + b) / 2, max(doubt, _FAINTEST))
        limits.append(rings.max(initial=core))
    return np.array(limits) ** (_NARROWEST**-2)
