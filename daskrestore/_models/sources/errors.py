"""Errors that hold: a sum of variances, whose shares are fitted to the errors that artificial sources had.

A formal error leaves out whatever the fit does not know of. Each term here is the size of one such thing, as far as
a source's own row shows it. So an error depends on the source's flux, its crowding and its shape.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.optimize import minimize

from ..._estimate.choices import Choices
from ..._tiles import Array
from .rows import Rows

COVERAGE = 0.6827  # of an error bar

# The share of each term that is usual, and the standard deviation of its logarithm from one frame to the next.
_PRIORS = np.array([(1, 0.15), (0.4, 1), (0.1, 1.5), (0.02, 1.5), (1, 1), (0.001, 2), (0.5, 1)]).T
_PLACE_PER_FLUX = 0.25  # resolutions, by which a source moves if so much foreign light as its own is added
_FREEDOM = 4  # of Student's t; hidden neighbours give the errors long tails
_PRIOR_COUNT = 10  # sources, that the usual shares count for in the overall scale
_CORE_ERROR = 0.5  # of the light in a saturated core, which is a guess


@dataclass(frozen=True)
class ErrorModel(Choices):
    """For one kind of source: the factor on each of its `_terms`, in the error of a flux and in that of a place."""

    flux: list[float] = field(default_factory=_PRIORS[0].tolist)
    place: list[float] = field(default_factory=_PRIORS[0].tolist)

    @classmethod
    def fitted(cls, truth: Rows, rows: Rows, width: float) -> Self:
        """From artificial sources and their rows. Their PSF is right, whatever that of real ones is."""
        flux_terms, place_terms = _terms(rows, width, 0.0)
        is_free = rows["place_err"] > 0
        return cls(
            _shares(flux_terms, rows["flux"] - truth["flux"]),
            _shares(place_terms[is_free], (rows["place"] - truth["place"])[is_free]),
        )

    def applied(self, rows: Rows, width: float, psf_doubt: float) -> Rows:
        """The rows with their true errors. `psf_doubt` is the error of the PSF's size at any one star, as a share."""
        flux_terms, place_terms = _terms(rows, width, psf_doubt)
        unseen = np.hypot(psf_doubt, _CORE_ERROR * rows["saturated"])  # by artificial sources
        rows = rows.copy()
        rows["flux_err"] = np.hypot(np.linalg.norm(flux_terms * self.flux, axis=-1), unseen * rows["flux"])
        places = np.hypot(
            np.linalg.norm(place_terms * self.place, axis=-1), (unseen * _PLACE_PER_FLUX * width)[:, None]
        )
        rows["place_err"] = np.where(rows["place_err"] > 0, places, 0)
        return rows


def _terms(rows: Rows, width: float, psf_doubt: float) -> tuple[Array, Array]:
    """On a last axis: those of each flux, and those of each coordinate."""
    flux, lone, diffuse = abs(rows["flux"]), rows["lone_err"], abs(rows["diffuse"])
    (size, *shear), errors = rows["stretch"].T, rows["stretch_err"][:, :2]
    by_chance = np.hypot(np.linalg.norm(errors, axis=1), 2 * psf_doubt * flux)
    foreign = np.transpose(
        [
            lone * np.sqrt(rows["crowding"]),  # stars too faint to fit
            diffuse,  # the part of the extended light that is taken for the source's own
            np.sqrt(diffuse * flux),  # and the other way round
            np.maximum(size + np.hypot(*shear) - by_chance, 0),  # a hidden companion, which stretches a star
            flux,  # outskirts that are lost
            lone * rows["size"] / width,  # the sky under a large source
        ]
    )
    lever = _PLACE_PER_FLUX * np.hypot(width, np.pi * rows["size"]) / np.maximum(flux, lone)
    moves = np.repeat((foreign * lever[:, None])[:, None], 2, axis=1)
    return np.c_[rows["flux_err"], foreign], np.concatenate([rows["place_err"][..., None], moves], -1)


def _shares(terms: Array, errors: Array) -> list[float]:
    """The most probable factors on the terms, scaled so that the right share of the errors is covered."""
    usual, spread = np.log(_PRIORS[0]), _PRIORS[1]
    terms, squares = np.square(terms / terms[..., :1]), np.square(errors / terms[:, 0])

    def cost(logs: Array) -> tuple[float, Array]:
        variances, odd = terms @ (shares := np.exp(2 * logs)), (logs - usual) / spread
        ratios = squares / variances
        value = np.log(variances).sum() + (_FREEDOM + 1) * np.log1p(ratios / _FREEDOM).sum() + odd @ odd
        slopes = (1 - (_FREEDOM + 1) * ratios / (_FREEDOM + ratios)) / variances
        return value / 2, shares * (slopes @ terms) + odd / spread

    if not len(squares):
        return list(_PRIORS[0].tolist())
    shares = np.exp(minimize(cost, usual, jac=True, method="L-BFGS-B", bounds=np.c_[usual - 9, usual + 9]).x)
    scale = np.sqrt(np.quantile(squares / (terms @ shares**2), COVERAGE))
    return list((shares * scale ** (len(squares) / (len(squares) + _PRIOR_COUNT))).tolist())
