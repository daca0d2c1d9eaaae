"""The model of `measure`: the sky's, solved further, whose product is a list of sources."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..._base.boxes import corner_of, whole
from ..._data.data_term import DataTerm
from ..._data.grid import Grid
from ..._estimate.choices import Choices
from ..._psf import PSF
from ..._tiles import Array
from ..appraisal import Appraisal
from ..base import Fit, ModelCost, Request
from ..sky.model import SkyModel, solver_of
from ..sky.multiscale import LEVELS, MultiscaleChoices
from ..sky.sliding_fista import Scene, Schedule
from ..sky.stars.profile import resolution
from .catalogue import forced_sources, found_sources
from .choices import SourceChoices, Wanted
from .deblending import MOST_RADIUS
from .patches import CalibrationSample
from .rows import EVIDENCE, FLUXES, Rows, in_box, without_evidence
from .seams import near_box
from .solved import SolvedSky
from .trials import SampleTrials

# Pixels. With the blur's own margin it holds a source's aperture; the sky's trend beyond that moves no flux.
_MARGIN = MOST_RADIUS * 3 // 4


class SourceModel(SkyModel):
    choices: ClassVar[type[Choices]] = SourceChoices
    warns_of_poor_fit = False  # each source has a flag for that
    schedule = Schedule(
        10, lifts=(2, 4, 6), blend_lifts=(4, 6), slides=range(3, 10), crowded_slides=range(2, 10)
    )

    def __init__(
        self, request: Request, wanted: Wanted, points: bool | None = None, correct_psf: bool = True
    ) -> None:
        super().__init__(request, LEVELS, points, correct_psf)
        self.wanted = wanted

    def cost(self, grid: Grid, psf: PSF) -> ModelCost:
        footprint, reach = super().cost(grid, psf)
        return ModelCost(footprint, replace(reach, margin=(_MARGIN, _MARGIN)))

    def estimate(self, data: DataTerm) -> SourceChoices:
        sky, width = super().estimate(data), resolution(data.A.stamp)
        sky = replace(sky, strength=min(sky.strength, self.wanted.threshold))
        choices = SourceChoices(**vars(sky), width=width)
        sample = CalibrationSample(data.exposure, sky.statistics, width)
        trials = SampleTrials(self, self._measured, self.wanted, data, sample)
        return trials.calibrated(trials.checked(choices, self.correct_psf))

    def build(self, data: DataTerm, choices: MultiscaleChoices) -> Fit[MultiscaleChoices]:
        assert isinstance(choices, SourceChoices)
        fit, found = super().build(data, choices), choices.completeness
        chosen = {"psf_doubt": choices.psf_doubt, "artificial": found.to_json()}
        return replace(fit, chosen={**fit.chosen, **chosen})

    def rows(self, fit: Fit[MultiscaleChoices], x: Scene) -> Rows:
        assert isinstance(fit.choices, SourceChoices)
        piece, given = fit.data.piece, self.wanted.positions
        box, kept = (each or whole(piece.layout.shape) for each in (piece.box, piece.kept))
        corner = corner_of(box)
        if given is None:
            rows = fit.choices.with_true_errors(self._measured(fit, x, None))
            rows = near_box(rows[self.wanted.lists(rows)], kept)
        else:
            (numbers,) = np.nonzero(in_box(given, box))
            rows = fit.choices.with_true_errors(self._measured(fit, x, given[numbers] - corner))
            rows["given"] = numbers
            rows = rows[in_box(rows["place"], kept)]
        rows["place"] += corner
        return without_evidence(rows)

    def _measured(self, fit: Fit[MultiscaleChoices], x: Scene, places: Array | None) -> Rows:
        """With formal errors, in the image's units. Without `places`, all that is found."""
        if places is not None and not len(places):
            return np.zeros(0, EVIDENCE)
        solver = solver_of(fit)
        sky = SolvedSky.of(Appraisal(self, fit, x, None), solver.search)
        rows = found_sources(sky, solver.signed is True) if places is None else forced_sources(sky, places)
        for name in FLUXES:
            rows[name] *= fit.data.unit
        return rows
