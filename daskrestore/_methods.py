"""Which method solves which problem. This table feeds "auto", the errors, `--help` and the docs.

It imports nothing heavy: a solver is named here, and loaded when it is used.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from ._errors import InputError
from ._options import choice, flag

LOSSES = ("gaussian", "poisson", "l1", "linf")
BOUNDARIES = ("unknown", "zero", "reflect", "periodic")

# Each prior, and the class in `_api` that poses its problem and chooses its strength.
PRIORS = {
    "l2": "priors.pointwise:L2Prior",
    "l1": "priors.sparse:L1Prior",
    "entropy": "priors.pointwise:EntropyPrior",
    "wavelet": "priors.sparse:WaveletPrior",
    "starlet": "priors.sparse:StarletPrior",
    "tv": "priors.tv:TvPrior",
}


@dataclass(frozen=True)
class Method:
    """A solver, and the problems that it solves: any of its losses with any of its priors.

    `bound` says how it honours x >= 0: "always", "never", "either", or "positive" if it is always
    needed for the prior "l1" only.
    """

    name: str
    solver: str
    losses: str
    priors: str
    bound: str
    summary: str
    regulariser: str | None = None  # its own, in place of the prior's

    def bounds(self, loss: str, prior: str | None) -> tuple[bool, ...]:
        """The values of `nonnegative` with which it solves a problem, the default first."""
        if loss not in self.losses.split() or (prior or "none") not in self.priors.split():
            return ()
        can, must = self.bound != "never", self.bound == "always"
        can &= prior != "wavelet"  # its unknowns are coefficients
        must |= loss == "poisson" or prior == "entropy" or (prior == "l1" and self.bound == "positive")
        return (True,) * can + (False,) * (not must)

    def load(self) -> Any:
        return load("_solvers", self.solver)


def load(package: str, name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(f"daskrestore.{package}.{module}"), attribute)


# "auto" takes the first of these that solves the problem, or the next if that needs less of too little memory.
AUTOMATIC = ("cgls", "lbfgs", "rl", "fista", "primal-dual", "interior")

# fmt: off
METHODS = {method.name: method for method in (
    Method("lbfgs", "lbfgs:Lbfgs", "gaussian poisson", "none l2 l1", "positive", "bound-constrained limited-memory quasi-Newton"),
    Method("rl", "rl:RichardsonLucy", "poisson", "none", "always", "Richardson-Lucy"),
    Method("ssd", "ssd:ScaledSteepestDescent", "gaussian", "none l2", "always", "scaled steepest descent"),
    Method("cgls", "cgls:Cgls", "gaussian", "none l2", "never", "conjugate gradients"),
    Method("fista", "fista:Fista", "gaussian", "none l2 l1 wavelet", "either", "accelerated proximal gradient"),
    Method("lsqr", "lsqr:Lsqr", "gaussian", "none l2", "never", "Golub-Kahan bidiagonalisation"),
    Method("pcgls", "pcgls:Pcgls", "gaussian", "none l2", "never", "preconditioned conjugate gradients"),
    Method("inverse", "filters:Filter", "gaussian", "none", "never", "inverse filter"),
    Method("wiener", "filters:Filter", "gaussian", "none", "never", "parametric Wiener filter", "priors.spectral:WienerPrior"),
    Method("tikhonov", "filters:Filter", "gaussian", "none l2", "never", "Tikhonov filter", "priors.spectral:TikhonovPrior"),
    Method("interior", "interior:Interior", "gaussian poisson l1 linf", "none l2 l1 entropy", "either", "primal-dual interior method"),
    Method("two-level", "two_level:TwoLevel", "gaussian", "none", "always", "interior method with the bright pixels eliminated"),
    Method("reduced-gradient", "reduced_gradient:ReducedGradient", "gaussian poisson", "none l2", "always", "active-set quasi-Newton"),
    Method("primal-dual", "primal_dual:PrimalDual", "gaussian poisson l1 linf", "none l2 l1 entropy tv starlet", "either", "first-order primal-dual splitting"),
    Method("sgp", "sgp:Sgp", "gaussian", "l1 wavelet", "either", "spectral gradient projection"),
    Method("msgp", "sgp:Msgp", "gaussian", "l1 wavelet", "either", "SGP that projects every few steps"),
    Method("sgcs", "sgcs:Sgcs", "gaussian", "l1 wavelet", "either", "spectral gradient on the split problem"),
    Method("gpsr", "gpsr:Gpsr", "gaussian", "l1 wavelet", "either", "gradient projection with Barzilai-Borwein steps"),
    Method("sparsa", "sparsa:Sparsa", "gaussian", "l1 wavelet", "either", "separable approximation"),
    Method("ist", "ist:Ist", "gaussian", "l1 wavelet", "either", "iterative soft thresholding"),
)}
# fmt: on


@dataclass(frozen=True)
class Choice:
    """A problem, and the methods that may solve it, the best first."""

    methods: tuple[Method, ...]
    loss: str
    prior: str | None
    nonnegative: bool

    @property
    def regulariser(self) -> Any:
        """The class that poses the problem, if there is a penalty."""
        name = self.methods[0].regulariser or PRIORS.get(self.prior or "")
        return load("_api", name) if name else None


def choose(
    method: str, loss: str | None, prior: str | None, nonnegative: bool | None, counts: bool
) -> Choice:
    """Fill in what the user left open. With `counts`, the data's gain is known and Poisson loss comes first."""
    choice("method", method, ["auto", *METHODS])
    losses = (
        [choice("loss", loss, LOSSES)]
        if loss is not None
        else ["gaussian", "poisson"][:: -1 if counts else 1]
    )
    prior = None if prior is None else choice("prior", prior, PRIORS)
    bounds = [True, False] if nonnegative is None else [flag("nonnegative", nonnegative)]

    def solutions(names: Sequence[str], prior: str | None) -> Iterator[Choice]:
        for loss in losses:
            for bound in bounds:
                if able := tuple(
                    METHODS[name] for name in names if bound in METHODS[name].bounds(loss, prior)
                ):
                    yield Choice(able[:2] if names is AUTOMATIC else able, loss, prior, bound)

    if found := next(solutions(AUTOMATIC if method == "auto" else [method], prior), None):
        return found
    stated = f"{loss or 'any'} loss, {f'the {prior}' if prior else 'no'} prior"
    stated += "" if nonnegative is None else f" and nonnegative={nonnegative}"
    if others := dict.fromkeys(m.name for found in solutions(list(METHODS), prior) for m in found.methods):
        own = METHODS[method]
        raise InputError(
            f"The method {method!r} cannot solve a problem with {stated}. These can: {', '.join(others)}. "
            f"{method!r} takes the losses {', '.join(own.losses.split())} and the priors {', '.join(own.priors.split())}."
        )
    near = next((f for p in (prior, "tv", None) for f in solutions(AUTOMATIC, p)), None) or choose(
        "auto", loss, None, None, counts
    )
    raise InputError(
        f"No method solves a problem with {stated}. {near.methods[0].name!r} solves one with {near.loss} loss, "
        f"prior={near.prior!r} and nonnegative={near.nonnegative}."
    )
