"""Each exposure's scale, pointing and sky, from what it has in common with the others."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.options import listed
from ..._data.warp import lattice
from ..._estimate.background import Sky
from ..._estimate.noise import MAD_TO_SIGMA
from ..._tiles import Array
from .adjustment import Network, shared
from .inspection import Inspection, Inspector
from .landmarks import common_width
from .matching import Matches, matched
from .placed import MOST_SHIFT, Calibration, PlacedExposure

Inspecting = Callable[[Inspector, Sequence[PlacedExposure]], Sequence[Inspection | None]]
"""Gives the inspection of each exposure, wherever that is done."""

_LEVELS = 16  # along the side of a usual exposure
_TELLING = 8  # sources that other exposures agree on; one that shows none of so many does not belong
# What no landmark is measured better than: a share of its flux, and of the common PSF's standard deviation.
_FLUX_FLOOR, _PLACE_FLOOR = 0.004, 0.004
_USUAL_SHIFT, _USUAL_STRAIN, _USUAL_LOG_SCALE = 1.0, 1e-4, 1.0
_COLOURS = 0.1  # a scatter of log fluxes, beyond their errors, that one filter does not give
_MISPLACED = 0.25  # the same for places, over the common PSF's standard deviation


def calibrated(
    exposures: Sequence[PlacedExposure],
    inspecting: Inspecting,
    scales: Sequence[float] | None,
    fits_sky: bool,
    seeks_outliers: bool,
) -> list[Calibration | None]:
    """None for an exposure that is of no use, which draws a warning. Any `scales` are those of all that were given."""
    width = common_width(list(exposures))
    spacing = float(np.median([each.pixel * math.sqrt(_pixels(each)) for each in exposures])) / _LEVELS
    inspections = inspecting(Inspector(width, max(spacing, 4 * width), seeks_outliers), exposures)
    found = {each: seen for each, seen in zip(exposures, inspections, strict=True) if seen}
    if not found:
        raise InputError(
            "Every pixel is NaN, inf, masked or of zero weight. Check the exposures and their masks."
        )
    if empty := [each.name for each in exposures if each not in found]:
        warn(f"No pixel is good in {listed(empty)}, which is left out. Check its mask and its weights.")
    matches = _matches(found, width)
    if strays := _strays(found, matches):
        warn(
            f"The stars of {listed([each.name for each in strays])} do not match those of the other exposures, so "
            f"it is left out. It may be clouded, or of another field, or have a WCS that is over {MOST_SHIFT} "
            "pixels off. To have it registered on its stars alone, remove its WCS."
        )
        found = {each: seen for each, seen in found.items() if each not in strays}
        matches = _matches(found, width)
    network, is_shared = shared(matches.sources, len(found))
    marks = np.concatenate([seen.landmarks for seen in found.values()])[is_shared]
    calibrations = [
        Calibration(seen.statistics, seen.trails, stars=int(count))
        for seen, count in zip(
            found.values(), np.bincount(network.exposures, minlength=len(found)), strict=True
        )
    ]
    kept = list(found)
    calibrations = _pointed(kept, calibrations, network, marks, width)
    if scales is None:
        calibrations = _scaled(kept, calibrations, network, marks)
    else:
        calibrations = [
            replace(c, scale=scales[each.number]) for each, c in zip(kept, calibrations, strict=True)
        ]
    if fits_sky:
        calibrations = _levelled(
            kept, calibrations, [seen.levels for seen in found.values()], max(spacing, 4 * width)
        )
    else:
        calibrations = [each.lowered(np.negative(each.statistics.mesh)) for each in calibrations]
    by_exposure = dict(zip(kept, _without_lasting_trails(kept, calibrations), strict=True))
    return [by_exposure.get(each) for each in exposures]


def _pixels(exposure: PlacedExposure) -> int:
    return math.prod(span.stop - span.start for span in exposure.warp.box)


def _matches(found: dict[PlacedExposure, Inspection], width: float) -> Matches:
    places = [each.warp(seen.landmarks["place"]) for each, seen in found.items()]
    return matched(places, [each.warp for each in found], width, [MOST_SHIFT * each.pixel for each in found])


def _strays(found: dict[PlacedExposure, Inspection], matches: Matches) -> list[PlacedExposure]:
    is_agreed = matches.counts > 1
    return [
        each
        for each, sources in zip(found, matches.sources, strict=True)
        if not is_agreed[sources].any() and each.warp.covers(matches.places[is_agreed]).sum() >= _TELLING
    ]


def _pointed(
    exposures: list[PlacedExposure],
    calibrations: list[Calibration],
    network: Network,
    marks: Array,
    width: float,
) -> list[Calibration]:
    """The first exposure's WCS is taken to be right."""
    places, terms, errors = np.zeros((len(marks), 2)), np.ones((len(marks), 3)), np.zeros(len(marks))
    for number, each in enumerate(exposures):
        own = network.exposures == number
        places[own] = each.warp(marks["place"][own])
        terms[own, 1:] = places[own] - each.warp(each.warp.middle)
        errors[own] = np.hypot(marks["place_err"][own] * each.pixel, _PLACE_FLOOR * width)
    sizes = np.array([[_USUAL_SHIFT * each.pixel, _USUAL_STRAIN, _USUAL_STRAIN] for each in exposures])
    sizes[0] = 0
    down, across = (network.adjusted(along, errors, terms, sizes) for along in places.T)
    misses = np.hypot(down.residuals, across.residuals) / math.sqrt(2)
    if odd := _scattered(exposures, network, misses, errors, _MISPLACED * width):
        warn(
            f"The stars of {listed(odd)} lie off those of the other exposures, by more than a shift and a turn "
            "explain, which blurs the result. Give it a WCS with its distortion."
        )
    corrections = -np.stack([down.parameters, across.parameters], 1)
    return [
        replace(each, shift=own[:, 0].tolist(), strain=own[:, 1:].tolist())
        for each, own in zip(calibrations, corrections, strict=True)
    ]


