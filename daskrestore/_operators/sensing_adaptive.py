"""Adaptive sensing: how many measurements each block gets, and the map from its coefficients to them."""

from functools import partial

import numpy as np

from .._base.boxes import Box
from .._io.archive.entry import SensingDesign
from .._kernels.mixing import marginal_gains, mix
from .._tiles import Array, Field, map_tiles
from .base import Operator
from .sensing import Sensing
from .sensing_patterns import share_of

_LEAST_SHARE = 0.125  # the part of its share of the measurements that even a flat block gets


def allot(design: SensingDesign, coefficients: Array, sizes: Array) -> Array:
    """Each block's number of measurements. With those numbers themselves, they stay within the design's rate."""
    shares = share_of(design, sizes.ravel())
    if np.array_equal(shares, sizes.ravel()):
        return sizes
    counts = np.ceil(_LEAST_SHARE * shares).astype(np.int64)
    if (spare := int(shares.sum() - counts.sum()) - len(counts)) > 0:
        unit = float(np.abs(coefficients).max()) or 1.0
        gains = marginal_gains(coefficients.reshape(len(counts), -1), counts, sizes.ravel(), unit)
        least = np.partition(gains.ravel(), -spare)[-spare]
        above, tied = np.count_nonzero(gains > least, axis=1), np.count_nonzero(gains == least, axis=1)
        # What is left is shared among the blocks that tie, in proportion.
        counts += above + np.diff(np.cumsum(tied) * (spare - above.sum()) // tied.sum(), prepend=0)
    return counts.reshape(sizes.shape)


def mixed(design: SensingDesign, values: Array, counts: Array, sizes: Array, adjoint: bool = False) -> Array:
    """The measurements of blocks' coefficients, or the adjoint."""
    rows = np.ascontiguousarray(values).reshape(counts.size, -1)
    direct, weights = design.arrays["direct"], design.arrays["weights"].astype(rows.dtype)
    numbers = counts.astype(np.int64).ravel(), sizes.ravel()
    return np.asarray(mix(rows, *numbers, direct, weights, adjoint)).reshape(values.shape)


class Mixing(Operator):
    """From the coefficients that `transform` gives to the measurements, of which each block has `counts`."""

    _norm_bound = 1.0

    def __init__(self, design: SensingDesign, transform: Sensing, counts: Field) -> None:
        self.shape_in = self.shape_out = transform.shape_out
        self.counts, self._tile = counts, partial(_mix_tile, design, transform)

    def _forward(self, x: Field) -> Field:
        return map_tiles(partial(self._tile, False), x, self.counts)

    def _adjoint(self, y: Field) -> Field:
        return map_tiles(partial(self._tile, True), y, self.counts)


def _mix_tile(
    design: SensingDesign, transform: Sensing, adjoint: bool, box: Box, values: Array, counts: Array
) -> Array:
    return mixed(design, values, counts, transform.sizes(box), adjoint)
