"""Each exposure's pointing and scale, relative to the first, from the sources that it shares with the others."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.errors import warn
from ..._base.options import listed
from ..._estimate.noise import MAD_TO_SIGMA
from ..._tiles import Array
from .adjustment import Network, shared
from .placed import PlacedExposure

FEWEST_STARS = 8  # from which an exposure is judged not to match

# What no landmark is measured better than: a share of its flux, and of the common PSF's standard deviation.
_FLOOR = 0.004
_USUAL_STRAIN = 1e-4  # the error of a WCS's scale or rotation, beside a usual shift of one pixel
_ENOUGH_STARS = 3  # for one that varies to be outvoted
_COLOURS = 0.1  # a scatter of log fluxes that one filter does not give
_MISPLACED = 0.25  # the same for places, over the common PSF's standard deviation
_DIFFUSE_DOUBT = 0.2  # of the log of diffuse light, which rests on each exposure's own guess at its sky


def pointings(exposures: Sequence[PlacedExposure], network: Network, marks: Array, width: float) -> Array:
    """For each exposure and each axis of the grid: the shift of its middle, and its strain along both axes."""
    places, terms, errors = np.zeros((len(marks), 2)), np.ones((len(marks), 3)), np.zeros(len(marks))
    for each, own in zip(exposures, network.spans, strict=True):
        places[own] = each.warp(marks["place"][own])
        terms[own, 1:] = places[own] - each.warp(each.warp.middle)
        errors[own] = np.hypot(marks["place_err"][own] * each.pixel, _FLOOR * width)
    sizes = np.array([[each.pixel, _USUAL_STRAIN, _USUAL_STRAIN] for each in exposures])
    sizes *= network.followers()[:, None]
    down, across = (network.adjusted(along, errors, terms, sizes) for along in places.T)
    misses = np.hypot(down.residuals, across.residuals) / math.sqrt(2)
    if odd := _scattered(exposures, network, misses, errors, _MISPLACED * width):
        warn(
            f"The stars of {listed(odd)} lie off those of the other exposures, by more than a shift and a turn "
            "explain, which blurs the result. Give it a WCS with its distortion."
        )
    return -np.stack([down.parameters, across.parameters], 1)


def relative_scales(
    exposures: Sequence[PlacedExposure], network: Network, marks: Array, levels: Sequence[Array]
) -> list[float]:
    """Where few stars link an exposure to the first, any bright diffuse light in the `levels` helps."""
    fluxes = marks["flux"].copy()
    for each, own in zip(exposures, network.spans, strict=True):
        fluxes[own] *= abs(np.linalg.det(each.warp.jacobian(marks["place"][own]))) / each.area
    errors = np.hypot(marks["flux_err"] / marks["flux"], _FLOOR)
    logs, residuals = _log_scales(network, fluxes, errors)
    if odd := _scattered(exposures, network, residuals, errors, _COLOURS):
        warn(
            f"The fluxes in {listed(odd)} are not in one proportion to those in the other exposures. It may be of "
            "another filter, or be partly clouded; if so, leave it out."
        )
    counts = np.bincount(network.exposures, minlength=network.count)
    if not (linked := (network.groups() == 0) & (counts >= _ENOUGH_STARS))[1:].all():
        lit = [each[each["diffuse"] > 0] for each in levels]
        diffuse, is_shared = shared([each["node"] for each in lit])
        light = np.concatenate(
            [own["diffuse"] / each.area for own, each in zip(lit, exposures, strict=True)]
        )[is_shared]
        both, order = network.joined(diffuse)
        logs, _ = _log_scales(
            both, np.r_[fluxes, light][order], np.r_[errors, np.full(len(light), _DIFFUSE_DOUBT)][order]
        )
        unknown = [
            each.name for each, is_linked in zip(exposures[1:], linked[1:], strict=True) if not is_linked
        ]
        scale = (
            "a guess: each set of overlapping exposures starts at 1" if both.groups().any() else "only rough"
        )
        warn(
            f"Too few common stars lead from {exposures[0].name} to {listed(unknown)}, so its pointing is in "
            f"doubt, and its scale is {scale}. If you know the scales, give them."
        )
    return list(map(math.exp, logs))


def _log_scales(network: Network, fluxes: Array, errors: Array) -> tuple[Array, Array]:
    sizes = 1.0 * network.followers()[:, None]
    fit = network.adjusted(np.log(fluxes), errors, np.ones((len(fluxes), 1)), sizes)
    return fit.parameters[:, 0], fit.residuals


def _scattered(
    exposures: Sequence[PlacedExposure], network: Network, residuals: Array, errors: Array, most: float
) -> list[str]:
    """The names of those whose precise measurements differ from the other exposures' by more than `most`."""
    counts = np.bincount(network.things)[network.things]
    differences = abs(residuals) * counts / (counts - 1)
    precise = (differences[own][errors[own] < most / 2] for own in network.spans)
    return [
        each.name
        for each, own in zip(exposures, precise, strict=True)
        if len(own) >= FEWEST_STARS and MAD_TO_SIGMA * np.median(own) > most
    ]
