"""Total variation by Chambolle's (2004) fixed-point iteration on the dual. A step costs two halo exchanges.

As printed it divides by each pixel's weight, which may be zero. A pixel lighter than the average takes
a gradient step instead (Loris and Verhoeven 2011); with equal weights the two are the same.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine import Field, Value, dot, evaluate, full, map_tiles, maximum, total
from ..._io.boxes import Box
from ..._objectives.analysis import lengths
from ..._operators.gradient import Gradient
from .proximal import Noisy, Proximal, ProxState
from .tv import TotalVariation


class Chambolle(Proximal):
    tol = 1e-3

    def __init__(self, data: Noisy, strength: float) -> None:
        super().__init__(data, strength, TotalVariation())

    def step(self, state: ProxState) -> ProxState:
        loss, G = self.data.loss, Gradient(state.x.shape)
        weight: Value = loss.weight
        heavy = maximum(weight, 1) if isinstance(weight, Field) else weight

        def primal(g: Field) -> Field:
            return state.x - (weight * (state.x - loss.b) + g) / heavy

        z = G @ (state.x if state.p is None or self.data.is_plain else primal(G.T @ state.p))
        # With equal weights, twice the step for which he proves convergence works better, as he observes.
        tau = (2 if self.data.is_plain else 1) / G._norm_bound**2
        p = map_tiles(partial(_ascend, tau, self.strength), full(z, 0) if state.p is None else state.p, z)
        g = G.T @ p
        x = primal(g)
        residual, misfit, cost, support, imbalance, size = evaluate(
            loss.residual_norm(x),
            loss.value(x),
            total(lengths(G @ x)),
            dot(g, x),
            self.data.imbalance(x, g),
            total(abs(x)),
        )
        return ProxState.at(
            x,
            p,
            tau,
            self.strength,
            residual_norm=residual,
            loss=misfit,
            cost=cost,
            support=support / self.strength,
            imbalance=imbalance,
            size=size,
        )


def _ascend(tau: float, strength: float, box: Box, p: NDArray[Any], z: NDArray[Any]) -> NDArray[Any]:
    return (p + tau * z) / (1 + tau / strength * np.sqrt(np.einsum("i...,i...->...", z, z)))