def _scaled(
    exposures: list[PlacedExposure], calibrations: list[Calibration], network: Network, marks: Array
) -> list[Calibration]:
    """The first exposure's scale is 1."""
    fluxes = marks["flux"].copy()
    for number, each in enumerate(exposures):
        own = network.exposures == number
        fluxes[own] *= abs(np.linalg.det(each.warp.jacobian(marks["place"][own]))) / each.area
    errors, sizes = np.hypot(marks["flux_err"] / marks["flux"], _FLUX_FLOOR), np.ones((len(exposures), 1))
    sizes[0] = 0
    fit = network.adjusted(np.log(fluxes), errors, np.ones((len(marks), 1)), _USUAL_LOG_SCALE * sizes)
    if odd := _scattered(exposures, network, fit.residuals, errors, _COLOURS):
        warn(
            f"The fluxes in {listed(odd)} are not in one proportion to those in the other exposures. It may be of "
            "another filter, or be partly clouded; if so, leave it out."
        )
    if unknown := [each.name for each, linked in zip(exposures, network.linked(), strict=True) if not linked]:
        warn(
            f"No chain of common stars leads from {exposures[0].name} to {listed(unknown)}, whose scale and "
            "pointing are therefore taken on trust. If its transparency or its exposure time differs, give scales."
        )
    return [
        replace(each, scale=math.exp(log)) for each, (log,) in zip(calibrations, fit.parameters, strict=True)
    ]


def _scattered(
    exposures: list[PlacedExposure], network: Network, residuals: Array, errors: Array, most: float
) -> list[str]:
    """The names of those whose precise measurements differ from the other exposures' by more than `most`."""
    counts = np.bincount(network.things)[network.things]
    differences, names = abs(residuals) * counts / (counts - 1), []
    for number, each in enumerate(exposures):
        own = (network.exposures == number) & (errors < most / 2)
        if own.sum() >= _TELLING and MAD_TO_SIGMA * np.median(differences[own]) > most:
            names.append(each.name)
    return names


