"""A smooth map from the pixels of one image to those of another, such as two WCSs give."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.boxes import Box, extent, overlap
from .._base.caching import cached_property
from .._tiles import Array

_TOLERANCE = 0.002  # pixels
_MESHES = (5, 9, 17, 33, 65, 129)  # nodes along a side
_NEWTON_STEPS, _SETTLED = 5, 0.1  # a step of so many pixels leaves an error far below the tolerance
_PROBED = 16  # pixels, between those that are tried for whether they reach a box


@dataclass(frozen=True, eq=False)
class Warp:
    """A bicubic spline through exact places on a mesh, which is far quicker to evaluate than a WCS.

    A place is a row and a column, on an array's last axis. Beyond its box the map goes on linearly.
    """

    box: Box
    knots: tuple[Array, Array]
    coefficients: Array

    @classmethod
    def of(cls, exact: Callable[[Array], Array], box: Box, meshes: Sequence[int] = _MESHES) -> "Warp":
        """The mesh is refined until the spline is right at the nodes of the next."""
        warp = None
        for count in meshes:
            lines = [np.linspace(span.start - 0.5, span.stop - 0.5, count) for span in box]
            places = exact(nodes := lattice(*lines))
            if warp and np.abs(warp(nodes) - places).max() < _TOLERANCE:
                break
            warp = cls._through(places, lines, box)
        assert warp
        return warp

    @classmethod
    def _through(cls, places: Array, lines: list[Array], box: Box) -> "Warp":
        from scipy.interpolate import make_interp_spline

        across = make_interp_spline(lines[1], places, axis=1)
        down = make_interp_spline(lines[0], across.c, axis=1)
        return cls(box, (down.t, across.t), np.ascontiguousarray(down.c))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.box, self.knots, self.coefficients)  # without what is cached

    def __call__(self, places: Array) -> Array:
        nearest = self._clipped(places)
        beyond = (self.jacobian(nearest) @ (places - nearest)[..., None])[..., 0]
        return np.asarray(self._spline(nearest) + beyond)

    def jacobian(self, places: Array) -> Array:
        """At each place, the matrix whose columns are a step down and a step across, as they are mapped."""
        nearest = self._clipped(places)
        return np.stack([self._spline(nearest, nu=order) for order in ((1, 0), (0, 1))], -1)

    def inverse(self, mapped: Array) -> Array:
        """By Newton's method. It is rough for places that lie far beyond the box."""
        places = self.middle + (mapped - self(self.middle)) @ np.linalg.inv(self.steps).T
        for _ in range(_NEWTON_STEPS):
            nearest, before = self._clipped(places), places
            misses = mapped - self._spline(nearest)
            places = nearest + np.linalg.solve(self.jacobian(nearest), misses[..., None])[..., 0]
            if np.abs(places - before).max(initial=0) < _SETTLED:
                break
        return places

    def holds(self, places: Array) -> Array:
        """Whether each place lies in the box."""
        return np.asarray((places == self._clipped(places)).all(-1))

    def covers(self, mapped: Array) -> Array:
        """Whether a place in the box is mapped to each of these."""
        covered = ((mapped >= self.bounds[0]) & (mapped <= self.bounds[1])).all(-1)
        covered[covered] = self.holds(self.inverse(mapped[covered]))
        return np.asarray(covered)

    def on(self, part: Box, origin: Any, dtype: Any) -> Array:
        """Where each pixel of a part of the box goes, from an origin: the rows, and then the columns."""
        from scipy.interpolate import BSpline

        down, across = (
            BSpline.design_matrix(np.arange(span.start, span.stop), knots, 3).toarray()
            for span, knots in zip(part, self.knots, strict=True)
        )
        used = across.any(0)
        by_row = down @ np.moveaxis(self.coefficients[:, used] - origin, -1, 0)
        return np.asarray(by_row.astype(dtype) @ across[:, used].T.astype(dtype))

    def reaching(self, target: Box) -> Box | None:
        """A part of the box with all the pixels that are mapped into a box of the other image, if any are."""
        low, high = _corners_of(target)
        if (self.bounds[0] > high).any() or (self.bounds[1] < low).any():
            return None
        spacing = _PROBED * min(np.linalg.svd(self.steps)[1])
        # The extremes lie on the outline of one box or of the other.
        theirs, own = self.inverse(_outline(np.array([low, high]), spacing)), _outline(self._corners, _PROBED)
        mapped = self(own)
        is_held = self.holds(theirs)
        places = np.r_[theirs[is_held], own[((mapped >= low) & (mapped <= high)).all(-1)]]
        if not len(places):
            return None
        slack = 1 if is_held.all() else _PROBED  # the two may cross between the places that were tried
        first, last = (places.min(0) - slack).astype(int), (places.max(0) + slack + 1).astype(int)
        return overlap(tuple(map(slice, first.tolist(), last.tolist())), self.box)

    def image_of(self, part: Box) -> Box:
        """A box of the other image that holds what a part of this one is mapped to."""
        mapped = self._spline(_outline(_corners_of(part), max(extent(part)) / 16))
        return tuple(slice(math.floor(line.min()), math.ceil(line.max()) + 1) for line in mapped.T)

    def then(self, matrix: Array, offset: Any) -> "Warp":
        """This map, and then an affine one."""
        return replace(self, coefficients=self.coefficients @ matrix.T + offset)

    @cached_property
    def middle(self) -> Array:
        return np.asarray(self._corners.mean(0))

    @cached_property
    def steps(self) -> Array:
        """The Jacobian in the middle."""
        return self.jacobian(self.middle)

    @cached_property
    def area(self) -> float:
        """That of a pixel in the middle, in the other image's pixels."""
        return abs(float(np.linalg.det(self.steps)))

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest row and column to which the box is mapped."""
        mapped = self(_outline(self._corners, np.ptp(self._corners, axis=0).max() / 64))
        return np.array([mapped.min(0), mapped.max(0)])

    @cached_property
    def _corners(self) -> Array:
        return _corners_of(self.box)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import NdBSpline

        return NdBSpline(self.knots, self.coefficients, 3)

    def _clipped(self, places: Array) -> Array:
        return np.asarray(np.clip(places, *self._corners))


def lattice(rows: Any, columns: Any) -> Array:
    """The places where these rows and columns cross."""
    return np.stack(np.meshgrid(rows, columns, indexing="ij"), -1).astype(float)


def _corners_of(box: Box) -> Array:
    return np.array([(span.start - 0.5, span.stop - 0.5) for span in box]).T


def _outline(corners: Array, spacing: float) -> Array:
    rows, columns = (np.linspace(a, b, int((b - a) / spacing) + 2) for a, b in corners.T)
    sides = lattice(rows[[0, -1]], columns), lattice(rows, columns[[0, -1]])
    return np.concatenate([side.reshape(-1, 2) for side in sides])
