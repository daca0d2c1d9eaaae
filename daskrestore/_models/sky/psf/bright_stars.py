"""The brightest peaks of a plane's sample, each fitted as a star whose size and shear are free."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._base.boxes import Box
from ...._data.exposure import Exposure, Patch
from ...._kernels.stars.clumps import find_peaks
from ...._kernels.stars.images import draw
from ...._kernels.stars.interpolation import TAPS
from ...._psf import PSF
from ...._psf.peaks import cutout
from ...._tiles import Array, threads
from ..statistics import SkyStatistics

_SAMPLE, _SIDE = 1 << 22, 512  # pixels in all, and along the side of a patch
_MOST = 130  # peaks, spread evenly over the log of their rank, since the very brightest may be saturated
_EVERY = 20  # about so many of the brightest are all taken
_NEIGHBOUR, _BRIGHT = 5.0, 20.0  # the heights of peaks that are fitted, and that are measured, over the noise
_APART = 0.6  # resolutions; a nearer peak is part of the same source
_STEPS = 3  # of Gauss and Newton


@dataclass(frozen=True)
class Candidate:
    """A square about a peak. Its pixels are less the sky, and have no weight where they are bad."""

    place: tuple[int, int]  # in the plane
    pixels: Array
    weight: Array
    neighbours: Array  # the other peaks, from this one


class StarFit(NamedTuple):
    candidate: Candidate
    offset: Array  # from the middle pixel
    flux: float
    stretch: Array  # of its size, and the two components of shear
    errors: Array  # of those
    residual: Array  # in the core, with no stretch
    weight: Array
    energy: float  # its squared signal-to-noise ratio
    misfit: float  # the share of its middle that the PSF misses; hidden neighbours count least there
    oddity: float  # the share that even a stretched PSF misses, anywhere in the core

    @property
    def core(self) -> int:
        """The radius within which it was fitted."""
        return len(self.residual) // 2


class _Patch(NamedTuple):
    box: Box
    light: Array  # above the sky
    weight: Array
    peaks: Array
    heights: Array  # of those above their surroundings at the PSF's scale, over the noise


def searched_patches(exposure: Exposure, statistics: SkyStatistics, width: float) -> list[_Patch]:
    from scipy.ndimage import uniform_filter

    sky = statistics.surface(exposure.shape, np.float32)
    narrow, wide = (2 * round(share * width) + 1 for share in (0.2, 0.8))

    def searched(sampled: tuple[Box, Patch]) -> _Patch:
        box, (b, stated) = sampled
        weight = (stated if statistics.weighted else stated > 0) / statistics.sigma**2
        b = np.where(weight > 0, b - sky.read(box), 0)
        sigmas = np.float32(b * np.sqrt(weight) * narrow / max(statistics.noise_by_scale))
        heights = np.maximum(uniform_filter(sigmas, narrow) - uniform_filter(sigmas, wide), 0)
        peaks = find_peaks(heights, _NEIGHBOUR, 1)
        return _Patch(box, b, weight, peaks, heights[*peaks.T])

    return threads.each(searched, exposure.sample(_SAMPLE, _SIDE))


def peak_density(exposure: Exposure, statistics: SkyStatistics, width: float) -> float:
    """The significant peaks for each good pixel."""
    peaks = pixels = 0
    for patch in searched_patches(exposure, statistics, width):
        peaks += len(patch.peaks)
        pixels += int(np.count_nonzero(patch.weight))
    return peaks / max(pixels, 1)


def candidates(exposure: Exposure, statistics: SkyStatistics, width: float, radius: int) -> list[Candidate]:
    """The highest peaks, with squares of this radius."""
    found = [
        (height, at, patch)
        for patch in searched_patches(exposure, statistics, width)
        for height, at in zip(patch.heights, patch.peaks, strict=True)
        if height > _BRIGHT
    ]
    found.sort(key=lambda each: -each[0])
    ranks = np.unique(np.geomspace(_EVERY, _EVERY + len(found), _MOST + 1)[:-1].round() - _EVERY)

    def cut_out() -> Iterator[Candidate]:
        for _, (y, x), (box, b, weight, peaks, _) in (
            found[int(rank)] for rank in ranks if rank < len(found)
        ):
            pixels, dark = (np.nan_to_num(cutout(each, y, x, radius)) for each in (b, weight))
            lit = dark / (1 + dark * statistics.photon * np.maximum(pixels, 0))
            others = peaks[np.hypot(*(peaks - (y, x)).T) > _APART * width] - (y, x)
            yield Candidate((y + box[0].start, x + box[1].start), pixels, lit, others)

    return list(cut_out())


def fit_star(candidate: Candidate, stamp: Array, core: int, offset: Array) -> StarFit | None:
    """Within `core` of the middle, with its neighbours and a curved ground. None if it cannot be a whole star.

    `stamp` is centred, and reaches `TAPS` pixels beyond twice the core.
    """
    middle, side = len(candidate.pixels) // 2, 2 * core + 1
    pixels, weight = (cutout(each, middle, middle, core) for each in (candidate.pixels, candidate.weight))
    if not cutout(weight, core, core, core // 2).all():
        return None
    y, x = np.mgrid[-core : core + 1, -core : core + 1]
    near = candidate.neighbours[abs(candidate.neighbours).max(1, initial=0) <= core + 1]
    others = np.concatenate([[y * 0 + 1, y, x, y * y + x * x], *(images(stamp, at, core) for at in near)])
    root = np.sqrt(weight).ravel()
    for _ in range(_STEPS):
        star, dy, dx = own = images(stamp, offset, core)
        u, v = y - offset[0], x - offset[1]
        stretches = [u * dy + v * dx - 2 * star, u * dy - v * dx, u * dx + v * dy]
        J = np.concatenate([stretches, own, others]).reshape(-1, side**2) * root
        inverse = np.linalg.pinv(J @ J.T, 1e-12, hermitian=True)
        solution = inverse @ (J @ (pixels.ravel() * root))
        if solution[3] <= 0 or abs(offset := offset + solution[4:6] / solution[3]).max() > 1.5:
            return None
        if abs(solution[4:6] / solution[3]).max() < 0.02:
            break
    flux, left = solution[3], pixels.ravel() * root - solution @ J
    errors = np.sqrt(np.diag(inverse)[:3] * max(left @ left / np.count_nonzero(root), 1)) / flux
    rigid = np.linalg.lstsq(J[3:].T, pixels.ravel() * root)[0]
    residual = np.where(weight > 0, pixels - np.tensordot(rigid, np.concatenate([own, others]), 1), 0)
    sigmas, seen = flux * star.ravel() * root, 1.0 * (root > 0)
    misfit = _share(residual.ravel() * root, sigmas, np.maximum(star.ravel(), 0) * seen)
    shape = solution[:3] / flux, errors
    return StarFit(
        candidate,
        offset,
        rigid[0],
        *shape,
        residual,
        weight,
        sigmas @ sigmas,
        misfit,
        _share(left, sigmas, seen),
    )


def _share(residual: Array, star: Array, stress: Array) -> float:
    """A residual beyond chance, over the star. Both are in standard deviations, and `stress` weighs the pixels."""
    chance = stress.sum() + 2 * np.sqrt(2 * stress @ stress)
    return float(np.sqrt(max(stress @ residual**2 - chance, 0) / (stress @ star**2)))


def images(stamp: Array, offset: Array, radius: int) -> Array:
    """A star's image and its two derivatives, on a square about the pixel from which it has this offset."""
    whole = np.floor(offset).astype(int)
    reach = radius + int(abs(whole).max())
    out = np.empty((3, 2 * reach + 2, 2 * reach + 2))
    draw(stamp, float(offset[0]), float(offset[1]), out)
    top, left = reach - radius - whole
    return out[:, top : top + 2 * radius + 1, left : left + 2 * radius + 1]


def centred_stamp(psf: PSF, place: tuple[int, int], shape: tuple[int, ...], radius: int) -> Array:
    """The PSF at a place, on a square from which `images` can draw any star within this radius of its middle."""
    y, x = psf.center
    return np.nan_to_num(cutout(psf.at(*place, shape=shape), y, x, radius + TAPS))
