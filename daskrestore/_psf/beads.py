"""Measure a microscope's PSF from beads that are too small to resolve.

Peaks that stand alone are centred to a fraction of a voxel, and those that resemble their median are averaged.
Each keeps only the voxels that are nearer to it than to any other bead, since cones of haze overlap.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from .._base.boxes import Box, Shape, extent, whole, within
from .._base.errors import InputError, warn
from .._io.read.inputs import read_image
from .._io.source import plane
from .axes import MICRONS, Length, axes_of
from .models import Stamp, odd_sides, per_axis
from .robust import robust_sigma
from .width import cuts

_MOST_VOXELS = 2**26  # the most voxels that are read; of a larger stack, those in the middle of the field
_MOST_PEAKS, _MOST_BEADS = 2000, 50
_MOST_HELD = 2**25  # the most voxels in all the beads' stamps together
_DETECTION = 10  # the least height of a bead, in standard deviations of the smoothed stack
_SMOOTHING = 1.0  # the sigma, in voxels, of the Gaussian that smooths the stack before peaks are found
_REACH = 8  # the stamp's default radius, in FWHM
_ISOLATION = 4  # the least distance from a usable bead to the next, in FWHM
_SIGNIFICANT = 3  # light below so many standard deviations is kept only as smoothed, or not at all


def measure_beads(stack: Any, size: Any, voxel_size: Any) -> tuple[Stamp, list[Length | None]]:
    """An odd, centred, nonnegative stamp, and the size of its voxels."""
    voxels, pixel = _read(stack)
    if voxel_size is not None:
        pixel = [
            Length(side, MICRONS) for side in per_axis("voxel_size", voxel_size, voxels.ndim, "um", above=0)
        ]
    sides = None if size is None else odd_sides("size", size, voxels.ndim)
    good = np.isfinite(voxels)
    if not good.any():
        raise InputError("The stack of beads holds nothing but NaN and inf. Check that it is the right file.")
    filled = np.where(good, voxels - np.median(voxels[good]), 0)
    smooth = ndimage.gaussian_filter(filled, _SMOOTHING, mode="nearest")
    peaks, fwhm = _peaks(smooth)

    spaced = peaks / fwhm
    gaps = np.linalg.norm(spaced[:, None] - spaced, axis=-1) + np.diag(np.full(len(peaks), np.inf))
    room = np.minimum(peaks, np.array(voxels.shape) - 1 - peaks)
    top = voxels == np.nanmax(voxels)
    clipped = ndimage.maximum_filter(~good | (top if top.sum() > 2**voxels.ndim else False), 3)
    usable = (gaps.min(1) > _ISOLATION) & (room >= 0.75 * fwhm).all(1) & ~clipped[tuple(peaks.T)]
    if not usable.any():
        raise InputError(
            f"None of the {len(peaks)} beads is unsaturated, clear of the edges and {_ISOLATION} widths from "
            "the next. Image sparser beads, or use a model such as widefield."
        )
    default = np.minimum(np.ceil(_REACH * fwhm), np.quantile(room[usable], 0.75, axis=0)).astype(int)
    reach = tuple(default.tolist()) if sides is None else tuple(n // 2 for n in sides)
    count = int(np.clip(_MOST_HELD // math.prod(2 * r + 1 for r in reach), 1, _MOST_BEADS))
    chosen = np.flatnonzero(usable)
    chosen = chosen[:: math.ceil(len(chosen) / count)]
    beads = np.array([_registered(voxels, smooth, peaks, k, reach) for k in chosen.tolist()])
    stamp, used = _mean(beads, fwhm)
    if used < len(chosen) / 2:
        warn(
            f"Only {used} of {len(chosen)} beads look alike, so the PSF may be wrong. Look at it in the report."
        )
    return stamp, pixel


def _read(stack: Any) -> tuple[Any, list[Length | None]]:
    image = read_image(stack, name="stack of beads")
    axes = list(zip(axes_of(image), image.shape, strict=True))
    for axis, n in axes:
        if axis.kind != "space" and n > 1:
            raise InputError(
                f"The stack of beads has {n} steps along its {axis}. Select one, "
                "or give deconvolve psf='beads:FILE', which measures each channel."
            )
    source = plane(image.source, tuple(None if n > 1 else 0 for _, n in axes))
    if len(source.shape) not in (2, 3):
        raise InputError(f"Beads are measured in a picture or a stack, but this has shape {image.shape}.")
    side = math.isqrt(_MOST_VOXELS // math.prod(source.shape[:-2]))
    middle = [slice(max(0, (n - side) // 2), min(n, (n + side) // 2)) for n in source.shape[-2:]]
    voxels = source.read((*whole(source.shape[:-2]), *middle))
    return voxels.astype(np.result_type(voxels.dtype, np.float32)), [axis.pixel for axis, n in axes if n > 1]


def _peaks(smooth: Stamp) -> tuple[Any, Stamp]:
    """The places of the beads, brightest first, and their median FWHM along each axis once smoothed."""
    noise = robust_sigma(np.diff(smooth[..., ::4]).astype(np.float64)) / math.sqrt(2)
    tops = (smooth > _DETECTION * noise) & (smooth == ndimage.maximum_filter(smooth, 3))
    # A bead that fills a small stamp hides the noise, so it is found by standing far above the lowest voxel.
    if not tops.any() and smooth.size < 10**5 and smooth.max() > max(0, -3 * smooth.min()):
        tops = smooth == smooth.max()
    if not tops.any():
        raise InputError("No bead stands out of the noise. Check the file, or use a model such as widefield.")
    heights = smooth[tops]
    order = np.argsort(-heights, kind="stable")[:_MOST_PEAKS]
    peaks, heights = np.argwhere(tops)[order], heights[order]
    # Rings and lobes are peaks too, but faint ones, and a clump may be a few times brighter than a bead.
    peaks = peaks[heights > 0.1 * heights[0]]
    fwhm = np.median([_widths(smooth, peak) for peak in peaks[:_MOST_BEADS]], axis=0)
    kept = [peaks[0]]
    for peak in peaks[1:]:
        distance = np.linalg.norm((np.array(kept) - peak) / fwhm, axis=1)
        nearest = tuple(kept[distance.argmin()])
        if distance.min() > 0.5 and (
            distance.min() > _ISOLATION or smooth[tuple(peak)] > 0.3 * smooth[nearest]
        ):
            kept.append(peak)
    return np.array(kept), fwhm


def _widths(smooth: Stamp, peak: Any) -> list[int]:
    """How many voxels through a peak, along each axis, lie above half of it."""
    widths = []
    for line, at in zip(cuts(smooth, peak), peak, strict=True):
        runs = ndimage.label(line > line[at] / 2)[0]
        widths.append(int((runs == runs[at]).sum()))
    return widths


def _registered(voxels: Stamp, smooth: Stamp, peaks: Any, k: int, reach: Shape) -> Stamp:
    """One bead on the middle voxel, with NaN beyond the stack and around its neighbours."""
    peak = peaks[k]
    box: Box = tuple(slice(at - r - 2, at + r + 3) for at, r in zip(peak.tolist(), reach, strict=True))
    held = tuple(slice(max(s.start, 0), min(s.stop, n)) for s, n in zip(box, voxels.shape, strict=True))
    shift = []
    for line, at in zip(cuts(smooth, peak), peak, strict=True):
        # The top of the parabola through the logarithms of three voxels is exact for a Gaussian.
        a, b, c = np.log([max(line[at + i], 1e-3 * line[at]) for i in (-1, 0, 1)])
        shift.append(0.5 * (c - a) / min(a - 2 * b + c, -1e-12))
    part = voxels[held].astype(np.float64)
    bad = ~np.isfinite(part)
    part = ndimage.shift(np.where(bad, np.median(part[~bad]), part), shift, order=3, mode="nearest")
    part[ndimage.maximum_filter(bad, 3)] = np.nan
    bead = np.full(extent(box), np.nan)
    bead[within(held, box)] = part
    y, x = np.ogrid[box[-2:]]
    own = (y - peak[-2]) ** 2 + (x - peak[-1]) ** 2
    for *_, row, column in peaks[(np.abs(peaks - peak) <= 2 * np.array(reach)).all(1)]:
        bead[..., (y - row) ** 2 + (x - column) ** 2 < own] = np.nan
    return bead[(slice(2, -2),) * bead.ndim]


def _mean(beads: Stamp, fwhm: Stamp) -> tuple[Stamp, int]:
    """The PSF, and the number of beads in it."""
    shape = beads.shape[1:]
    offsets = np.ix_(*((np.arange(n) - n // 2) / width for n, width in zip(shape, fwhm, strict=True)))
    core = sum(u**2 for u in offsets) <= 1
    # The haze of a widefield fills the other planes, so the background shows best far out in the focal one.
    lateral = np.hypot(*offsets[-2:]).reshape(shape[-2:])
    for bead in beads:
        focal = bead[shape[0] // 2] if len(shape) == 3 else bead
        seen = np.isfinite(focal)
        bead -= np.median(focal[seen & (lateral >= np.quantile(lateral[seen], 0.5))])
    cores = np.nan_to_num(beads[:, core])
    flux = np.maximum(cores.sum(1), np.finfo(float).tiny)
    typical = np.median(cores / flux[:, None], axis=0)
    misfit = np.linalg.norm(cores / flux[:, None] - typical, axis=1) / np.linalg.norm(typical)
    alike = misfit <= np.clip(2 * np.median(misfit), 0.03, max(0.3, misfit.min()))
    beads, flux = beads[alike], flux[alike]

    # Weights in proportion to flux suit photon noise.
    exposure = np.tensordot(flux, np.isfinite(beads), 1)
    mean = np.divide(np.nansum(beads, axis=0), exposure, out=np.zeros(shape), where=exposure > 0)
    return _denoised(mean, exposure / exposure.max()), len(beads)


def _denoised(mean: Stamp, share: Stamp) -> Stamp:
    """Each voxel at the finest smoothing that lifts it out of the noise. Clipping alone would leave a pedestal."""
    spread = 1 / np.sqrt(np.maximum(share, 1e-9))
    seen = share[..., 1:] * share[..., :-1] > 0
    noise = robust_sigma((np.diff(mean) / spread[..., 1:])[seen]) / math.sqrt(2)
    stamp, light = np.zeros(mean.shape), np.zeros(mean.shape, bool)
    for width in (1, 1.5, 3, 6):  # within planes, which keeps the haze out of the focal one
        rest = (share > 0) & ~light
        blur = partial(ndimage.gaussian_filter, sigma=width, mode="constant", axes=(-2, -1))
        weight = np.maximum(blur(rest * share), 1e-9)
        smooth = blur(rest * share * mean) / weight
        if width == 1:  # voxels that stand out of the noise singly are kept as they are
            threshold, values = _SIGNIFICANT * noise * spread, mean
        else:
            threshold, values = _SIGNIFICANT * noise / np.sqrt(4 * math.pi * width**2 * weight), smooth
        found = rest & (smooth > threshold)
        stamp[found] = values[found]
        light |= found
    return np.maximum(stamp, 0)
