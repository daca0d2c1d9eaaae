"""Decode by turns of denoising and projecting, with a noise level that falls (plug-and-play: Venkatakrishnan,
Bouman and Wohlberg 2013, doi:10.1109/GlobalSIP.2013.6737048):

    x <- P(denoise(x + momentum (x - x'), sigma)),  where P projects onto the measurements.

It serves where the low frequencies were measured directly. What is then unknown is the image's finest detail,
and not the white noise that message passing assumes. It has no objective. A step costs one A, one A^T, one
denoising and one round of sums.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.boxes import Box
from ..._solvers.base import Solver
from ..._tiles import Array, Field, evaluate, map_tiles, norm
from .base import FixedPointState, Measurements, positive

_FIRST, _LAST = 0.6, 0.1  # the first and last noise level, over the RMS of a block's finest measurements
_MOMENTUM = 0.6
# Where all coefficients are known but quantised, so many times their noise stands in for the RMS of the finest
# measurements.
_CODED = 3.3


@dataclass(frozen=True, kw_only=True)
class AnnealingState(FixedPointState, tag="AnnealingState"):
    """x has the measurements."""

    before: Field  # the previous x
    detail: Field  # for each block, the size of what the measurements leave open
    iteration: int = 0


class Annealing(Solver[AnnealingState]):
    """`denoise` takes an image, each block's noise level and the iteration. The level falls over `span` steps."""

    def __init__(
        self, data: Measurements, denoise: Callable[[Field, Field, int], Field], iterations: int, span: int
    ) -> None:
        self.data, self.denoise, self.iterations, self.span = data, denoise, iterations, span

    def start(self) -> AnnealingState:
        data = self.data
        x = data.adjoint(data.y)
        if data.mixing is not None:
            detail = map_tiles(_finest, data.y, data.counts, out=data.counts.layout)
        else:  # every coefficient is known, to within the quantiser's error
            detail = 0 * data.counts if data.noise is None else _CODED * data.noise
        return AnnealingState(
            x=x, before=x, detail=positive(detail), residual_norm=float(norm(data.residual(x)))
        )

    def step(self, state: AnnealingState) -> AnnealingState:
        level = _FIRST * (_LAST / _FIRST) ** min(state.iteration / (self.span or 1), 1)
        ahead = state.x + _MOMENTUM * (state.x - state.before)
        denoised = self.denoise(ahead, level * state.detail, state.iteration)
        x = self.data.project(denoised)
        distance, moved = evaluate(norm(x - denoised), norm(x - state.x))
        return state.after(
            moved,
            x=x,
            before=state.x,
            iteration=state.iteration + 1,
            residual_norm=distance,
            objective=distance**2 / 2,
        )


def _finest(box: Box, y: Array, counts: Array) -> Array:
    """The root mean square of the later half of each block's measurements, which never includes its mean."""
    first = np.maximum(counts // 2, 1)
    squares = np.square(y).sum(axis=-1, where=np.arange(y.shape[-1]) >= first[..., None])
    return np.asarray(np.sqrt(squares / np.maximum(counts - first, 1)))
