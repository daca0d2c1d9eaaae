"""The strength whose fit lies nearest to the noiseless data, found by trial runs on a fixed sample.

Two runs go down a ladder of strengths side by side, one on the data and one on the data plus a faint random
probe. How much of the probe comes back tells how much noise the fit takes in (Ramani, Blu and Unser 2008).
By Stein's estimate of the risk, a rung pays while the squared residuals fall by twice as much as that rises.
The noise is measured block by block, since it is seldom even: photons make it largest just where the signal is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._base.boxes import Shape, split, whole
from ...._data.data_term import DataTerm
from ...._estimate.data_noise import DataNoise
from ...._estimate.noise import noise_level
from ...._estimate.photon_noise import photon_weights
from ...._objectives.losses import L1Loss, LinfLoss, Loss, Poisson
from ...._objectives.priors import Prior
from ...._objectives.problem import Problem
from ...._operators.forward_model import ForwardModel
from ...._solvers.splitting.primal_dual import PrimalDual, PrimalDualState
from ...._tiles import Array, even_tile, full, gather, load
from .trial_sample import small_copy

_RUNG = 2.5  # the ratio of neighbouring strengths
_MOST_RUNGS = 7  # which span a factor of 600
_TOL = 0.03  # a trial that stops much sooner acts stronger than it is
_FEWEST_STEPS, _MOST_STEPS = 15, 200  # of a trial; a warm start can meet the tolerance before it has moved
_PROBE = 0.3  # standard deviations: the fit stays nearly linear, and rounding does not drown the probe
_LEAST_NOISE = 1e-5  # of the mean magnitude, so that single precision can carry the probe
_BLOCK = 256  # pixels that share one noise level
_OUTLIER = 4.0  # standard deviations, for l1 loss


@dataclass(frozen=True)
class StrengthContext:
    """What a prior may look at to choose its strength. All of it is in the solver's units."""

    plain: Problem[Any]  # with no prior
    data: DataTerm
    noise: DataNoise
    automatic: bool  # whether the strength is left to the prior


@dataclass(frozen=True)
class Scales:
    """What a first guess at a strength for least squares is made from. Bright parts count most."""

    sigma: float  # of the noise
    spread: float  # how far the data lies from its median; at least sigma
    gain: float  # the sum of the PSF
    norm: float  # and its Euclidean norm


def best_strength(
    context: StrengthContext,
    model: ForwardModel,
    prior: Callable[[Shape], Prior],
    guess: Callable[[Scales], float],
    break_even: float,
) -> float:
    """`prior` makes the prior for an x of some shape, and `guess` is the top of the ladder.

    `break_even` is 2 for the best fit. The best image needs more, since the blur hides from the fit much of
    the noise that the image takes in.
    """
    if not context.data.magnitude:
        return 0.0
    trials = _Trials(context, model, prior)
    first = guess(trials.scales) * trials.slope
    before = trials.fit(first)
    payoffs: list[float] = []  # of each step down: the log of the fit gained over the noise taken in
    while len(payoffs) < _MOST_RUNGS and (not payoffs or payoffs[-1] > 0):
        squares, noise = after = trials.fit(first / _RUNG ** (len(payoffs) + 1))
        gained, paid, before = before[0] - squares, break_even * (noise - before[1]), after
        payoffs.append(math.log(_ratio(gained, paid)))
    # The payoff of a step down stands for the strength midway along it; interpolate to where it is zero.
    # Rounding to a quarter of a rung keeps the data's last bits out of the choice.
    fall = payoffs[-2] - payoffs[-1] if len(payoffs) > 1 else math.log(_RUNG)
    rungs = len(payoffs) - 0.5 + (max(payoffs[-1] / fall, -1) if payoffs[-1] <= 0 else 0.5)
    return float(first / _RUNG ** (round(4 * rungs) / 4) * trials.share)


def _ratio(gained: float, paid: float) -> float:
    """Their ratio, kept within a range in which it can be trusted."""
    return min(max(gained / paid, 0.1), 10.0) if paid > 0 else 10.0 if gained > 0 else 0.1


