"""The primal-dual interior method for separable convex objectives (Kim 2002, chapters 6 and 8).

Newton's method follows the central path, on which each slack times its multiplier is mu, while mu falls to
zero. The directions come inexactly from LSQR. So that a run can be saved or stopped at any time, an
iteration holds a limited number of LSQR steps, and a direction that needs more spans several iterations.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._engine import Field, Solver, State, Stop, dot, evaluate, full, largest, maximum, norm, sqrt, total
from .._engine.driver import Record
from .._errors import InputError
from .._objectives.entropy import Entropy
from .._objectives.losses import Loss
from .._objectives.problem import Problem, relative
from .._operators.columns import column_squares
from .._options import choice, flag, integer
from .barrier import loss_term, prior_term
from .bidiagonal import Bidiagonal
from .central_path import Aim, CentralPath, Point
from .newton import ForDx, ForDy, Newton
from .ssd import ScaledSteepestDescent
from .warm import least_squares, warmed

_FORMS: dict[str, type[Newton]] = {"dx": ForDx, "dy": ForDy}
_FEWEST_STEPS = 10  # of LSQR that an iteration may hold
_SHARE = 50  # later it may hold this part of all the steps before it,
_MOST_WORK = 1 << 26  # up to so many steps times pixels
_FIRST_ATOL = 1e-3
_THETA = 0.1  # the start's distance from the bound, as a part of the scale of x
_FASTEST_FALL = 0.1  # of mu, in one step
_LAG = 0.2  # mu stays above this part of the mean error, lest inexact steps be left far from the path
_LEAST_COLUMN = 1e-2  # of the largest squared norm
_EXACT_FIT = 1e-6  # of the first objective: the gap is measured against this where the objective vanishes


@dataclass(frozen=True)
class Search(Record):
    """A direction that is being worked out."""

    aim: Aim
    lsqr: Bidiagonal
    columns: Field


@dataclass(frozen=True)
class Journey(Record):
    """What a run carries from one point to the next."""

    centre: float  # the scale of x
    mu: float
    bright: float | None = None  # pixels above it have no barrier
    atol: float = _FIRST_ATOL
    firsts: tuple[float, float] | None = None  # the sizes of the objective and its gradient at the start
    newton_steps: int = 0
    lsqr_steps: int = 0


@dataclass(frozen=True, kw_only=True)
class InteriorState(State):
    point: Point
    pull: Field  # A^T times the loss's multiplier
    gap: float
    astray: float  # what the dual infeasibility adds to the gap
    journey: Journey
    search: Search | None = None

    @property
    def y(self) -> Field:
        return self.point.y


class Interior(Solver[InteriorState]):
    """`form` is the unknown that LSQR solves for, and `warm_start` a number of SSD steps."""

    fields, saved = 46, 22  # for l1 loss and prior with the corrector; least squares needs half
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
            x = warmed(ScaledSteepestDescent, least_squares(self.problem), x, self.warm_start)
            centre = float(total(x)) / x.size
            x = maximum(x, _THETA * centre)
        return self._begin(x, centre)

    def step(self, state: InteriorState) -> InteriorState:
        newton, journey = self._newton(state), state.journey
        predicts = self.predictor_corrector and bool(state.point.every_pair)
        search = state.search or self._search(state, newton, Aim(0.0 if predicts else journey.mu))
        matrix, aim, lsqr, atol = newton.matrix(), search.aim, search.lsqr, journey.atol
        begun = lsqr.steps
        allowed = _FEWEST_STEPS + min(journey.lsqr_steps // _SHARE, _MOST_WORK // state.x.size)
        del search
        while True:
            found, atol = newton.accepts(lsqr, atol)
            if found or lsqr.steps == begun + allowed:
                break
            lsqr = matrix.step(lsqr)
        journey = replace(journey, atol=atol, lsqr_steps=journey.lsqr_steps + lsqr.steps - begun)
        if not found:
            return replace(state, journey=journey, search=Search(aim, lsqr, newton.columns))

        path, dx = self._path(journey), newton.direction(lsqr)
        del matrix, lsqr
        d = path.direction(state.point, aim, dx, self.problem.A @ dx)
        if predicts and not aim.corrections:
            return replace(
                state, journey=journey, search=self._search(state, newton, self._corrector(state, d))
            )
        del newton
        if not (alpha := path.step_length(state.point, aim, d)):
            return replace(state, journey=journey, search=None, stop=Stop.STALLED)
        point = path.moved(state.point, aim, d, alpha)
        del d
        state = self._at(point, replace(journey, mu=aim.mu, newton_steps=journey.newton_steps + 1))
        lagging = _LAG * (state.gap + state.astray) / max(path.count(point.x, point.y), 1)
        mu = aim.mu * max(1 - alpha, _FASTEST_FALL)
        return replace(state, journey=replace(state.journey, mu=min(aim.mu, max(mu, lagging))))

    def findings(self, state: InteriorState) -> dict[str, float]:
        return {"newton_steps": state.journey.newton_steps, "lsqr_steps": state.journey.lsqr_steps}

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
        problem, journey = self.problem, Journey(centre, 1.0, bright)
        path, y = self._path(journey), problem.A @ x
        if self.scaling:
            size = sum(evaluate(problem.loss.value(y), total(abs(x * problem.prior_gradient(x)))))
            journey = replace(journey, mu=max(size, 0.0) / max(path.count(x, y), 1))
        return self._at(path.start(x, y, journey.mu), journey)

    def _path(self, journey: Journey) -> CentralPath:
        return CentralPath(prior_term(self.problem, journey.bright), self.loss, journey.centre)

    def _newton(self, state: InteriorState) -> Newton:
        A, columns = self.problem.A, self.columns
        H, R = (term.hessian(u, pairs) for term, u, pairs in self._path(state.journey).parts(state.point))
        if state.search:
            columns = state.search.columns
        elif self.loss.pairs:  # its Hessian changes from point to point
            columns = column_squares(A, full(state.y, 1) * R.root * R.root, self.eps)
        # The thesis's gamma^2, which keeps D finite. It damps the step and leaves the objective alone.
        damping = columns * self.eps**1.5
        if (bright := state.journey.bright) is not None:  # free pixels can be as ill-posed as any
            damping = damping + (state.x >= bright) * state.journey.mu / (state.x * state.x)
        D = 1 / sqrt(damping + H.root * H.root)
        return self.form(A, R, D, columns, self.preconditioner)

    def _search(self, state: InteriorState, newton: Newton, aim: Aim) -> Search:
        path = self._path(state.journey)
        parts = zip(path.parts(state.point), path.targets(state.point, aim), strict=True)
        own, other = (term.gradient(u, pairs, targets) for (term, u, pairs), targets in parts)
        G = (self.problem.A.T @ other if self.loss.pairs else state.pull) + own + path.tilt(aim.mu)
        del own, other, parts
        return Search(aim, newton.begin(G), newton.columns)

    def _corrector(self, state: InteriorState, d: Point) -> Aim:
        """Mehrotra's (1992) mu and second-order term. The term counts as far as the predictor d could go."""
        path = self._path(state.journey)
        gap, reach = path.prediction(state.point, d)
        fall, count = min(max(relative(gap, state.gap), _FASTEST_FALL), 1), path.count(state.x, state.y)
        mu = max(fall**3 * state.gap / count, min(state.journey.mu, _LAG * state.astray / count))
        return Aim(mu, tuple(tuple(e.s * e.z * reach for e in steps) for steps in d.pairs))

    def _at(self, point: Point, journey: Journey) -> InteriorState:
        problem, path, x = self.problem, self._path(journey), point.x
        pull = problem.A.T @ path.loss.multiplier(point.y, point.pairs[1])
        own = path.prior.multiplier(x, point.pairs[0])
        residual, loss, penalty, size, infeasible, shift, astray, *gaps = evaluate(
            *problem.measures(x, point.y),
            norm(abs(pull) + abs(own)),
            norm(pull + own),
            total(abs((pull + own) * x)),
            total(abs((pull + own + path.tilt(journey.mu)) * x)),
            *path.gap(point),
        )
        rounding = 4 * self.eps * self.data_loss  # as much of those sums as the model's last digit makes
        objective = abs(loss) + abs(penalty)
        firsts = journey.firsts or (objective, size)
        optimality = max(
            relative(max(sum(gaps), shift - rounding), objective + _EXACT_FIT * firsts[0]),
            relative(infeasible, firsts[1]),
            self.eps,
        )
        if not journey.centre or (residual <= 8 * self.eps * self.data_norm and not problem.strength):
            optimality = 0.0
        return InteriorState(
            x=x,
            point=point,
            pull=pull,
            gap=sum(gaps),
            astray=max(astray - rounding, 0.0),
            journey=replace(journey, firsts=firsts),
            residual_norm=residual,
            objective=loss + penalty,
            optimality=optimality,
            stop=Stop.CONVERGED if optimality <= self.eps else None,
        )
