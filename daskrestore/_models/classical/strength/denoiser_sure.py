"""The amount of smoothing with the least error, by Stein's unbiased estimate of that.

The error is ||x - b||^2 plus twice the sum of variance * dx/db, less a constant. The derivative comes from
denoising b again with a little noise added (Ramani, Blu and Unser 2008). All runs on a fixed sample.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ...._objectives.denoising import DenoisingProblem
from ...._objectives.losses import Gaussian, Stabilised
from ...._solvers.denoising.method import Denoiser
from ...._solvers.loop import drive
from ...._solvers.stopping import Limits
from ...._tiles import Field, Layout, ThreadExecutor, Value, dot, evaluate, load
from ..treatment import Treatment, samples

_NUDGE = 0.02  # the probe's size over the noise's, small enough for a finite difference
_STEP = 0.5  # octaves between the amounts tried; a parabola through three of them finds the minimum
_GRID = 32  # to an octave; the choice is rounded, so that the tiling's rounding does not reach it
_TRIAL = Limits(iterations=20, tol=4e-4)


def choose_amount(method: Denoiser, treatment: Treatment) -> tuple[float, float]:
    """The amount, and the strength that stands for it."""
    usual = method.usual(treatment.data)
    if not treatment.data.sigma and isinstance(treatment.data.loss, Gaussian):
        return 0.0, 0.0
    first, last = (round(octaves / _STEP) for octaves in method.octaves(treatment.data))
    if first == last or not usual:
        return usual, usual
    data, probe = _sampled(treatment)
    loss = data.loss
    nudged = replace(data, loss=replace(loss, b=loss.b + _NUDGE * probe), filled=data.filled + _NUDGE * probe)

    @cache
    def risk(step: int) -> float:
        amount = usual * 2 ** (step * _STEP)
        run_state = drive(method.trial(data, amount), _TRIAL)
        x, moved = run_state.state.x, drive(method.trial(nudged, amount), Limits(run_state.iteration)).state.x
        r = x - loss.b
        squares, change = evaluate(dot(r, r * loss.weight), dot(moved - x, probe * loss.weight))
        return float(squares + 2 * change / _NUDGE)

    best = 0
    for way in (-1, 1):
        while first <= best + way <= last and risk(best + way) < risk(best):
            best += way
    vertex = float(best)
    if first < best < last and (bend := risk(best - 1) - 2 * risk(best) + risk(best + 1)) > 0:
        vertex += (risk(best - 1) - risk(best + 1)) / (2 * bend)
    amount = usual * 2 ** (round(vertex * _STEP * _GRID) / _GRID)
    return amount, method.strength(data, amount)


def _sampled(treatment: Treatment) -> tuple[DenoisingProblem, Field]:
    """The sample's pieces joined into one small problem, and noise of the same size as its own."""
    data, executor = treatment.data, ThreadExecutor()
    loss = data.loss
    drawn = samples(loss.good, loss.b, data.filled, loss.good, loss.weight, treatment.deviation())
    b, filled, good, weight, deviation = (np.concatenate(pieces) for pieces in drawn)

    def field(pixels: np.ndarray) -> Field:
        return load(executor, pixels, Layout.regular(b.shape), b.dtype)

    def like(value: Value, pixels: np.ndarray) -> Value:
        return field(pixels) if isinstance(value, Field) else value

    loss = Gaussian(loss.b) if isinstance(loss, Stabilised) else loss
    loss = replace(loss, b=field(b), good=like(data.loss.good, good), weight=like(data.loss.weight, weight))
    # The probe must not correlate with simulated noise, so its seed is an unusual one.
    signs = np.random.default_rng(0x57E1).choice([-1.0, 1.0], b.shape)
    return replace(data, loss=loss, filled=field(filled), bad_share=None), field(signs * deviation * good)
