"""Analytic profiles, sampled at pixel centres on odd stamps that hold nearly all of their flux."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.options import integer, number
from .._io.read.units import plain

Stamp = NDArray[np.float64]
PerAxis = float | Sequence[float]

MAX_PIXELS = 2**27
"""A PSF is held whole by every worker; this is 1 GiB of it."""

SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))

# A Gaussian stamp's radius in sigmas, which leaves out under 1e-5 of the flux on each axis.
_GAUSSIAN_REACH = 4.5
_MOFFAT_LOSS = 1e-3  # the share of a Moffat profile's flux that its stamp leaves out
_MOFFAT_REACH = 12  # a Moffat stamp's greatest radius in FWHM, however heavy the wings


def check_size(shape: Sequence[float]) -> None:
    """Refuse a PSF that no worker could hold."""
    if math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"The PSF would have {' x '.join(f'{n:.0f}' if n < 1e9 else f'{n:.2g}' for n in shape)} pixels, "
            f"and the limit is {MAX_PIXELS}. Crop it, or check that its width is given in pixels."
        )


def check_flux(stamps: Stamp, axes: tuple[int, ...]) -> None:
    """Refuse a stamp, or any of a grid's, whose sum over `axes` is not positive."""
    sums, sizes = stamps.sum(axes), np.abs(stamps).sum(axes)
    if (dark := sums <= 1e-12 * sizes).any():  # a sum lost in rounding is no flux either
        index = tuple(np.argwhere(dark)[0].tolist())
        which = f"The PSF of cell {index}" if index else "The PSF"
        if sizes[index] == 0:
            raise InputError(
                f"{which} is all zero. Check that it is the right file, and the right part of it."
            )
        raise InputError(
            f"{which} sums to {sums[index]:.3g}, but a point source must have positive flux. "
            "Check its sign, and the sky that was subtracted from it."
        )


def per_axis(
    name: str, value: Any, ndim: int | None, unit: str = "pix", **bounds: float
) -> tuple[float, ...]:
    """One number for each axis. With `ndim=None` a sequence sets the axes, and a lone number means two."""
    if isinstance(value := plain(name, value, unit), np.ndarray):
        value = value.tolist()
    values = list(value) if isinstance(value, list | tuple) else [value] * (2 if ndim is None else ndim)
    if len(values) not in ((1, 2, 3) if ndim is None else (ndim,)):
        raise InputError(
            f"{name} needs one number, or one for each of {ndim or '1 to 3'} axes, but is {value!r}."
        )
    return tuple(number(name, v, **bounds) for v in values)


def odd_sides(name: str, value: Any, ndim: int) -> tuple[int, ...]:
    """The shape of a stamp that has a middle pixel."""
    sides = per_axis(name, value, ndim, least=1)
    if any(n % 2 != 1 for n in sides):
        raise InputError(
            f"{name} must be odd, so that the source lies on the middle pixel, but is {value!r}."
        )
    check_size(sides)
    return tuple(map(int, sides))


def _widths(name: str, fwhm: PerAxis, ndim: int | None) -> tuple[float, ...]:
    return per_axis(name, fwhm, None if ndim is None else integer("ndim", ndim, least=1, most=3), above=0)


def _offsets(widths: Sequence[float], reach: float) -> list[Stamp]:
    """An open mesh of offsets from the centre, in units of each axis's width, out to `reach`."""
    check_size([2 * reach * w + 1 for w in widths])
    radii = [int(reach * w + 0.5) for w in widths]
    return list(np.ix_(*(np.arange(-r, r + 1) / w for r, w in zip(radii, widths, strict=True))))


def gaussian(fwhm: PerAxis, ndim: int | None, name: str = "fwhm") -> Stamp:
    """A Gaussian of unit sum, as the outer product of one profile for each axis."""
    sigmas = [SIGMA_PER_FWHM * w for w in _widths(name, fwhm, ndim)]
    profiles = [np.exp(-0.5 * u**2) for u in _offsets(sigmas, _GAUSSIAN_REACH)]
    return functools.reduce(np.multiply, (p / p.sum() for p in profiles))


def moffat(fwhm: PerAxis, beta: float, ndim: int | None) -> Stamp:
    """(1 + r²/alpha²)^-β with unit sum (Moffat 1969), where FWHM = 2 alpha sqrt(2^(1/β) - 1)."""
    from scipy.special import betaincinv

    widths = _widths("fwhm", fwhm, ndim)
    d = len(widths)
    beta = number("beta", beta, above=d / 2, most=1e6)  # at d / 2 and below, the flux is infinite
    fwhm_per_alpha = 2 * math.sqrt(2 ** (1 / beta) - 1)
    # The flux beyond r is the incomplete beta function I_t(β - d/2, d/2), at t = 1 / (1 + r²/alpha²).
    t = max(betaincinv(beta - d / 2, d / 2, _MOFFAT_LOSS), 1 / (1 + (_MOFFAT_REACH * fwhm_per_alpha) ** 2))
    offsets = _offsets([w / fwhm_per_alpha for w in widths], math.sqrt(1 / t - 1))
    stamp: Stamp = (1 + functools.reduce(np.add, (u**2 for u in offsets))) ** -beta
    return stamp / stamp.sum()


def disk(radius: float) -> Stamp:
    """A uniform disk of unit sum: each pixel holds the area that it shares with the circle."""
    r = number("radius", plain("radius", radius, "pix"), above=0)
    check_size([2 * r + 1] * 2)
    edges = np.arange(-(reach := math.ceil(r - 0.5)), reach + 2) - 0.5
    y, x = np.ix_(*[np.minimum(np.abs(edges), r)] * 2)

    def under_arc(t: Stamp) -> Stamp:
        return 0.5 * (t * np.sqrt(r**2 - t**2) + r**2 * np.arcsin(t / r))

    # The area within the rectangle from the centre to each corner of a pixel. The arc cuts its top at `cut`.
    cut = np.minimum(x, np.sqrt(r**2 - y**2))
    area = (y * cut + under_arc(x) - under_arc(cut)) * np.outer(np.sign(edges), np.sign(edges))
    stamp = np.diff(np.diff(area, axis=0), axis=1)
    stamp[stamp < 1e-12 * r**2] = 0  # rounding, beyond the circle
    return stamp / stamp.sum()


def motion(length: float, angle: float) -> Stamp:
    """A centred line of unit sum: each pixel holds the length that lies within it."""
    turn = math.radians(number("angle", plain("angle", angle, "deg")))
    length = number("length", plain("length", length, "pix"), above=0)
    spans = length * np.array([-math.sin(turn), math.cos(turn)])
    check_size(np.abs(spans) + 1)
    starts, ends = [], []
    for span in spans:  # the part of the line, from -1/2 to 1/2, that crosses each row and each column
        reach = max(0, math.ceil(abs(span) / 2 - 0.5 - 1e-9))
        edges = (np.arange(-reach, reach + 2) - 0.5) / (span if reach else 1)
        starts.append(np.maximum(np.minimum(edges[:-1], edges[1:]), -0.5))
        ends.append(np.minimum(np.maximum(edges[:-1], edges[1:]), 0.5))
    stamp = np.minimum.outer(*ends) - np.maximum.outer(*starts)
    stamp[stamp < 1e-12] = 0
    return stamp / stamp.sum()


def target_kernel(target_fwhm: PerAxis, ndim: int) -> Stamp:
    """What a point source becomes when restored to `target_fwhm`: an odd, centred Gaussian of unit sum."""
    return gaussian(target_fwhm, ndim, "target_fwhm")
