"""Decode by denoising (Metzler, Maleki and Baraniuk 2016), with the messages of vector approximate message
passing (Rangan, Schniter and Fletcher 2019).

With g about one over the rate, r = u + g A^T (y - A u) looks like the image plus white noise, whose level
in each block follows from that block's residual. A denoiser takes r to d, and u moves towards
(g d - r) / (g - 1), from which r's own noise has been taken out. With g fixed this is Douglas-Rachford
splitting, stable at any rate. A step costs one A, one A^T, one denoising and one round of sums.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine import Field, Report, State, clip, maximum, norm
from ..._objectives.problem import relative
from ..._operators.dct_tiles import shrink_across, shrink_alone
from ..._operators.patches import Search, stage, stage_on_array
from ..._options import number
from .base import Decoder, Setup

_SIDES = (8, 16, 4)  # of the patches, by turns: large ones find texture, and small ones edges
_GAINS = (3.0, 4.0)  # the least and the most that g may be
_DAMPING = 1.95  # g times the share of a move that is taken; under 2, for stability
_FALL = 0.85  # of the noise level in one step, at most: detail that a low threshold lets through stays
_SEARCH = Search(stride=5, radius=16)
_CAUTION = 0.8  # of the noise level, for matched patches: what a step smooths away is slow to come back


@dataclass(frozen=True, kw_only=True)
class MessageState(State):
    """x is r, the noisy image."""

    push: Field  # g (y - A u)
    level: Field  # of each block's residual
    turn: int
    misfits: tuple[float, ...]  # of the last steps, one for each size of patch


class Dct(Decoder[MessageState]):
    """The denoiser shrinks the DCT coefficients of overlapping patches. `threshold` is in noise levels."""

    reach = 2 * max(_SIDES)

    def __init__(self, setup: Setup, threshold: float = 1.65) -> None:
        super().__init__(setup)
        self.threshold = number("threshold", threshold, above=0)
        self.iterations = 24 if 0.2 < setup.rate < 0.4 else 36
        self.fields, self.saved = 2.3 + 3 * setup.rate, 1 + setup.rate
        self.g = float(np.clip(1 / setup.rate, *_GAINS))
        self.spread = (1 + setup.rate * self.g * (self.g - 2)) ** 0.5  # r's noise over the residual's level

    def start(self) -> MessageState:
        u = self.data.means()
        e = self.data.residual(u)
        e = self.data.trusted(e, self.data.level(e))
        r, push, level, misfit = u + self.data.back(self.g * e), self.g * e, self.data.level(e), norm(e)
        del u, e  # so that they are not stored
        return self._state(r, push, level, misfit, None)

    def step(self, state: MessageState) -> MessageState:
        # r is affine in u, so u itself need not be kept: of its old push, `kept` is still in the new one.
        data, r, share = self.data, state.x, _DAMPING / self.g
        mixed = r + share * self.g / (self.g - 1) * (self.denoised(state) - r)
        kept = (1 - share) * state.push
        e = data.trusted(data.residual(mixed) + kept, state.level)
        r, level = mixed + data.back(self.g * e - kept), clip(data.level(e), _FALL * state.level, state.level)
        push, misfit = self.g * e, norm(e)
        del mixed, kept, e  # so that they are not stored
        return self._state(r, push, level, misfit, state)

    def _state(
        self, r: Field, push: Field, level: Field, report: Report, before: MessageState | None
    ) -> MessageState:
        misfit, earlier = float(report), before.misfits if before else ()
        return MessageState(
            x=r,
            push=push,
            level=level,
            turn=before.turn + 1 if before else 0,
            misfits=(*earlier, misfit)[-len(_SIDES) :],
            residual_norm=misfit,
            objective=misfit**2 / 2,
            optimality=relative(abs(earlier[0] - misfit), earlier[0]) if len(earlier) == len(_SIDES) else 1.0,
        )

    def solution(self, state: MessageState) -> Field:
        return self.data.project(self.denoised(state))

    def sigma(self, state: MessageState) -> Field:
        noise = self.data.noise
        return self.spread * (state.level if noise is None else maximum(state.level, noise))

    def denoised(self, state: MessageState) -> Field:
        data, threshold = self.data, self.threshold * self.sigma(state)
        turn, side = state.turn // len(_SIDES), _SIDES[state.turn % len(_SIDES)]
        if data.independent:
            return data.A.each_block(partial(shrink_alone, side, turn), state.x, threshold)
        return shrink_across(state.x, threshold, data.A.block, data.origin, side, turn)


class NonLocal(Dct):
    """`Dct` takes the first half of the usual steps. Then the denoiser filters stacks of matched patches."""

    reach = _SEARCH.halo

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.switch = (self.iterations or 0) // 2
        self.fields += 3

    def denoised(self, state: MessageState) -> Field:
        if state.turn < self.switch:
            return super().denoised(state)
        data, sigma = self.data, _CAUTION * self.sigma(state)
        shift = (state.turn, 3 * state.turn)  # other reference patches in each step
        if data.independent:
            return data.A.each_block(partial(_filter_alone, shift), state.x, sigma)
        origin = (data.origin[0] + shift[0], data.origin[1] + shift[1])
        return stage(state.x, data.A.over_blocks(sigma), None, _SEARCH, origin)


def _filter_alone(shift: tuple[int, int], blocks: NDArray[Any], sigmas: NDArray[Any]) -> NDArray[Any]:
    pairs = zip(blocks, sigmas.tolist(), strict=True)
    return np.stack([stage_on_array(block, sigma, None, _SEARCH, shift) for block, sigma in pairs])