def _levelled(
    exposures: list[PlacedExposure], calibrations: list[Calibration], levels: list[Array], spacing: float
) -> list[Calibration]:
    """With skies under which the exposures agree where they overlap. Their own estimates decide what all share.

    A paraboloid for each makes a mosaic consistent. What then remains between one exposure and the others is its sky
    too, as far as it is significant.
    """
    network, is_shared = shared([each["node"] for each in levels], len(exposures))
    table = np.concatenate(levels)[is_shared]
    gains = np.array([each.area * found.scale for each, found in zip(exposures, calibrations, strict=True)])
    values, errors = (table[name] / gains[network.exposures] for name in ("light", "light_err"))
    places, terms, sizes = np.zeros((len(table), 2)), np.zeros((len(table), 6)), np.zeros((len(exposures), 6))
    for number, (each, found) in enumerate(zip(exposures, calibrations, strict=True)):
        own = network.exposures == number
        places[own] = each.warp.inverse(table["node"][own] * spacing)
        terms[own] = _paraboloid(places[own], each)
        sizes[number] = _SKY_DOUBT * found.statistics.sigma / found.statistics.typical**0.5 / gains[number]
    fit, levelled = network.adjusted(values, errors, terms, sizes), []
    for number, (each, found) in enumerate(zip(exposures, calibrations, strict=True)):
        own, sky = (
            network.exposures == number,
            Sky(np.array(found.statistics.mesh), each.exposure.shape, np.dtype(float)),
        )
        nodes = lattice(*sky.nodes)
        distances = np.linalg.norm(nodes[..., None, :] - places[own], axis=-1) * each.pixel / spacing
        rest = _significant_mean(fit.residuals[own], errors[own], np.exp(-0.5 * distances**2))
        levelled.append(
            found.lowered(gains[number] * (_paraboloid(nodes, each) @ fit.parameters[number] + rest))
        )
    return levelled


_SKY_DOUBT = np.array([0.1, 0.02, 0.02, 0.01, 0.01, 0.01])  # of an exposure's own estimate, over its noise


def _paraboloid(places: Array, exposure: PlacedExposure) -> Array:
    y, x = np.moveaxis(2 * (places + 0.5) / exposure.exposure.shape - 1, -1, 0)
    return np.stack([np.ones_like(y), y, x, y * x, y * y - 1 / 3, x * x - 1 / 3], -1)


def _significant_mean(values: Array, errors: Array, windows: Array) -> Array:
    """Under each window, shrunk to zero where it is within three standard errors of that."""
    weights = windows / errors**2
    total = weights.sum(-1) + np.finfo(float).tiny
    means, variances = weights @ values / total, (weights * windows).sum(-1) / total / total
    return np.asarray(means * np.maximum(1 - 9 * variances / np.maximum(means**2, variances + 1e-300), 0))


def _without_lasting_trails(
    exposures: list[PlacedExposure], calibrations: list[Calibration]
) -> list[Calibration]:
    """A line that two exposures show in one place on the sky is no satellite's."""
    lines = []
    for number, (each, found) in enumerate(zip(exposures, calibrations, strict=True)):
        for trail in found.trails:
            normal, middle = np.array(trail[:2]), each.warp.middle
            foot, along = middle + (trail[2] - middle @ normal) * normal, normal[::-1] * [-1, 1]
            ends = found.corrected(each.warp)(
                foot + np.outer([-0.25, 0.25], along * math.sqrt(_pixels(each)))
            )
            lines.append((number, trail, ends))
    lasting = []
    for number, trail, _ in lines:
        warp = calibrations[number].corrected(exposures[number].warp)
        others = np.reshape([ends for owner, _, ends in lines if owner != number], (-1, 2, 2))
        if (abs(warp.inverse(others) @ trail[:2] - trail[2]) < trail[3]).all(1).any():
            lasting.append(trail)
    return [replace(each, trails=[t for t in each.trails if t not in lasting]) for each in calibrations]
