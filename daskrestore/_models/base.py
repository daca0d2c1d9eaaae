"""What a model is: all that is particular to one way of restoring a plane."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

from .._base.method import Footprint, Method, Reach
from .._data.data_term import DataTerm
from .._data.grid import Grid
from .._estimate.choices import Choices
from .._operators.upsampling import finer
from .._psf import PSF
from .._solvers.base import Solver
from .._solvers.stopping import Limits, StoppingRule
from .._tiles import Array, Field, Value, full, maximum
from .noise import PixelNoise

C = TypeVar("C", bound=Choices)

Solution: TypeAlias = Any
"""What a model's solver gives. A run only hands it back to the model. The defaults take it for the scene."""


@dataclass(frozen=True)
class Request:
    """What a call asks of its model, besides the model's own options."""

    loss: str
    strength: float | None  # None for "auto"
    limits: Limits
    nonnegative: bool = False  # whether the unknowns are bounded
    clips: bool = False  # whether the user has asked in so many words for a result that is not negative
    outliers: bool | None = None  # whether cosmic rays are left out; None leaves it to the model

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

    It holds no pixels, and is pickled. Its fields are in the units of the data term. `build` takes the pixels from
    `data.loss` alone, since a sample has others than its exposure.
    """

    choices: ClassVar[type[Choices]] = Choices  # the kind that `estimate` gives
    needs_totals = True  # whether it uses the data's means, which a sample may not give well enough
    heeds_saturation = False  # whether the level that a header states is masked unasked
    masks_clipped = False  # whether one that the pixels show is
    upsamples = False  # whether `finish` gives pixels that are `grid.upsample` times finer than the data's
    finds_outliers = False  # whether `build` heeds `Request.outliers`; otherwise the run does
    finds_sky = False  # whether it has a `sky`
    knows_noise = False  # whether it has a `noise`; otherwise the run measures that
    warns_of_poor_fit = False  # whether each fit is judged, and a poor one draws a warning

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

    def finish(self, fit: Fit[C], x: Solution) -> Field:
        """The restored piece, from the solver's solution."""
        return fit.data.A.framed(x, fit.data.grid.target_fwhm)

    def rows(self, fit: Fit[C], x: Solution) -> Array:
        """The piece's part of a table, if the run makes one in place of an image. Places are the whole plane's."""
        raise NotImplementedError

    def residual(self, fit: Fit[C], x: Solution) -> Field:
        """Model minus data, and zero at the pixels that were not fitted."""
        residual: Field = fit.problem.loss.residual(fit.problem.A @ x)
        return residual

    def noise(self, fit: Fit[C], y: Field) -> PixelNoise:
        """That of the data, given its model: `fit.data.loss.b` plus the residual."""
        raise NotImplementedError

    def sky(self, fit: Fit[C]) -> Value:
        """The level that it found under the data, as it is there. `fit.data.loss.b` is the light above that."""
        return 0.0

    def psf(self, given: PSF, choices: C) -> PSF:
        """The one that a whole plane is fitted with."""
        return given

    def saturated(self, fit: Fit[C]) -> Value:
        """1 at the pixels whose values it has replaced by a guess."""
        return 0.0

    def outliers(self, fit: Fit[C], x: Solution) -> Field | None:
        """1 at the pixels that it left out as cosmic rays or the like. None if it looked for none."""
        return None if fit.data.outliers is None else full(fit.data.loss.b, 0) + fit.data.outliers

    def on_level(self, fit: Fit[C], scene: Field, level: Field | float) -> Field:
        """A scene on the level that the model found under the data, which may be negative unless zero is known.

        The scene is on the result's pixels, and the level on the data's.
        """
        factor = fit.data.grid.upsample
        level = finer(level, factor) if isinstance(level, Field) else level / factor ** len(scene.shape)
        image = scene + level / float(fit.data.A.stamp.sum())
        return maximum(image, 0) if self.is_clipped(fit.data) else image

    def is_clipped(self, data: DataTerm) -> bool:
        """Whether the result must not be negative."""
        return self.request.nonnegative and (self.request.clips or data.exposure.has_zero_point)
