"""Points near the central path of prior(x) + loss(A x), and steps between them (Kim 2002, section 6.1.3).

The primal constraints hold exactly at every point. An inexact direction thus errs in the dual ones alone, and
still lowers the barrier function, on which the step's length is chosen.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from .._engine import Field, Report, evaluate, largest, log1p, maximum, total
from .._engine.driver import Record
from .barrier import Pair, Positive, Targets, Term

_TO_BOUND = 0.99  # the thesis's StepTol
_MOST_TRIALS = 20


@dataclass(frozen=True)
class Point(Record):
    """The prior's argument x and the loss's y = A x, and the pairs of each. Or a step in all of these."""

    x: Field
    y: Field
    pairs: tuple[tuple[Pair, ...], ...]

    @property
    def every_pair(self) -> list[Pair]:
        return list(chain(*self.pairs))


@dataclass(frozen=True)
class Aim(Record):
    """What a step aims at: s z = mu, less the predictor's ds dz if it is a corrector."""

    mu: float
    corrections: tuple[tuple[Field, ...], ...] = ()


@dataclass(frozen=True)
class CentralPath:
    """The barrier for x >= 0 is x / centre - log x. With the logarithm alone, a pixel that the data does not
    see would grow without limit (Waechter and Biegler 2006).
    """

    prior: Term
    loss: Term
    centre: float

    def parts(self, point: Point) -> Iterator[tuple[Term, Field, tuple[Pair, ...]]]:
        return zip((self.prior, self.loss), (point.x, point.y), point.pairs, strict=True)

    def count(self, x: Field, y: Field) -> int:
        """The number of inequalities."""
        return self.prior.pairs * x.size + self.loss.pairs * y.size

    def tilt(self, mu: float) -> float:
        """The slope of the barrier's linear part."""
        return mu / self.centre if isinstance(self.prior, Positive) and mu else 0.0

    def start(self, x: Field, y: Field, mu: float) -> Point:
        return Point(x, y, (tuple(self.prior.start(x, mu)), tuple(self.loss.start(y, mu))))

    def gap(self, point: Point) -> list[Report]:
        return [part for term, _, pairs in self.parts(point) for part in term.gap(pairs)]

    def targets(self, point: Point, aim: Aim) -> list[Targets]:
        plain = [term.targets(u, aim.mu) for term, u, _ in self.parts(point)]
        if not aim.corrections:
            return plain
        return [
            [t - c for t, c in zip(*both, strict=True)] for both in zip(plain, aim.corrections, strict=True)
        ]

    def direction(self, point: Point, aim: Aim, dx: Field, dy: Field) -> Point:
        parts = zip(self.parts(point), (dx, dy), self.targets(point, aim), strict=True)
        return Point(dx, dy, tuple(term.steps(du, pairs, targets) for (term, _, pairs), du, targets in parts))

    def prediction(self, point: Point, d: Point) -> tuple[float, float]:
        """The gap after the longest steps in s and in z, and the product of their lengths."""
        both = list(zip(point.every_pair, d.every_pair, strict=True))
        primal, dual = _longest([e.s / p.s for p, e in both]), _longest([e.z / p.z for p, e in both])
        return float(sum(evaluate(*self.gap(_along(point, d, primal, dual))))), primal * dual

    def step_length(self, point: Point, aim: Aim, d: Point) -> float:
        """A step that stays inside and lowers the barrier function, or 0 if there is none.

        The change is summed pixel by pixel, the smooth part by the midpoint rule, so rounding cannot hide it.
        """
        ratios = [e.s / p.s for p, e in zip(point.every_pair, d.every_pair, strict=True)]
        targets = list(chain(*self.targets(point, aim)))
        alpha = _longest(ratios)
        for _ in range(_MOST_TRIALS):
            slopes = evaluate(
                self.prior.rise(point.x + d.x * (alpha / 2), d.x, d.pairs[0]),
                self.loss.rise(point.y + d.y * (alpha / 2), d.y, d.pairs[1]),
                total(d.x * self.tilt(aim.mu)),
                *(total(log1p(alpha * r) * t / -alpha) for r, t in zip(ratios, targets, strict=True)),
            )
            if sum(slopes) < 0:
                return alpha
            alpha /= 2
        return 0.0

    def moved(self, point: Point, aim: Aim, d: Point, alpha: float) -> Point:
        """Each multiplier goes as far as it can by itself, so that no one pixel holds up all the others."""
        point = _along(point, d, alpha, 1.0)
        pairs = tuple(tuple(term.restored(u, pairs, aim.mu)) for term, u, pairs in self.parts(point))
        return Point(point.x, point.y, pairs)


def _longest(ratios: Sequence[Field]) -> float:
    """The step, at most 1, that stops just short of zero, given each change over its value."""
    worst = evaluate(*(largest(-ratio) for ratio in ratios))
    return _TO_BOUND / float(max([_TO_BOUND, *worst]))


def _along(point: Point, d: Point, primal: float, dual: float) -> Point:
    def moved(p: Pair, e: Pair) -> Pair:
        return Pair(p.s + primal * e.s, maximum(p.z + dual * e.z, (1 - _TO_BOUND) * p.z))

    pairs = tuple(tuple(map(moved, *both)) for both in zip(point.pairs, d.pairs, strict=True))
    return Point(point.x + primal * d.x, point.y + primal * d.y, pairs)
