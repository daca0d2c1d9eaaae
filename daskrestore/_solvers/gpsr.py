"""Gradient projection with Barzilai-Borwein steps, in its monotone form (Figueiredo, Nowak and Wright 2007).

With x = u - v, the problem is a quadratic over u, v >= 0, so the best point on the way to the projection is
known exactly. Only x is kept: its two signs are the best u and v. A step costs one A, one A^T and two rounds
of sums.
"""

from dataclasses import replace

from .._engine import Field, Stop, dot, evaluate, full, maximum
from .._objectives.duality import weight_of, weighted_square
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem
from .shrinkage import DenseState, Shrinkage, ShrinkageState, pruned


class Gpsr(Shrinkage[DenseState]):
    fields, saved = 10, 3

    def _first(self, state: ShrinkageState, g: Field) -> DenseState:
        return DenseState(**vars(state), g=g, lipschitz=state.alpha)

    def _advance(self, stage: Problem[Gaussian], state: DenseState) -> DenseState:
        x, g, rho = state.x, state.g, state.rho * weight_of(stage)
        du = maximum((g + rho) / -state.alpha, -maximum(x, 0))
        dv = full(x, 0) if stage.nonnegative else maximum((g - rho) / state.alpha, -maximum(-x, 0))
        d = du - dv
        q = stage.A @ d
        sums = dot(du, g + rho), dot(dv, g - rho), dot(du, du), dot(dv, dv)
        del du, dv, rho  # so that they are not stored
        along_u, along_v, uu, vv, bent = evaluate(*sums, weighted_square(stage, q))
        if not (descent := along_v - along_u) > 0:
            return replace(state, stop=Stop.CONVERGED)
        length = descent / max(bent, descent)
        point = self._point(x + length * d, state.y + length * q)
        figures, _ = self._measure(point.x, point.y, point)
        alpha = bent / (uu + vv) or state.alpha / 2
        lipschitz = max(state.lipschitz, alpha)
        return replace(state, **point._asdict(), alpha=alpha, lipschitz=lipschitz, **vars(figures))

    def _sparse(self, state: DenseState) -> Field:
        return pruned(self.problem, state)
