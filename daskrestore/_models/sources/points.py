"""Measure a solved piece's stars: their fluxes, their formal errors, and what else tells how far to trust those."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from ..._base.boxes import split
from ..._base.caching import cached_property
from ..._kernels.stars.gauss_newton import local_steps
from ..._kernels.stars.images import draw_all
from ..._tiles import Array
from ..sky.stars.search import density, pairs_within
from ..sky.stars.sliding import NEIGHBOURHOOD, normal_blocks
from ..sky.stars.table import widened
from .quality import add_quality
from .refit import RIDGE, refitted
from .rows import EVIDENCE, Rows, in_box
from .solved import SolvedSky

_BLOCK = 256  # pixels along the side of a block, whose stars' images are held at once
_PLACE_PRIOR = 0.5  # resolutions; the standard deviation of a place that the data leaves open


def measured_points(
    sky: SolvedSky, places: Array, fluxes: Array, is_fixed: Array, diffuse: Array
) -> tuple[Rows, Array]:
    """A row for each star, and their image. The fluxes are a start; `diffuse` is the image of all other light."""
    rows, stars = np.zeros(len(places), EVIDENCE), _StarCores(sky, places)
    if not len(rows):
        return rows, np.zeros_like(diffuse)
    normal, variances = stars.normal_equations(fluxes, is_fixed)
    change, residual = refitted(sky, places, sky.data - diffuse - sky.image_of(places, fluxes), normal)
    starlight = sky.image_of(places, fluxes := fluxes + change)
    errors, lone = sky.search.noise * np.sqrt(variances), sky.search.noise * normal.diagonal() ** -0.5
    rows["place"], rows["flux"], rows["flux_err"], rows["lone_err"] = places, fluxes, errors[:, 0], lone
    rows["place_err"] = errors[:, 1:] / np.maximum(abs(fluxes), lone)[:, None] * ~is_fixed[:, None]
    stars.examine(rows, residual, starlight, diffuse)
    rows["crowding"] = density(places, places[~is_fixed], sky.search.profile.width, ~is_fixed)
    return rows, starlight


@dataclass(frozen=True)
class _StarCores:
    """The middles of the stars' images, on arrays that are padded so that each lies wholly on them."""

    sky: SolvedSky
    places: Array

    def normal_equations(self, fluxes: Array, is_fixed: Array) -> tuple[sparse.sparray, Array]:
        """The normal matrix of the fluxes; and the variances of each flux and of that times each coordinate.

        Those allow for the fluxes and the places of its neighbours.
        """
        search, variances, entries = self.sky.search, np.empty((len(fluxes), 3)), []
        width, side = search.profile.width, 2 * search.profile.radius + 2
        for members, own in self._blocks(math.sqrt(2) * side):
            places, flux = self.places[members], fluxes[members]
            pairs, distances, starts = pairs_within(places, places, math.sqrt(2) * side)
            blocks, diagonal = normal_blocks(*self._drawn(members), self._weight, pairs), np.equal(*pairs.T)
            norms = np.maximum(np.sqrt(blocks[diagonal, 0, 0]), search.least_norm)
            moves = np.maximum(abs(flux), 1 / norms) * width * np.where(is_fixed[members], 1e-6, _PLACE_PRIOR)
            blocks[diagonal, 0, 0] = (1 + RIDGE) * norms**2
            blocks[diagonal] += np.c_[0 * moves, moves**-2, moves**-2][..., None] * np.eye(3)
            near, nothing = distances < NEIGHBOURHOOD * width, np.zeros((len(members), 3))
            _, found = local_steps(starts, pairs, blocks, near, nothing, flux, 1 / norms, math.inf)
            variances[members[own]], mine = found[own], own[pairs[:, 0]]
            entries.append((blocks[mine, 0, 0], *members[pairs[mine]].T))
        values, *at = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, at), (len(fluxes),) * 2), variances

    def examine(self, rows: Rows, *planes: Array) -> None:
        """Fill in what the residual, the stars' image and the diffuse light show at each star."""
        sky, side = self.sky, 2 * self.sky.search.profile.radius + 2
        others = np.ones_like(sky.flags), sky.precision, sky.flags
        squares = [
            sliding_window_view(each, (side, side))
            for each in (self._weight, *(np.pad(plane, self._pad) for plane in (*planes, *others)))
        ]
        for members, _ in self._blocks(0):
            (images, corners), block = self._drawn(members), rows[members]
            weight, residual, starlight, diffuse, *known = (each[*corners.T] for each in squares)
            image, matched = images[:, 0], images[:, 0] * weight
            power = np.maximum(_sums(image, matched), sky.search.least_norm**2)
            block["diffuse"] = _sums(diffuse, matched) / power
            block["starlight"] = _sums(starlight, matched) / power - block["flux"]
            offsets = self.places[members] + self._pad - corners
            block["stretch"], errors = _stretches(images, offsets, weight, residual, power)
            block["stretch_err"] = sky.search.noise * errors
            add_quality(block, image, residual, *known)
            rows[members] = block

    @property
    def _pad(self) -> int:
        return 2 * self.sky.search.profile.radius + 3

    @cached_property
    def _weight(self) -> Array:
        return np.pad(self.sky.weight, self._pad)

    def _blocks(self, reach: float) -> Iterator[tuple[Array, Array]]:
        """The numbers of the stars within reach of each block, and which of those lie in it."""
        for block in split(widened(self.sky.box, self._pad), (_BLOCK, _BLOCK)):
            members = np.flatnonzero(in_box(self.places, block, reach))
            if (own := in_box(self.places[members], block)).any():
                yield members, own

    def _drawn(self, members: Array) -> tuple[Array, Array]:
        cores = self.sky.search.profile.on(widened(self.sky.A.frame, self._pad))
        return draw_all(cores, self.places[members] + self._pad)


def _sums(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("sij,sij->s", first, second))


def _stretches(
    images: Array, offsets: Array, weight: Array, residual: Array, power: Array
) -> tuple[Array, Array]:
    """What the residual shows of each star's size and shear, times its flux; and the errors under white noise."""
    image, dy, dx = np.moveaxis(images, 1, 0)
    steps = np.arange(images.shape[2]) - offsets[..., None]
    y, x = steps[:, 0, :, None], steps[:, 1, None]
    size = y * dy + x * dx
    size -= image * (_sums(size, image * weight) / power)[:, None, None]
    modes, pull = (size, y * dy - x * dx, y * dx + x * dy), residual * weight
    variances = 1 / np.maximum([_sums(mode, mode * weight) for mode in modes], 1e-12 * power).T
    return np.transpose([_sums(mode, pull) for mode in modes]) * variances, np.sqrt(variances)
