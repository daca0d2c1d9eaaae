"""A spread and a fit that outliers do not sway."""

import numpy as np

from .models import Stamp

_ROUNDS = 20  # the rounds of reweighting in a fit


def robust_sigma(values: Stamp) -> float:
    """The standard deviation of Gaussian values, from the median absolute deviation of the finite ones."""
    values = values[np.isfinite(values)]
    return 1.4826 * float(np.median(np.abs(values - np.median(values)))) if values.size else 0.0


def robust_fit(terms: Stamp, values: Stamp, weights: Stamp) -> Stamp:
    """The coefficients for each column of `values`, by reweighted least squares with Cauchy's weights.

    A slight ridge holds at zero the terms that the places leave open, as stars along one line do.
    """
    ridge = np.diag(np.arange(terms.shape[1]) > 0) * 1e-4
    misfit = np.linalg.norm(values - np.median(values, axis=0), axis=1)
    for _ in range(_ROUNDS):
        w = weights / (1 + (misfit / (2 * np.median(misfit) + 1e-12)) ** 2)
        weighted = terms.T * (w / w.sum())
        coefficients = np.linalg.solve(weighted @ terms + ridge, weighted @ values)
        misfit = np.linalg.norm(values - terms @ coefficients, axis=1)
    return coefficients
