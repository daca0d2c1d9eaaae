"""The part of a PSF's wings that is not round: the spokes and ghosts which a telescope's optics give every star."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...._estimate.choices import Choices
from ...._psf import PSF
from ...._tiles import Array
from .bright_stars import StarFit
from .rings import MOST_STARS, polar, profiles, ring_edges
from .robust import significant_mean

_SECTORS = 20  # which makes each about as wide as its ring
_SYSTEMATIC = 0.03  # of the wings, the least error of a sector
_OUTSHONE = 10.0  # the factor by which a star's wings must exceed a neighbour's
_DOUBT = 2.0  # times the spokes' contrast; they are finer than the sectors, and change over the field


@dataclass(frozen=True)
class Spokes(Choices):
    """What a stamp of unit sum gains in the sectors of each ring. The first and last rings gain nothing."""

    radii: list[float] = field(default_factory=list)
    added: list[list[float]] = field(default_factory=list)
    doubt: float = 0.0  # the share of any one star's wings that may still be wrong

    @classmethod
    def of(cls, stars: list[StarFit], psf: PSF, shape: tuple[int, ...], radius: int) -> "Spokes":
        """For the PSF that the stars were fitted with, from its core out to the radius of its wings."""
        if len(edges := ring_edges(stars[0].core, radius)) < 3:
            return cls()
        cells = profiles([_alone(star) for star in stars[:MOST_STARS]], psf, shape, edges, _SECTORS)
        excess, stated, variances = cells.reshape(*cells.shape[:2], -1, _SECTORS)
        excess -= np.median(excess[:, -1:], 2, keepdims=True)  # each star's own sky
        wings = np.maximum(stated.mean((0, 2))[:-1, None], np.finfo(np.float32).tiny)
        added = significant_mean(excess[:, :-1], variances[:, :-1], _SYSTEMATIC * wings, 3)
        if not added.any():
            return cls()
        radii = np.sqrt(edges[:-1] * edges[1:])
        return cls(
            np.r_[edges[0] ** 2 / radii[0], radii].tolist(),
            np.pad(added, [(1, 1), (0, 0)]).tolist(),
            min(_DOUBT * float((added / wings).std(1).max()), 1.0),
        )

    def added_to(self, stamp: Array, center: tuple[int, int]) -> Array:
        from scipy.ndimage import map_coordinates

        if not self.radii:
            return stamp
        r, turns = polar(stamp.shape, center)
        at = np.interp(r, self.radii, range(len(self.radii))), turns * _SECTORS - 0.5
        added = map_coordinates(self.added, at, order=1, mode="grid-wrap")
        return np.asarray(np.maximum(stamp + added, np.minimum(stamp, 0)))


def _alone(star: StarFit) -> StarFit:
    """With no weight about its neighbours, whose wings are taken to fall as the cube of the radius."""
    pixels, neighbours = star.candidate.pixels, star.candidate.neighbours
    weight = star.candidate.weight.copy()
    half = len(pixels) // 2
    for y, x in neighbours[abs(neighbours).max(1, initial=0) <= half]:
        ratio = np.cbrt(_OUTSHONE * max(pixels[half + y, half + x], 0) / pixels[half, half])
        reach = round(max(np.hypot(y, x) * ratio / (1 + ratio), star.core))
        weight[*(slice(max(half + at - reach, 0), half + at + reach + 1) for at in (y, x))] = 0
    return star._replace(candidate=replace(star.candidate, weight=weight))
