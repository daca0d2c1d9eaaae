"""Where exposures lie on the sky, the grid that they are restored onto, and the map from each to that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel

from .._base.boxes import Box, Shape, overlap, whole
from .._base.caching import cached_property
from .._base.errors import InputError, ignoring
from .._tiles import Array
from .warp import Warp, lattice

STAND_IN_PIXEL = 1e-6  # degrees, in the WCS of a frame that has none
_SAMPLES = 2.2  # pixels to the FWHM, at the least, on the default grid
_NEIGHBOURLY = 1.5  # times the sum of their radii, within which the chips of one mosaic lie
_PROBES = 33  # along a side of an exposure, at which it is tried for whether it meets the grid
_AROUND = 512  # pixels of an exposure around the grid, whose stars calibrate it
_ROUND_TRIP = 0.05  # pixels, by which a place may miss itself on the way to the grid and back


@dataclass(frozen=True, eq=False)
class Astrometry:
    """The pixels of an image on the sky. Those of one that was registered are an affine map from another's."""

    wcs: WCS
    shape: Shape
    affine: Array = field(default_factory=partial(np.eye, 3, 2))  # from (row, column, 1) to the WCS's pixels

    @classmethod
    def stand_in(cls, shape: Shape) -> "Astrometry":
        """For the first of frames that have no WCS."""
        return cls(_tangent_plane((0.0, 0.0), (0.0, 0.0), STAND_IN_PIXEL * np.eye(2)), shape)

    def onto(self, other: WCS, places: Array) -> Array:
        """Rows and columns, as those of another WCS. They are NaN beyond its horizon."""
        return _between(self.wcs, other, places @ self.affine[:2] + self.affine[2])

    def warp(self, grid: "Astrometry") -> Warp | None:
        """From the part of this image that lies on the grid or near it. None if no part lies on it."""
        places = lattice(*(np.linspace(-0.5, n - 0.5, _PROBES) for n in self.shape))
        mapped = self.onto(grid.wcs, places)
        # A distortion that is inverted far from its own image gives nonsense.
        back = (_between(grid.wcs, self.wcs, mapped) - self.affine[2]) @ np.linalg.inv(self.affine[:2])
        is_sound = np.linalg.norm(back - places, axis=-1) < _ROUND_TRIP
        reach = (_AROUND + max(self.shape) / _PROBES) * self.pixel_size / grid.pixel_size
        is_near = ((mapped > -reach) & (mapped < np.add(grid.shape, reach))).all(-1)
        if not (is_sound & is_near).any():
            return None
        near, step = places[is_near & is_sound], np.divide(self.shape, _PROBES - 1)
        spans = (
            slice(math.floor(a), math.ceil(b))
            for a, b in zip(near.min(0) - step, near.max(0) + step + 1, strict=True)
        )
        box: Box = overlap(tuple(spans), whole(self.shape)) or whole(self.shape)
        warp = Warp.of(partial(self._checked, grid.wcs), box)
        return warp if warp.reaching(whole(grid.shape)) else None

    @cached_property
    def tangent(self) -> tuple[Array, Array]:
        """The middle's longitude and latitude; and the steps there in a tangent plane, as FITS's CD matrix."""
        middle = np.floor_divide(self.shape, 2)
        world = self.wcs.all_pix2world([(np.r_[middle, 1] @ self.affine)[::-1]], 0)[0]
        place = world[[self.wcs.wcs.lng, self.wcs.wcs.lat]]
        plane = _tangent_plane(place, (0.0, 0.0), STAND_IN_PIXEL * np.eye(2), self.wcs)
        around = self.onto(plane, middle + np.array([[0, 1], [0, -1], [1, 0], [-1, 0]]))[:, ::-1]
        return place, (around[::2] - around[1::2]).T * STAND_IN_PIXEL / 2

    @property
    def pixel_size(self) -> float:
        """In degrees."""
        return math.sqrt(abs(np.linalg.det(self.tangent[1])))

    def _checked(self, other: WCS, places: Array) -> Array:
        if not np.isfinite(mapped := self.onto(other, places)).all():
            raise InputError(
                "Part of it lies beyond the horizon of the grid's projection. Give another grid."
            )
        return mapped


