"""Limited-memory BFGS within the bound x >= 0, for Gaussian and Poisson loss.

Pixels that the gradient holds at the bound are fixed, and the others take a quasi-Newton step that is
projected back onto the bound (Bertsekas 1982). The direction comes from the compact form of the inverse
Hessian (Byrd, Nocedal and Schnabel 1994), whose inner products all share one round of sums. It starts
from a diagonal that puts bright, faint and barely seen pixels on an equal footing.

A step costs one A, one A^T and, unless the line search backtracks, two rounds of sums.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._engine import Field, Report, Solver, State, Stop, Value, dot, evaluate, full, largest, maximum, total
from .._engine.driver import Record
from .._objectives.losses import SmoothLoss
from .._objectives.problem import Problem, relative
from .._options import integer
from .line_search import search

_LEAST = 1e-2  # of the usual variance or share of light, so that no pixel is frozen or flung away


@dataclass(frozen=True)
class Memory(Record):
    """Recent steps s and changes u of the gradient, oldest first, and their inner products."""

    s: tuple[Field, ...]
    u: tuple[Field, ...]
    su: NDArray[np.float64]  # s_i . u_j for i <= j
    uu: NDArray[np.float64]  # u_i . D u_j
    sg: NDArray[np.float64]  # s_i . g, on the free pixels
    ug: NDArray[np.float64]  # u_i . D g, on the free pixels


_BLANK = Memory((), (), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, kw_only=True)
class LbfgsState(State):
    y: Field  # A x
    g: Field  # the gradient
    memory: Memory
    first: float  # the norm of the free gradient at the start


class Lbfgs(Solver[LbfgsState]):
    fields, saved = 18, 9
    stops_early = True

    def __init__(self, problem: Problem[SmoothLoss], pairs: int = 3) -> None:
        self.problem = problem
        self.pairs = integer("pairs", pairs, least=1, most=50)
        self.D = _scaling(problem)

    def start(self) -> LbfgsState:
        x = self.problem.start()
        return self._at(x, self.problem.A @ x, None)

    def step(self, state: LbfgsState) -> LbfgsState:
        problem, x = self.problem, state.x
        if state.memory.s:
            p = self._feasible(x, self._quasi_newton(state))
        else:
            p = self._feasible(x, self._steepest(state))
        q = problem.A @ p
        alpha = search(problem, x, state.y, state.g, state.objective, p, q)
        if alpha == 0:
            stuck = not state.memory.s
            return replace(state, stop=Stop.STALLED) if stuck else self.step(replace(state, memory=_BLANK))
        s = alpha * p
        return self._at(x + s, state.y + alpha * q, (state, s))

    def _free(self, x: Field, g: Field) -> Value:
        return maximum(x, -g) > 0 if self.problem.nonnegative else 1.0

    def _feasible(self, x: Field, d: Field) -> Field:
        """The step from x to the projection of x + d."""
        return maximum(d, -x) if self.problem.nonnegative else d

    def _steepest(self, state: LbfgsState) -> Field:
        """The scaled gradient step, as long as the curvature along it suggests."""
        problem = self.problem
        d = -self.D * state.g * self._free(state.x, state.g)
        q = problem.A @ d
        slope, fit, penalty = evaluate(
            dot(state.g, d),
            dot(q, q * problem.loss.curvature(state.y)),
            dot(d, d * problem.prior_curvature(state.x)),
        )
        return d * (-slope / (fit + penalty) if fit + penalty > 0 else 1.0)

    def _quasi_newton(self, state: LbfgsState) -> Field:
        """-H g, where H g = gamma D (g - U a) + S c."""
        memory = state.memory
        gamma = memory.su[-1, -1] / memory.uu[-1, -1]
        a = np.linalg.solve(memory.su, memory.sg)
        c = np.linalg.solve(memory.su.T, np.diag(memory.su) * a + gamma * (memory.uu @ a - memory.ug))
        d = state.g
        for weight, u in zip(a, memory.u, strict=True):
            d = d - weight * u
        d = d * (-gamma * self.D)
        for weight, s in zip(c, memory.s, strict=True):
            d = d - weight * s
        return d * self._free(state.x, state.g)

    def _at(self, x: Field, y: Field, move: tuple[LbfgsState, Field] | None) -> LbfgsState:
        g = self.problem.gradient(x, y)
        S: tuple[Field, ...] = ()
        U: tuple[Field, ...] = ()
        if move:
            before, s = move
            old, kept = before.memory, slice(max(len(before.memory.s) + 1 - self.pairs, 0), None)
            # Only where a pixel moved does the change in its gradient tell of the curvature.
            S, U = (
                (*old.s[kept], s),
                (*old.u[kept], (g - before.g) * (abs(s) > 0 if self.problem.nonnegative else 1.0)),
            )
        residual, loss, penalty, square, *sums = evaluate(
            *self.problem.measures(x, y), *self._inner_products(g * self._free(x, g), S, U)
        )
        memory = _BLANK
        if move:
            sg, ug, su_new, uu_new = np.reshape(sums, (4, -1))
            if su_new[-1] > 0 and uu_new[-1] > 0:
                su, uu = np.zeros((2, len(S), len(S)))
                su[:-1, :-1], uu[:-1, :-1] = old.su[kept, kept], old.uu[kept, kept]
                su[:, -1], uu[:, -1], uu[-1] = su_new, uu_new, uu_new
                memory = Memory(S, U, su, uu, sg, ug)
        first = move[0].first if move else square**0.5
        return LbfgsState(
            x=x,
            y=y,
            g=g,
            memory=memory,
            first=first,
            residual_norm=residual,
            objective=loss + penalty,
            optimality=relative(square**0.5, first),
            stop=None if square else Stop.CONVERGED,
        )

    def _inner_products(self, free: Field, S: tuple[Field, ...], U: tuple[Field, ...]) -> list[Report]:
        """The free gradient's square, its products with the memory, and the newest change's."""
        sums = [dot(free, free)]
        for v in (free, *U[-1:]):
            scaled = self.D * v
            sums += [dot(s, v) for s in S] + [dot(u, scaled) for u in U]
        return sums


def _scaling(problem: Problem[SmoothLoss]) -> Value:
    """The mean variance of the data that each pixel sheds light on, over how much of its light is seen."""
    loss, A = problem.loss, problem.A
    variance = loss.variance()
    if not isinstance(variance, Field) and A.shape_in == A.shape_out:
        return 1.0
    good = full(loss.b, 1) * loss.good
    seen = A.T @ good
    sum_, count, most = evaluate(total(good * variance), total(good), largest(seen))
    if not most > 0:
        return 1.0
    boost = 1 / maximum(seen / most, _LEAST)
    if variance is loss.good or not sum_ > 0:
        return boost
    local = 1 + (A.T @ (variance * (count / sum_) - good)) * boost / most
    return maximum(local, _LEAST) * boost
