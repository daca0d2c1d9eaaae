"""The bright sources of an exposure, measured so that their places and fluxes do not depend on its PSF.

Each exposure is filtered to one common PSF on the sky, a difference of two Gaussians. A peak then has the same
place and height in all of them, be it a star's, a blend's or a galaxy's (Kuijken 2008).
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.boxes import Box, corner_of
from ..._data.warp import lattice
from ..._kernels.stars.clumps import find_peaks
from ..._operators.blur import Blur, blurred_array
from ..._psf.models import SIGMA_PER_FWHM
from ..._tiles import Array
from .placed import PlacedExposure
from .stamps import as_psf_grid, frequencies, spectra_of, stamps_of

LANDMARK = np.dtype([("place", "f8", 2), ("place_err", "f8"), ("flux", "f8"), ("flux_err", "f8")])

_WIDER = 1.15  # the common PSF, than the widest of the exposures'
_NARROWEST = 1.3  # pixels; the standard deviation of a Gaussian whose peak can be interpolated
_SIGNIFICANT = 7.0  # standard deviations
_DAMPING = 0.01  # of the filter, where the exposure's PSF passes no more than this
_AXES = np.eye(2, dtype=int)
_NEAR = np.arange(-2, 3)  # the pixels through which a peak is interpolated
_TO_POWERS = np.linalg.inv(np.vander(_NEAR, increasing=True))


def common_width(exposures: Sequence[PlacedExposure]) -> float:
    """The standard deviation of the narrower Gaussian, in the grid's pixels."""
    return max(max(_WIDER * SIGMA_PER_FWHM * each.fwhm, _NARROWEST) * each.pixel for each in exposures)


def filter_radius(exposure: PlacedExposure, width: float) -> int:
    """In the exposure's pixels."""
    return math.ceil(7 * width / exposure.pixel)


def landmarks(
    exposure: PlacedExposure, width: float, box: Box, light: Array, weight: Array, photon: float, most: int
) -> Array:
    """The `most` significant in a box of an exposure. Its pixels are in units of their typical noise."""
    radius, corner = filter_radius(exposure, width), corner_of(box)
    nodes = [np.linspace(0, n - 1, 3 if exposure.psf.varies and n > 1 else 1) for n in light.shape]
    filters = _filters(exposure, width, radius, [line + at for line, at in zip(nodes, corner, strict=True)])
    light, doubt = _filled(light, weight)
    taps = filters.mean((0, 1))
    filters[..., radius, radius] += 1  # a PSF must have flux
    filtered = blurred_array(Blur(as_psf_grid(filters, nodes), light.shape), light, transposed=True) - light
    peaks = find_peaks(filtered, _SIGNIFICANT * float(np.linalg.norm(taps)), 2)
    edge = math.ceil(3 * width / exposure.pixel)
    peaks = peaks[
        ((peaks >= edge) & (peaks < np.subtract(light.shape, edge))).all(1) & (filtered[*peaks.T] > 0)
    ]
    if not len(peaks):
        return np.zeros(0, LANDMARK)
    peaks = peaks[np.argsort(-filtered[*peaks.T], kind="stable")[: 2 * most]]

    core = taps[radius - edge : radius + edge + 1, radius - edge : radius + edge + 1]
    lights, weights, doubts = (_squares(each, peaks, edge) for each in (light, weight, doubt))
    variances = 1 / np.where(weights > 0, weights, 1)
    if_empty = np.hypot(np.tensordot(variances, core**2) ** 0.5, np.tensordot(doubts, abs(core)))
    errors = np.sqrt(if_empty**2 + photon * np.tensordot(np.maximum(lights, 0), core**2))
    found = np.zeros(len(peaks), LANDMARK)
    offsets, found["flux"], curvature = _summits(_squares(filtered, peaks, _NEAR[-1]))
    found["place"], found["flux_err"] = corner + peaks + offsets, errors
    # On a smooth object, which has not fallen by half at the edge, noise decides where the peak lies.
    rims = np.mean([filtered[*(peaks + edge * step).T] for step in np.r_[_AXES, -_AXES]], 0)
    of_a_point = errors / np.sqrt(np.maximum(curvature * found["flux"], 1e-30))
    found["place_err"] = np.where(rims < found["flux"] / 2, of_a_point, radius)
    is_seen = (weights > 0).mean((1, 2)) > 0.5
    found = found[
        is_seen & (abs(offsets) < 1).all(1) & (curvature > 0) & (found["flux"] > _SIGNIFICANT * if_empty)
    ]
    return found[np.argsort(found["flux_err"] / found["flux"], kind="stable")[:most]]


