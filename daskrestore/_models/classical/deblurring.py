"""Deblur by a named solver: minimise loss(A x) + strength * penalty(x), or stop before the noise is fitted."""

from dataclasses import dataclass
from typing import Any

from ..._base.errors import warn
from ..._base.method import Configured, Footprint
from ..._data.data_term import DataTerm
from ..._data.exposure import Exposure
from ..._data.grid import Grid
from ..._estimate.background import MOST_SUNKEN, sky_level, sunken_part
from ..._estimate.choices import Choices
from ..._estimate.data_noise import DataNoise
from ..._estimate.scene import is_stack
from ..._objectives.problem import Problem
from ..._psf import PSF
from ..._solvers.stopping import StoppingRule
from ..._tiles import Field
from ..base import Fit, Model, ModelCost, Request
from .priors.penalty import Penalty
from .stopping import at_noise_level
from .stopping.early_stop import EarlyStop
from .strength.strength_search import StrengthContext

_LEAST_LEVEL = 0.01  # of the mean magnitude: multiplicative methods must start above zero


@dataclass(frozen=True)
class DeblurringChoices(Choices):
    """In the solver's units."""

    sigma: float
    strength: float | None = None  # if it is automatic


class ClassicalDeblurring(Model[DeblurringChoices]):
    """A stopping rule and Wiener's spectrum belong to the piece that is solved, so `build` measures for them."""

    choices = DeblurringChoices

    def __init__(self, request: Request, solver: Configured, penalty: Configured | None = None) -> None:
        super().__init__(request)
        self.solver, self.penalty = solver, penalty
        self.local = solver.kind.local and not penalty and request.limits.iterations is not None

    def cost(self, grid: Grid, psf: PSF) -> ModelCost:
        more = Footprint()
        if self.penalty:
            more = self.penalty(grid.forward_model(psf)).footprint
        elif not self.request.limits and getattr(self.solver.kind, "noise_stop", None) == "semiconvergence":
            more = EarlyStop.footprint
        return ModelCost(self.solver.footprint + more)

    def estimate(self, data: DataTerm) -> DeblurringChoices:
        context, strength = self._context(data), None
        if self.penalty and context.automatic:
            strength = self.penalty(data.A).choose_strength(context)
        if self.request.nonnegative and context.noise.sigma:
            _remark_on_the_bound(data, context.noise.sigma)
        return DeblurringChoices(context.noise.sigma, strength)

    def build(self, data: DataTerm, choices: DeblurringChoices) -> Fit[DeblurringChoices]:
        context, request = self._context(data), self.request
        problem, chosen = context.plain, {"strength": 0.0, "sigma": choices.sigma * data.unit}
        if self.penalty:
            penalty: Penalty = self.penalty(data.A)
            unit = data.loss_unit / data.unit**penalty.degree  # the user's strength over the solver's
            strength = choices.strength if request.strength is None else request.strength / unit
            assert strength is not None
            problem = penalty.build_problem(context, strength)
            chosen |= {"strength": strength * unit, **penalty.chosen(context)}
        solver, rules = self.solver(problem), list[StoppingRule]()
        if solver.noise_stop and not (request.limits or problem.strength):
            solver, rules = at_noise_level(solver, problem, context.noise.scatter(problem.nonnegative))
        return Fit(data, choices, problem, solver, chosen, rules)

    def finish(self, fit: Fit[DeblurringChoices], x: Field) -> Field:
        return super().finish(fit, fit.problem.synthesis(x) if fit.problem.synthesis else x)

    def _context(self, data: DataTerm) -> StrengthContext:
        plain: Problem[Any] = Problem(
            data.A, data.loss, nonnegative=self.request.nonnegative, level=self._level(data)
        )
        return StrengthContext(plain, data, DataNoise(data), self.request.strength is None)

    def _level(self, data: DataTerm) -> float:
        """The flat image that fits best; but zero, as is usual, for least squares with every pixel seen."""
        mean, psf = data.mean, data.A.psf
        if self.request.nonnegative:
            mean = max(mean, _LEAST_LEVEL * data.magnitude)
        elif data.grid.boundary != "unknown" and not data.bad:
            return 0.0
        return mean / float(psf.array.sum(axis=tuple(range(-psf.ndim, 0))).mean())


def _remark_on_the_bound(data: DataTerm, sigma: float) -> None:
    """Warn if the sky defeats nonnegativity."""
    noise, remedy = f"the noise is {sigma * data.unit:.3g}", _remedy_for_the_sky(data.exposure)
    sky = sky_level(data.patches, sigma)
    if is_stack(data.exposure.shape):  # what lies above zero may be haze, which must stay
        if sky is not None and sky < -0.5 * sigma:
            warn(
                f"The background lies at {sky * data.unit:.4g} and {noise}, so nonnegativity biases the "
                "result. Too much was subtracted: give the camera's offset alone, and leave the haze in."
            )
    elif sky is not None and not -0.5 * sigma < sky < 5 * sigma:
        harm = "does nothing" if sky > 0 else "biases the result"
        warn(f"The sky lies at {sky * data.unit:.4g} and {noise}, so nonnegativity {harm}. {remedy}")
    elif (part := sunken_part(data.patches, sigma)) > MOST_SUNKEN:
        warn(
            f"The sky lies well below zero over {part:.0%} of the image ({noise}), so nonnegativity "
            f"biases the result and hides faint sources. {remedy}"
        )


def _remedy_for_the_sky(exposure: Exposure) -> str:
    if exposure.automatic_background:
        return "The automatic background is off: mask what is not sky, or give the sky's level or its map."
    if exposure.background:
        return "That is after the given background was taken off: correct it by as much, or make it 'auto'."
    return "Pass background='auto' (--background auto), or the sky's level."
