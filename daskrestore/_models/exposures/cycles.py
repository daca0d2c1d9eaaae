"""Fold exposures into one equivalent image, in major cycles (Schwab 1984).

For a scene x, each exposure's weighted residual goes back onto the grid through its filter Q. Then

    image = P x + sum Q^T w (data - model) / sum w

has at x the same gradient of least squares as all the exposures together, so a model of single images can take the
next step. The data is never resampled, and only a few blocks of it are held at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._base.boxes import Box, corner_of, extent, grow, overlap, split, within
from ..._base.caching import cached_property
from ..._base.cancellation import cancellation_point
from ..._operators.blur import Blur, blurred_array
from ..._tiles import Array, even_tile, threads
from .equivalent_psf import EquivalentPsf
from .median import GroupedMedian, MedianSharpness
from .placed import CalibratedExposure
from .rejection import Comparison
from .screening import Faults, Screened
from .view import ExposureView

T = TypeVar("T")

_BLOCK = 1 << 20  # pixels of an exposure that are worked on at once
_BATCH = 2  # such blocks for each thread
_FEW_FAULTS = 0.005  # of a block's pixels; more are found anew in each pass, lest memory grow
_DAMPING = 0.05  # of the first scene, where the median's PSF passes no more than this
# The errors that are allowed for, over the light nearby: of a sharpened median, and of a fitted scene.
_ROUGH, _FITTED = 0.25, 0.06


class Coverage(IntEnum):
    """The best that any exposure has at a pixel of the grid."""

    NONE, BAD, FITTED = range(3)


class _Expected(NamedTuple):
    """What the exposures are compared with. Each array is on the scene's box."""

    scene: Array
    tolerance: float
    added: Array | None = None  # to its blur, for a correction of the PSF that all share


class _Fold(NamedTuple):
    """The part of one block of an exposure in a cycle."""

    gradient: Array
    weight: Array
    coverage: Array
    steepness: Array | None  # only after a fit
    counts: tuple[int, int]


class EquivalentImage(NamedTuple):
    """On a box of the grid."""

    image: Array  # NaN where it has no weight
    weight: Array  # one over its variance on a dark sky
    coverage: Array
    counts: dict[int, Array]  # by each exposure's number: its outliers, and all its good pixels


