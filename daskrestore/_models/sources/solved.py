"""A piece whose scene has been solved, as plain arrays to measure on."""

from dataclasses import dataclass

import numpy as np

from ..._base.boxes import Box, whole
from ..._kernels.stars.interpolation import deposit
from ..._operators.forward_model import ForwardModel
from ..._tiles import Array, Field, Layout, gather, load, memory
from ..appraisal import Appraisal
from ..sky.multiscale import squares_of
from ..sky.sliding_fista import Scene
from ..sky.stars.search import Search
from ..sky.stars.table import PLACE, Table, listed
from ..sky.statistics import SkyStatistics
from .parting import distinct

_ARRAYS = 20  # of the scene's size, that measuring takes in place of those which the solver has freed


@dataclass(frozen=True)
class SolvedSky:
    """In the data term's units. Places count from the data's first pixel."""

    A: ForwardModel
    search: Search
    statistics: SkyStatistics
    stars: Table
    light: Array  # all that is extended, on the scene's grid
    data: Array  # above the sky
    weight: Array  # that of the fit, which is lower where the model fails
    precision: Array  # one over the variance of the noise, and 0 where a pixel was not measured
    flags: Array  # the sum of the `FLAG_BITS`
    scene: Field  # only for its tiles and its executor
    frame: Layout  # the data's tiles

    @classmethod
    def of(cls, appraisal: Appraisal, search: Search) -> "SolvedSky":
        fit, scene = appraisal.fit, appraisal.solution
        assert isinstance(scene, Scene)
        A, loss = fit.problem.model, squares_of(fit.data)
        stars = distinct(listed(scene.stars), search)
        stars[:, PLACE] -= A.margin
        weight = fit.problem.loss.weight_among_stars(A, A @ scene.stars.added_to(scene.light))
        solved = cls(
            A,
            search,
            fit.choices.statistics,
            stars,
            light=gather(scene.light),
            data=gather(loss.b),
            weight=gather(weight),
            precision=gather(appraisal.noise.weight * appraisal.fitted),
            flags=gather(appraisal.flags()).astype(np.uint8),
            scene=scene.light,
            frame=loss.b.layout,
        )
        memory.make_room(_ARRAYS * solved.light.nbytes)
        return solved

    @property
    def box(self) -> Box:
        return whole(self.data.shape)

    def blurred(self, scene: Array) -> Array:
        return gather(self.A @ load(self.scene.executor, scene, self.scene.layout, self.scene.dtype))

    def matched(self, pixels: Array) -> Array:
        """The adjoint of `blurred`."""
        return gather(self.A.T @ load(self.scene.executor, pixels, self.frame, self.scene.dtype))

    def image_of(self, places: Array, fluxes: Array) -> Array:
        """That of some stars."""
        deposit(np.c_[places + self.A.margin, fluxes], scene := np.zeros_like(self.light))
        return self.blurred(scene)
