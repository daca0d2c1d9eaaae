"""Fit a PSF to an image: to its pixels, or to a part of it."""

from collections.abc import Sequence

from .._base.boxes import Box, Shape, corner_of
from .axes import Axis, Length
from .field import Nodes, cell_centres, moved
from .psf import PSF, from_stored
from .sampling import stated_factors
from .stored import Stored


def on_pixels(psf: PSF, pixel: Sequence[Length | None]) -> PSF:
    """A PSF that knows the size of its pixels, resampled to an image's."""
    stored = Stored(psf.array, tuple(Axis(pixel=size) for size in psf.pixel), nodes=psf.nodes)
    if not any(psf.pixel) or set(stated_factors(stored, psf.pixel, pixel)) == {1}:
        return psf
    return from_stored(stored, pixel, psf.center, blend=psf.blend)


def nodes_on(psf: PSF, shape: Shape) -> Nodes:
    """Where a grid's stamps lie on an image of this shape."""
    return psf.nodes or cell_centres(psf.cells, shape[-psf.ndim :])


def cropped_psf(psf: PSF, shape: Shape, box: Box) -> PSF:
    """The PSF of a box of an image of this shape. A grid keeps all its stamps, and so its mean."""
    if not psf.cells:
        return psf
    nodes = moved(nodes_on(psf, shape), corner_of(box[-psf.ndim :]))
    return PSF.grid(psf.array, psf.center, psf.blend, normalize=False, nodes=nodes)
