"""What a model is: all that is particular to one way of restoring a plane."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from .._base.method import Footprint, Method, Reach
from .._data.data_term import DataTerm
from .._data.grid import Grid
from .._estimate.choices import Choices
from .._solvers.base import Solver
from .._solvers.stopping import Limits, StoppingRule
from .._tiles import Field, maximum

C = TypeVar("C", bound=Choices)


@dataclass(frozen=True)
class Request:
    """What a call asks of its model, besides the model's own options."""

    loss: str
    strength: float | None  # None for "auto"
    limits: Limits
    nonnegative: bool = False  # whether the unknowns are bounded
    clips: bool = False  # whether the user has asked in so many words for a result that is not negative

    def strength_or(self, automatic: float) -> float:
        return automatic if self.strength is None else self.strength


class ModelCost(NamedTuple):
    """What a model asks of the plan, besides what the data and the blur do."""

    footprint: Footprint
    reach: Reach = Reach(())


@dataclass(frozen=True)
class Fit(Generic[C]):
    """A piece's problem, ready to iterate. It lasts as long as the run, so it holds only what is fitted."""

    data: DataTerm  # with the model's own loss and `loss_unit`, if it has them
    choices: C
    problem: Any  # what the solver solves
    solver: Solver[Any]
    chosen: Mapping[str, Any]  # for `Result.chosen`, in the user's units
    rules: Sequence[StoppingRule] = ()  # any that come before the solver's own


class Model(Method, ABC, Generic[C]):
    """A run asks for its `cost`, has it `estimate` once for each plane, and then `build` and `finish` each piece.

    It holds no pixels, and is pickled. Its fields are in the units of the data term.
    """

    choices: ClassVar[type[Choices]] = Choices  # the kind that `estimate` gives
    needs_totals = True  # whether it uses the data's means, which a sample may not give well enough
    heeds_saturation = False  # whether the level that a header states is masked unasked

    def __init__(self, request: Request) -> None:
        self.request = request

    @abstractmethod
    def cost(self, grid: Grid, psf: Any) -> ModelCost:
        """For a plane with this `PSF`, which is None in denoising. It is asked before any pixel is read."""

    @abstractmethod
    def estimate(self, data: DataTerm) -> C:
        """Measure all that was left to "auto". `data` is a whole plane, or its sample if it is solved in parts."""

    @abstractmethod
    def build(self, data: DataTerm, choices: C) -> Fit[C]:
        """Set up the problem of one piece."""

    def finish(self, fit: Fit[C], x: Field) -> Field:
        """The restored piece, from the solver's solution."""
        return fit.data.A.framed(x, fit.data.grid.target_fwhm)

    def residual(self, fit: Fit[C], x: Field) -> Field:
        """Model minus data, and zero at bad pixels."""
        residual: Field = fit.problem.loss.residual(fit.problem.A @ x)
        return residual

    def on_level(self, fit: Fit[C], scene: Field, level: Field | float) -> Field:
        """A scene on the level that the model found under the data, which may be negative unless zero is known."""
        image = scene + level / float(fit.data.A.stamp.sum())
        return maximum(image, 0) if self.request.clips or fit.data.exposure.has_zero_point else image