class _Trials:
    """The two runs. Residuals are multiplied by `root`, and then have the variance `variance`."""

    def __init__(
        self, context: StrengthContext, model: ForwardModel, prior: Callable[[Shape], Prior]
    ) -> None:
        problem = small_copy(context.plain, model)
        problem, loss = replace(problem, prior=prior(problem.A.shape_in)), problem.loss
        self.b = gather(loss.b).astype(float)
        self.root, self.slope = _least_squares(loss)
        self.variance = _local_variance(context, self.b, self.root)
        self.scales = self._measured(loss, model.stamp)
        good, sigma = self.root > 0, self.scales.sigma

        self.limit: Array | float = np.inf
        self.share = 1.0
        if isinstance(loss, L1Loss):
            self.limit = _OUTLIER * np.sqrt(self.variance)
            self.slope = math.sqrt(2 / math.pi) / sigma  # the mean curvature of |r| under normal noise
        elif isinstance(loss, LinfLoss):  # it does not grow with the image, and the prior does
            count = max(int(good.sum()), 1)
            self.slope, self.share = (
                1 / (sigma * count),
                count / (context.plain.loss.b.size - context.data.bad),
            )

        self.probe = np.random.default_rng(0).choice([-1.0, 1.0], good.shape) * np.sqrt(self.variance) * good
        probed = self.b + _PROBE * self.probe / np.where(good, self.root, 1)
        twin = replace(loss, b=load(loss.b.executor, probed, loss.b.layout, loss.b.dtype))
        self.problems: list[Problem[Any]] = [problem, replace(problem, loss=twin)]
        self.states: list[PrimalDualState] = []

    def fit(self, strength: float) -> tuple[float, float]:
        """The sum of the squared residuals, and the covariance of the fit with the noise."""
        solvers = [PrimalDual(replace(problem, strength=strength)) for problem in self.problems]
        states = [*map(PrimalDual.carried_over, self.states)] or [solver.start() for solver in solvers]
        for step in range(_MOST_STEPS):
            states = [solver.step(state) for solver, state in zip(solvers, states, strict=True)]
            if step >= _FEWEST_STEPS and states[0].optimality < _TOL:
                break
        self.states = states
        y, probed = (gather(self.problems[0].A @ state.x).astype(float) for state in states)
        residual = np.clip((y - self.b) * self.root, -self.limit, self.limit)
        return float(np.sum(residual**2)), float(np.sum(self.probe * (probed - y) * self.root)) / _PROBE

    def _measured(self, loss: Loss, stamp: Array) -> Scales:
        from scipy.ndimage import median_filter

        good = self.root > 0 if self.root.any() else self.root == 0
        b = (median_filter(self.b, 3) if isinstance(loss, L1Loss) else self.b)[good]
        power = (b - np.median(b)) ** 2
        weights = power if power.any() else None
        sigma = math.sqrt(np.average(self.variance[good], weights=weights))
        spread = float(np.average(np.sqrt(power), weights=weights))
        return Scales(sigma, max(spread, sigma), float(stamp.sum()), float(np.linalg.norm(stamp)))


def _least_squares(loss: Loss) -> tuple[Array, float]:
    """The root of the weights of the least squares that resembles the loss, and the loss over that."""
    weight = gather(full(loss.b, 1) * loss.weight).astype(float)
    if not isinstance(loss, Poisson):
        return np.sqrt(weight), 1.0
    (weight,), mean = photon_weights([(gather(loss.variance()), weight)])
    return np.sqrt(weight), 1 / mean


def _local_variance(context: StrengthContext, b: Array, root: Array) -> Array:
    """The variance of the noise in b * root, measured in blocks."""
    data, variance = context.data, np.empty(b.shape)
    overall = noise_level([(b, root**2)])
    for box in split(whole(b.shape), even_tile(b.shape, max(_BLOCK, 8**b.ndim))):
        variance[box] = (noise_level([(b[box], root[box] ** 2)]) or overall) ** 2
    if not isinstance(data.loss, Poisson) and (white := noise_level(data.patches)):
        # The factor is more than 1 for correlated noise.
        variance *= context.noise.scatter(context.plain.nonnegative) / white**2
    return np.maximum(variance, (_LEAST_NOISE * data.magnitude) ** 2)
