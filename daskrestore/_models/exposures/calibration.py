"""Calibrate exposures against each other: their scales, their pointings and their skies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._base.boxes import extent
from .adjustment import shared
from .inspection import LEAST_SPACING, WINDOW, Inspection, Inspector
from .landmarks import common_width
from .membership import those_that_belong
from .placed import Calibration, PlacedExposure
from .self_calibration import pointings, relative_scales
from .skies import matched_skies

Inspecting = Callable[[Inspector, Sequence[PlacedExposure]], Sequence[Inspection | None]]
"""Gives the inspection of each exposure, wherever that is done."""

_FAR = 0.2  # a shift, over the standard deviation of a level's window
_LEVELS = 16  # of the sky, along the side of a usual exposure


def calibrated(
    exposures: Sequence[PlacedExposure],
    inspecting: Inspecting,
    scales: Sequence[float] | None,
    fits_sky: bool,
    seeks_outliers: bool,
) -> list[Calibration | None]:
    """None for an exposure that is of no use, which draws a warning. Any `scales` go by the exposures' numbers."""
    width = common_width(exposures)
    spacing = max(
        float(np.median([each.pixel * _side(each) for each in exposures])) / _LEVELS, LEAST_SPACING * width
    )
    inspections = inspecting(inspector := Inspector(width, spacing, seeks_outliers), exposures)
    found, matches = those_that_belong(dict(zip(exposures, inspections, strict=True)), inspector)
    kept, seen = list(found), list(found.values())
    network, is_shared = shared(matches.sources)
    marks = np.concatenate([each.landmarks for each in seen])[is_shared]
    levels = [each.levels for each in seen]
    own = (
        relative_scales(kept, network, marks, levels) if scales is None else [scales[k.number] for k in kept]
    )
    calibrations = [
        Calibration(
            each.statistics,
            each.trails,
            scale,
            moves[:, 0].tolist(),
            moves[:, 1:].tolist(),
            span.stop - span.start,
        )
        for each, scale, moves, span in zip(
            seen, own, pointings(kept, network, marks, width), network.spans, strict=True
        )
    ]
    if fits_sky:
        # The levels were measured before the pointing was known. Where it was far off, they are measured again.
        misses = np.array([math.hypot(*each.shift) for each in calibrations]) / (WINDOW * spacing)
        far = np.flatnonzero(misses > _FAR).tolist()
        moved = {at: replace(kept[at], warp=calibrations[at].corrected(kept[at].warp)) for at in far}
        for at, again in zip(far, inspecting(inspector, list(moved.values())) if far else (), strict=True):
            levels[at], misses[at] = again.levels if again else levels[at][:0], 0
        measured = [moved.get(at, each) for at, each in enumerate(kept)]
        calibrations = matched_skies(measured, calibrations, levels, spacing, misses)
    else:
        calibrations = [each.with_more_sky(np.negative(each.statistics.mesh)) for each in calibrations]
    by_exposure = dict(zip(kept, _without_lasting_trails(kept, calibrations), strict=True))
    return [by_exposure.get(each) for each in exposures]


def _side(exposure: PlacedExposure) -> float:
    return math.sqrt(math.prod(extent(exposure.warp.box)))


def _without_lasting_trails(
    exposures: list[PlacedExposure], calibrations: list[Calibration]
) -> list[Calibration]:
    """A line that two exposures show in one place on the sky is no satellite's."""
    lines = []
    for number, (each, found) in enumerate(zip(exposures, calibrations, strict=True)):
        for trail in found.trails:
            normal, middle, warp = np.array(trail[:2]), each.warp.middle, found.corrected(each.warp)
            foot, along = middle + (trail[2] - middle @ normal) * normal, normal[::-1] * [-1, 1]
            lines.append((number, trail, warp, warp(foot + np.outer([-0.25, 0.25], along * _side(each)))))
    lasting = []
    for number, trail, warp, _ in lines:
        others = np.reshape([ends for owner, *_, ends in lines if owner != number], (-1, 2, 2))
        if (abs(warp.inverse(others) @ trail[:2] - trail[2]) < trail[3]).all(1).any():
            lasting.append(trail)
    return [replace(each, trails=[t for t in each.trails if t not in lasting]) for each in calibrations]
