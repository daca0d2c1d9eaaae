"""Decode with any `lasso` method: few coefficients in a wavelet basis, or in each block's DCT, are large."""

from typing import Any

from ..._base.errors import InputError
from ..._base.method import Footprint
from ..._base.options import choice, number
from ..._objectives.losses import Gaussian
from ..._objectives.priors import L1
from ..._objectives.problem import Problem
from ..._operators.base import cut_constraints
from ..._operators.dct import BlockDct
from ..._operators.wavelet import Wavelet, bands_of, by_band
from ..._solvers.base import Solver
from ..._tiles import Field, maximum
from .base import Decoder, Measurements, Setup

_LEVELS = 3  # the most levels of the wavelet transform, by default
_ITERATIONS = 80  # the default steps; the final projection makes the image fit, converged or not


class SparseDecoder(Decoder):
    """Minimise ||A W^T c - y||^2 / 2 + ||weights c||_1, and project W^T c onto the measurements.

    The weights are `strength` times each block's contrast, and spare the coarsest coefficients.
    """

    def __init__(
        self,
        setup: Setup,
        basis: str | None = None,
        wavelet: str = "sym4",
        levels: int | None = None,
        strength: float = 0.04,
    ) -> None:
        super().__init__(setup)
        # Wavelets are too like the low frequencies to be told apart by them.
        usual = "dct" if setup.independent or setup.kind == "adaptive" else "wavelet"
        basis = choice("basis", basis or usual, ("wavelet", "dct"))
        if basis == "wavelet" and setup.independent:
            raise InputError(
                "Wavelets lie across the edges of blocks. With independent=True, use the basis 'dct'."
            )
        if levels is None and basis == "wavelet":
            levels = min(Wavelet(wavelet, setup.shape).levels, _LEVELS)
        self.W = (
            BlockDct(setup.block, setup.shape) if basis == "dct" else Wavelet(wavelet, setup.shape, levels)
        )
        self.strength = number("strength", strength, above=0)
        assert setup.solver is not None
        self.solver = setup.solver
        self.footprint = self.solver.footprint + Footprint(peak_arrays=2, align=cut_constraints(self.W)[1])

    def build_solver(self, data: Measurements) -> Solver[Any]:
        self.data = data
        W, level = self.W, data.contrast()
        weights = data.A.over_blocks(
            self.strength * level if data.noise is None else maximum(self.strength * level, data.noise / 2)
        )
        if isinstance(W, BlockDct):
            weights = weights * W.details(weights)
        else:
            weights = weights * by_band(W, [float("d" in band.kind) for band in bands_of(W)], weights)
        problem = Problem(
            data.operator @ W.T, Gaussian(data.y), L1(weights), 1.0, origin=lambda: W @ data.means()
        )
        solver: Solver[Any] = self.solver(problem)
        solver.iterations = _ITERATIONS
        return solver

    def image(self, x: Field) -> Field:
        return self.data.project(self.W.T @ x)
