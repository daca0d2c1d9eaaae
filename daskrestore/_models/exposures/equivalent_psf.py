"""The one PSF of several exposures together, and the filter that brings each of them to it.

With shares w of the weight, that PSF's spectrum is P = sqrt(sum w |P_e|^2), and exposure e is filtered by the
conjugate of Q_e = P_e / P. The weighted mean then has white noise and loses no information (Kaiser 2004; Zackay and
Ofek 2017, doi:10.3847/1538-4357/836/2/188).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.boxes import Box, Shape
from ..._data.warp import lattice
from ..._psf import PSF
from ..._psf.field import blended
from ..._tiles import Array
from .placed import CalibratedExposure, PlacedExposure
from .stamps import as_psf_grid, frequencies, spectra_of, stamps_of

# A share of each PSF's flux, added at its centre. Where the PSFs pass less, the filters are then flat, not random.
FLOOR = 0.003
_SAME_STEPS = 2e-3  # Jacobians that differ by less give one stamp
_FEWEST_PIXELS, _MOST_PIXELS = 32, 256  # between the nodes of an exposure's own grid of stamps
_EVEN = 0.15  # the sharpness may differ from the mean by this share, and one PSF still serve
_MOST_UNEVEN = 0.1  # of the covered area may differ by more
_PROBES = 24  # along a side of the grid, at which that is tried

Lines = tuple[Array, Array]
"""The rows and the columns of a lattice."""


def kernel_radius(exposures: Sequence[PlacedExposure]) -> int:
    """Of stamps on the grid that hold any of the PSFs."""
    return max(math.ceil(each.psf.radius * np.linalg.norm(each.warp.steps, 2)) for each in exposures) + 2


class Spectra(NamedTuple):
    """Those of an exposure's PSF on the grid, at the nodes of a lattice."""

    psf: Array
    own: Array  # the frequencies, in cycles for each of the exposure's own pixels

    @classmethod
    def of(cls, exposure: CalibratedExposure, nodes: Lines, radius: int) -> "Spectra":
        warp, psf = exposure.warp, exposure.placed.psf
        places = warp.inverse(lattice(*nodes).reshape(-1, 2))
        steps = warp.jacobian(places)
        if np.ptp(steps, axis=0).max() < _SAME_STEPS * exposure.placed.pixel:
            stamps = psf.stamps(places if psf.varies else places[:1], np.linalg.inv(steps.mean(0)), radius)
        else:
            pairs = zip(places, np.linalg.inv(steps), strict=True)
            stamps = np.concatenate([psf.stamps(place[None], step, radius) for place, step in pairs])
        spectra = spectra_of(stamps).reshape(
            *(map(len, nodes) if stamps[1:].size else (1, 1)), 2 * radius + 1, -1
        )
        return cls(spectra, np.tensordot(warp.steps.T, frequencies(radius), 1))

    @property
    def passed(self) -> Array:
        """With the floor, which stops short of the frequency at which the exposure's pixels repeat."""
        return np.asarray(self.psf + FLOOR * np.clip((0.8 - abs(self.own)) / 0.3, 0, 1).prod(0))


