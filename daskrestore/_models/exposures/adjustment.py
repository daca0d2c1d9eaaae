"""Least squares for exposures that measure the same things, each with errors of its own (Padmanabhan et al. 2008).

    value = terms . parameters[exposure] + truth[thing] + noise

The truths are eliminated, and the parameters are found by conjugate gradients, so memory grows with the number of
measurements alone. Student's weights set aside variable stars and false matches.
"""

from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from ..._estimate.noise import MAD_TO_SIGMA
from ..._tiles import Array

_ROUNDS = 8
_FREEDOM = 3  # Student's degrees
_FIRST_PRIOR = 100.0  # times the usual size of a parameter, in the first round


class Adjusted(NamedTuple):
    parameters: Array  # a row for each exposure
    residuals: Array


@dataclass(frozen=True)
class Network:
    """For each measurement, the numbers of its exposure and of the thing that it measured. They go by exposure."""

    exposures: Array
    things: Array
    count: int  # of exposures

    @property
    def spans(self) -> list[slice]:
        """The measurements of each exposure."""
        return list(starmap(slice, pairwise(np.searchsorted(self.exposures, range(self.count + 1)).tolist())))

    def adjusted(
        self, values: Array, errors: Array, terms: Array, sizes: Array, yielding: bool = True
    ) -> Adjusted:
        """`sizes` are those that each exposure's parameters usually have, and 0 for any that is fixed.

        If they are `yielding`, a parameter that the data plainly needs to be larger is not held back.
        """
        priors, weights = _FIRST_PRIOR * sizes if yielding else sizes, errors**-2
        parameters, residuals = np.zeros(sizes.shape), np.zeros(len(values))
        for _ in range(_ROUNDS if len(values) else 0):
            parameters = self._solved(values, weights, terms, priors)
            residuals = self._less_truths(values - (terms * parameters[self.exposures]).sum(1), weights)
            scatter = max(MAD_TO_SIGMA * float(np.median(abs(residuals) / errors)), 1)
            weights = _FREEDOM / (_FREEDOM * (scatter * errors) ** 2 + residuals**2)
            priors = np.hypot(sizes, parameters * yielding)
        return Adjusted(parameters, residuals)

    def joined(self, other: "Network") -> tuple["Network", Array]:
        """With the measurements of other things, and the order in which it has those of both."""
        exposures = np.r_[self.exposures, other.exposures]
        things, order = (
            np.r_[self.things, other.things + self.things.max(initial=0) + 1],
            exposures.argsort(stable=True),
        )
        return Network(exposures[order], things[order], self.count), order

    def groups(self) -> Array:
        """For each exposure, the first to which a chain of common things leads from it."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        size = self.count + self.things.max(initial=0) + 1
        edges = coo_array(
            (np.ones(len(self.things)), (self.exposures, self.count + self.things)), (size, size)
        )
        labels = connected_components(edges, directed=False)[1][: self.count]
        _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
        return np.asarray(firsts[numbers])

    def followers(self) -> Array:
        """Whether each exposure is any but the first of its group, against which the others are measured."""
        return np.asarray(self.groups() != np.arange(self.count))

    def _less_truths(self, values: Array, weights: Array) -> Array:
        sums, totals = (np.bincount(self.things, each)[self.things] for each in (weights * values, weights))
        return np.asarray(values - sums / totals)

    def _solved(self, values: Array, weights: Array, terms: Array, priors: Array) -> Array:
        """The unknowns are the parameters over their priors."""
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import LinearOperator, cg

        width, scaled = terms.shape[1], terms * priors[self.exposures]
        columns = (self.exposures[:, None] * width + np.arange(width)).ravel()
        A = csr_array(
            (scaled.ravel(), columns, np.arange(len(values) + 1) * width), (len(values), priors.size)
        )
        own = weights * (1 - weights / np.bincount(self.things, weights)[self.things])
        blocks = (A.T @ (own[:, None] * scaled)).reshape(self.count, width, width)
        inverses, shape = np.linalg.inv(blocks + np.eye(width)), (priors.size,) * 2

        def normal(x: Array) -> Array:
            return np.asarray(A.T @ (weights * self._less_truths(A @ x, weights)) + x)

        solution, _ = cg(
            LinearOperator(shape, normal, dtype=float),
            A.T @ (weights * self._less_truths(values, weights)),
            rtol=1e-9,
            maxiter=2000,
            M=LinearOperator(shape, lambda x: (inverses @ x.reshape(-1, width, 1)).ravel(), dtype=float),
        )
        return np.asarray(solution.reshape(priors.shape) * priors)


def shared(exposures: list[Array]) -> tuple[Network, Array]:
    """From the things that each exposure measured: the network of those that several did, and which they are."""
    owners = np.repeat(np.arange(len(exposures)), list(map(len, exposures)))
    _, things, counts = np.unique(np.concatenate(exposures), axis=0, return_inverse=True, return_counts=True)
    is_shared = counts[things.ravel()] > 1
    return Network(owners[is_shared], things.ravel()[is_shared], len(exposures)), is_shared