def neighbours(images: Sequence[Astrometry]) -> list[bool]:
    """Whether each is in the largest group of images that lie together; of equals, in that which comes first."""
    from scipy.sparse.csgraph import connected_components

    first, radii = images[0].wcs, np.array([each.pixel_size * math.hypot(*each.shape) / 2 for each in images])
    whole_sky = _tangent_plane(images[0].tangent[0], (0.0, 0.0), np.eye(2), first, "ARC")
    middles = np.array([each.onto(whole_sky, np.divide(each.shape, 2)) for each in images])
    near = [
        np.linalg.norm(middles - own, axis=1) < _NEIGHBOURLY * (radii + r)
        for own, r in zip(middles, radii, strict=True)
    ]
    groups = connected_components(np.array(near))[1]
    return (groups == np.bincount(groups).argmax()).tolist()


def default_pixel(images: Sequence[Astrometry], fwhms: Sequence[float]) -> float:
    """The finest of the images' pixels, or a whole part of that if a PSF is undersampled."""
    finest = min(each.pixel_size for each in images)
    finest = images[0].pixel_size if images[0].pixel_size < 1.02 * finest else finest
    return finest / math.ceil(
        _SAMPLES * finest / min(each.pixel_size * w for each, w in zip(images, fwhms, strict=True))
    )


def covering(images: Sequence[Astrometry], pixel: float) -> Astrometry:
    """A tangent plane with square pixels of this size that holds all the images. It lies as the first does."""
    first, (place, steps) = images[0], images[0].tangent
    left, _, right = np.linalg.svd(steps)
    # A corner of the first image's middle pixel is one of the grid's, so the two nest if their sizes allow.
    corner = -0.5 + 0.5 * first.pixel_size / pixel
    trial = _tangent_plane(place, (corner, corner), pixel * left @ right, first.wcs)
    outlines = (
        each.onto(trial, lattice(*(np.linspace(-0.5, n - 0.5, 9) for n in each.shape))) for each in images
    )
    places = np.concatenate([outline.reshape(-1, 2) for outline in outlines])
    if not np.isfinite(places).all():
        raise InputError("The exposures span more of the sky than a tangent plane can hold. Give a grid.")
    low, high = np.ceil(places.min(0)), np.floor(places.max(0))
    wcs = _tangent_plane(place, corner - low, pixel * left @ right, first.wcs)
    return Astrometry(wcs, tuple(int(n) for n in high - low + 1))


def _tangent_plane(
    place: Any, pixel: Any, steps: Array, like: WCS | None = None, projection: str = "TAN"
) -> WCS:
    """With a row and a column at this place, in the coordinates that another WCS has."""
    types = (
        ("RA--", "DEC-") if like is None else [like.wcs.ctype[at][:4] for at in (like.wcs.lng, like.wcs.lat)]
    )
    header = fits.Header({"WCSAXES": 2})
    for i in (1, 2):
        header.update({f"CTYPE{i}": f"{types[i - 1]}-{projection}", f"CUNIT{i}": "deg"})
        header.update({f"CRVAL{i}": place[i - 1], f"CRPIX{i}": pixel[2 - i] + 1.0, f"CDELT{i}": 1.0})
        header.update({f"PC{i}_{j}": steps[i - 1, j - 1] for j in (1, 2)})
    wcs = WCS(header)
    if like is not None:
        wcs.wcs.radesys, wcs.wcs.equinox = like.wcs.radesys, like.wcs.equinox
    return wcs


def _between(source: WCS, target: WCS, places: Array) -> Array:
    with ignoring():  # a distortion that does not invert is found by the way back
        return np.stack(pixel_to_pixel(source, target, places[..., 1], places[..., 0])[::-1], -1)
