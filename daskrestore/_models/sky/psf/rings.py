"""What a bright star's surroundings hold beyond its PSF, in rings and in sectors of them."""

import math
from typing import Any

import numpy as np

from ...._psf import PSF
from ...._tiles import Array, threads
from .bright_stars import StarFit, centred_stamp, images

GROWTH = 1.3  # of the radius, from one ring to the next
MOST_STARS = 30  # the brightest, which alone show anything so far out
_FEWEST = 4  # pixels, that have a median and a spread


def polar(shape: tuple[int, ...], center: Any) -> tuple[Array, Array]:
    """Each pixel's distance, and its angle in turns."""
    y, x = (np.indices(shape).T - center).T
    return np.hypot(y, x), np.arctan2(y, x) / (2 * math.pi) % 1


def ring_edges(start: int, stop: int) -> Array:
    start = max(start, 1)
    return np.geomspace(
        start, max(stop, start), max(round(math.log(max(stop, start) / start, GROWTH)), stop > start) + 1
    )


def profiles(stars: list[StarFit], psf: PSF, shape: tuple[int, ...], edges: Array, sectors: int = 1) -> Array:
    """Over each star's flux: the median excess over the PSF, the PSF, and the excess's variance.

    The axes are these three, the stars, and the sectors of one ring after another.
    """
    return np.transpose(
        threads.each(lambda star: _profile(star, psf, shape, edges, sectors), stars), (2, 0, 1)
    )


def _profile(star: StarFit, psf: PSF, shape: tuple[int, ...], edges: Array, sectors: int) -> Array:
    candidate, flux = star.candidate, star.flux
    half = len(candidate.pixels) // 2
    model = images(centred_stamp(psf, candidate.place, shape, half + 2), star.offset, half)[0]
    r, turns = polar(model.shape, half + star.offset)
    cells = np.searchsorted(edges, r) * sectors + (turns * sectors).astype(int) % sectors
    cells = np.where(candidate.weight > 0, cells, 0).astype(np.uint16).ravel()
    order, rows = np.argsort(cells, kind="stable"), []
    starts = np.searchsorted(cells[order], range(sectors, len(edges) * sectors + 1))
    for cell in np.split(order, starts)[1:-1]:
        if (n := len(cell)) < _FEWEST:
            rows.append((0.0, 0.0, math.inf))
            continue
        excess = np.sort(candidate.pixels.flat[cell] / flux - model.flat[cell])
        spread = excess[n // 2] - excess[int(0.16 * n)]  # from below, where no source disturbs it
        rows.append((excess[n // 2], model.flat[cell].mean(), math.pi / 2 * spread**2 / n + 1e-30))
    return np.array(rows)
