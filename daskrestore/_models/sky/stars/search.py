"""What the two ways of finding stars share: their settings, and how a tile is worked through."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...._base.boxes import Box, extent, grow, split
from ...._tiles import Array, Field, Window, even_tile, halo, threads
from ...._tiles.field import HaloInput
from .profile import Profile
from .table import Table, lies_in

# A star's penalty ends at so many times the threshold, which is thus a firm one (Gao and Bruce 1997).
# Flux is then unbiased, and still continuous in the data.
FIRM = 1.6
AROUND = 3.0  # resolutions, within which the stars around a place are counted
_UNSEEN = 1e-6  # of a typical star's norm, for one that lies on bad pixels
_BLOCK = 800**2  # pixels, whose stars' images are held at once


@dataclass(frozen=True)
class Search:
    profile: Profile
    threshold: float  # standard deviations
    noise: float  # at a star's scale, over that of white noise
    faintest: float  # the flux of a star whose signal-to-noise ratio is 1, on a typical empty sky
    psf_error: float  # the share of a bright star's image that the PSF is expected to miss
    points: bool  # whether the scene is mostly of stars

    @property
    def least_norm(self) -> float:
        return _UNSEEN / self.faintest

    def data_window(self, field: Field, reach: int) -> HaloInput:
        """For the pixels of the data that lie within reach of a tile of the scene."""
        return halo(field, [reach + margin for margin in self.profile.margin], [reach] * 2)

    def read_data(self, box: Box, residual: Window, weight: Window) -> tuple[Array, Array]:
        """Under a box of the scene. The weights are those of the noise that a star's fit sees."""
        margin = self.profile.margin
        under = grow(box, margin, [-at for at in margin])
        weights = weight.read(under)
        weights *= self.noise**-2
        return residual.read(under), weights


def by_blocks(work: Callable[[Box], Table], box: Box, reach: int) -> Table:
    """The stars of a tile, from a function that is right for those that lie in its block."""
    blocks = split(box, even_tile(extent(box), _BLOCK, [4 * reach] * 2))
    tables = threads.each(work, blocks)
    return np.concatenate([table[lies_in(table, block)] for table, block in zip(tables, blocks, strict=True)])


def pairs_within(first: Array, second: Array, reach: float) -> tuple[Array, Array, Array]:
    """The pairs of places within reach, in order; their distances; and where each first place's pairs start."""
    from scipy.spatial import KDTree

    one, other = (KDTree(each, balanced_tree=False, compact_nodes=False) for each in (first, second))
    found = one.sparse_distance_matrix(other, reach, output_type="ndarray")
    found = found[np.argsort(found["i"] * len(second) + found["j"])]
    return np.c_[found["i"], found["j"]], found["v"], np.searchsorted(found["i"], np.arange(len(first) + 1))


def density(places: Array, stars: Array, width: float, is_star: Array | bool = False) -> Array:
    """The other stars around each place, in a square resolution."""
    from scipy.spatial import KDTree

    counts = KDTree(stars).query_ball_point(places, AROUND * width, return_length=True) - 1 * is_star
    return np.asarray(counts / (math.pi * AROUND**2))
