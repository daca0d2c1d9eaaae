"""The extra "psf": the PSFs that a run's planes were fitted with, as one array."""

import math
from collections.abc import Mapping

import numpy as np

from .._io.image import Coordinate, Image
from .._io.source import Array, ArraySource, Index
from .._psf import PSF
from .._psf.field import blended


def psf_image(psfs: Mapping[Index, PSF], image: Image) -> Image:
    """For the planes of an image. The axes that count them come first, then a grid's cells, and then the pixels.

    Each stamp is centred on its middle pixel. A grid must have its `nodes`, which become the cells' coordinates.
    """
    planes = [axis for axis, at in enumerate(next(iter(psfs))) if at is not None]
    listed = [psfs[index] for index in sorted(psfs)]
    reach = np.max([np.maximum(psf.center, np.subtract(psf.shape, psf.center) - 1) for psf in listed], axis=0)
    finest = max(listed, key=lambda psf: math.prod(psf.cells) if psf.cells else 0)
    stamps = np.array([_centred(psf, finest, reach) for psf in listed])
    letters = "zyx"[-finest.ndim :]
    cells = {f"cell_{letter}": np.array(line) for letter, line in zip(letters, finest.nodes, strict=False)}
    counted = {image.dims[axis]: image.shape[axis] for axis in planes}
    coords = {dim: image.coords[dim] for dim in counted if dim in image.coords}
    return Image(
        ArraySource(stamps.reshape(*counted.values(), *stamps.shape[1:])),
        (*counted, *cells, *(f"psf_{letter}" for letter in letters)),
        coords | {dim: Coordinate((dim,), line, {"units": "pixel"}) for dim, line in cells.items()},
        {"blend": finest.blend} if cells else {},
    )


def _centred(psf: PSF, grid: PSF, reach: Array) -> Array:
    """Its stamps at the nodes of the `grid`, padded to a common size."""
    stamps = blended(psf.array, psf.nodes, grid.nodes, psf.blend) if psf.cells else psf.array
    widths = zip(reach - psf.center, reach + psf.center + 1 - psf.shape, strict=True)
    return np.pad(np.broadcast_to(stamps, grid.cells + psf.shape), [(0, 0)] * len(grid.cells) + list(widths))
