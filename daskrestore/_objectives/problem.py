"""What a solver is asked to minimise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from .._operators.base import Operator, input_layout
from .._operators.forward_model import ForwardModel
from .._tiles import Field, Reduction, Value, dot, full, maximum
from .losses import Loss, SmoothLoss
from .priors import Prior, SeparablePrior

L = TypeVar("L", bound=Loss, covariant=True)


@dataclass(frozen=True)
class Problem(Generic[L]):
    """loss(A x) + strength * prior(x), over x >= 0 if `nonnegative`. The data is scaled to order one."""

    A: Operator
    loss: L
    prior: Prior | None = None
    strength: float = 0.0
    nonnegative: bool = False
    level: float = 0.0  # the flat x to start from
    origin: Callable[[], Field] | None = None  # makes the start, where that is not flat
    synthesis: Callable[[Field], Field] | None = None  # makes the scene, where x holds its coefficients

    @property
    def model(self) -> ForwardModel:
        """A, for a method that only deconvolves."""
        assert isinstance(self.A, ForwardModel)
        return self.A

    def start(self) -> Field:
        return self.origin() if self.origin else self.flat(self.level)

    def flat(self, value: float) -> Field:
        """A constant x."""
        return full(self.loss.b, value, input_layout(self.A, self.loss.b.layout))

    def penalty(self, x: Field) -> Reduction | float:
        strength = self.strength
        return self.prior.value(x).then(lambda value: strength * value) if self.prior else 0.0

    def measures(self, x: Field, y: Field) -> tuple[Reduction, Reduction, Reduction | float]:
        """The residual norm, the loss and the penalty at x, given y = A x."""
        return self.loss.residual_norm(y), self.loss.value(y), self.penalty(x)

    def gradient(self, x: Field, y: Field) -> Field:
        """The gradient of a smooth objective at x, given y = A x."""
        assert isinstance(self.loss, SmoothLoss)
        return self.A.T @ self.loss.gradient(y) + self.prior_gradient(x)

    def curvatures(self, x: Field, y: Field, p: Field, q: Field) -> tuple[Reduction, Reduction | float]:
        """The second derivatives along p of a smooth loss and of the penalty, given y = A x and q = A p."""
        assert isinstance(self.loss, SmoothLoss)
        return dot(q, q * self.loss.curvature(y)), dot(p, p * self.prior_curvature(x)) if self.prior else 0.0

    def prior_gradient(self, x: Field) -> Value:
        return self.strength * self._separable.gradient(x) if self.prior else 0.0

    def prior_curvature(self, x: Field) -> Value:
        return self.strength * self._separable.curvature(x) if self.prior else 0.0

    def prox(self, v: Field, step: Value) -> Field:
        """The proximal map of step * penalty, within the bounds."""
        return self.project(self._separable.prox(v, step * self.strength) if self.prior else v)

    def project(self, x: Field) -> Field:
        return maximum(x, 0) if self.nonnegative else x

    @property
    def _separable(self) -> SeparablePrior:
        assert isinstance(self.prior, SeparablePrior)
        return self.prior


def relative(measure: float, first: float) -> float:
    """An optimality measure over its value at the start. A start that is optimal gives zero."""
    return measure / first if first else 0.0
