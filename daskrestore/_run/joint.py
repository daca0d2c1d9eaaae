"""The jobs of several exposures: each piece of the grid is folded into one equivalent image, which a model fits."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._base.boxes import Box, centred, extent, placed, whole
from .._base.errors import InputError
from .._base.masks import dilated
from .._base.method import Footprint
from .._data.data_term import DataTerm
from .._data.exposure import Exposure
from .._data.grid import Grid
from .._estimate.background import with_background
from .._estimate.choices import Stored
from .._io.image import Image
from .._io.source import Array, Excerpt, Index
from .._models.exposures.calibration import calibrated
from .._models.exposures.common_sky import common_level
from .._models.exposures.cycles import Coverage, EquivalentImage, MajorCycles
from .._models.exposures.inspection import Inspection, Inspector
from .._models.exposures.placed import PlacedExposure
from .._models.exposures.set import ExposureSet
from .._models.exposures.stacker import StackChoices, Stacker
from .._models.sky.model import SkyChoices, SkyModel, solver_of
from .._models.sky.stars.profile import resolution
from .._models.sky.statistics import SkyStatistics
from .._operators.blur import Blur, blurred_array
from .._psf import PSF
from .._solvers.loop import drive
from .._tiles import (
    Executor,
    Field,
    Layout,
    ThreadExecutor,
    evaluate,
    gather,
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
_NO_SKY = [[0.0]]
_GAP = 3.0  # resolutions; a narrower gap is filled by the model
_BRIGHT = (
    30.0  # times the noise; a wider gap is filled too where the model is so bright, as in a saturated star
)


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
        with on_threads(plane):
            stacker, sample = self._calibrated(plane)
            piece = Piece(0, plane.index, ThreadExecutor(), Layout.regular(sample.shape), self.dtype)
            data = DataTerm.read(sample, Grid(sample.shape), piece, "gaussian")
            choices = self.models[method].estimate(data)
        assert isinstance(choices, SkyChoices)
        if self.exposures.fits_sky:
            stacker = stacker.above(common_level(sample, choices.statistics))
        choices = replace(choices, statistics=replace(choices.statistics, mesh=_NO_SKY))
        return {
            STACK: stacker.choices.to_json(),
            "background": _NO_SKY,
            "totals": data.totals,
            **choices.to_json(),
        }

    def _calibrated(self, plane: Piece) -> tuple[Stacker, Exposure]:
        """All but the level that the exposures' skies share, and a sample of their stack."""
        exposures, reader = self.exposures, plane.executor if self.inputs_are_files else ThreadExecutor()
        calibrations = calibrated(
            exposures.placed,
            partial(_inspected, reader),
            exposures.scales,
            exposures.fits_sky,
            exposures.seeks_outliers,
        )
        stacker = self._stacker(StackChoices([])).calibrated(calibrations)
        image, weight, psf = stacker.sample(self.sample_pixels)
        if not weight.any():
            raise InputError("No good pixel of any exposure lies on the grid. Check the grid and the masks.")
        return stacker, _as_exposure(image, weight, stacker.unit, psf, image.shape, whole(image.shape))

    def _stacker(self, choices: StackChoices) -> Stacker:
        return Stacker(
            self.exposures.placed, choices, self.grid.shape, self.dtype, self.exposures.seeks_outliers
        )

    # A piece.

    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        stacker, choices = self._stacker(StackChoices.from_json(stored[STACK])), SkyChoices.from_json(stored)
        with on_threads(piece):
            cycles = self._cycles(stacker, piece)
            latest, is_bright = cycles.stack(), np.zeros(extent(cycles.box), bool)
            coverage, linear = latest.coverage, self._linear(latest, stacker.unit)
            own, counts = self._of(latest, cycles, stacker.unit, choices.statistics), latest.counts
            for _ in range(_FITS if latest.weight.any() else 0):
                del latest
                scene, light = own._fitted(piece, method, stored, cycles.scene_box, stacker.unit)
                memory.make_room(own.workloads()[method].peak_bytes)
                latest, is_bright = (
                    cycles.refined(scene, light),
                    light > _BRIGHT * choices.statistics.noise / stacker.unit,
                )
                own, counts = self._of(latest, cycles, stacker.unit, choices.statistics), latest.counts
                del scene, light
        problem = Restoration.build_problem(own, piece, method, stored)
        return self._completed(
            problem, piece, stacker, linear, counts, _blank(coverage, is_bright, self.psfs[0])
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
        """The job of an equivalent image. Where that is shallower than the sample, it has more photon noise."""
        image, weight = equivalent.image, equivalent.weight
        shallower = np.maximum(statistics.typical * unit**2 - weight, 0)
        light = blurred_array(Blur(PSF.gaussian(3.0), image.shape), np.nan_to_num(image))
        weight = weight / (1 + shallower * (statistics.photon / unit) * np.maximum(light, 0))
        exposure = _as_exposure(image, weight, unit, cycles.equivalent.psf(), self.grid.shape, cycles.box)
        of_a_model = tuple(name for name in self.asked.extras if name not in ("stack", "weight"))
        return replace(self, equivalent=exposure, asked=replace(self.asked, extras=of_a_model))

    def _fitted(
        self, piece: Piece, method: str, stored: Stored, box: Box, unit: float
    ) -> tuple[Array, Array]:
        """The scene on a box around the piece, and its image on the piece, both in this unit."""
        fit = SkyModel(self.request).build(self._read(piece, method, stored), SkyChoices.from_json(stored))
        solution, factor = drive(fit.solver).solution(), fit.data.unit / unit
        scene, image = solution.stars.added_to(solution.light), solver_of(fit).image_of(solution)
        return gather(scene * factor)[
            centred(tuple(n // 2 for n in scene.shape), extent(box), scene.shape)
        ], gather(image * factor)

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
        psf = self._stacker(StackChoices.from_json(stored[STACK])).psf()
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


def _as_exposure(
    image: Array, weight: Array, unit: float, psf: PSF, shape: tuple[int, ...], box: Box
) -> Exposure:
    """It has no sky. Its errors are standard deviations, which unlike weights fit single precision in any unit."""
    sigma = unit / np.sqrt(np.where(weight > 0, weight, np.nan))
    pixels, errors = (Excerpt(shape, box, each) for each in (image * unit, sigma))
    return with_background(Exposure(pixels, psf, errors, -2, automatic_background=True), _NO_SKY)


def _blank(coverage: Array, is_bright: Array, psf: PSF) -> Array:
    """The pixels that nothing covers. The model fills bad ones, unless they make a gap that is wide and dark."""
    reach = math.ceil(_GAP * resolution(psf.array) / 2)
    wide = dilated(~dilated(coverage == Coverage.FITTED, reach), reach)
    return np.asarray((coverage == Coverage.NONE) | (wide & ~dilated(is_bright, 2 * reach)))
