"""The job whose result is the linear stack of several exposures, with no model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._base.errors import InputError
from .._base.method import Footprint, Reach, Workload
from .._estimate.choices import Stored
from .._io.source import Index
from .._models.base import Model
from .._models.exposures.cycles import Coverage
from .._psf import PSF
from .._solvers.base import Solver
from .._solvers.state import State, Stop
from .._solvers.stopping import StepCount
from .._tiles import Field, load
from .._tiles.piece import Piece
from .job import PieceProblem
from .joint import STACK, JointJob, on_threads
from .products import Products

_EXTRAS = ("stack", "stack_psf", "weight", "psf")
_ARRAYS = 30  # at the peak, as the median is taken


@dataclass(frozen=True, kw_only=True)
class Stacking(JointJob):
    sample_pixels = 1 << 17  # they give only the level of the sky

    @staticmethod
    def check(asked: Products, target_fwhm: Any, strength: Any) -> None:
        given = {"samples": asked.samples, "target_fwhm": target_fwhm, "strength": strength}
        unfit = [name for name, value in given.items() if value] + [
            name for name in asked.extras if name not in _EXTRAS
        ]
        if unfit:
            raise InputError(
                f"prior='none' gives a linear stack, which has no {unfit[0]}. Leave out one of the two."
            )

    @property
    def models(self) -> Mapping[str, Model[Any]]:
        return {}

    def workloads(self) -> dict[str, Workload]:
        halo = tuple(n - 1 for n in self.psfs[0].shape)
        return {"stack": Workload(self.grid.shape, self.dtype, Footprint(peak_arrays=_ARRAYS, halo=halo))}

    def reach(self, method: str) -> Reach:
        return Reach(self.psfs[0].center)

    def estimate(self, plane: Piece, method: str) -> Stored:
        with on_threads(plane):
            stacker, *_, level = self._calibrated(plane)
        return {STACK: stacker.above(level).choices.to_json()}

    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        stacker = self._stored_stacker(stored)
        with on_threads(piece):
            stack = self._cycles(stacker, piece).stack()
        image = load(piece.executor, stack.image * stacker.unit, piece.layout, self.dtype)
        problem = PieceProblem(_Given(image), [StepCount(0, Stop.FINISHED)], lambda x: x, choices=stored)
        linear = self._linear(stack, stacker.unit)
        return self._completed(
            problem, piece, stacker, linear, stack.counts, stack.coverage != Coverage.FITTED
        )

    def fitted_psfs(self, index: Index, method: str, stored: Stored) -> dict[Index, PSF]:
        return {index: self._stored_stacker(stored).psf()}

    @property
    def settings(self) -> dict[str, Any]:
        return {"prior": "none", **super().settings}


@dataclass(frozen=True)
class _Given(Solver[State]):
    """It starts at its solution."""

    x: Field

    def start(self) -> State:
        return State(x=self.x, residual_norm=0.0, objective=0.0, optimality=0.0)

    def step(self, state: State) -> State:
        return state
