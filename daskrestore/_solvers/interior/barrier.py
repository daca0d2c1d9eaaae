"""The terms of a separable convex objective, as a primal-dual interior method sees them.

A term is a function of u, which is x for the prior and A x for the loss. Each of its inequalities has a slack
s > 0 and a multiplier z > 0, whose product Newton's method steers to a target. With these eliminated, a term
leaves a gradient and a Hessian in u alone (Kim 2002, eq. 6.7, 8.6).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._objectives.losses import Gaussian, L1Loss, LinfLoss, Loss, Poisson
from ..._objectives.priors import L1
from ..._objectives.problem import Problem
from ..._tiles import Field, Reduction, Value, clip, dot, evaluate, largest, log, maximum, sqrt, total, where
from ..state import Record

_OFF_CENTRE = 1e4  # how far a product s z may stray from its target, either way


@dataclass(frozen=True)
class SlackPair(Record, tag="Pair"):
    """Slacks and their multipliers, or a step in both."""

    s: Field
    z: Field


Pairs = Sequence[SlackPair]
Targets = Sequence[Value]
"""What each pair's s z should come to."""


@dataclass(frozen=True)
class Hessian:
    """R^T R for R = (I - a a^T) diag(root). Only the largest residual couples pixels, and has an `a`."""

    root: Value
    a: Field | None = None

    def couple(self, v: Field) -> Field:
        return v if self.a is None else v - self.a * float(dot(self.a, v))


@dataclass(frozen=True)
class Term:
    """A smooth function, given by its first two derivatives. It has no inequality."""

    slope: Callable[[Field], Value] = lambda u: 0.0
    curvature: Callable[[Field], Value] = lambda u: 0.0
    pairs = 0

    def start(self, u: Field, mu: float) -> Pairs:
        """Pairs on the central path, or near it."""
        return ()

    def targets(self, u: Field, mu: float) -> Targets:
        return (mu,) * self.pairs

    def multiplier(self, u: Field, pairs: Pairs) -> Value:
        """Its share of the Lagrangian's gradient."""
        return self.slope(u)

    def gradient(self, u: Field, pairs: Pairs, targets: Targets) -> Value:
        return self.slope(u)

    def hessian(self, u: Field, pairs: Pairs) -> Hessian:
        return Hessian(_root(self.curvature(u)))

    def slack_steps(self, du: Field, pairs: Pairs, targets: Targets) -> Sequence[Field]:
        return ()

    def steps(self, du: Field, pairs: Pairs, targets: Targets) -> tuple[SlackPair, ...]:
        """Newton's step in the pairs, given that in u."""
        parts = zip(pairs, targets, self.slack_steps(du, pairs, targets), strict=True)
        return tuple(SlackPair(ds, (target - p.z * ds) / p.s - p.z) for p, target, ds in parts)

    def derivative(self, u: Field, du: Field, steps: Pairs) -> Reduction:
        """The derivative along a step of all but the logarithms."""
        return total(du * self.slope(u))

    def safeguarded(self, u: Field, pairs: Pairs, mu: float) -> Pairs:
        """The pairs after a step, put right where that has left them far from the central path."""
        return [
            SlackPair(p.s, clip(p.z, target / p.s / _OFF_CENTRE, target / p.s * _OFF_CENTRE))
            for p, target in zip(pairs, self.targets(u, mu), strict=True)
        ]

    def gap(self, pairs: Pairs) -> list[Reduction]:
        """Its parts of the duality gap."""
        return [dot(p.s, p.z) for p in pairs]


@dataclass(frozen=True)
class Positive(Term):
    """A smooth function of u >= 0. Pixels above `bright` are taken to be free of the bound."""

    bright: float | None = None
    pairs = 1

    def start(self, u: Field, mu: float) -> Pairs:
        return [SlackPair(u, self.targets(u, mu)[0] / u)]

    def targets(self, u: Field, mu: float) -> Targets:
        return [mu if self.bright is None else (u < self.bright) * mu]

    def multiplier(self, u: Field, pairs: Pairs) -> Value:
        return self.slope(u) - pairs[0].z

    def gradient(self, u: Field, pairs: Pairs, targets: Targets) -> Value:
        return self.slope(u) - targets[0] / u

    def hessian(self, u: Field, pairs: Pairs) -> Hessian:
        return Hessian(sqrt(pairs[0].z / u + self.curvature(u)))

    def slack_steps(self, du: Field, pairs: Pairs, targets: Targets) -> Sequence[Field]:
        return [du]

    def safeguarded(self, u: Field, pairs: Pairs, mu: float) -> Pairs:
        return super().safeguarded(u, [SlackPair(u, pairs[0].z)], mu)


@dataclass(frozen=True, kw_only=True)
class Likelihood(Term):
    """Poisson loss, the sum of m - c log m. It is its own barrier for the model m, with the counts c as mu."""

    loss: Poisson
    pairs = 1

    def start(self, u: Field, mu: float) -> Pairs:
        m = maximum(u + self.loss.offset, np.finfo(u.dtype).eps * float(largest(u)))
        return [SlackPair(m, self.targets(u, mu)[0] / m)]

    def targets(self, u: Field, mu: float) -> Targets:
        return [self.loss.counts * self.loss.weight + mu]

    def multiplier(self, u: Field, pairs: Pairs) -> Value:
        return self.loss.weight - pairs[0].z * self.loss.good

    def gradient(self, u: Field, pairs: Pairs, targets: Targets) -> Value:
        return self.loss.weight - targets[0] / pairs[0].s * self.loss.good

    def hessian(self, u: Field, pairs: Pairs) -> Hessian:
        return Hessian(sqrt(pairs[0].z / pairs[0].s) * self.loss.good)

    def slack_steps(self, du: Field, pairs: Pairs, targets: Targets) -> Sequence[Field]:
        return [du * self.loss.good]

    def derivative(self, u: Field, du: Field, steps: Pairs) -> Reduction:
        return total(du * self.loss.weight)

    def gap(self, pairs: Pairs) -> list[Reduction]:
        product, c = pairs[0].s * pairs[0].z, self.loss.counts * self.loss.weight
        return [total(maximum(product - c - where(c, c * log(product / c), 0), 0))]


