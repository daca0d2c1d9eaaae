"""Skies under which the exposures agree where they overlap. Their own estimates decide only what all share."""

from collections.abc import Sequence

import numpy as np

from ..._data.warp import lattice
from ..._tiles import Array
from .adjustment import shared
from .placed import Calibration, PlacedExposure

_DOUBT = 0.1  # of an exposure's own estimate of an empty sky, over its noise; any light in it adds to that
_DOUBTS = np.array([1, 0.2, 0.2, 0.05, 0.05, 0.05])  # of each term of a paraboloid, over that
_SIGNIFICANT = 3.0  # standard errors


def matched_skies(
    exposures: Sequence[PlacedExposure],
    calibrations: Sequence[Calibration],
    levels: Sequence[Array],
    spacing: float,
    misses: Array,
) -> list[Calibration]:
    """From each exposure's levels at the nodes of a lattice with this spacing on the grid.

    They were measured so many standard deviations of their window off their places as `misses` says.

    A paraboloid for each makes a mosaic consistent. Any significant difference that then remains between one
    exposure and the others is its sky too.
    """
    network, is_shared = shared([each["node"] for each in levels])
    table, pairs = np.concatenate(levels)[is_shared], list(zip(exposures, calibrations, strict=True))
    skies = [found.statistics.surface(each.exposure.shape) for each, found in pairs]
    gains = np.array([each.area * found.scale for each, found in pairs])
    places, terms = np.zeros((len(table), 2)), np.zeros((len(table), len(_DOUBTS)))
    for each, sky, own in zip(exposures, skies, network.spans, strict=True):
        places[own] = each.warp.inverse(table["node"][own] * spacing)
        terms[own] = _paraboloid(places[own], each)
        table["level"][own] -= sky.at(places[own])
    values, errors = (table[name] / gains[network.exposures] for name in ("level", "level_err"))
    errors = np.hypot(errors, misses[network.exposures] * values)
    doubts = [
        np.hypot(
            _DOUBT * found.statistics.noise / gain, np.median(abs(values[own])) if values[own].size else 0
        )
        for found, gain, own in zip(calibrations, gains, network.spans, strict=True)
    ]
    fit, matched = network.adjusted(values, errors, terms, np.outer(doubts, _DOUBTS), yielding=False), []
    for at, ((each, found), own) in enumerate(zip(pairs, network.spans, strict=True)):
        nodes = lattice(*skies[at].nodes)
        distances = np.linalg.norm(nodes[..., None, :] - places[own], axis=-1) * each.pixel / spacing
        rest = _significant_means(fit.residuals[own], errors[own], np.exp(-0.5 * distances**2))
        matched.append(
            found.with_more_sky(gains[at] * (_paraboloid(nodes, each) @ fit.parameters[at] + rest))
        )
    return matched


def _paraboloid(places: Array, exposure: PlacedExposure) -> Array:
    y, x = np.moveaxis(2 * (places + 0.5) / exposure.exposure.shape - 1, -1, 0)
    return np.stack([np.ones_like(y), y, x, y * x, y * y - 1 / 3, x * x - 1 / 3], -1)


def _significant_means(values: Array, errors: Array, windows: Array) -> Array:
    """Under each window, shrunk to zero where they are not significant or where it holds little."""
    weights = windows / errors**2
    totals = np.maximum(weights.sum(-1), np.median(errors) ** -2 if len(errors) else 1)
    means, doubts = weights @ values / totals, _SIGNIFICANT**2 / totals
    return np.asarray(means * (1 - doubts / np.maximum(means**2, doubts)))
