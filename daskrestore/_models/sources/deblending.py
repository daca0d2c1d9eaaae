"""Share extended light among its peaks, by the symmetry that most galaxies have (Lupton et al. 2001).

The source with the most light comes first, and takes what is symmetric about its peak and falls outwards. Each
later one does so with what is left. Light that no symmetry claims goes to the source that is brightest there.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from ..._base.boxes import Box, overlap, whole, within
from ..._kernels.deblending import basin_fluxes, symmetric_part
from ..._tiles import Array

MOST_RADIUS = 128  # pixels

_SMOOTHING = 1 / 6  # resolutions; finer peaks are the atoms' own
_PETROSIAN = 0.2  # the light on a ring, over the mean within it, at Petrosian's (1976) radius
_APERTURE = 4  # such radii, which hold 95% of even de Vaucouleurs' profile


class Share(NamedTuple):
    """One source's light."""

    peak: Array
    box: Box
    light: Array
    is_cut: bool  # whether it goes on beyond `MOST_RADIUS`

    @property
    def centre(self) -> Array:
        """That of the squared light, which the outskirts hardly move."""
        squares = np.square(self.light, dtype=float)
        return np.array([np.sum(squares * at) for at in np.ogrid[self.box]]) / squares.sum()

    @property
    def half_light_radius(self) -> float:
        (y, x), (row, column), is_lit = np.ogrid[self.box], self.centre, self.light != 0
        radii, shares = (
            np.hypot(y - row, x - column)[is_lit],
            self.light[is_lit] / self.light.sum(dtype=float),
        )
        order = np.argsort(radii)
        return float(np.interp(0.5, np.cumsum(shares[order]) - shares[order] / 2, radii[order]))


def deblended(light: Array, width: float, least: float) -> Iterator[Share]:
    """The sources in light that is not negative. The symmetric part of each has the signal `least` at least.

    That is its norm under a PSF whose resolution is `width`.
    """
    smooth = smoothed_light(light, width)
    peaks, left = _peaks(smooth, least * width), smooth.copy()
    highest, owners = np.zeros_like(left), np.full(left.shape, -1, np.int32)
    found: list[tuple[Array, Box, Array, float, bool]] = []
    for peak in peaks:
        template, level, is_cut = _template(left, peak)
        radius = len(template) // 2
        square = tuple(slice(at - radius, at + radius + 1) for at in peak)
        box = overlap(square, whole(light.shape)) or square
        template = template[within(box, square)].astype(left.dtype)
        if _signal(template, width) > least:
            left[box] -= template
            owners[box][template > highest[box]] = len(found)
            np.maximum(highest[box], template, out=highest[box])
            found.append((peak, box, template, level, is_cut))
    for number, (peak, box, own, level, is_cut) in enumerate(found):
        own += np.maximum(left[box] - level, 0) * (owners[box] == number)
        own *= light[box] / np.maximum(smooth[box], np.finfo(own.dtype).tiny)
        yield Share(peak, box, own, is_cut)


def smoothed_light(light: Array, width: float) -> Array:
    return np.asarray(gaussian_filter(light, _SMOOTHING * width))


def _peaks(light: Array, least: float) -> Array:
    """Those whose basins hold so much flux, the one with most first."""
    basins = basin_fluxes(light)
    peaks = np.argwhere(basins > least)
    return peaks[np.argsort(-basins[*peaks.T], kind="stable")] + 1


def _template(light: Array, peak: Array) -> tuple[Array, float, bool]:
    """The symmetric part above the level at its aperture's rim; that level; and whether the aperture was cut."""
    radius = MOST_RADIUS // 8
    while True:
        part, rings = symmetric_part(light, *peak, radius), _rings(radius)
        sums, counts = (np.bincount(rings.ravel(), each)[: radius + 1] for each in (part.ravel(), None))
        is_faint = sums / counts <= _PETROSIAN * sums.cumsum() / counts.cumsum()
        reach = _APERTURE * int(np.argmax(np.r_[is_faint, True]))
        if reach <= radius or radius == MOST_RADIUS:
            break
        radius *= 2
    rim = min(reach, radius)
    level, inner = sums[rim] / counts[rim], (slice(radius - rim, radius + rim + 1),) * 2
    return np.maximum(part[inner] - level, 0) * (rings[inner] <= rim), level, reach > 2 * radius


@cache
def _rings(radius: int) -> Array:
    return np.rint(np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1])).astype(np.intp)


def _signal(light: Array, width: float) -> float:
    """About the norm of its blurred image: the areas of the light and of the PSF add."""
    flux = float(light.sum())
    return flux / np.sqrt(flux**2 / np.square(light, dtype=float).sum() + width**2) if flux else 0.0
