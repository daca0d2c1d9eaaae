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
from ..sky.stars.search import AROUND
from ..sky.statistics import SkyStatistics
from .rows import EVIDENCE, Rows

# In resolutions.
_JITTER = 0.25
STAR_SPACING = AROUND + _JITTER  # so that none counts another among its neighbours
GALAXY_SPACING = 10.0
_SIZES = 0.3, 1.5  # the range of the galaxies' half-light radii
_EDGE = 1.0  # the least distance from a patch's edge

_STAR_SIGNALS, _GALAXY_SIGNALS = (2.0, 2048.0), (8.0, 1024.0)  # the ranges of S/N, on a typical sky
_SLOPE = 0.25  # of the power law by which their number falls with each factor in flux
_INDICES, _AXIS_RATIOS = (0.5, 4.0), (0.3, 1.0)  # of the galaxies' Sersic profiles
_RADII = 8  # half-light radii, out to which those are drawn


def lattice(rng: np.random.Generator, shape: Shape, width: float, faintest: float, extended: bool) -> Rows:
    """The true rows of some stars, or galaxies. A star of flux `faintest` has a signal-to-noise ratio of 1."""
    spacing, edge = width * (GALAXY_SPACING if extended else STAR_SPACING), _EDGE * width
    lines = (np.arange(rng.uniform(0, spacing), n, spacing) for n in shape)
    places = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2)
    places += rng.uniform(0, max(_JITTER * width, 1), places.shape)
    edges = np.minimum(edge, np.divide(shape, 4))
    places = places[((places > edges) & (places < np.subtract(shape, 1) - edges)).all(1)]
    rows = np.zeros(len(places), EVIDENCE)
    rows["extended"], rows["place"] = extended, places
    rows["size"] = extended * width * _SIZES[0] * (_SIZES[1] / _SIZES[0]) ** rng.random(len(rows))
    faint, bright = _GALAXY_SIGNALS if extended else _STAR_SIGNALS
    signals = rng.uniform(bright**-_SLOPE, faint**-_SLOPE, len(rows)) ** (-1 / _SLOPE)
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


def nearest_rows(truth: Rows, rows: Rows) -> Rows:
    """For each true source, the nearest row of its kind. If there is none, its place is NaN."""
    if len(rows := rows[np.isin(rows["extended"], truth["extended"])]):
        return rows[KDTree(rows["place"]).query(truth["place"])[1]]
    rows = np.zeros(len(truth), EVIDENCE)
    rows["place"] = np.nan
    return rows


def is_recovered(truth: Rows, rows: Rows, width: float) -> Array:
    """Whether each row is the measurement of its true source, and not of another that has hidden it.

    It must lie within a sixth of a resolution or half of the source's size, and have the flux within a factor of 2;
    or in either respect be within 3 errors.
    """
    by_chance = np.minimum(3 * rows["place_err"].max(1, initial=0), width / 3)
    reach = np.max([np.maximum(truth["size"] / 2, width / 6), by_chance], axis=0)
    tolerance = np.max([rows["flux"] / 2, truth["flux"] / 2, 3 * rows["flux_err"]], axis=0)
    is_near = np.linalg.norm(rows["place"] - truth["place"], axis=1) < reach
    return np.asarray(is_near & (abs(rows["flux"] - truth["flux"]) < tolerance))