@dataclass(frozen=True, kw_only=True)
class Envelope(Term):
    """A norm of r = scale (u - b), by way of a bound t on its magnitude. The slacks are t - r and t + r."""

    scale: Value
    b: Value = 0.0
    pairs = 2

    def multiplier(self, u: Field, pairs: Pairs) -> Value:
        return (pairs[0].z - pairs[1].z) * self.scale


@dataclass(frozen=True, kw_only=True)
class SumOfMagnitudes(Envelope):
    """The 1-norm: each pixel has its own t (Kim 2002, eq. 8.11)."""

    def start(self, u: Field, mu: float) -> Pairs:
        r = (u - self.b) * self.scale
        least = mu + mu * mu / (sqrt(r * r + mu * mu) + abs(r))
        return [SlackPair(s, mu / s) for s in (least + (abs(r) - r), least + (abs(r) + r))]

    def gradient(self, u: Field, pairs: Pairs, targets: Targets) -> Value:
        (d1, d2), (p1, p2) = _ratios(pairs, targets)
        return (2 * (p1 * d2 - p2 * d1) + (d1 - d2)) / (d1 + d2) * self.scale

    def hessian(self, u: Field, pairs: Pairs) -> Hessian:
        return Hessian(2 / sqrt(pairs[0].s / pairs[0].z + pairs[1].s / pairs[1].z) * self.scale)

    def slack_steps(self, du: Field, pairs: Pairs, targets: Targets) -> Sequence[Field]:
        (d1, d2), (p1, p2) = _ratios(pairs, targets)
        excess, dr = p1 + p2 - 1, du * self.scale
        return [(excess - 2 * d2 * dr) / (d1 + d2), (excess + 2 * d1 * dr) / (d1 + d2)]

    def derivative(self, u: Field, du: Field, steps: Pairs) -> Reduction:
        return total((steps[0].s + steps[1].s) * 0.5)

    def safeguarded(self, u: Field, pairs: Pairs, mu: float) -> Pairs:
        first, second = super().safeguarded(u, pairs, mu)
        return [SlackPair(p.s, p.z / (first.z + second.z)) for p in (first, second)]


@dataclass(frozen=True, kw_only=True)
class LargestMagnitude(Envelope):
    """The infinity-norm: one t serves all pixels (Kim 2002, eq. 8.13)."""

    def start(self, u: Field, mu: float) -> Pairs:
        r = (u - self.b) * self.scale
        t = float(largest(abs(r))) + 2 * r.size * mu
        return self.safeguarded(u, [SlackPair(s, mu / s) for s in (t - r, t + r)], mu)

    def gradient(self, u: Field, pairs: Pairs, targets: Targets) -> Value:
        (d1, d2), (p1, p2) = _ratios(pairs, targets)
        p, d = evaluate(total(p1 + p2), total(d1 + d2))
        return (p1 - p2 + (d2 - d1) * ((p - 1) / d)) * self.scale

    def hessian(self, u: Field, pairs: Pairs) -> Hessian:
        d1, d2 = (p.z / p.s for p in pairs)
        d, rest = evaluate(total(d1 + d2), total(4 / (1 / d1 + 1 / d2)))
        root = sqrt(d1 + d2)
        return Hessian(root * self.scale, (d2 - d1) / root / math.sqrt(d + math.sqrt(d * rest)))

    def slack_steps(self, du: Field, pairs: Pairs, targets: Targets) -> Sequence[Field]:
        (d1, d2), (p1, p2) = _ratios(pairs, targets)
        dr = du * self.scale
        p, d, coupling = evaluate(total(p1 + p2), total(d1 + d2), dot(d2 - d1, dr))
        dt = (p - 1 - coupling) / d
        return [dt - dr, dt + dr]

    def derivative(self, u: Field, du: Field, steps: Pairs) -> Reduction:
        return total((steps[0].s + steps[1].s) * (0.5 / du.size))

    def safeguarded(self, u: Field, pairs: Pairs, mu: float) -> Pairs:
        first, second = super().safeguarded(u, pairs, mu)
        z = float(total(first.z + second.z))
        return [SlackPair(p.s, p.z / z) for p in (first, second)]


def loss_term(loss: Loss) -> Term:
    if isinstance(loss, Gaussian):
        return Term(loss.gradient, loss.curvature)
    if isinstance(loss, Poisson):
        return Likelihood(loss=loss)
    assert isinstance(loss, L1Loss | LinfLoss)
    return (SumOfMagnitudes if isinstance(loss, L1Loss) else LargestMagnitude)(scale=loss.root, b=loss.b)


def prior_term(problem: Problem[Loss], bright: float | None) -> Term:
    """The prior and the bound."""
    if problem.nonnegative:
        return Positive(problem.prior_gradient, problem.prior_curvature, bright)
    if isinstance(problem.prior, L1) and problem.strength:
        return SumOfMagnitudes(scale=problem.strength * problem.prior.weight)
    return Term(problem.prior_gradient, problem.prior_curvature)


def _ratios(pairs: Pairs, targets: Targets) -> tuple[list[Field], list[Field]]:
    """z / s and target / s."""
    return [p.z / p.s for p in pairs], [target / p.s for p, target in zip(pairs, targets, strict=True)]


def _root(value: Value) -> Value:
    return sqrt(value) if isinstance(value, Field) else math.sqrt(value)
