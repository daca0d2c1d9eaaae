"""The round part of the light around bright stars that a PSF lacks, mostly since its stamp ends too soon."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...._estimate.choices import Choices
from ...._psf import PSF, mean_stamp
from ...._tiles import Array
from .bright_stars import StarFit
from .rings import GROWTH, MOST_STARS, polar, profiles, ring_edges
from .robust import robust_mean

WIDEST = 64  # pixels from the centre; a wider stamp would cost more than its faint wings are worth
_DARK = 1e-4  # of a stamp's peak
_DETECTED = 5.0  # standard errors
# Wings fall as a sum of these powers of the radius: that of diffraction, and about a Moffat's.
_SLOPES = (3, 5)
_MATTERS = 0.05  # standard deviations of a pixel, in the wings of the brightest star


@dataclass(frozen=True)
class Wings(Choices):
    """A stamp of unit sum gains a profile within `inner` of its centre, and beyond has at least the power laws."""

    radii: list[float] = field(default_factory=list)
    added: list[float] = field(default_factory=list)  # at those radii
    heights: list[float] = field(default_factory=list)  # of each power law, at `inner`
    inner: int = 0
    radius: int = 0  # where they end

    @classmethod
    def of(cls, stars: list[StarFit], psf: PSF, shape: tuple[int, ...]) -> "Wings":
        """For the PSF that the stars were fitted with."""
        from scipy.optimize import nnls

        stars, core = stars[:MOST_STARS], stars[0].core
        if (inner := _stated_radius(psf)) * GROWTH ** len(_SLOPES) > WIDEST:
            return cls()
        edges = np.r_[
            ring_edges(min(core - 1, inner), inner)[:-1],
            ring_edges(inner, len(stars[0].candidate.pixels) // 2),
        ]
        radii = np.sqrt(edges[:-1] * edges[1:])
        excess, stated, variances = profiles(stars, psf, shape, edges)
        # The fall from one ring to the next is less spoilt by other light than the height above any sky.
        falls, variance = robust_mean(-np.diff(excess), variances[:, :-1] + variances[:, 1:])
        outer, stated, roots = edges[:-1] >= inner, stated.mean(0), variance**-0.5
        laws = (radii[outer, None] / inner) ** -np.array(_SLOPES)
        roots, total = roots[outer[:-1]], (falls - np.diff(stated))[outer[:-1]]
        heights, misfit = nnls(-np.diff(laws, axis=0) * roots[:, None], total * roots)
        if np.sum((falls[outer[:-1]] * roots) ** 2) - misfit**2 < _DETECTED**2 or not heights.any():
            return cls()
        first = np.count_nonzero(~outer)
        added = laws[0] @ heights - stated[first] + np.cumsum(falls[:first][::-1])[::-1]
        brightest = max(star.flux * np.sqrt(star.candidate.weight.max()) for star in stars)
        reach = GROWTH * radii[outer][np.argmin(np.r_[brightest * laws[:-1] @ heights > _MATTERS, False])]
        return cls(
            radii[:first].tolist(), added.tolist(), heights.tolist(), inner, min(math.ceil(reach), WIDEST)
        )

    def added_to(self, stamp: Array, center: tuple[int, int]) -> Array:
        if not self.radius:
            return stamp
        r = polar(stamp.shape, center)[0]
        added = np.interp(r, [self.radii[0] / GROWTH, *self.radii], [0, *self.added]) if self.radii else 0
        laws = (np.maximum(r, 1)[..., None] / self.inner) ** -np.array(_SLOPES)
        taper = np.clip((self.radius - r) / (self.radius * (1 - 1 / GROWTH)), 0, 1)
        within = np.maximum(stamp + added, np.minimum(stamp, 0))
        return np.where(r < self.inner, within, np.maximum(stamp, laws @ self.heights * taper))


def _stated_radius(psf: PSF) -> int:
    """That of the largest circle in the stamp, or less if its light ends sooner, as a Gaussian's does."""
    stamp = mean_stamp(psf)
    lit = polar(stamp.shape, psf.center)[0][stamp > _DARK * stamp.max()]
    return min(*psf.center, *(np.subtract(psf.shape, psf.center) - 1).tolist(), math.ceil(lit.max()))
