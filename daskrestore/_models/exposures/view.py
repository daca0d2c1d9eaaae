"""How one exposure sees a box of the grid: the linear map from the scene to its own pixels.

The scene is blurred by the exposure's PSF on the grid's pixels, and is then read at the exposure's by cubic
B-splines. The filter that turns pixels into the coefficients of those is part of the blur.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.boxes import Box, corner_of, extent, whole, within
from ..._base.caching import cached_property
from ..._data.warp import Warp
from ..._kernels.b_spline import nearest, sampled, spread
from ..._operators.blur import Blur, blurred_array
from ..._psf.field import weights
from ..._tiles import Array
from .equivalent_psf import EquivalentPsf, OwnSpectra
from .placed import CalibratedExposure
from .psf_nodes import Lines
from .stamps import as_psf_grid, frequencies, stamps_of

_ROUGHLY = [9]  # nodes along a side, of the map by which a weight or a first guess is put on the grid


@dataclass(frozen=True)
class ExposureView:
    exposure: CalibratedExposure
    part: Box  # of the exposure
    box: Box  # of the grid, beyond which the scene is zero
    equivalent: EquivalentPsf
    dtype: Any

    def forward(self, scene: Array, added: Array | float = 0.0) -> Array:
        """The exposure's pixels, for a scene and any light that is `added` to its blur."""
        return sampled(blurred_array(self._blur, scene) + added, self.places)

    def at_pixels(self, image: Array, mask: Array) -> Array:
        """A positive local mean of an image on the box, at some of the exposure's pixels."""
        return sampled(image, self._places_of(mask))

    def places_on_grid(self, mask: Array) -> Array:
        return np.asarray(self._places_of(mask).T + corner_of(self.box))

    def adjoint(self, pixels: Array) -> Array:
        return blurred_array(self._blur, self._spread(pixels), transposed=True)

    def folded(self, pixels: Array) -> Array:
        """The adjoint, but for a last blur by the equivalent PSF."""
        return blurred_array(self._with_prefilter(self._filters), self._spread(pixels), transposed=True)

    def on_grid(self, pixels: Array) -> Array:
        """A positive local mean of the exposure's pixels, at each of the grid's."""
        return sampled(pixels, self._inverse)

    def nearest(self, pixels: Array) -> Array:
        """At each of the grid's pixels the exposure's that holds it, or 0."""
        return nearest(pixels, self._inverse)

    def lies_in(self, box: Box) -> Array:
        """Whether each of the exposure's pixels lies in a box of the grid."""
        (rows, columns), (down, across) = self.places, within(box, self.box)
        inside = (rows >= down.start - 0.5) & (rows < down.stop - 0.5)
        return np.asarray(inside & (columns >= across.start - 0.5) & (columns < across.stop - 0.5))

    @property
    def steepness(self) -> Array:
        """At each pixel of the box. See `EquivalentPsf.steepness`."""
        at_nodes = self.equivalent.steepness(self._filters, self._nodes)
        if at_nodes.size == 1:
            return at_nodes.astype(self.dtype)
        down, across = (
            weights(line.tolist(), np.r_[span]) for line, span in zip(self._nodes, self.box, strict=True)
        )
        return np.asarray((down @ at_nodes).astype(self.dtype) @ across.T.astype(self.dtype))

    @cached_property
    def places(self) -> Array:
        """Where in the box each pixel lies: the rows, and then the columns."""
        return self.exposure.warp.on(self.part, corner_of(self.box), self.dtype)

    @cached_property
    def _inverse(self) -> Array:
        corner, box = corner_of(self.box), whole(extent(self.box))
        inverse = Warp.of(lambda places: self.exposure.warp.inverse(places + corner), box, _ROUGHLY)
        return inverse.on(box, corner_of(self.part), self.dtype)

    @cached_property
    def _nodes(self) -> Lines:
        return self.equivalent.nodes_for(self.exposure.placed, self.box)

    @cached_property
    def _spectra(self) -> OwnSpectra:
        return OwnSpectra.of(self.exposure, self._nodes, self.equivalent.radius)

    @cached_property
    def _filters(self) -> Array:
        return self.equivalent.filters(self._spectra, self._nodes, self.exposure.weight)

    @cached_property
    def _blur(self) -> Blur:
        return self._with_prefilter(self._spectra.psf)

    def _with_prefilter(self, spectra: Array) -> Blur:
        spline = np.prod((2 + np.cos(2 * np.pi * frequencies(self.equivalent.radius))) / 3, 0)
        nodes = [line - span.start for line, span in zip(self._nodes, self.box, strict=True)]
        return Blur(as_psf_grid(stamps_of(spectra / spline), nodes), extent(self.box))

    def _places_of(self, mask: Array) -> Array:
        return np.array([each[mask] for each in self.places])

    def _spread(self, pixels: Array) -> Array:
        return spread(pixels, self.places, extent(self.box))
