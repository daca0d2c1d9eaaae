"""Where a PSF's centre is, and how to bring it onto a pixel of the image's grid."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.errors import InputError, warn
from .._base.options import flag
from .models import PerAxis, Stamp, check_flux, check_size, per_axis
from .width import cuts

_TIE = 1e-9  # pixels this close, relative to the peak, differ by rounding alone
_STRADDLE = 0.4  # a peak this far from a pixel's centre lies between two pixels
_RINGING = 1e-3  # the share of the flux that interpolation may drive below zero
_MARGIN = 3  # pixels over which the ringing of a cubic spline dies away


def onto_pixels(
    stamps: Stamp,
    center: PerAxis | None,
    factors: Sequence[float],
    normalize: bool,
    interpolants: Sequence[str | None],
) -> tuple[Stamp, tuple[int, ...]]:
    """Stamps that are oversampled `factors` times, on the image's pixels; and the pixel that is their centre.

    An axis is brought there by its interpolant, or else by binning. `stamps` may be overwritten.
    """
    ndim = len(factors)
    shape, axes = stamps.shape[-ndim:], tuple(range(-ndim, 0))
    check_flux(stamps, axes)
    if flag("normalize", normalize):
        stamps /= stamps.sum(axes, keepdims=True)
    if center is None:
        position = _find_center(stamps.reshape(-1, *shape).mean(0), oversampled=set(factors) != {1})
    else:
        position = per_axis("center", center, ndim)
        if not all(0 <= c <= n - 1 for c, n in zip(position, shape, strict=True)):
            raise InputError(
                f"center={center!r} lies outside the PSF, whose shape is {shape}. "
                "Give a 0-based index, in the array's own order (row, column)."
            )
    for axis, interpolant in enumerate(interpolants):
        if interpolant and (factors[axis] != 1 or position[axis] % 1):
            stamps, middle = _interpolate(stamps, axis - ndim, position[axis], factors[axis], interpolant)
            position = (*position[:axis], middle, *position[axis + 1 :])
            factors = (*factors[:axis], 1, *factors[axis + 1 :])
            if normalize:
                check_flux(stamps, axes)
                stamps /= stamps.sum(axes, keepdims=True)
    origin = tuple(int(c) for c in position)
    if set(factors) != {1} or origin != position:
        stamps, origin = _resample(stamps, position, factors)
    return stamps, origin


def onto_finer_pixels(
    stamps: Stamp, center: PerAxis | None, factors: Sequence[float], interpolant: str | None, finer: int
) -> tuple[Stamp, tuple[int, ...]]:
    """The effective PSF at an odd number of samples to a pixel, and the sample that is its centre."""
    from scipy.ndimage import uniform_filter

    ndim, is_oversampled = len(factors), set(factors) != {1}
    if center is None:
        center = _find_center(stamps.reshape(-1, *stamps.shape[-ndim:]).mean(0), is_oversampled)
    interpolant = interpolant or (None if is_oversampled else "cubic")
    stamps, origin = onto_pixels(stamps, center, [f / finer for f in factors], True, [interpolant] * ndim)
    if interpolant:  # the pixel's width is in it already
        return stamps, origin
    stamps = np.pad(stamps, [(0, 0)] * (stamps.ndim - ndim) + [(finer // 2, finer // 2)] * ndim)
    summed = uniform_filter(stamps, finer, mode="constant", axes=tuple(range(-ndim, 0)))
    return summed, tuple(at + finer // 2 for at in origin)


def _find_center(stamp: Stamp, oversampled: bool) -> tuple[float, ...]:
    """The middle pixel; on even axes the brightest of the middle pixels, a tie going to n // 2.

    An oversampled stamp is resampled anyway, so one that peaks between its middle pixels is centred there.
    """
    middle = [sorted({n // 2, (n - 1) // 2}, reverse=True) for n in stamp.shape]
    core = stamp[np.ix_(*middle)]
    tie = _TIE * stamp.max()
    best = np.unravel_index(np.argmax(core >= core.max() - tie), core.shape)
    center = tuple(m[i] for m, i in zip(middle, best, strict=True))
    if stamp[center] < stamp.max() - tie:
        peak = tuple(int(i) for i in np.unravel_index(stamp.argmax(), stamp.shape))
        warn(
            f"The PSF peaks at {peak}, but its centre is taken to be {center}, so the result may be shifted. "
            f"Pass center={peak} to keep sources where they appear, "
            f"or center={center} if the offset is meant."
        )
        return center
    between = tuple(
        (line.size - 1) / 2 if _straddles(line, c) else c
        for line, c in zip(cuts(stamp, center), center, strict=True)
    )
    if oversampled:
        return between
    if between != center:
        warn(
            f"The PSF peaks between its middle pixels, but its centre is taken to be {center}, so the result "
            f"is shifted by half a pixel. Pass center={between} to keep sources where they appear, "
            f"or center={center} if the offset is meant."
        )
    return center


def _straddles(line: Stamp, c: int) -> bool:
    """Whether the parabola through the peak at `c` and its neighbours tops out between two middle pixels."""
    if line.size % 2 or line.size < 4:
        return False
    inward = -1 if c == line.size // 2 else 1
    near, far = line[c] - line[c + inward], line[c] - line[c - inward]
    return bool(far > _TIE * line[c] and 0.5 * (far - near) > _STRADDLE * (far + near))


def _resample(
    stamps: Stamp, center: Sequence[float], factors: Sequence[float]
) -> tuple[Stamp, tuple[int, ...]]:
    """Integrate the trailing axes over pixels `factors` times as wide, one of which is centred on `center`.

    Differences of the interpolated cumulative flux conserve the total exactly. A cubic spline keeps the
    PSF's width; a stamp too sharp for it is interpolated linearly, which keeps it nonnegative.
    Returns the stamps and their new centre.
    """
    binned, origin = _integrate(stamps, center, factors, degree=3)
    if stamps.min() >= 0:
        if -binned[binned < 0].sum() > _RINGING * stamps.sum():
            binned, origin = _integrate(stamps, center, factors, degree=1)
        axes = tuple(range(-len(center), 0))
        binned = np.maximum(binned, 0)
        binned *= stamps.sum(axes, keepdims=True) / binned.sum(axes, keepdims=True)
    return binned, origin


def _interpolate(
    stamps: Stamp, axis: int, center: float, factor: float, interpolant: str
) -> tuple[Stamp, int]:
    """The values along an axis at every `factor` samples from `center`, scaled to keep the flux.

    "cubic" is the spline of photutils, and "lanczos" the kernel of PSFEx, of three lobes.
    Returns the stamps and their new centre.
    """
    from scipy.interpolate import make_interp_spline

    n, beyond = stamps.shape[axis], 1 if interpolant == "lanczos" else 0
    check_size([stamps.size / factor])
    before, after = (math.floor((reach + beyond) / factor + _TIE) for reach in (center, n - 1 - center))
    at = center + factor * np.arange(-before, after + 1)
    if interpolant == "lanczos":
        offsets = at[:, None] - np.arange(-_MARGIN - 1, n + _MARGIN + 1)
        taps = np.sinc(offsets) * np.sinc(offsets / 3) * (np.abs(offsets) < 3)
        matrix = (taps / taps.sum(1, keepdims=True))[:, _MARGIN + 1 : -_MARGIN - 1]
    else:
        matrix = make_interp_spline(np.arange(n), np.eye(n), k=min(3, n - 1))(at)
    return np.moveaxis(np.tensordot(factor * matrix, stamps, (1, axis)), 0, axis), before


def _integrate(
    stamps: Stamp, center: Sequence[float], factors: Sequence[float], degree: int
) -> tuple[Stamp, tuple[int, ...]]:
    from scipy.interpolate import make_interp_spline

    check_size([n / f for n, f in zip(stamps.shape[-len(center) :], factors, strict=True)])
    origin = []
    for axis, (c, f) in enumerate(zip(center, factors, strict=True), start=stamps.ndim - len(center)):
        if f == 1 and c == int(c):
            origin.append(int(c))
            continue
        n = stamps.shape[axis]
        before, after = (math.ceil(reach / f - 0.5 - 1e-9) for reach in (c + 0.5, n - 0.5 - c))
        edges = c + f * (np.arange(-before, after + 2) - 0.5)
        knots = np.arange(-_MARGIN, n + _MARGIN + 1) - 0.5
        edges[[0, -1]] = knots[[0, -1]]  # the outermost pixels take all that is left
        padding = [(_MARGIN + 1, _MARGIN) if a == axis else (0, 0) for a in range(stamps.ndim)]
        cumulative = make_interp_spline(knots, np.pad(stamps, padding).cumsum(axis), k=degree, axis=axis)
        stamps = np.diff(cumulative(edges), axis=axis)
        origin.append(before)
    return stamps, tuple(origin)
