"""The model "nonlocal": the scene is one that the denoiser of that name would leave alone.

That suits whatever has edges, lines and textures that recur nearby.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.boxes import Box, grow
from ..._base.errors import warn
from ..._base.method import Footprint, Reach
from ..._base.options import integer
from ..._data.data_term import DataTerm
from ..._data.grid import Grid
from ..._denoisers.repair import fill
from ..._estimate.background import MOST_SUNKEN, sunken_part
from ..._estimate.choices import Choices
from ..._estimate.data_noise import DataNoise
from ..._estimate.periodogram import Periodogram
from ..._estimate.scene import is_signal
from ..._objectives.losses import Poisson
from ..._objectives.problem import Problem
from ..._operators.base import input_layout
from ..._psf import PSF
from ..._tiles import Array, Field, Window, halo, map_tiles
from ..base import Fit, Model, ModelCost, Request
from .filters import Implicit, filter_for
from .solver import HalfQuadratic

_ROUNDS = 10
_MARGIN = 3  # of a part, in the filter's reaches; what its edges disturb has faded by then
# Correlated noise forms patterns, which the filter would keep. Its level is raised by a power of the ratio in
# which it exceeds the noise between neighbours, up to a limit.
_PATTERNED, _MOST_PATTERNED = 2 / 3, 4.0


class DataLevels(NamedTuple):
    """As `Implicit` takes them."""

    sigma: float
    spread: float
    mean_count: float = 0.0


@dataclass(frozen=True)
class PhotographChoices(Choices):
    levels: DataLevels
    strength: float = 1.0


class PhotographModel(Model[PhotographChoices]):
    """`strength` multiplies the noise that is assumed. `rounds` counts those of fitting and denoising."""

    choices = PhotographChoices
    local = joins_colours = True

    def __init__(self, request: Request, rounds: int = _ROUNDS) -> None:
        super().__init__(request)
        self.rounds = integer("rounds", rounds, least=2, most=1000)

    def cost(self, grid: Grid, psf: PSF) -> ModelCost:
        (_, reach, lattice), ndim = filter_for(grid.forward_model(psf)), len(grid.shape)
        footprint = HalfQuadratic.footprint + Footprint(halo=(2 * reach,) * ndim)
        return ModelCost(footprint, Reach((_MARGIN * reach,) * ndim, lattice))

    def estimate(self, data: DataTerm) -> PhotographChoices:
        noise = DataNoise(data)
        values = np.concatenate([b[weight > 0] for b, weight in data.patches], dtype=np.float64)
        spread = float(values.std()) if values.size else 0.0
        if isinstance(data.loss, Poisson):
            mean, gain = 1 / noise.least_squares.slope, data.exposure.gain
            sigma = max(noise.least_squares.sigma, math.sqrt(mean / (gain * data.unit)) if gain else 0.0)
            return PhotographChoices(DataLevels(sigma, spread, mean))
        if self.request.nonnegative and (part := sunken_part(data.patches, noise.sigma)) > MOST_SUNKEN:
            warn(
                f"The image lies well below zero over {part:.0%} of its area, so nonnegativity biases the result. "
                "Pass nonnegative=False with prior='nonlocal', or the level of black as background."
            )
        return PhotographChoices(DataLevels(data.known_sigma or _as_white(data, noise.sigma), spread))

    def build(self, data: DataTerm, choices: PhotographChoices) -> Fit[PhotographChoices]:
        prior, strength = (
            Implicit(filter_for(data.A)[0], *choices.levels),
            self.request.strength_or(choices.strength),
        )
        problem: Problem[Any] = Problem(
            data.A, data.loss, prior, strength, self.request.nonnegative, origin=partial(_start, data)
        )
        chosen = {"strength": strength, "sigma": choices.levels.sigma * data.unit}
        return Fit(data, choices, problem, HalfQuadratic(problem, self.rounds), chosen)


def _as_white(data: DataTerm, sigma: float) -> float:
    """The white noise that does as much harm as the data's, which a camera or JPEG may have correlated.

    A signal has too few frequencies to tell such noise from its own peaks.
    """
    if not sigma or is_signal(data.A.shape_out):
        return sigma
    amplified = Periodogram.of(data.patches, data.A).amplified_noise(sigma)
    return amplified * min((amplified / sigma) ** _PATTERNED, _MOST_PATTERNED)


def _start(data: DataTerm) -> Field:
    """The data itself, with its holes filled, and mirrored into any margin."""
    loss, A = data.loss, data.A
    b = fill(loss.b, loss.good, data.mean) if isinstance(loss.good, Field) else loss.b
    window = halo(b, A.margin, np.subtract(A.shape_in, A.shape_out).tolist(), "reflect")
    scene = map_tiles(partial(_shifted, A.margin), window, out=input_layout(A, b.layout))
    return scene / float(A.stamp.sum())


def _shifted(by: tuple[int, ...], box: Box, window: Window) -> Array:
    return window.read(grow(box, by, [-k for k in by]))
