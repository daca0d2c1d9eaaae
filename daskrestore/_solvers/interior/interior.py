"""The primal-dual interior method for min loss(A x) + strength * prior(x), with any bound (Kim 2002, ch. 6, 8).

Newton's method follows the central path, on which each slack times its multiplier is mu, while mu falls to
zero. The directions come inexactly from LSQR. So that a run can be saved or stopped at any time, an
iteration holds a limited number of LSQR steps, and a direction that needs more spans several iterations.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.errors import InputError
from ..._base.method import Footprint
from ..._base.options import choice, flag, integer
from ..._objectives.losses import Gaussian, Loss
from ..._objectives.priors import Entropy
from ..._objectives.problem import Problem, relative
from ..._operators.columns import column_squares
from ..._tiles import Field, dot, evaluate, full, largest, maximum, norm, sqrt, total
from ..base import Solver
from ..linear.bidiagonal import Bidiagonal
from ..loop import warmed
from ..nonnegative.ssd import ScaledSteepestDescent
from ..state import Record, State, Stop
from .barrier import loss_term, prior_term
from .central_path import BarrierTarget, CentralPath, InteriorPoint
from .newton import DualNewton, Newton, PrimalNewton

_FORMS: dict[str, type[Newton]] = {"dx": PrimalNewton, "dy": DualNewton}
_FEWEST_STEPS = 10  # the LSQR steps that an iteration may always hold;
_SHARE = 50  # it may hold one more for every so many that came before it,
_MOST_WORK = 1 << 26  # up to so many steps times pixels
_FIRST_ATOL = 1e-3  # LSQR's tolerance at the start; `Newton.accepts` tightens it
_THETA = 0.1  # the start's distance from the bound, relative to the scale of x
_FASTEST_FALL = 0.1  # the least factor on mu in one step
_LAG = 0.2  # mu stays above this part of the mean error, or inexact steps would be left far from the path
_LEAST_COLUMN = 1e-2  # the floor on the preconditioner, relative to the largest squared column norm
_EXACT_FIT = 1e-6  # where the objective vanishes, the gap is relative to this part of the first objective


@dataclass(frozen=True)
class DirectionSearch(Record, tag="Search", stored_as={"target": "aim"}):
    """A direction that is being worked out."""

    target: BarrierTarget
    lsqr: Bidiagonal
    columns: Field


@dataclass(frozen=True)
class BarrierState(Record, tag="Journey"):
    """What a run carries from one point to the next."""

    centre: float  # the scale of x
    mu: float
    bright: float | None = None  # pixels above it have no barrier
    atol: float = _FIRST_ATOL
    firsts: tuple[float, float] | None = None  # the sizes of the objective and its gradient at the start
    newton_steps: int = 0
    lsqr_steps: int = 0


@dataclass(frozen=True, kw_only=True)
class InteriorState(
    State,
    tag="InteriorState",
    stored_as={"loss_gradient": "pull", "dual_residual": "astray", "barrier": "journey"},
):
    point: InteriorPoint
    loss_gradient: Field  # A^T times the loss's multiplier
    gap: float
    dual_residual: float  # what the dual infeasibility adds to the gap
    barrier: BarrierState
    search: DirectionSearch | None = None

    @property
    def y(self) -> Field:
        return self.point.y


class Interior(Solver[InteriorState]):
    """`form` is the unknown that LSQR solves for, and `warm_start` a number of SSD steps."""

    # The footprint is that of l1 loss and prior with the corrector; least squares needs half.
    footprint = Footprint(peak_arrays=46, state_arrays=22)
    tol = 1e-4
    most_iterations = 1000

    def __init__(
        self,
        problem: Problem[Loss],
        form: str = "dx",
        scaling: bool = True,
        preconditioner: bool = True,
        predictor_corrector: bool = False,
        warm_start: int = 0,
    ) -> None:
        self.problem = problem
        self.form = _FORMS[choice("form", form, _FORMS)]
        self.scaling = flag("scaling", scaling)
        self.preconditioner = flag("preconditioner", preconditioner)
        self.predictor_corrector = flag("predictor_corrector", predictor_corrector)
        self.warm_start = integer("warm_start", warm_start)
        if form == "dy" and not (problem.nonnegative or problem.strength):
            raise InputError(
                "form='dy' needs nonnegative=True or a prior, which it divides by. Use form='dx'."
            )
        if warm_start and not problem.nonnegative:
            raise InputError("warm_start takes SSD steps, which need nonnegative=True. Leave it out.")

        loss = problem.loss
        self.loss = loss_term(loss)
        self.columns = column_squares(problem.A, full(loss.b, 1) * loss.weight, _LEAST_COLUMN)
        self.eps = float(np.finfo(loss.b.dtype).eps)
        self.data_norm, self.data_loss = evaluate(norm(loss.b), loss.value(loss.b + abs(loss.b)))

    def start(self) -> InteriorState:
        x = self.problem.start()
        centre = self._scale(x) if self.scaling else 1.0
        if not self.problem.nonnegative:
            return self._begin(x, centre)
        x = maximum(x, centre) if self.scaling else full(x, centre)
        if self.warm_start and centre:
            loss = self.problem.loss
            least_squares = Problem(
                self.problem.A, Gaussian(loss.b, loss.good, loss.weight), nonnegative=True
            )
            x = warmed(ScaledSteepestDescent, least_squares, x, self.warm_start)
            centre = float(total(x)) / x.size
            x = maximum(x, _THETA * centre)
        return self._begin(x, centre)

    def step(self, state: InteriorState) -> InteriorState:
        newton, barrier = self._newton(state), state.barrier
        predicts = self.predictor_corrector and bool(state.point.all_pairs)
        search = state.search or self._search(state, newton, BarrierTarget(0.0 if predicts else barrier.mu))
        matrix, target, lsqr, atol = newton.matrix(), search.target, search.lsqr, barrier.atol
        started = lsqr.steps
        allowed = _FEWEST_STEPS + min(barrier.lsqr_steps // _SHARE, _MOST_WORK // state.x.size)
        del search
        while True:
            found, atol = newton.accepts(lsqr, atol)
            if found or lsqr.steps == started + allowed:
                break
            lsqr = matrix.step(lsqr)
        barrier = replace(barrier, atol=atol, lsqr_steps=barrier.lsqr_steps + lsqr.steps - started)
        if not found:
            return replace(state, barrier=barrier, search=DirectionSearch(target, lsqr, newton.columns))

        path, dx = self._path(barrier), newton.direction(lsqr)
        del matrix, lsqr
        d = path.direction(state.point, target, dx, self.problem.A @ dx)
        if predicts and not target.corrections:
            return replace(
                state, barrier=barrier, search=self._search(state, newton, self._corrector(state, d))
            )
        del newton
        if not (alpha := path.step_length(state.point, target, d)):
            return replace(state, barrier=barrier, search=None, stop=Stop.STALLED)
        point = path.moved(state.point, target, d, alpha)
        del d
        state = self._at(point, replace(barrier, mu=target.mu, newton_steps=barrier.newton_steps + 1))
        lagging = _LAG * (state.gap + state.dual_residual) / max(path.count(point.x, point.y), 1)
        mu = target.mu * max(1 - alpha, _FASTEST_FALL)
        return replace(state, barrier=replace(state.barrier, mu=min(target.mu, max(mu, lagging))))

    def findings(self, state: InteriorState) -> dict[str, float]:
        return {"newton_steps": state.barrier.newton_steps, "lsqr_steps": state.barrier.lsqr_steps}

    def _scale(self, x: Field) -> float:
        """A part of the thesis's beta, the largest pixel, which one step of steepest descent estimates."""
        problem, loss = self.problem, self.problem.loss
        p = problem.A.T @ ((loss.b - problem.A @ x) * loss.weight)
        q = problem.A @ p
        pp, qq, peak, level = evaluate(dot(p, p), dot(q, q * loss.weight), largest(abs(p)), largest(abs(x)))
        scale = float(max(level, _THETA * peak * relative(pp, qq)))
        return scale or (
            problem.prior.reference if isinstance(problem.prior, Entropy) and problem.strength else 0
        )

    def _begin(self, x: Field, centre: float, bright: float | None = None) -> InteriorState:
        """The first point. Its gap is as large as its objective, which sets the scale of the multipliers."""
        problem, barrier = self.problem, BarrierState(centre, 1.0, bright)
        path, y = self._path(barrier), problem.A @ x
        if self.scaling:
            size = sum(evaluate(problem.loss.value(y), total(abs(x * problem.prior_gradient(x)))))
            barrier = replace(barrier, mu=max(size, 0.0) / max(path.count(x, y), 1))
        return self._at(path.start(x, y, barrier.mu), barrier)

    def _path(self, barrier: BarrierState) -> CentralPath:
        return CentralPath(prior_term(self.problem, barrier.bright), self.loss, barrier.centre)

    def _newton(self, state: InteriorState) -> Newton:
        A, columns = self.problem.A, self.columns
        H, R = (term.hessian(u, pairs) for term, u, pairs in self._path(state.barrier).parts(state.point))
        if state.search:
            columns = state.search.columns
        elif self.loss.pairs:  # its Hessian changes from point to point
            columns = column_squares(A, full(state.y, 1) * R.root * R.root, self.eps)
        # The thesis's gamma^2, which keeps D finite. It damps the step and leaves the objective alone.
        damping = columns * self.eps**1.5
        if (bright := state.barrier.bright) is not None:  # pixels with no barrier need damping too
            damping = damping + (state.x >= bright) * state.barrier.mu / (state.x * state.x)
        D = 1 / sqrt(damping + H.root * H.root)
        return self.form(A, R, D, columns, self.preconditioner)

    def _search(self, state: InteriorState, newton: Newton, target: BarrierTarget) -> DirectionSearch:
        path = self._path(state.barrier)
        parts = zip(path.parts(state.point), path.targets(state.point, target), strict=True)
        of_prior, of_loss = (term.gradient(u, pairs, targets) for (term, u, pairs), targets in parts)
        G = self.problem.A.T @ of_loss if self.loss.pairs else state.loss_gradient
        G = G + of_prior + path.linear_slope(target.mu)
        del of_prior, of_loss, parts
        return DirectionSearch(target, newton.begin(G), newton.columns)

    def _corrector(self, state: InteriorState, d: InteriorPoint) -> BarrierTarget:
        """Mehrotra's (1992) mu and second-order term. The term counts as far as the predictor d could go."""
        path = self._path(state.barrier)
        gap, length = path.prediction(state.point, d)
        fall, count = min(max(relative(gap, state.gap), _FASTEST_FALL), 1), path.count(state.x, state.y)
        mu = max(fall**3 * state.gap / count, min(state.barrier.mu, _LAG * state.dual_residual / count))
        return BarrierTarget(mu, tuple(tuple(e.s * e.z * length for e in steps) for steps in d.pairs))

    def _at(self, point: InteriorPoint, barrier: BarrierState) -> InteriorState:
        problem, path, x = self.problem, self._path(barrier), point.x
        loss_gradient = problem.A.T @ path.loss.multiplier(point.y, point.pairs[1])
        of_prior = path.prior.multiplier(x, point.pairs[0])
        residual, loss, penalty, size, infeasible, shift, dual_residual, *gaps = evaluate(
            *problem.measures(x, point.y),
            norm(abs(loss_gradient) + abs(of_prior)),
            norm(loss_gradient + of_prior),
            total(abs((loss_gradient + of_prior) * x)),
            total(abs((loss_gradient + of_prior + path.linear_slope(barrier.mu)) * x)),
            *path.gap(point),
        )
        rounding = 4 * self.eps * self.data_loss  # what the model's rounding alone adds to those sums
        objective = abs(loss) + abs(penalty)
        firsts = barrier.firsts or (objective, size)
        optimality = max(
            relative(max(sum(gaps), shift - rounding), objective + _EXACT_FIT * firsts[0]),
            relative(infeasible, firsts[1]),
            self.eps,
        )
        if not barrier.centre or (residual <= 8 * self.eps * self.data_norm and not problem.strength):
            optimality = 0.0
        return InteriorState(
            x=x,
            point=point,
            loss_gradient=loss_gradient,
            gap=sum(gaps),
            dual_residual=max(dual_residual - rounding, 0.0),
            barrier=replace(barrier, firsts=firsts),
            residual_norm=residual,
            objective=loss + penalty,
            optimality=optimality,
            stop=Stop.CONVERGED if optimality <= self.eps else None,
        )
