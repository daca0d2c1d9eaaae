"""Two trials on a bounded sample of a plane.

Its real stars refine the PSF and the noise, and show how far the PSF can be trusted. Artificial sources then show
the true errors and the completeness, as careful users of DAOPHOT find them by hand.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.boxes import Box, extent
from ..._data.data_term import DataTerm
from ..._simulation.blocks import SOURCES, generator
from ..._solvers.loop import drive
from ..._tiles import Array, ThreadExecutor, gather, threads
from ..._tiles.piece import Piece
from ..base import Fit, Model
from ..sky.model import solver_of
from ..sky.multiscale import squares_of
from ..sky.sliding_fista import Scene
from . import artificial
from .choices import SourceChoices, Wanted
from .completeness import Completeness
from .errors import ErrorModel
from .noise_check import Remains, among_stars, under_sources
from .patches import CalibrationSample
from .psf_check import common_stretch, size_doubt
from .rows import Rows

_REFINEMENTS = 3  # at the most
_CHECKED_PATCHES = 4
_STARS_FOR_A_GALAXY = 15  # artificial ones
_MOST_PIXELS = 2000  # that are solved for each artificial star, however wide the PSF is
_MOST_REPEATS = 12  # of a small frame; the lattices have then seen all of its noise


@dataclass(frozen=True)
class SampleTrials:
    model: Model[Any]
    measured: Callable[[Fit[Any], Scene, Array | None], Rows]  # with formal errors, and at any given places
    wanted: Wanted
    data: DataTerm  # any of the plane's
    sample: CalibrationSample

    def checked(self, choices: SourceChoices, may_stretch: bool) -> SourceChoices:
        """With the PSF, the noise and the sky as a fit shows them to be."""
        boxes = list({str(box): box for box in self.sample.drawn(_CHECKED_PATCHES)}.values())
        for turn in range(_REFINEMENTS + 1):
            found, remains = zip(*threads.each(partial(self._real, choices), boxes), strict=True)
            rows, statistics, correction = np.concatenate(found), choices.statistics, choices.correction
            if statistics.points:
                statistics = among_stars(statistics, remains, self.data.exposure)
            if statistics == choices.statistics and not self.data.exposure.gain:
                statistics = under_sources(statistics, remains)
            if may_stretch and (stretch := common_stretch(rows)).any():
                correction = replace(correction, stretch=(stretch + (correction.stretch or 0)).tolist())
            better = replace(choices, statistics=statistics, correction=correction)
            if better == choices or turn == _REFINEMENTS:
                break
            choices = better
        # Among many stars, the misfit of single ones was mostly that of their neighbours.
        doubt, misfit = size_doubt(rows), 0.0 if statistics.points else correction.error
        return replace(
            choices, correction=replace(choices.correction, error=max(doubt, misfit)), psf_doubt=doubt
        )

    def calibrated(self, choices: SourceChoices) -> SourceChoices:
        count, is_forced = self.wanted.artificial_stars, self.wanted.positions is not None
        plan = self._plan(count, artificial.STAR_SPACING * choices.width, False)
        if not is_forced:
            plan += self._plan(count / _STARS_FOR_A_GALAXY, artificial.GALAXY_SPACING * choices.width, True)
        if not plan:
            return choices
        outcomes = threads.each(partial(self._artificial, choices), list(enumerate(plan)))
        truth, rows = map(np.concatenate, zip(*outcomes, strict=True))
        is_found, is_star = artificial.is_recovered(truth, rows, choices.width), ~truth["extended"]
        points, extended = (
            ErrorModel.fitted(truth[is_found & kind], rows[is_found & kind], choices.width, extended)
            for extended, kind in ((False, is_star), (True, ~is_star))
        )
        choices = replace(choices, point_errors=points, extended_errors=extended)
        if is_forced:
            return choices
        is_found[is_found] = self.wanted.lists(choices.with_true_errors(rows[is_found]))
        return replace(
            choices, completeness=Completeness.of(truth[is_star], rows[is_star], is_found[is_star])
        )

    def _plan(self, count: float, spacing: float, extended: bool) -> list[tuple[list[Box], bool]]:
        """The stacks of patches that hold so many sources at this spacing."""
        most = min(
            self.wanted.artificial_stars * _MOST_PIXELS, _MOST_REPEATS * math.prod(self.data.exposure.shape)
        )
        boxes = self.sample.drawn(math.ceil(min(count * spacing**2, most) / self.sample.pixels))
        return [(stack, extended) for stack in self.sample.stacks(boxes)]

    def _read(self, stack: list[Box]) -> DataTerm:
        data, piece = self.data, Piece.of_box(stack[0], self.data.piece.dtype)
        if stack[1:]:
            piece = replace(piece.sampled(stack), box=None, executor=ThreadExecutor(1))
        return DataTerm.read(data.exposure, data.grid, piece, self.model.request.loss, data.totals)

    def _real(self, choices: SourceChoices, box: Box) -> tuple[Rows, Remains]:
        fit = self.model.build(self._read([box]), choices)
        scene = drive(fit.solver).solution()
        return self.measured(fit, scene, None), Remains.of(fit, scene)

    def _artificial(
        self, choices: SourceChoices, trial: tuple[int, tuple[list[Box], bool]]
    ) -> tuple[Rows, Rows]:
        """The sources that were added to a stack, and the likeliest row for each."""
        number, (stack, extended) = trial
        rng, data, shape = generator(self.wanted.seed, SOURCES, number), self._read(stack), extent(stack[0])
        fit = self.model.build(data, choices)
        faintest = solver_of(fit).search.faintest * data.unit
        lattices = [artificial.lattice(rng, shape, choices.width, faintest, extended) for _ in stack]
        for at, each in enumerate(lattices):
            each["place"][:, 0] += at * shape[0]
        truth = np.concatenate(lattices)
        truth = truth[gather(squares_of(fit.data).measured)[*np.rint(truth["place"]).astype(int).T] > 0]
        data = artificial.with_sources(data, fit.problem.model, choices.statistics, truth, rng)
        fit = self.model.build(data, choices)
        scene = drive(fit.solver).solution()
        if self.wanted.positions is not None:
            return truth, self.measured(fit, scene, truth["place"])
        rows = self.measured(fit, scene, None)
        return truth, artificial.nearest_rows(
            truth, rows[rows["flux"] >= self.wanted.threshold * rows["lone_err"]]
        )