@dataclass(frozen=True)
class EquivalentPsf:
    """At the nodes of a lattice on the grid."""

    nodes: Lines
    spectra: Array  # P, as the filters really give it
    norms: Array  # by which a PSF is divided to give its filter
    averaged: Array  # the spectra of a plain mean, for which each exposure is interpolated by B-splines

    @classmethod
    def uniform(cls, exposures: Sequence[CalibratedExposure], shape: Shape, radius: int) -> "EquivalentPsf":
        """One for all of a grid of this shape. An exposure counts by its area there."""

        def part(each: CalibratedExposure) -> tuple[Spectra, Array]:
            low, high = np.clip(each.warp.bounds, 0, shape)
            rows, columns = (low + high)[:, None] / 2
            return Spectra.of(each, (rows, columns), radius), np.prod(high - low + 1) * each.weight

        return cls._of((np.zeros(1), np.zeros(1)), map(part, exposures))

    @classmethod
    def varying(
        cls, exposures: Sequence[CalibratedExposure], nodes: Lines, spacing: float, radius: int
    ) -> "EquivalentPsf":
        """An exposure counts as far as it covers the cell around a node. A node that none covers has all of them."""
        probes = lattice(*nodes)[:, :, None, None] + lattice(*[np.arange(-1.5, 2) * spacing / 4] * 2)
        shares = ((each, each.warp.covers(probes).mean((2, 3)) + 1e-6) for each in exposures)
        return cls._of(
            nodes, ((Spectra.of(each, nodes, radius), share * each.weight) for each, share in shares)
        )

    @classmethod
    def _of(cls, nodes: Lines, parts: Iterable[tuple[Spectra, Array]]) -> "EquivalentPsf":
        sums: Any = 0
        for own, weights in parts:
            terms = (
                own.passed.conj() * own.psf,
                abs(own.psf + FLOOR) ** 2,
                own.psf * np.sinc(own.own).prod(0) ** 4,
            )
            sums = sums + np.array([*terms, np.ones_like(own.psf)]) * np.asarray(weights)[..., None, None]
        product, power, averaged = sums[:3] / sums[3]
        norms = np.sqrt(power.real + (FLOOR / 10) ** 2)
        return cls(nodes, product / norms / (product / norms)[..., :1, :1], norms, averaged)

    @property
    def radius(self) -> int:
        return self.spectra.shape[-2] // 2

    def psf(self, origin: Sequence[float] = (0, 0), spectra: Array | None = None) -> PSF:
        """For an image whose first pixel lies at `origin`; or the one with other `spectra` at the same nodes."""
        nodes = [line - at for line, at in zip(self.nodes, origin, strict=True)]
        return as_psf_grid(stamps_of(self.spectra if spectra is None else spectra), nodes)

    def filters(self, own: Spectra, nodes: Lines) -> Array:
        """The spectra of Q, at the nodes of an exposure's own PSFs."""
        spectra = own.passed / self._at(self.norms, nodes)
        return np.asarray(spectra / spectra[..., :1, :1])

    def sharpness(self, own: Spectra, nodes: Lines) -> float:
        """What an exposure's unit of weight says of a point's flux, over what the equivalent image's does."""
        power, common = (
            np.square(stamps_of(each)).sum((-2, -1)) for each in (own.psf, self._at(self.spectra, nodes))
        )
        return float(np.mean(power / common))

    def _at(self, spectra: Array, nodes: Lines) -> Array:
        if spectra.shape[:2] == (1, 1):
            return spectra
        return blended(spectra, tuple(map(tuple, self.nodes)), tuple(map(tuple, nodes)), "linear")


def nodes_around(box: Box, spacing: float) -> Lines:
    """Those of the lattice with this spacing that lie in a box or just beyond it."""
    rows, columns = (
        spacing * np.arange(span.start // spacing, math.ceil((span.stop - 1) / spacing) + 1) for span in box
    )
    return rows, columns


def own_spacing(exposure: PlacedExposure) -> float:
    """That of the nodes between which an exposure's PSF can be blended, in the grid's pixels."""
    gaps = [np.diff(line).min(initial=math.inf) * exposure.pixel for line in exposure.psf.nodes]
    return float(np.clip(min(gaps), _FEWEST_PIXELS, _MOST_PIXELS))


def common_spacing(exposures: Sequence[CalibratedExposure], shape: Sequence[int]) -> float | None:
    """That of the equivalent PSF's nodes, or None if one PSF serves for all of the grid.

    The major cycles make up for a difference, but a large one would take many of them.
    """
    probes = lattice(*((np.arange(_PROBES) + 0.5) * n / _PROBES for n in shape)).reshape(-1, 2)
    weights, powers = np.zeros((2, len(probes)))
    for each in exposures:
        if (covered := each.warp.covers(probes)).any():
            psf, places = each.placed.psf, each.warp.inverse(probes[covered])
            stamps = psf.stamps(places if psf.varies else places[:1], np.eye(2), math.ceil(psf.radius))
            weights[covered] += each.weight
            powers[covered] += each.weight * np.square(stamps).sum((1, 2)) / each.warp.area
    ratios = powers[weights > 0] / weights[weights > 0] * weights.sum() / max(powers.sum(), 1e-300)
    if np.sum(abs(np.log(ratios)) > _EVEN) <= _MOST_UNEVEN * len(ratios):
        return None
    sides = [each.placed.pixel * min(each.placed.exposure.shape) for each in exposures]
    return float(np.clip(np.median(sides) / 4, 2 * _FEWEST_PIXELS, 2 * _MOST_PIXELS))