def _filters(exposure: PlacedExposure, width: float, radius: int, nodes: list[Array]) -> Array:
    """At each node, the filter under which a point's peak is its flux."""
    places, wide = lattice(*nodes), max(radius, math.ceil(exposure.psf.radius))
    own = spectra_of(exposure.psf.stamps(places.reshape(-1, 2), np.eye(2), wide))
    on_grid = np.tensordot(np.linalg.inv(exposure.warp.steps).T, frequencies(wide), 1)
    gaussian = np.exp(-2 * (math.pi * width) ** 2 * np.square(on_grid).sum(0))
    target = gaussian - gaussian**4
    # The filter is correlated with the data, and not convolved.
    filters = stamps_of(target * own / (abs(own) ** 2 + (_DAMPING * (1 - gaussian)) ** 2))
    filters = filters[:, wide - radius : wide + radius + 1, wide - radius : wide + radius + 1]
    filters -= filters.mean((1, 2), keepdims=True)
    return np.reshape(filters / stamps_of(target).max(), places.shape[:2] + filters.shape[1:])


def _filled(light: Array, weight: Array) -> tuple[Array, Array]:
    """The light with each bad pixel as the mean of its good neighbours, and how far that may be wrong."""
    bad = np.transpose(np.unravel_index(np.flatnonzero(weight == 0), weight.shape))
    doubt = np.zeros(light.shape, light.dtype)
    if len(bad):
        near = np.clip(bad[:, None] + np.argwhere(np.ones((3, 3))) - 1, 0, np.subtract(light.shape, 1)).T
        values, light = light[*near], light.copy()
        light[*bad.T] = values.sum(0) / np.maximum((weight[*near] > 0).sum(0), 1)
        doubt[*bad.T] = abs(light[*bad.T]) / 2
    return light, doubt


def _squares(image: Array, places: Array, radius: int) -> Array:
    windows = np.lib.stride_tricks.sliding_window_view(image, [2 * radius + 1] * 2)
    return windows[*(places - radius).T].astype(float)


def _summits(squares: Array) -> tuple[Array, Array, Array]:
    """Of the polynomial through each square: the offset of its maximum, its height, and its least curvature."""
    from numpy.polynomial.polynomial import polyder

    coefficients, offsets = _TO_POWERS @ squares @ _TO_POWERS.T, np.zeros((len(squares), 2))

    def derivative(down: int, across: int) -> Array:
        terms = polyder(polyder(coefficients, down, axis=1), across, axis=2)
        y, x = (offsets[:, [axis]] ** np.arange(terms.shape[1 + axis]) for axis in (0, 1))
        return np.asarray(np.einsum("ki,kij,kj->k", y, terms, x))

    for _ in range(3):
        hessian = np.array([[derivative(2, 0), derivative(1, 1)], [derivative(1, 1), derivative(0, 2)]]).T
        step = (
            np.linalg.inv(hessian - 1e-12 * np.eye(2)) @ np.c_[derivative(1, 0), derivative(0, 1)][..., None]
        )
        offsets = np.clip(offsets - step[..., 0], -1, 1)
    return offsets, derivative(0, 0), -np.linalg.eigvalsh(hessian)[:, 1]
