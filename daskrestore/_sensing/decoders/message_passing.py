"""Decode by denoising (Metzler, Maleki and Baraniuk 2016, doi:10.1109/TIT.2016.2556683), with the messages of
vector approximate message passing (Rangan, Schniter and Fletcher 2019, doi:10.1109/TIT.2019.2916359).

It seeks a fixed point, and has no objective. With g about one over the rate, r = u + g A^T (y - A u) looks like
the image plus white noise, whose level in each block follows from that block's residual. A denoiser takes r to d,
and u moves towards (g d - r) / (g - 1), from which r's own noise has been taken out. With g fixed this is
Douglas-Rachford splitting, stable at any rate. A step costs one A, one A^T, one denoising and one round of sums.

Where the low frequencies were measured directly, the same denoisers serve `Annealing` instead.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base.method import Footprint
from ..._base.options import number
from ..._denoisers.dct_tiles import shrink_across, shrink_alone
from ..._denoisers.patches import PatchSearch, stage, stage_on_array
from ..._objectives.problem import relative
from ..._operators.dct import each_block
from ..._solvers.base import Solver
from ..._solvers.state import State
from ..._tiles import Array, Field, Reduction, clip, maximum, norm
from .annealing import Annealing
from .base import IterativeDecoder, Measurements, Setup

_SIDES = (8, 16, 4)  # the patches' sides, by turns: large ones find texture, and small ones edges
_GAINS = (3.0, 4.0)  # the least and the most that g may be
_DAMPING = 1.95  # g times the share of a move that is taken; under 2, for stability
_LEAST_DECAY = 0.85  # the least factor on the noise level in a step: what a low threshold lets through stays
# The kinds of sensing that are decoded by annealing, and their steps.
_ANNEALING_STEPS = {"adaptive": 18, "dct": 6}
_SEARCH = PatchSearch(stride=5, radius=16)
# The factor on the noise level for matched patches: detail smoothed away is slow to return.
_NONLOCAL_NOISE = 0.8


@dataclass(frozen=True, kw_only=True)
class MessageState(State, tag="MessageState", stored_as={"scaled_residual": "push", "iteration": "turn"}):
    """x is r, the noisy image."""

    scaled_residual: Field  # g (y - A u)
    level: Field  # the RMS of each block's residual
    iteration: int
    misfits: tuple[float, ...]  # the residual norms of the last steps, one for each size of patch


class DctDecoder(IterativeDecoder[MessageState]):
    """The denoiser shrinks the DCT coefficients of overlapping patches. `threshold` is in noise levels."""

    radius = 2 * max(_SIDES)

    def __init__(self, setup: Setup, threshold: float = 1.65) -> None:
        super().__init__(setup)
        self.threshold = number("threshold", threshold, above=0)
        if setup.kind in _ANNEALING_STEPS:
            self.usual_steps, self.footprint = _ANNEALING_STEPS[setup.kind], Footprint(9, 2)
        else:
            self.usual_steps = 24 if 0.2 < setup.rate < 0.4 else 36
            self.footprint = Footprint(2.3 + 3 * setup.rate, 1 + setup.rate)
        self.iterations = self.usual_steps
        self.footprint += setup.halo(self.radius)
        self.g = float(np.clip(1 / setup.rate, *_GAINS))
        # The noise level of r, over that of the residual.
        self.noise_ratio = (1 + setup.rate * self.g * (self.g - 2)) ** 0.5

    def build_solver(self, data: Measurements) -> Solver[Any]:
        self.data, steps = data, self.usual_steps
        anneals = self.setup.kind in _ANNEALING_STEPS
        return Annealing(data, self.denoise, steps, self.setup.schedule(steps)) if anneals else self

    def start(self) -> MessageState:
        u = self.data.means()
        e = self.data.residual(u)
        e = self.data.wiener_weighted(e, self.data.level(e))
        scaled, level, misfit = self.g * e, self.data.level(e), norm(e)
        r = u + self.data.adjoint(self.g * e)
        del u, e  # a field that still has a name would be stored
        return self._state(r, scaled, level, misfit, None)

    def step(self, state: MessageState) -> MessageState:
        # r is affine in u, so u itself need not be kept: `kept` is the part of g (y - A u) that carries over.
        data, r, share = self.data, state.x, _DAMPING / self.g
        damped = r + share * self.g / (self.g - 1) * (self.denoised(state) - r)
        kept = (1 - share) * state.scaled_residual
        e = data.wiener_weighted(data.residual(damped) + kept, state.level)
        r = damped + data.adjoint(self.g * e - kept)
        level = clip(data.level(e), _LEAST_DECAY * state.level, state.level)
        scaled, misfit = self.g * e, norm(e)
        del damped, kept, e  # a field that still has a name would be stored
        return self._state(r, scaled, level, misfit, state)

    def _state(
        self, r: Field, scaled: Field, level: Field, residual_norm: Reduction, before: MessageState | None
    ) -> MessageState:
        misfit, earlier = float(residual_norm), before.misfits if before else ()
        return MessageState(
            x=r,
            scaled_residual=scaled,
            level=level,
            iteration=before.iteration + 1 if before else 0,
            misfits=(*earlier, misfit)[-len(_SIDES) :],
            residual_norm=misfit,
            objective=misfit**2 / 2,
            optimality=relative(abs(earlier[0] - misfit), earlier[0]) if len(earlier) == len(_SIDES) else 1.0,
        )

    def solution(self, state: MessageState) -> Field:
        return self.data.project(self.denoised(state))

    def sigma(self, state: MessageState) -> Field:
        noise = self.data.noise
        return self.noise_ratio * (state.level if noise is None else maximum(state.level, noise))

    def denoised(self, state: MessageState) -> Field:
        return self.denoise(state.x, self.sigma(state), state.iteration)

    def denoise(self, x: Field, sigma: Field, iteration: int) -> Field:
        data, threshold = self.data, self.threshold * sigma
        turn, side = iteration // len(_SIDES), _SIDES[iteration % len(_SIDES)]
        if data.independent:
            return each_block(partial(shrink_alone, side, turn), data.A.block, x, threshold)
        return shrink_across(x, threshold, data.A.block, data.origin, side, turn)


class NonlocalDecoder(DctDecoder):
    """`DctDecoder` takes the first half of the steps. Then the denoiser filters stacks of matched patches."""

    radius = _SEARCH.halo

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.switch = setup.schedule(self.usual_steps) // 2
        self.footprint += Footprint(peak_arrays=3)

    def denoise(self, x: Field, sigma: Field, iteration: int) -> Field:
        if iteration < self.switch:
            return super().denoise(x, sigma, iteration)
        data, sigma = self.data, _NONLOCAL_NOISE * sigma
        shift = (iteration, 3 * iteration)  # other reference patches in each step
        if data.independent:
            return each_block(partial(_filter_alone, shift), data.A.block, x, sigma)
        origin = (data.origin[0] + shift[0], data.origin[1] + shift[1])
        return stage(x, data.A.over_blocks(sigma), None, _SEARCH, origin)


def _filter_alone(shift: tuple[int, int], blocks: Array, sigmas: Array) -> Array:
    pairs = zip(blocks, sigmas.tolist(), strict=True)
    return np.stack([stage_on_array(block, sigma, None, _SEARCH, shift) for block, sigma in pairs])
