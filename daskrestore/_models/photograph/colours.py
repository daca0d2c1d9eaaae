"""Run the solvers of a picture's colours side by side, and filter mixtures of the colours instead of each one.

Colours share most of their detail. One mixture then holds nearly all of it, further above the noise than in any
colour, and the others are smooth. Their patches are matched in that one, where their own noise has no say
(Dabov et al. 2007, doi:10.1109/ICIP.2007.4378954).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._operators.channels import stacked
from ..._solvers.base import Solver
from ..._solvers.rounds import FilteredRounds
from ..._solvers.state import State, Stop
from ..._tiles import Array, Field, Value


@dataclass(frozen=True)
class ColourTransform:
    """The components are `forward` times the colours, the richest last, and `back` undoes that."""

    forward: Array
    back: Array
    variances: Array  # times those of the colours' noise, gives those of the components'


@dataclass(frozen=True, kw_only=True)
class ColoursState(State, tag="colours"):
    """`x` is the first colour's. The figures are in the user's units."""

    colours: tuple[State, ...]


class Colours(Solver[ColoursState]):
    """`units` holds, for each solver, those of its residual and of its objective."""

    def __init__(
        self,
        solvers: Sequence[FilteredRounds[Any]],
        units: Sequence[tuple[float, float]],
        mixing: ColourTransform,
    ) -> None:
        self.solvers, self.units, self.mixing = solvers, units, mixing

    def start(self) -> ColoursState:
        return self._state([solver.start() for solver in self.solvers])

    def step(self, state: ColoursState) -> ColoursState:
        pairs = list(zip(self.solvers, state.colours, strict=True))
        filtered = self._filtered(pairs)
        return self._state(
            [
                own if own.stop else solver.advanced(own, x)
                for (solver, own), x in zip(pairs, filtered, strict=True)
            ]
        )

    def solution(self, state: ColoursState) -> Field:
        """The colours' solutions, along a new first axis."""
        return stacked(
            [solver.solution(own) for solver, own in zip(self.solvers, state.colours, strict=True)], 0
        )

    def _filtered(self, pairs: Sequence[tuple[FilteredRounds[Any], State]]) -> list[Any]:
        noisy, variances = zip(
            *((own.x, 0.0) if own.stop else solver.noisy(own) for solver, own in pairs), strict=True
        )
        solver, own = next(pair for pair in pairs if not pair[1].stop)
        mixtures = _mixed(self.mixing.forward, noisy)
        guides = [mixtures[-1]] * (len(pairs) - 1) + [None]
        components = zip(mixtures, _mixed(self.mixing.variances, variances), guides, strict=True)
        return _mixed(self.mixing.back, [solver.filtered(own, *component) for component in components])

    def _state(self, colours: Sequence[State]) -> ColoursState:
        figures = list(zip(colours, self.units, strict=True))
        return ColoursState(
            x=colours[0].x,
            colours=tuple(colours),
            residual_norm=math.hypot(*(own.residual_norm * unit for own, (unit, _) in figures)),
            objective=sum(own.objective * unit for own, (_, unit) in figures),
            optimality=max(own.optimality for own in colours),
            stop=Stop.FINISHED if all(own.stop for own in colours) else None,
        )


def _mixed(matrix: Array, values: Sequence[Value]) -> list[Any]:
    return [sum(value * weight for value, weight in zip(values, row, strict=True)) for row in matrix.tolist()]
