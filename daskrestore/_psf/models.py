"""Analytic profiles, sampled at pixel centres on odd stamps that hold nearly all of their flux."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._options import integer, number

Stamp = NDArray[np.float64]
PerAxis = float | Sequence[float]

MAX_PIXELS = 2**27
"""A PSF is held whole by every worker; this is 1 GiB of it."""

SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))

_GAUSSIAN_REACH = 4.5  # sigmas, beyond which lies under 1e-5 of the flux on each axis
_MOFFAT_LOSS = 1e-3  # the share of the flux left outside the stamp,
_MOFFAT_REACH = 12  # unless wings so heavy would take more than this many FWHM


def check_size(shape: Sequence[float]) -> None:
    """Refuse a PSF that no worker could hold."""
    if math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"The PSF would have {' x '.join(f'{n:.0f}' if n < 1e9 else f'{n:.2g}' for n in shape)} pixels, "
            f"and the limit is {MAX_PIXELS}. Crop it, or check that its width is given in pixels."
        )


def per_axis(name: str, value: Any, ndim: int | None, **bounds: float) -> tuple[float, ...]:
    """One number for each axis. With `ndim=None` a sequence sets the axes, and a lone number means two."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    values = list(value) if isinstance(value, list | tuple) else [value] * (2 if ndim is None else ndim)
    if len(values) not in ((1, 2, 3) if ndim is None else (ndim,)):
        raise InputError(
            f"{name} needs one number, or one for each of {ndim or '1 to 3'} axes, but is {value!r}."
        )
    return tuple(number(name, v, **bounds) for v in values)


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


def target_kernel(target_fwhm: PerAxis, ndim: int) -> Stamp:
    """What a point source becomes when restored to `target_fwhm`: an odd, centred Gaussian of unit sum."""
    return gaussian(target_fwhm, ndim, "target_fwhm")
