"""The jobs of several exposures: each piece of the grid is folded into one equivalent image, which a model fits."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._base.boxes import Box, placed, whole
from .._base.errors import InputError
from .._base.method import Footprint
from .._data.data_term import DataTerm
from .._data.exposure import Exposure
from .._data.grid import Grid
from .._estimate.choices import Stored
from .._io.image import Image
from .._io.source import Array, Index
from .._models.exposures.calibration import calibrated
from .._models.exposures.common_sky import common_level
from .._models.exposures.cycles import EquivalentImage, MajorCycles
from .._models.exposures.equivalent import (
    NO_SKY,
    as_exposure,
    fitted_scene,
    is_bright,
    uncovered,
    with_photon_noise,
)
from .._models.exposures.inspection import Inspection, Inspector
from .._models.exposures.placed import PlacedExposure
from .._models.exposures.sample import SampleCycles
from .._models.exposures.set import ExposureSet
from .._models.exposures.stacker import Stacker, StackerChoices
from .._models.sky.model import SkyChoices, SkyModel
from .._models.sky.statistics import SkyStatistics
from .._psf import PSF
from .._tiles import (
    Executor,
    Field,
    Layout,
    ThreadExecutor,
    evaluate,
    load,
    memory,
    threads,
    visit,
    where,
)
from .._tiles.blas import one_blas_thread
from .._tiles.piece import Piece
from .job import Findings, PieceProblem
from .products import Products
from .restoration import Restoration

STACK = "stack"  # the name of the exposures' choices among the model's
TILE_PIXELS = 3 << 20
_FITS = 2  # of the sky's model, before the last
_ARRAYS = 16  # that a cycle holds at the peak, beyond what is left of the model's


@dataclass(frozen=True, kw_only=True)
class JointJob(Restoration):
    """Its `observation` is a blank image with the grid's shape and header."""

    keeps_offset = False
    sample_pixels: ClassVar[int] = 1 << 19

    exposures: ExposureSet
    asked: Products = field(default_factory=Products)
    equivalent: Exposure | None = None  # in the job of one piece, all that it knows of the exposures

    @property
    def psfs(self) -> Sequence[PSF]:
        return [self.exposures.widest_psf]

    @property
    def data_footprint(self) -> Footprint:
        return Footprint(peak_arrays=_ARRAYS)

    def exposure(self, index: Index) -> Exposure:
        assert self.equivalent
        return self.equivalent

    # The choices.

    def estimate(self, plane: Piece, method: str) -> Stored:
        """The model's choices come from the sample's second image, since in the stack a PSF may seem wrong."""
        with on_threads(plane):
            stacker, sample, stack, level = self._calibrated(plane)
            model, data = SkyModel(self.request, correct_psf=False), self._of_sample(stack, stacker, sample)
            refined = sample.refined(
                *fitted_scene(model, data, _without_sky(model.estimate(data)), stacker.unit)
            )
            choices = self.models[method].estimate(data := self._of_sample(refined, stacker, sample))
        assert isinstance(choices, SkyChoices)
        stored = {STACK: stacker.above(level).choices.to_json(), "background": NO_SKY, "totals": data.totals}
        return stored | _without_sky(choices).to_json()

    def _calibrated(self, plane: Piece) -> tuple[Stacker, SampleCycles, EquivalentImage, float]:
        """All but the level that the exposures' skies share; a sample, and its stack; and that level."""
        exposures, reader = self.exposures, plane.executor if self.inputs_are_files else ThreadExecutor()
        calibrations = calibrated(
            exposures.placed,
            partial(_inspected, reader),
            exposures.scales,
            exposures.fits_sky,
            exposures.seeks_outliers,
        )
        stacker = self._stacker(StackerChoices([])).calibrated(calibrations)
        stack = (sample := stacker.sample(self.sample_pixels)).stack()
        if not stack.weight.any():
            raise InputError("No good pixel of any exposure lies on the grid. Check the grid and the masks.")
        return (
            stacker,
            sample,
            stack,
            stacker.unit * common_level(stack, sample.psf) if exposures.fits_sky else 0.0,
        )

    def _of_sample(self, equivalent: EquivalentImage, stacker: Stacker, sample: SampleCycles) -> DataTerm:
        exposure = as_exposure(equivalent, stacker.unit, sample.psf)
        piece = Piece(0, (None, None), ThreadExecutor(), Layout.regular(exposure.shape), self.dtype)
        return DataTerm.read(exposure, Grid(exposure.shape), piece, "gaussian")

    def _stacker(self, choices: StackerChoices) -> Stacker:
        return Stacker(
            self.exposures.placed, choices, self.grid.shape, self.dtype, self.exposures.seeks_outliers
        )

    def _stored_stacker(self, stored: Stored) -> Stacker:
        return self._stacker(StackerChoices.from_json(stored[STACK]))

    # A piece.

    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        """Each image is let go as soon as it can be, since a fit takes most of the piece's memory."""
        stacker, choices = self._stored_stacker(stored), SkyChoices.from_json(stored)
        unit, statistics = stacker.unit, choices.statistics
        with on_threads(piece):
            latest = (cycles := self._cycles(stacker, piece)).stack()
            coverage, linear = latest.coverage, self._linear(latest, unit)
            bright, fits = np.zeros(coverage.shape, bool), _FITS if latest.weight.any() else 0
            for _ in range(fits):
                data = self._of(latest, cycles, unit, statistics)._read(piece, method, stored)
                del latest
                scene, image = fitted_scene(SkyModel(self.request), data, choices, unit)
                del data
                memory.make_room(self.workloads()[method].peak_bytes)
                latest, bright = cycles.refined(scene, image), is_bright(image, unit, statistics)
                del scene, image
            own, counts = self._of(latest, cycles, unit, statistics), latest.counts
        problem = Restoration.build_problem(own, piece, method, stored)
        return self._completed(
            problem, piece, stacker, linear, counts, uncovered(coverage, bright, self.psfs[0])
        )

    def _cycles(self, stacker: Stacker, piece: Piece) -> MajorCycles:
        box = piece.box or whole(piece.layout.shape)
        return stacker.cycles(box, piece.kept and placed(piece.kept, box))

    def _linear(self, stack: EquivalentImage, unit: float) -> dict[str, Array]:
        """Those of the stack's planes that were asked for."""
        planes = {"stack": (stack.image, unit), "weight": (stack.weight, unit**-2)}
        return {name: plane * factor for name, (plane, factor) in planes.items() if name in self.asked.extras}

    def _of(
        self, equivalent: EquivalentImage, cycles: MajorCycles, unit: float, statistics: SkyStatistics
    ) -> "JointJob":
        """The job of an equivalent image."""
        equivalent = with_photon_noise(equivalent, unit, statistics)
        exposure = as_exposure(equivalent, unit, cycles.equivalent.psf(), (self.grid.shape, cycles.box))
        of_a_model = tuple(name for name in self.asked.extras if name not in ("stack", "weight"))
        return replace(self, equivalent=exposure, asked=replace(self.asked, extras=of_a_model))

    def _completed(
        self,
        problem: PieceProblem,
        piece: Piece,
        stacker: Stacker,
        linear: Mapping[str, Array],
        counts: Mapping[int, Array],
        blank: Array,
    ) -> PieceProblem:
        """With NaN where nothing covers, and with all that is known of the exposures."""

        def loaded(plane: Array) -> Field:
            return load(piece.executor, plane, piece.layout, self.dtype)

        def blanked(problem: PieceProblem) -> PieceProblem:
            return replace(problem, to_image=lambda x: where(loaded(blank), math.nan, problem.to_image(x)))

        def examine(solution: Any) -> Findings:
            found = problem.examine(solution) if problem.examine else Findings()
            by_exposure = {
                f"{name}_by_exposure": {str(number): int(pair[at]) for number, pair in counts.items()}
                for at, name in enumerate(("rejected", "good"))
            }
            planes = found.extras | {name: loaded(plane) for name, plane in linear.items()}
            return replace(found, counts={**found.counts, **by_exposure}, extras=planes)

        resampled = problem.resampled
        return replace(
            blanked(problem),
            examine=examine,
            resampled=resampled and (lambda *sample: blanked(resampled(*sample))),
            chosen={**problem.chosen, "calibration": self.exposures.described(stacker.exposures)},
        )

    def fitted_psfs(self, index: Index, method: str, stored: Stored) -> dict[Index, PSF]:
        psf = self._stored_stacker(stored).psf()
        return {index: SkyChoices.from_json(stored).correction.applied_to(psf)}

    # The description.

    @property
    def products(self) -> Products:
        return self.asked

    @property
    def settings(self) -> dict[str, Any]:
        return self.exposures.settings | self.products.settings

    @property
    def inputs(self) -> Mapping[str, Image]:
        return self.exposures.inputs

    @property
    def source(self) -> str:
        return f"{len(self.exposures.names)} exposures"

    @property
    def input_groups(self) -> Mapping[str, Sequence[str]]:
        return {"exposures'": list(self.inputs)}

    def parts(self, box: Box) -> Mapping[str, Box]:
        return self.exposures.parts(box)

    @property
    def files(self) -> Sequence[Any]:
        return self.exposures.files

    @property
    def notes(self) -> dict[str, Any]:
        return {"input": None, "axes": self.axes}


@contextmanager
def on_threads(piece: Piece) -> Iterator[None]:
    """Let plain arrays be worked on with a piece's threads; or, for a plane that is on a cluster, with all here."""
    executor = piece.executor if isinstance(piece.executor, ThreadExecutor) else ThreadExecutor()
    with threads.using(executor.cores), one_blas_thread():
        yield


def _inspected(
    executor: Executor, inspector: Inspector, exposures: Sequence[PlacedExposure]
) -> list[Inspection | None]:
    (found,) = evaluate(
        visit(executor, partial(_inspect, inspector, exposures), Layout.regular((len(exposures),), (1,)))
    )
    return list(found)


def _inspect(inspector: Inspector, exposures: Sequence[PlacedExposure], box: Box) -> Inspection | None:
    return inspector(exposures[box[0].start])


def _without_sky(choices: SkyChoices) -> SkyChoices:
    return replace(choices, statistics=replace(choices.statistics, mesh=NO_SKY))
