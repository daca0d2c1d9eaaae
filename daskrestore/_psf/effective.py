"""A PSF that can be read at any offset from its source, and so on the pixels of another image."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.boxes import Shape
from .field import Nodes, weights
from .grids import nodes_on
from .models import Stamp
from .psf import PSF

_ORDER = 5  # of the spline between samples; a cubic one would widen a PSF of three samples' FWHM
_RIM = 4  # samples of zeros around a stamp, in which the spline dies away
_NEGLIGIBLE = 1e-3  # a principal component, over the first


@dataclass(frozen=True, eq=False)
class EffectivePsf:
    """The light that a pixel takes in, as a smooth function of its offset from a point (Anderson and King 2000).

    A grid of stamps is held as its principal components, since a run may have thousands of grids.
    """

    components: Stamp  # the coefficients of their splines
    powers: Stamp  # the sum of the squares of each
    loadings: Stamp  # of each component, at each node
    nodes: Nodes
    blend: str
    center: tuple[int, ...]
    finer: int  # samples to a pixel

    @classmethod
    def of(cls, psf: PSF, shape: Shape, finer: int = 1) -> "EffectivePsf":
        """From that of an image of this shape, whose stamps have `finer` samples to a pixel."""
        from scipy.ndimage import spline_filter

        stamps = psf.array.reshape(-1, math.prod(psf.shape))
        powers, vectors = np.linalg.eigh(stamps @ stamps.T)
        loadings = vectors[:, is_kept := powers > _NEGLIGIBLE**2 * powers.max()]
        components = (loadings.T @ stamps).reshape(-1, *psf.shape)
        return cls(
            np.array([spline_filter(np.pad(each, _RIM), _ORDER) for each in components], np.float32),
            powers[is_kept],
            loadings.reshape(*psf.cells or (1, 1), -1),
            nodes_on(psf, shape) if psf.cells else ((0.0,), (0.0,)),
            psf.blend,
            tuple(at + _RIM for at in psf.center),
            finer,
        )

    @property
    def varies(self) -> bool:
        return len(self.components) > 1

    @property
    def radius(self) -> float:
        """In pixels, out to the furthest edge of a stamp."""
        ends = zip(self.center, self.components.shape[1:], strict=True)
        return (max(max(at, n - 1 - at) for at, n in ends) - _RIM) / self.finer

    def stamps(self, places: Stamp, steps: Stamp, radius: int) -> Stamp:
        """For sources at these places, centred squares of unit sum on other pixels.

        The columns of the matrix `steps` are a step down and a step across those, in the PSF's own pixels.
        """
        from scipy.ndimage import map_coordinates

        offsets = np.tensordot(steps * self.finer, np.mgrid[-radius : radius + 1, -radius : radius + 1], 1)
        at = offsets + np.reshape(self.center, (2, 1, 1))
        loadings = self._loadings_at(places)

        def resampled(splines: Stamp) -> Stamp:
            return np.array([map_coordinates(each, at, float, _ORDER, prefilter=False) for each in splines])

        if len(places) < len(self.components):
            stamps = resampled(np.tensordot(loadings, self.components, 1))
        else:
            stamps = np.tensordot(loadings, resampled(self.components), 1)
        return stamps / stamps.sum((1, 2), keepdims=True)

    def sharpness(self, places: Stamp) -> Stamp:
        """The sum of the squares of a stamp on its own pixels, for a source at each place."""
        return np.asarray(np.square(self._loadings_at(places)) @ self.powers * self.finer**2)

    def _loadings_at(self, places: Stamp) -> Stamp:
        down, across = (weights(line, at, self.blend) for line, at in zip(self.nodes, places.T, strict=True))
        return np.asarray((np.tensordot(down, self.loadings, 1) * across[..., None]).sum(1))