@dataclass(frozen=True)
class MajorCycles:
    exposures: Sequence[CalibratedExposure]
    box: Box
    kept: Box  # in which pixels are counted
    equivalent: EquivalentPsf
    dtype: Any
    _faults: dict[tuple[int, str], Faults] = field(default_factory=dict)  # which the first pass finds for all

    @property
    def scene_box(self) -> Box:
        """The box, and all that sheds light on it."""
        return grow(self.box, *[[self.equivalent.radius] * 2] * 2)

    def stack(self) -> EquivalentImage:
        """The linear stack. The scene that it starts from only tells the outliers, and fills the bad pixels."""
        averaged = self.equivalent.averaged
        wiener = averaged * (1 + _DAMPING**2) / (abs(averaged) ** 2 + _DAMPING**2)
        return self._cycle(
            _Expected(blurred_array(self._blur(wiener), self._median, transposed=True), _ROUGH)
        )

    def refined(self, scene: Array, image: Array) -> EquivalentImage:
        """For a scene that has been fitted, and its image on the box through the PSF that it was fitted with."""
        added = np.zeros_like(scene)
        inner = within(self.box, self.scene_box)
        added[inner] = image - blurred_array(self._blur(), scene)[inner]
        return self._cycle(_Expected(scene, _FITTED, added=added))

    @cached_property
    def _median(self) -> Array:
        def resampled(view: ExposureView) -> tuple[Array, Array]:
            light, weight, _ = self._read(view)
            weight *= 1 / view.exposure.warp.area
            return view.on_grid(light * weight), view.on_grid(weight)

        median = GroupedMedian(extent(self.scene_box), self.dtype)
        for view, planes in self._each(resampled):
            median.add(*planes, corner_of(within(view.box, self.scene_box)))
        return median.image()

    @cached_property
    def _sharpness(self) -> MedianSharpness:
        return MedianSharpness.of(self.exposures, self.scene_box)

    def _cycle(self, expected: _Expected) -> EquivalentImage:
        """After a fit, the weight also bounds the curvature for a point, or sharp exposures would overshoot."""
        scene, added = expected.scene, expected.added
        gradient, weight, for_points = np.zeros((3, *scene.shape), self.dtype)
        coverage, counts = np.zeros(scene.shape, np.uint8), dict[int, Array]()
        for view, fold in self._each(partial(self._folded, expected)):
            at = within(view.box, self.scene_box)
            gradient[at] += fold.gradient
            weight[at] += fold.weight
            np.maximum(coverage[at], fold.coverage, out=coverage[at])
            if fold.steepness is not None:
                for_points[at] += fold.steepness * fold.weight
            number = view.exposure.placed.number
            counts[number] = np.add(counts.get(number, 0), fold.counts)
        inner = within(self.box, self.scene_box)
        image = blurred_array(self._blur(), scene) + (0 if added is None else added)
        weight = np.where(coverage == Coverage.FITTED, np.maximum(weight, for_points), 0)[inner]
        image = image[inner] + gradient[inner] / np.where(weight > 0, weight, np.nan)
        return EquivalentImage(image, weight, coverage[inner], counts)

    def _folded(self, expected: _Expected, view: ExposureView) -> _Fold:
        scene, tolerance, added = expected
        exposure, at = view.exposure, within(view.box, self.scene_box)
        light, weight, faults = self._read(view)
        outliers = np.zeros(light.shape, bool)
        outliers.flat[faults.outliers] = True
        weight *= view.lies_in(grow(self.box, (1, 1), (1, 1)))
        model = view.forward(scene[at], 0.0 if added is None else added[at])
        if exposure.seeks_outliers:
            comparison = Comparison(light, weight, exposure.photon, tolerance, exposure.placed.fwhm)
            outliers |= comparison.outliers(
                model,
                partial(view.at_pixels, self._median[at]),
                lambda mask: self._sharpness.lead_of(exposure, view.places_on_grid(mask)),
            )
            weight[outliers] = 0
        is_fitted, is_kept = weight > 0, view.lies_in(self.kept)
        rejected, fitted = (int(np.count_nonzero(each & is_kept)) for each in (outliers, is_fitted))
        light -= model
        light *= weight
        weight *= 1 / exposure.warp.area
        coverage = view.nearest(is_fitted.view(np.uint8) + np.uint8(Coverage.BAD))
        steepness = None if added is None else view.steepness
        return _Fold(
            view.folded(light), view.on_grid(weight), coverage, steepness, (rejected, rejected + fitted)
        )

    def _read(self, view: ExposureView) -> Screened:
        key = view.exposure.placed.number, str(view.part)
        screened = view.exposure.read(view.part, self.dtype, self._faults.get(key))
        if sum(map(len, screened.faults)) < _FEW_FAULTS * screened.light.size:
            self._faults[key] = screened.faults
        return screened

    def _each(self, work: Callable[[ExposureView], T]) -> Iterator[tuple[ExposureView, T]]:
        """In the exposures' order, so that sums have the same bits on any number of threads.

        The work gets a copy of each view, so that what that caches is soon freed.
        """
        views = self._views()
        while batch := list(islice(views, _BATCH * threads.granted())):
            cancellation_point()
            yield from zip(batch, threads.each(lambda view: work(replace(view)), batch), strict=True)

    def _views(self) -> Iterator[ExposureView]:
        """Each is of a block of an exposure, which is small enough for the processor's cache to be of use."""
        reach = [self.equivalent.radius + 2] * 2
        for each in self.exposures:
            part = each.warp.reaching(self.scene_box)
            for block in (
                split(part, even_tile(extent(part), _BLOCK / max(each.warp.area, 1))) if part else ()
            ):
                if box := overlap(grow(each.warp.image_of(block), reach, reach), self.scene_box):
                    yield ExposureView(each, block, box, self.equivalent, self.dtype)

    def _blur(self, spectra: Array | None = None) -> Blur:
        return Blur(self.equivalent.psf(corner_of(self.scene_box), spectra), extent(self.scene_box))
