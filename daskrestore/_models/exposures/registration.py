"""Place frames that have no WCS, by the pattern of their stars."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ..._tiles import Array, ThreadExecutor, threads
from ..._tiles.blas import one_blas_thread
from .inspection import LEAST_SPACING, Inspector
from .landmarks import common_width
from .matching import aligned, registered
from .placed import MOST_SHIFT, PlacedExposure

_TRIED = 4  # of the frames that are in place, the nearest in the list, besides the first


def registered_on_stars(
    frames: Sequence[PlacedExposure], anchors: Sequence[int], seeks_outliers: bool
) -> dict[int, tuple[int, Array]]:
    """For each frame that is an anchor or can be registered: an anchor, and the affine map onto that one's pixels.

    With no anchor, the first frame with which another can be registered is one. Each frame has its own pixels for
    a grid. One that has drifted off the anchors is registered through another.
    """

    @cache
    def stars(number: int) -> Array:
        frame = frames[number]
        width = common_width([frame])
        seen = Inspector(width, max(*frame.exposure.shape, LEAST_SPACING * width), seeks_outliers)(frame)
        return seen.landmarks["place"][np.argsort(-seen.landmarks["flux"])] if seen else np.zeros((0, 2))

    @cache
    def onto(number: int, other: int) -> Array | None:
        own, known, tolerance = stars(number), stars(other), common_width([frames[other]])
        if (affine := registered(own, known, tolerance)) is not None:
            return affine
        # Stars that are too few for a pattern still give a shift.
        _, pairs = aligned(own, known, tolerance, MOST_SHIFT)
        if not len(pairs) or 2 * len(pairs) < max(len(own), len(known)):
            return None
        return np.r_[np.eye(2), [np.median(known[pairs[:, 1]] - own[pairs[:, 0]], 0)]]

    def from_anchors(anchors: Sequence[int]) -> dict[int, tuple[int, Array]]:
        placed = {number: (number, np.eye(3, 2)) for number in anchors}
        left = [number for number in range(len(frames)) if number not in placed]
        threads.each(stars, [anchors[0], *left])
        for number in [*left, *reversed(left)]:
            nearest = sorted(placed, key=lambda other: abs(other - number))[:_TRIED]
            for other in [] if number in placed else [anchors[0], *nearest]:
                if (affine := onto(number, other)) is not None:
                    anchor, further = placed[other]
                    placed[number] = anchor, np.c_[affine, [0, 0, 1]] @ further
                    break
        return placed

    with threads.using(ThreadExecutor().cores), one_blas_thread():
        if anchors:
            return from_anchors(anchors)
        trials = (from_anchors([number]) for number in range(min(len(frames), _TRIED)))
        return next((each for each in trials if len(each) > 1), None) or from_anchors([0])
