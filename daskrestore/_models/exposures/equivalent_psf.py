"""The one PSF of several exposures together, and the filter that brings each of them to it.

With shares w of the weight, that PSF's spectrum is P = sqrt(sum w |P_e|^2), and exposure e is filtered by the
conjugate of Q_e = P_e / P. The weighted mean then has white noise and loses no information (Kaiser 2004; Zackay and
Ofek 2017).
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
from .psf_nodes import Lines, PsfNodes
from .stamps import as_psf_grid, frequencies, spectra_of, stamps_of

# A share of each PSF's flux, added at its centre. Where the PSFs pass less, the filters are then flat, not random.
FLOOR = 0.003
_SAME_STEPS = 2e-3  # Jacobians that differ by less give one stamp
_FEWEST_PIXELS, _MOST_PIXELS = 32, 256  # between the nodes of an exposure's own grid of stamps


def kernel_radius(exposures: Sequence[PlacedExposure]) -> int:
    """Of stamps on the grid that hold any of the PSFs."""
    return max(math.ceil(each.psf.radius * np.linalg.norm(each.warp.steps, 2)) for each in exposures) + 2


class OwnSpectra(NamedTuple):
    """Those of an exposure's PSF on the grid, at the nodes of a lattice."""

    psf: Array
    own: Array  # the frequencies, in cycles for each of the exposure's own pixels

    @classmethod
    def of(cls, exposure: CalibratedExposure, nodes: Lines, radius: int) -> "OwnSpectra":
        warp, psf = exposure.warp, exposure.placed.psf
        places = warp.inverse(lattice(*nodes).reshape(-1, 2))
        steps = warp.jacobian(places)
        if np.ptp(steps, axis=0).max() < (same := _SAME_STEPS * exposure.placed.pixel):
            # The middle's, if that will do, since blocks with one stamp share its transforms.
            step = warp.steps if abs(steps - warp.steps).max() < same / 2 else steps.mean(0)
            stamps = psf.stamps(places if psf.varies else places[:1], np.linalg.inv(step), radius)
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
    weights: Array  # of all the exposures together

    @classmethod
    def uniform(cls, exposures: Sequence[CalibratedExposure], shape: Shape, radius: int) -> "EquivalentPsf":
        """One for all of a grid of this shape. An exposure counts by its area there."""

        def part(each: CalibratedExposure) -> tuple[OwnSpectra, Array]:
            low, high = np.clip(each.warp.bounds, 0, shape)
            rows, columns = (low + high)[:, None] / 2
            return OwnSpectra.of(each, (rows, columns), radius), np.prod(
                (high - low + 1) / shape
            ) * each.weight

        return cls._of((np.zeros(1), np.zeros(1)), map(part, exposures))

    @classmethod
    def varying(
        cls, exposures: Sequence[CalibratedExposure], nodes: PsfNodes, radius: int
    ) -> "EquivalentPsf":
        shares = ((each, each.warp.covers(nodes.places)) for each in exposures)
        parts = (
            (OwnSpectra.of(each, nodes.lines, radius), share * each.weight)
            for each, share in shares
            if share.any()
        )
        return cls._of(nodes.lines, parts)

    @classmethod
    def _of(cls, nodes: Lines, parts: Iterable[tuple[OwnSpectra, Array]]) -> "EquivalentPsf":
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
        stamps = np.maximum(stamps_of(product / norms), 0)  # a model is quicker with no negative pixel
        return cls(
            nodes,
            spectra_of(stamps / stamps.sum((-2, -1), keepdims=True)),
            norms,
            averaged,
            sums[3, ..., :1, :1].real,
        )

    @property
    def radius(self) -> int:
        return self.spectra.shape[-2] // 2

    def psf(self, origin: Sequence[float] = (0, 0), spectra: Array | None = None) -> PSF:
        """For an image whose first pixel lies at `origin`; or the one with other `spectra` at the same nodes."""
        nodes = [line - at for line, at in zip(self.nodes, origin, strict=True)]
        return as_psf_grid(
            np.maximum(stamps_of(self.spectra), 0) if spectra is None else stamps_of(spectra), nodes
        )

    def filters(self, own: OwnSpectra, nodes: Lines, weight: float) -> Array:
        """The spectra of Q for an exposure of this weight, at the nodes of its own PSFs.

        Where it has less than its due part in P, as beyond its edge, Q is no larger than it would be if it had.
        """
        share = weight / (weight + self._at(self.weights, nodes))
        spectra = own.passed / np.maximum(self._at(self.norms, nodes), np.sqrt(share) * abs(own.passed))
        return np.asarray(spectra / spectra[..., :1, :1])

    def steepness(self, filters: Array, nodes: Lines) -> Array:
        """At each node, what an exposure's unit of weight says of a point's place, over what the stack's does."""
        power = np.square(frequencies(self.radius)).sum(0) * abs(self._at(self.spectra, nodes)) ** 2
        return np.asarray((power * abs(filters) ** 2).sum((-2, -1)) / power.sum((-2, -1)))

    def _at(self, spectra: Array, nodes: Lines) -> Array:
        if spectra.shape[:2] == (1, 1):
            return spectra
        return blended(spectra, tuple(map(tuple, self.nodes)), tuple(map(tuple, nodes)), "linear")

    def nodes_for(self, exposure: PlacedExposure, box: Box) -> Lines:
        """In a box and just beyond it: these, and those between which the exposure's own PSF can be blended."""
        side = min(exposure.exposure.shape)  # over which a distortion changes
        gap = min(np.diff(line).min(initial=side / 4) for line in exposure.psf.nodes) * exposure.pixel
        spacing, lines = float(np.clip(gap, _FEWEST_PIXELS, _MOST_PIXELS)), []
        for span, common in zip(box, self.nodes, strict=True):
            own = spacing * np.arange(span.start // spacing, span.stop // spacing + 2)
            lines.append(np.union1d(own, np.clip(common, own[0], own[-1])) if common[1:].size else own)
        return lines[0], lines[1]
