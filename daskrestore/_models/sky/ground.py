"""The stiffest sky that a frame allows.

A supple surface follows a sky's vignetting and glow, but also climbs under a nebula or a galaxy's halo, and rings
around it. So a level, a plane or a paraboloid takes its place if about as much of the frame lies on that. The
atoms can fit any light that is left above the sky, but none that the sky has taken.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._base.boxes import Box
from ..._data.exposure import Exposure
from ..._estimate.background import Sky
from ..._estimate.noise import Patches, bands
from ..._estimate.scene import SIGNIFICANT
from ..._tiles import Array

BLOCK = 16  # pixels along the side of a block, whose mean is one measurement
_FEWEST = 24  # blocks, for more than a level
LOW, LOW_SIGMAS = 0.1, 1.28  # the quantile that lies on the ground, and its depth in normal noise
_ENOUGH = 0.5  # of the blocks that lie on the best surface must lie on a stiffer one
_ROUNDS = 40  # of reweighting, in a quantile's regression
_LEVEL = 1 / 3  # of the blocks; if no surface has so many within the noise, sources cover nearly all

_APART = 25  # pixels, the side of a square in which a peak is the strongest, and so no dark ring of another
_ABOVE_TEXTURE = 12.0  # times the median detail; a nebula's dips and knots stay below that


def count_peaks(patches: Patches, levels: Sequence[float]) -> tuple[int, int]:
    """How many sources are plainly positive, and how many plainly negative."""
    from scipy.ndimage import maximum_filter

    band, signs = min(2, len(levels) - 1), []
    for patch in patches:
        detail = np.nan_to_num(bands(*patch, band + 1)[band])
        sizes = np.abs(detail)
        least = max(SIGNIFICANT * levels[band], _ABOVE_TEXTURE * np.median(sizes))
        signs += np.sign(detail[(sizes > least) & (sizes == maximum_filter(sizes, _APART))]).tolist()
    return signs.count(1), signs.count(-1)


def stiffened(
    sky: Sky, exposure: Exposure, boxes: Sequence[Box], patches: Patches, level: float, signed: bool
) -> Sky:
    """From patches that have the supple sky taken off. It runs under the sources, or if they are `signed`, between.

    `level` is the noise of a pixel of unit weight, on large scales. If the supple sky is the exposure's automatic
    background, the result is what must be added to that.
    """
    taken = exposure.background if isinstance(exposure.background, Sky) else sky
    y, x, supple, residuals, weights = np.concatenate(
        [_blocks(box, taken.read(box), *patch) for box, patch in zip(boxes, patches, strict=True)], axis=1
    )
    if not weights.size:
        return sky
    noise, quantile = level / np.sqrt(np.median(weights)), 0.5 if signed else LOW
    places = (np.c_[y, x] + 0.5) / exposure.shape
    nodes = np.moveaxis(np.indices(taken.mesh.shape) + 0.5, 0, -1) / taken.mesh.shape
    meshes, heights = [], []
    for degree in range(3 if weights.size >= _FEWEST and min(taken.mesh.shape) > 2 else 1):
        terms = _terms(places, degree)
        coefficients = _quantile_fit(terms, supple + residuals, quantile, noise)
        heights.append(supple + residuals - terms @ coefficients)
        depth = min(LOW_SIGMAS * noise, np.median(heights[-1]))  # of the quantile, below the ground
        meshes.append(_terms(nodes, degree) @ coefficients + depth)
    meshes.append(taken.mesh)
    heights.append(residuals - np.quantile(residuals, quantile))
    shares, enough = np.mean(np.abs(heights) < 2 * noise, axis=1), _ENOUGH
    if shares.max() < _LEVEL:  # the sources set the tolerance, and a supple sky fits them
        tolerance = max(2 * noise, np.quantile(abs(heights[-1]), _LEVEL))
        shares, enough = np.mean(np.abs(heights) <= tolerance, axis=1), _ENOUGH**2
    mesh = meshes[int(np.argmax(shares >= enough * shares.max()))]
    return replace(sky, mesh=mesh if taken is sky else mesh - taken.mesh)


def _blocks(box: Box, sky: Array, b: Array, weight: Array) -> Array:
    """For each block that is mostly good: its row and column, its sky, its mean, and that mean's weight."""

    def sums(pixels: Array) -> Array:
        for axis, n in enumerate(pixels.shape):
            count = max(n // BLOCK, 1)
            pixels = np.add.reduceat(pixels, np.arange(count) * n // count, axis)
        return pixels

    total, good = sums(weight), sums(1.0 * (weight > 0)) > sums(np.ones_like(weight)) / 2
    means = (sums(each * weight)[good] / total[good] for each in (*np.ogrid[box], sky, b))
    return np.array([*means, total[good]])


def _terms(places: Array, degree: int) -> Array:
    y, x = places[..., 0] - 0.5, places[..., 1] - 0.5
    return np.stack([y**i * x**j for i in range(degree + 1) for j in range(degree + 1 - i)], -1)


def _quantile_fit(terms: Array, values: Array, quantile: float, noise: float) -> Array:
    """Quantile regression (Koenker and Bassett 1978), by reweighted least squares from a level."""
    level = np.quantile(values, quantile)
    misfit, coefficients = values - level, np.zeros(terms.shape[1])
    for _ in range(_ROUNDS):
        weighted = (
            terms.T * np.where(misfit > 0, quantile, 1 - quantile) / np.maximum(abs(misfit), noise / 10)
        )
        coefficients = np.linalg.lstsq(weighted @ terms, weighted @ (values - level), rcond=1e-8)[0]
        misfit = values - level - terms @ coefficients
    coefficients[0] += level
    return coefficients
