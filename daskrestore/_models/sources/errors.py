"""Errors that hold: a sum of variances, whose shares are fitted to the errors that artificial sources had.

A formal error leaves out whatever the fit does not know of. Each term here is the size of one such thing, as far as
a source's own row shows it. So an error depends on the source's flux, its crowding and its shape.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize

from ..._estimate.choices import Choices
from ..._tiles import Array
from .rows import Rows

_COVERAGE = 0.6827  # of an error bar

# For each term, the factor that is usual on a point and on an extended source, and the standard deviation of its
# logarithm from one frame to the next.
_POINT, _EXTENDED, _SPREADS = np.transpose(
    [
        (1, 1.5, 0.15),  # the formal error
        (0.4, 0.4, 1),  # stars too faint to fit
        (0.1, 0.1, 1.5),  # the extended light of others, some of which is taken for the source's own
        (0.02, 0.02, 1.5),  # and the other way round
        (1, 1, 1),  # a hidden companion, which stretches a star
        (0.02, 0.3, 0.5),  # outskirts that lie below the threshold
        (0.001, 0.005, 1),  # and those beyond the aperture
        (0.5, 0.5, 1),  # the sky under a large source
    ]
)
_PLACE_PER_FLUX = 0.25  # resolutions, by which a source moves if so much foreign light as its own is added
_FREEDOM = 4  # of Student's t; hidden neighbours give the errors long tails
_PRIOR_COUNT = 10  # sources, that the usual shares count for in the overall scale
_BIAS_ROUNDS = 3  # of fitting the bias and the errors in turn
_CORE_ERROR = 0.5  # of the light in a saturated core, which is a guess


@dataclass(frozen=True)
class ErrorModel(Choices):
    """For one kind of source: the factor on each of its `_terms`, in the error of a flux and in that of a place."""

    flux: list[float]
    place: list[float]
    bias: float = 0.0  # of a flux, in its errors

    @classmethod
    def usual(cls, extended: bool) -> Self:
        shares = (_EXTENDED if extended else _POINT).tolist()
        return cls(shares, shares)

    @classmethod
    def fitted(cls, truth: Rows, rows: Rows, width: float, extended: bool) -> Self:
        """From artificial sources and their rows. Their PSF is right, whatever that of real ones is.

        Extended sources lose their faintest outskirts, so their median bias is taken off. That of stars is not: it
        is the light of hidden neighbours, which a star may as well not have.
        """
        usual = _EXTENDED if extended else _POINT
        (flux_terms, place_terms), errors = _terms(rows, width, 0.0), rows["flux"] - truth["flux"]
        shares, bias, is_free = _shares(usual, flux_terms, errors), 0.0, rows["place_err"] > 0
        for _ in range(_BIAS_ROUNDS if extended and len(rows) else 0):
            bars = np.linalg.norm(flux_terms * shares, axis=-1)
            bias = float(np.median(errors / bars)) * len(rows) / (len(rows) + _PRIOR_COUNT)
            shares = _shares(usual, flux_terms, errors - bias * bars)
        moves = (rows["place"] - truth["place"])[is_free]
        return cls(shares, _shares(usual, place_terms[is_free], moves), bias)

    def applied(self, rows: Rows, width: float, psf_doubt: float) -> Rows:
        """The rows with their true errors. `psf_doubt` is the relative error of the PSF's size at any one star.

        What that adds, and a saturated core, no artificial source has seen.
        """
        flux_terms, place_terms = _terms(rows, width, psf_doubt)
        rows, bars = rows.copy(), np.linalg.norm(flux_terms * self.flux, axis=-1)
        rows["flux"] -= self.bias * np.sign(rows["flux"]) * bars
        shed = psf_doubt * rows["starlight"]  # by its neighbours
        unseen = np.hypot(np.hypot(psf_doubt, _CORE_ERROR * rows["saturated"]) * rows["flux"], shed)
        places = np.hypot(
            np.linalg.norm(place_terms * self.place, axis=-1), (unseen * _lever(rows, width))[:, None]
        )
        rows["place_err"] = np.where(rows["place_err"] > 0, places, 0)
        rows["flux_err"], rows["lone_err"] = np.hypot(bars, unseen), np.hypot(rows["lone_err"], shed)
        return rows


def _terms(rows: Rows, width: float, psf_doubt: float) -> tuple[Array, Array]:
    """On a last axis: those of each flux, and those of each coordinate."""
    flux, lone, diffuse = abs(rows["flux"]), rows["lone_err"], abs(rows["diffuse"])
    (size, *shear), errors = rows["stretch"].T, rows["stretch_err"][:, :2]
    by_chance = np.hypot(np.linalg.norm(errors, axis=1), 2 * psf_doubt * flux)
    elongation = np.maximum(size + np.hypot(*shear) - by_chance, 0)
    of_others = lone * np.sqrt(rows["crowding"]), diffuse, np.sqrt(diffuse * flux), elongation
    foreign = np.transpose([*of_others, np.sqrt(lone * flux), flux, lone * rows["size"] / width])
    moves = np.repeat((foreign * _lever(rows, width)[:, None])[:, None], 2, axis=1)
    return np.c_[rows["flux_err"], foreign], np.concatenate([rows["place_err"][..., None], moves], -1)


def _lever(rows: Rows, width: float) -> Array:
    """How far a unit of foreign light moves each source."""
    breadth = np.hypot(width, np.pi * rows["size"])
    return np.asarray(_PLACE_PER_FLUX * breadth / np.maximum(abs(rows["flux"]), rows["lone_err"]))


def _shares(usual: Array, terms: Array, errors: Array) -> list[float]:
    """The most probable factors on the terms, scaled so that the right share of the errors is covered."""
    if not len(errors):
        return list(usual.tolist())
    start = np.log(usual)
    terms, squares = np.square(terms / terms[..., :1]), np.square(errors / terms[:, 0])

    def cost(logs: Array) -> tuple[float, Array]:
        variances, odd = terms @ (shares := np.exp(2 * logs)), (logs - start) / _SPREADS
        ratios = squares / variances
        value = np.log(variances).sum() + (_FREEDOM + 1) * np.log1p(ratios / _FREEDOM).sum() + odd @ odd
        slopes = (1 - (_FREEDOM + 1) * ratios / (_FREEDOM + ratios)) / variances
        return value / 2, shares * (slopes @ terms) + odd / _SPREADS

    shares = np.exp(minimize(cost, start, jac=True, method="L-BFGS-B", bounds=np.c_[start - 9, start + 9]).x)
    scale = np.sqrt(np.quantile(squares / (terms @ shares**2), _COVERAGE))
    return list((shares * scale ** (len(squares) / (len(squares) + _PRIOR_COUNT))).tolist())
