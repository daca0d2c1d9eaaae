"""Take back the flux that least squares adds to stars.

A star that lies between pixels is narrower than any nonnegative mix of the pixels around it, and an
unweighted fit buys the missing peak with several percent of flux. One Richardson-Lucy step, which
conserves flux locally, removes that.
"""

import numpy as np

from ...._objectives.losses import Gaussian, Loss
from ...._objectives.problem import Problem
from ...._operators.blur import Blur
from ...._psf import PSF
from ...._tiles import Field, dot, evaluate, full, largest, maximum, minimum

_SHARED = 0.4  # of a pixel's value in its neighbours, as for a star a tenth of a pixel off on two axes
_BIAS = 0.005  # less is left alone
_FAINT = 5  # sigmas; below this the model is too noisy to divide by


def with_true_flux(problem: Problem[Loss], x: Field, y: Field | None, sigma: float) -> Field | None:
    """The corrected x, or None if it needs no correction. `y` is A x, if that is at hand."""
    loss = problem.loss
    if not (problem.nonnegative and isinstance(loss, Gaussian) and sigma):
        return None
    around = Blur(PSF(np.ones((3,) * len(x.shape)), center=(1,) * len(x.shape), normalize=False), x.shape)
    shared, squares = evaluate(dot(x, around @ x - x), dot(x, x))
    if shared <= _SHARED * squares:
        return None
    y = problem.A @ x if y is None else y
    light = maximum(y, 0) + _FAINT * sigma
    # The step weighs a pixel by 1 / light, but never by more than the user's map does.
    trust = loss.good if loss.weight is loss.good else minimum(light * loss.weight / (_FAINT * sigma), 1)
    excess = problem.A.T @ (loss.residual(y) * trust / light)
    if float(dot(x * x, excess)) <= _BIAS * squares:
        return None
    seen = problem.A.T @ (full(loss.b, 1) * trust)
    return x * maximum(1 - excess / maximum(seen, float(largest(seen)) / 10), 0)
