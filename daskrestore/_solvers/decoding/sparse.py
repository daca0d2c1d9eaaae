"""Decode with any `lasso` method: few coefficients in a wavelet basis, or in each block's DCT, are large."""

from typing import Any

import numpy as np

from ..._engine import Field, Solver, maximum
from ..._errors import InputError
from ..._methods import METHODS
from ..._objectives.losses import Gaussian
from ..._objectives.priors import L1
from ..._objectives.problem import Problem
from ..._operators.base import Counted
from ..._operators.dct import BlockDct
from ..._operators.wavelet import Wavelet
from ..._options import choice, number, options_of
from .base import Decoder, Measured, Setup

_LEVELS = 3


class Sparse(Decoder[Any]):
    """Minimise ||A W^T c - y||^2 / 2 + ||weights c||_1, and project W^T c onto the measurements.

    The weights are `strength` times each block's contrast, and spare the coarsest coefficients. Any further
    keywords are the method's own.
    """

    iterations = 80

    def __init__(
        self,
        setup: Setup,
        basis: str | None = None,
        wavelet: str = "sym4",
        levels: int | None = None,
        strength: float = 0.04,
        **own: Any,
    ) -> None:
        super().__init__(setup)
        basis = choice("basis", basis or ("dct" if setup.independent else "wavelet"), ("wavelet", "dct"))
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
        self.method, self.own = METHODS[setup.method].load(), own
        self.fields, self.saved, self.align = self.method.fields + 2, self.method.saved, self.W._align

    @classmethod
    def options(cls, setup: Setup) -> set[str]:
        return options_of(cls) | options_of(METHODS[setup.method].load())

    def pose(self, data: Measured) -> None:
        super().pose(data)
        W, level = self.W, data.contrast()
        weights = data.A.over_blocks(
            self.strength * level if data.noise is None else maximum(self.strength * level, data.noise / 2)
        )
        if isinstance(W, BlockDct):
            weights = weights * W.details(weights)
        else:
            weights = weights * W._by_band(np.sign(range(len(W._bands))).tolist(), weights)
        problem = Problem(
            Counted(data.A) @ W.T, Gaussian(data.y), L1(weights), 1.0, origin=lambda: W @ data.means()
        )
        self.solver: Solver[Any] = self.method(problem, **self.own)

    def start(self) -> Any:
        return self.solver.start()

    def step(self, state: Any) -> Any:
        return self.solver.step(state)

    def solution(self, state: Any) -> Field:
        return self.data.project(self.W.T @ self.solver.solution(state))
