"""Iterative soft thresholding (Daubechies, Defrise and De Mol 2004): x <- soft(x - g / alpha, rho / alpha).

The objective falls whenever the curvature along the step is below 2 alpha, so alpha is let down until that
fails. A step costs one A, one A^T and one round of sums, and one more A each time that it fails.
"""

from dataclasses import replace

from .._engine import Field
from .._objectives.losses import Gaussian
from .._objectives.problem import Problem
from .shrinkage import Shrinkage, ShrinkageState, Trial, ending

_LONGEST = 1.9  # curvature over alpha
_RELAXING = 0.8  # the most that alpha falls in one step


class Ist(Shrinkage[ShrinkageState]):
    fields, saved = 7, 2

    def _first(self, state: ShrinkageState, g: Field) -> ShrinkageState:
        return state

    def _advance(self, stage: Problem[Gaussian], state: ShrinkageState) -> ShrinkageState:
        step = self._backtrack(stage, self._point(state.x, state.y), state.alpha, _shorter)
        alpha = max(_RELAXING * step.alpha, step.curvature / 2)
        return replace(state, x=step.x, y=step.y, alpha=alpha, stop=ending(step.moved), **vars(step.figures))


def _shorter(trial: Trial) -> float | None:
    return trial.curvature if trial.curvature > _LONGEST * trial.alpha else None
