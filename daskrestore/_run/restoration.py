"""The job of `deconvolve` and `denoise`: it takes a model through its phases, in the user's units."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any, ClassVar

import numpy as np

from .._base.boxes import whole
from .._base.caching import cached_property
from .._base.method import Footprint, Reach, Workload
from .._data.data_term import SAMPLE_SIZE, DataTerm
from .._data.exposure import Exposure
from .._data.grid import Grid
from .._data.observation import Observation
from .._data.totals import Totals
from .._estimate.background import Sky, with_background
from .._estimate.choices import Stored
from .._estimate.metadata import remark_on
from .._io.image import Image
from .._io.metadata.upsampled import is_surface_brightness
from .._io.source import Index
from .._models.base import Model, ModelCost, Request
from .._models.noise import MeasuredNoise
from .._models.resampling import ExpectedData
from .._models.sky.light import above_sky, outliers_in, without
from .._models.sky.statistics import SkyStatistics
from .._psf import PSF
from .._psf.grids import cropped_psf
from .._solvers.stopping import rules_for
from .._tiles import ThreadExecutor
from .._tiles.piece import Piece
from .job import Job, PieceProblem
from .outcome import PieceOutcome

_USUAL_STEPS = 100  # for the margin of a part, where the model decides how many it takes
_NOISE, _OUTLIERS = "measured noise", "statistics for outliers"  # their names among the choices


@dataclass(frozen=True, kw_only=True)
class Restoration(Job):
    """Its data is an image of the result's shape."""

    keeps_offset: ClassVar[bool]  # whether the result keeps the camera's

    observation: Observation
    request: Request
    dtype: np.dtype[Any]  # the precision to work in
    original_type: bool = False  # whether the result has the image's type
    rounded_to: np.dtype[Any] | None = None  # the result's precision, if lower
    add_residual: bool = False

    @property
    @abstractmethod
    def models(self) -> Mapping[str, Model[Any]]:
        """Those that may run, the best first, under the names of their methods."""

    @property
    def joins_colours(self) -> bool:
        return all(model.joins_colours for model in self.models.values())

    @property
    def warns_of_poor_fit(self) -> bool:
        return any(model.warns_of_poor_fit for model in self.models.values())

    @property
    def psfs(self) -> Sequence[PSF]:
        """Of all planes. There are none in denoising."""
        return ()

    @property
    def grid(self) -> Grid:
        return Grid(self.observation.plane_shape)

    @property
    def data_footprint(self) -> Footprint:
        return self.observation.footprint

    @property
    def sample_size(self) -> tuple[int, int]:
        """The pixels that a plane's choices are made from if it is solved in parts, and the side of a patch."""
        return SAMPLE_SIZE

    @property
    def has_background(self) -> bool:
        """Whether the user has told the sky from its sources."""
        return bool(self.observation.settings.get("background"))

    def exposure(self, index: Index) -> Exposure:
        return self.observation.exposure(index)

    def of_sheet(self, observation: Observation, options: Mapping[str, Any]) -> "Restoration":
        """The job of a sheet of its planes, with more options, and the extras "flags" and "difference"."""
        raise NotImplementedError

    def chosen(self, data: DataTerm) -> dict[str, Any]:
        """For `Result.chosen`, beside what the model reports."""
        return {"masked": data.bad}

    # The plan.

    def workloads(self) -> dict[str, Workload]:
        """A plan counts arrays of the result's type."""
        widened = self.dtype.itemsize / self.result_type.itemsize
        return {
            name: Workload(self.grid.shape, self.result_type, cost.footprint * widened)
            for name, cost in self._costs.items()
        }

    def reach(self, method: str) -> Reach:
        return self._costs[method].reach

    @cached_property
    def _costs(self) -> dict[str, ModelCost]:
        """Each model's own, with that of the data and of the blur."""
        grid, limits, costs = self.grid, self.request.limits, {}
        blurs = [grid.forward_model(psf).influence(limits.iterations or _USUAL_STEPS) for psf in self.psfs]
        halos = (Footprint(halo=tuple(n - 1 for n in psf.shape)) for psf in self.psfs)
        shared = sum(halos, self.data_footprint + self.products.footprint(len(grid.shape)))
        blur_is_local = not self.psfs or (limits.tol is None and grid.boundary != "periodic")
        for name, model in self.models.items():
            each = [model.cost(grid, psf) for psf in self.psfs] or [model.cost(grid, None)]
            footprint, reach = max(each, key=lambda cost: cost.footprint.align)
            by_axis = zip_longest(reach.margin, *blurs, fillvalue=0)
            margin = tuple(own + max(blurred, default=0) for own, *blurred in by_axis)
            lattice = math.lcm(reach.lattice, footprint.align)
            costs[name] = ModelCost(footprint + shared, Reach(margin, lattice, model.local and blur_is_local))
        return costs

    # The phases.

    def sampled(self, plane: Piece) -> Piece:
        return plane.sampled([box for box, _ in self.exposure(plane.index).sample(*self.sample_size)])

    def estimate(self, plane: Piece, method: str) -> Stored:
        data = self._read(self.sampled(plane), method, {})
        remark_on(data, self.observation)
        return self._choices(data, method, {})

    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        data = self._read(piece, method, stored)
        if not piece.kept:
            remark_on(data, self.observation)
        return self._problem(data, method, self._choices(data, method, stored), self.result_type)

    def fitted_psfs(self, index: Index, method: str, stored: Stored) -> dict[Index, PSF]:
        psf, model, shape = self.exposure(index).psf, self.models[method], self.grid.shape
        assert psf is not None
        if stored:  # a plane of opacity has no choices
            psf = model.psf(psf, model.choices.from_json(stored))
        return {index: cropped_psf(psf, shape, whole(shape))}

    def _problem(self, data: DataTerm, method: str, choices: Stored, dtype: np.dtype[Any]) -> PieceProblem:
        """Its image has this type."""
        model, piece = self.models[method], data.piece
        if _OUTLIERS in choices:
            light = above_sky(data, SkyStatistics.from_json(choices[_OUTLIERS]), data.A)
            data = without(data, outliers_in(light, data.A))
        fit = model.build(data, model.choices.from_json(choices))
        data = fit.data  # the fields that the model has replaced can now be freed
        measured = MeasuredNoise.from_json(choices[_NOISE]) if _NOISE in choices else None
        outcome = PieceOutcome(model, fit, self.products, measured, is_surface_brightness(self.image))

        def resampled(expected: ExpectedData, sample: int) -> PieceProblem:
            drawn = expected.drawn(self._read(piece, method, choices), self.products.seed, sample)
            return self._problem(drawn, method, choices, self.dtype)

        return PieceProblem(
            fit.solver,
            [*fit.rules, *rules_for(fit.solver, self.request.limits)],
            partial(
                outcome.image, dtype=dtype, add_residual=self.add_residual, with_offset=self.keeps_offset
            ),
            units=(data.unit, data.loss_unit),
            chosen={**self.chosen(data), **fit.chosen},
            examine=outcome.findings,
            resampled=resampled,
            is_empty=bool(piece.kept) and data.is_empty,
            choices=choices,
        )

    def _read(self, piece: Piece, method: str, stored: Stored) -> DataTerm:
        piece = replace(piece, dtype=self.dtype)
        exposure = with_background(self.exposure(piece.index), stored.get("background"))
        totals = Totals(*stored["totals"]) if piece.kept else None
        if piece.patches and self._sample_is_too_little(exposure, piece, method):
            executor = piece.plane_executor if self.inputs_are_files else None
            totals = Totals.of_plane(exposure, executor or ThreadExecutor(), self.dtype, self.request.loss)
        return DataTerm.read(exposure, self.grid, piece, self.request.loss, totals)

    def _sample_is_too_little(self, exposure: Exposure, sample: Piece, method: str) -> bool:
        """For the totals. It shows neither how many pixels are bad, nor the lowest of all counts."""
        if not self.models[method].needs_totals or (self.psfs and not self.reach(method).local):
            return False
        if self.request.loss == "poisson" or self.observation.maps.keys() & {"mask", "no_data"}:
            return True
        return not all(weight.all() for _, weight in map(exposure.read, sample.patches))

    def _choices(self, data: DataTerm, method: str, stored: Stored) -> Stored:
        """The model's, and what a piece needs in order to read its data. Whatever is stored stands."""
        model, choices = self.models[method], dict[str, Any]()
        if data.piece.patches:
            choices["totals"] = data.totals
        if isinstance(sky := data.exposure.background, Sky):
            choices["background"] = sky.mesh.tolist()
        if not (stored and model.choices.are_in(stored)):
            choices |= model.estimate(data).to_json()
        if (self.products.need_noise or model.warns_of_poor_fit) and not (
            model.knows_noise or _NOISE in stored
        ):
            choices[_NOISE] = MeasuredNoise.of(data, self.has_background).to_json()
        if self.request.outliers and not (model.finds_outliers or _OUTLIERS in stored):
            weighted = self.request.loss != "poisson" and data.exposure.errors is not None
            choices[_OUTLIERS] = SkyStatistics.of(data.exposure, weighted, data.A.stamp).to_json()
        return {**choices, **stored}

    # The description.

    @property
    def result_type(self) -> np.dtype[Any]:
        if self.original_type:
            return self.image.dtype
        return self.dtype if self.rounded_to is None else self.rounded_to

    @property
    def settings(self) -> dict[str, Any]:
        strength = {"strength": "auto" if self.request.strength is None else self.request.strength}
        typed = {"original_type": True, "precision": self.dtype.name} if self.original_type else {}
        added = {"add_residual": True} if self.add_residual else {}
        added |= {} if self.request.outliers is None else {"leave_out_outliers": self.request.outliers}
        return strength | added | typed | self.observation.settings | self.products.settings

    @property
    def image(self) -> Image:
        return self.observation.image

    @property
    def axes(self) -> tuple[int, ...]:
        return self.observation.axes

    @property
    def inputs(self) -> Mapping[str, Image]:
        return self.observation.inputs

    @property
    def notes(self) -> dict[str, Any]:
        return self.observation.notes
