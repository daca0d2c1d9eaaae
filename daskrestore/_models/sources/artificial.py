"""Artificial sources: a sparse lattice of them is added to the data, and is then sought among the rows."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..._base.boxes import Shape, overlap, whole, within
from ..._data.data_term import DataTerm
from ..._kernels.stars.interpolation import deposit
from ..._operators.base import input_layout
from ..._operators.forward_model import ForwardModel
from ..._tiles import Array, load, maximum, sqrt
from ..resampling import correlated_noise
from ..sky.statistics import SkyStatistics
from .points import AROUND
from .rows import EVIDENCE, Rows

# In resolutions.
_JITTER = 0.25
STAR_SPACING = AROUND + _JITTER  # so that none counts another among its neighbours
GALAXY_SPACING = 7.0
_SIZES = 0.3, 1.5  # the range of the galaxies' half-light radii
_EDGE = 1.0  # the least distance from a patch's edge

_SIGNALS = 2.0, 2048.0  # the range of the signal-to-noise ratios on a typical sky
_SLOPE = 0.25  # of the power law by which their number falls with each factor in flux
_INDICES, _AXIS_RATIOS = (0.5, 4.0), (0.3, 1.0)  # of the galaxies' Sersic profiles
_RADII = 8  # half-light radii, out to which those are drawn


def lattice(rng: np.random.Generator, shape: Shape, width: float, faintest: float, extended: bool) -> Rows:
    """The true rows of some stars, or galaxies. `faintest` is the flux of a star with a signal-to-noise ratio of 1."""
    spacing, edge = width * (GALAXY_SPACING if extended else STAR_SPACING), _EDGE * width
    lines = (np.arange(rng.uniform(0, spacing), n, spacing) for n in shape)
    places = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2)
    places += rng.uniform(0, max(_JITTER * width, 1), places.shape)
    edges = np.minimum(edge, np.divide(shape, 4))
    places = places[((places > edges) & (places < np.subtract(shape, 1) - edges)).all(1)]
    rows = np.zeros(len(places), EVIDENCE)
    rows["extended"], rows["place"] = extended, places
    rows["size"] = extended * width * np.exp(rng.uniform(*np.log(_SIZES), len(rows)))
    signals = rng.uniform(*np.power(_SIGNALS[::-1], -_SLOPE), len(rows)) ** (-1 / _SLOPE)
    rows["lone_err"] = faintest * np.hypot(1, math.pi * rows["size"] / width)
    rows["flux"] = signals * rows["lone_err"]
    return rows


def with_sources(
    data: DataTerm, A: ForwardModel, statistics: SkyStatistics, sources: Rows, rng: np.random.Generator
) -> DataTerm:
    """The data, plus these sources and their photon noise."""
    scene, stars, piece = np.zeros(A.shape_in), sources[~sources["extended"]], data.piece
    deposit(np.c_[stars["place"] + A.margin, stars["flux"]], scene)
    for galaxy in sources[sources["extended"]]:
        _draw_galaxy(rng, galaxy["place"] + A.margin, galaxy["flux"], galaxy["size"], scene)
    light = A @ load(piece.executor, scene / data.unit, input_layout(A, piece.layout), piece.dtype)
    normal = correlated_noise(data, statistics.noise_by_scale, int(rng.integers(2**32)), 0)
    noisy = light + sqrt(maximum(light, 0) * (statistics.photon / data.unit)) * normal
    return replace(data, loss=replace(data.loss, b=data.loss.b + noisy * data.loss.good))


def _draw_galaxy(rng: np.random.Generator, place: Array, flux: float, size: float, scene: Array) -> None:
    index, ratio, angle = (
        np.exp(rng.uniform(*np.log(_INDICES))),
        rng.uniform(*_AXIS_RATIOS),
        rng.uniform(0, math.pi),
    )
    square = tuple(slice(round(at - _RADII * size), round(at + _RADII * size) + 1) for at in place)
    y, x = np.ogrid[square]
    turned = (x - place[1] + 1j * (y - place[0])) * np.exp(1j * angle)
    radii = np.sqrt(turned.real**2 * ratio + turned.imag**2 / ratio + 1 / 6)  # a pixel rounds the cusp
    light = np.exp(-(2 * index - 1 / 3) * (radii / size) ** (1 / index))
    box = overlap(square, whole(scene.shape)) or square
    scene[box] += flux / light.sum() * light[within(box, square)]


def recovered(truth: Rows, rows: Rows, width: float) -> Array:
    """For each true source, the number of the row that is its measurement, or else -1.

    That row is the nearest of its kind, and has its flux within a factor of 2, or within 3 errors. A brighter
    one is some other source, that has hidden it.
    """
    (candidates,) = np.nonzero(np.isin(rows["extended"], truth["extended"]))
    if not len(candidates):
        return np.full(len(truth), -1)
    distances, nearest = KDTree(rows["place"][candidates]).query(truth["place"])
    found = rows[candidates[nearest]]
    is_near = distances < np.maximum(
        np.maximum(width / 6, truth["size"] / 2), np.minimum(3 * found["place_err"].max(1), width / 3)
    )
    is_alike = abs(found["flux"] - truth["flux"]) < np.maximum(
        np.maximum(found["flux"], truth["flux"]) / 2, 3 * found["flux_err"]
    )
    return np.where(is_near & is_alike, candidates[nearest], -1)
