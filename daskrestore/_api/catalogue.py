"""The one table of methods, and how "auto" chooses from it. It feeds the errors, `--help` and the docs.

A listing names its class instead of importing it, so that `--help` does not wait for NumPy and numba.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .._base.errors import InputError
from .._base.options import choice, flag, known_keywords

if TYPE_CHECKING:
    from .._base.method import Configured, Method

LOSSES = ("gaussian", "poisson", "l1", "linf")
DENOISING_LOSSES = LOSSES[:3]
SENSINGS = ("scrambled", "adaptive", "gaussian")


@dataclass(frozen=True)
class Listing:
    """A method, where its class is, and what it can do."""

    role: str  # "solver", "prior", "model", "denoiser" or "decoder"
    name: str
    home: str  # "module:Class", below the package
    summary: str
    losses: str = "gaussian"  # those that it minimises itself; a denoiser makes other noise Gaussian first
    forms: str = "none"  # the form of penalty that a prior has, or the forms that a solver takes
    # Whether it keeps x >= 0: "always", "never", "either", or "positive" (always, for l1).
    bound: str = "either"
    ndims: tuple[int, ...] = (1, 2, 3)
    penalty: str | None = None  # the home of a solver's own penalty, which replaces the prior's
    solver: str | None = None  # the name of a model's own solver, if that is not the model's

    def load(self, home: str | None = None) -> "type[Method]":
        module, _, name = (home or self.home).partition(":")
        kind: type[Method] = getattr(import_module(f"daskrestore.{module}"), name)
        return kind

    @property
    def priors(self) -> list[str]:
        """The names of those that a solver takes."""
        forms = self.forms.split()
        return [
            name for name in ("none", *PRIORS) if (PRIORS[name].forms if name in PRIORS else name) in forms
        ]

    def bounds(self, loss: str, prior: str | None) -> tuple[bool, ...]:
        """The values of `nonnegative` with which a solver solves a problem, the default first."""
        if loss not in self.losses.split() or (prior or "none") not in self.priors:
            return ()
        bounds = (self.bound, PRIORS[prior].bound if prior else "either")
        must = "always" in bounds or loss == "poisson" or (prior == "l1" and self.bound == "positive")
        allowed = {True: "never" not in bounds, False: not must}
        return tuple(bound for bound, is_allowed in allowed.items() if is_allowed)


_ANY = "gaussian poisson l1 linf"

# fmt: off
CATALOGUE = (
    Listing("solver", "lbfgs", "_solvers.nonnegative.lbfgs:Lbfgs", "bound-constrained limited-memory quasi-Newton", "gaussian poisson", "none quadratic l1", "positive"),
    Listing("solver", "rl", "_solvers.nonnegative.rl:RichardsonLucy", "Richardson-Lucy", "poisson", "none", "always"),
    Listing("solver", "rl-momentum", "_solvers.nonnegative.rl_momentum:MomentumRl", "Richardson-Lucy with momentum", "poisson", "none", "always"),
    Listing("solver", "ssd", "_solvers.nonnegative.ssd:ScaledSteepestDescent", "scaled steepest descent", "gaussian", "none quadratic", "always"),
    Listing("solver", "cgls", "_solvers.linear.cgls:Cgls", "conjugate gradients", "gaussian", "none quadratic", "never"),
    Listing("solver", "fista", "_solvers.l1.fista:Fista", "accelerated proximal gradient", "gaussian", "none quadratic l1 synthesis"),
    Listing("solver", "lsqr", "_solvers.linear.lsqr:Lsqr", "Golub-Kahan bidiagonalisation", "gaussian", "none quadratic", "never"),
    Listing("solver", "pcgls", "_solvers.linear.pcgls:Pcgls", "preconditioned conjugate gradients", "gaussian", "none quadratic", "never"),
    Listing("solver", "inverse", "_solvers.linear.filters:LinearFilter", "inverse filter", "gaussian", "none", "never"),
    Listing("solver", "wiener", "_solvers.linear.completion:WienerFilter", "parametric Wiener filter", "gaussian", "none", "never", penalty="_models.classical.priors.spectral:WienerPrior"),
    Listing("solver", "tikhonov", "_solvers.linear.filters:LinearFilter", "Tikhonov filter", "gaussian", "none quadratic", "never", penalty="_models.classical.priors.spectral:TikhonovPrior"),
    Listing("solver", "interior", "_solvers.interior.interior:Interior", "primal-dual interior method", _ANY, "none quadratic l1 entropy"),
    Listing("solver", "two-level", "_solvers.interior.two_level:TwoLevel", "interior method with the bright pixels eliminated", "gaussian", "none", "always"),
    Listing("solver", "reduced-gradient", "_solvers.nonnegative.reduced_gradient:ReducedGradient", "active-set quasi-Newton", "gaussian poisson", "none quadratic", "always"),
    Listing("solver", "primal-dual", "_solvers.splitting.primal_dual:PrimalDual", "first-order primal-dual splitting", _ANY, "none quadratic l1 entropy analysis"),
    Listing("solver", "sgp", "_solvers.l1.sgp:Sgp", "spectral gradient projection", "gaussian", "l1 synthesis"),
    Listing("solver", "msgp", "_solvers.l1.sgp:Msgp", "SGP that projects every few steps", "gaussian", "l1 synthesis"),
    Listing("solver", "sgcs", "_solvers.l1.sgcs:Sgcs", "spectral gradient on the split problem", "gaussian", "l1 synthesis"),
    Listing("solver", "gpsr", "_solvers.l1.gpsr:Gpsr", "gradient projection with Barzilai-Borwein steps", "gaussian", "l1 synthesis"),
    Listing("solver", "sparsa", "_solvers.l1.sparsa:Sparsa", "separable approximation", "gaussian", "l1 synthesis"),
    Listing("solver", "ist", "_solvers.l1.ist:Ist", "iterative soft thresholding", "gaussian", "l1 synthesis"),

    Listing("prior", "l2", "_models.classical.priors.pointwise:L2Prior", "half the squared norm", forms="quadratic"),
    Listing("prior", "l1", "_models.classical.priors.sparse:L1Prior", "few pixels are not zero", forms="l1"),
    Listing("prior", "entropy", "_models.classical.priors.pointwise:EntropyPrior", "maximum entropy", forms="entropy", bound="always"),
    Listing("prior", "wavelet", "_models.classical.priors.sparse:WaveletPrior", "few wavelet coefficients are not zero", forms="synthesis", bound="never"),
    Listing("prior", "starlet", "_models.classical.priors.sparse:StarletPrior", "few starlet coefficients are not zero", forms="analysis"),
    Listing("prior", "tv", "_models.classical.priors.sparse:TvPrior", "total variation", forms="analysis"),

    # A model is named as a prior is, and brings its own solver.
    Listing("model", "sky", "_models.sky.model:SkyModel", "stars at free places, and extended light, on a smooth sky", "gaussian poisson", ndims=(2,), solver="sliding-fista"),
    Listing("model", "multiscale", "_models.sky.multiscale:MultiscaleModel", "positive atoms of several widths on a smooth sky", "gaussian poisson", bound="always", solver="scaled-fista"),
    Listing("model", "nonlocal", "_models.photograph.model:PhotographModel", "patches recur nearby, as in photographs", "gaussian poisson", solver="half-quadratic"),
    Listing("model", "hessian", "_models.stack.model:StackModel", "fluorescence that is smooth between its features", "gaussian poisson", bound="always", solver="penalised-rl"),

    # "auto" takes the first denoiser that applies.
    Listing("denoiser", "nonlocal", "_solvers.denoising.filtering:NonlocalDenoiser", "collaborative filtering of like patches", "gaussian l1", ndims=(2,)),
    Listing("denoiser", "wavelet", "_solvers.denoising.filtering:WaveletDenoiser", "undecimated wavelet shrinkage", "gaussian l1"),
    Listing("denoiser", "tv", "_solvers.denoising.variational:TvDenoiser", "total variation by primal-dual sweeps", "gaussian poisson l1"),
    Listing("denoiser", "chambolle", "_solvers.denoising.variational:ChambolleDenoiser", "total variation by its dual"),
    Listing("denoiser", "epigraph", "_solvers.denoising.variational:EpigraphDenoiser", "projection onto a cost's epigraph"),
    Listing("denoiser", "dct", "_solvers.denoising.filtering:DctDenoiser", "shrinkage of overlapping blocks, by a camera's noise", "gaussian l1"),
    Listing("denoiser", "multiscale", "_models.sky.denoising:SkyDenoising", "positive atoms on a smooth sky"),

    Listing("decoder", "dct", "_sensing.decoders.message_passing:DctDecoder", "message passing with DCT shrinkage", ndims=(1, 2)),
    Listing("decoder", "nonlocal", "_sensing.decoders.message_passing:NonlocalDecoder", "message passing with matched patches", ndims=(2,)),
    Listing("decoder", "tv", "_sensing.decoders.variation:TvDecoder", "least total variation", ndims=(1, 2)),
    Listing("decoder", "pocs", "_sensing.decoders.variation:PocsDecoder", "projections onto an epigraph", ndims=(1, 2)),
    Listing("decoder", "spl", "_sensing.decoders.spl:SplDecoder", "smoothed projected Landweber", ndims=(1, 2)),
)
# fmt: on

SOLVERS, PRIORS, MODELS, DENOISERS, DECODERS = (
    {entry.name: entry for entry in CATALOGUE if entry.role == role}
    for role in ("solver", "prior", "model", "denoiser", "decoder")
)

# To the user a model is a prior, and a method that takes no other.
PRIORS |= {name: replace(model, forms=name) for name, model in MODELS.items()}
_MODEL_SOLVERS = {
    model.solver or name: replace(
        model, name=model.solver or name, forms=name, summary=f"the solver of `{name}`"
    )
    for name, model in MODELS.items()
}
SOLVERS |= _MODEL_SOLVERS

# The solvers for an l1 penalty on any operator's input. Each is a decoder too.
LASSO = tuple(name for name, solver in SOLVERS.items() if "synthesis" in solver.forms)
DECODERS |= {
    name: Listing(
        "decoder", name, "_sensing.decoders.sparse:SparseDecoder", SOLVERS[name].summary, ndims=(1, 2)
    )
    for name in LASSO
}

# "auto" takes the first of these that solves the problem, or the next if that needs less of too little memory.
_AUTOMATIC_SOLVERS = ("cgls", "lbfgs", "rl", "fista", "primal-dual", "interior", *_MODEL_SOLVERS)
# With nothing stated, the kind of scene picks the prior and the denoiser. None is the usual choice.
AUTOMATIC_PRIORS = {"sky": "sky", "edges": "nonlocal", "stack": "hessian", "noiseless": None}
AUTOMATIC_DENOISERS = {"sky": "multiscale", "edges": None, "stack": "dct", "noiseless": None}
_AUTOMATIC_DECODERS = {1: "pocs", 2: "dct"}  # for signals, and for images


def configure(
    candidates: Mapping[str, Sequence["type[Method]"]], options: Mapping[str, Any]
) -> dict[str, list["Configured"]]:
    """The candidates that take all the options given. Each is some methods that run together and share them."""
    from .._base.method import Configured

    takes = {name: set().union(*(kind.options() for kind in kinds)) for name, kinds in candidates.items()}
    able = [name for name in candidates if takes[name] >= set(options)] or list(candidates)[:1]
    known_keywords(f"The method {able[0]!r}", options, takes[able[0]])
    return {
        name: [
            Configured(name, kind, {key: value for key, value in options.items() if key in kind.options()})
            for kind in candidates[name]
        ]
        for name in able
    }


def applicable(table: Mapping[str, Listing], method: str, ndim: int, remedy: str = "") -> list[Listing]:
    """The denoiser or decoder that is named, or for "auto" all that take so many axes, the best first."""
    able = [entry for entry in table.values() if ndim in entry.ndims]
    if choice("method", method, ["auto", *table]) == "auto":
        return able
    if table[method] not in able:
        others = "These apply" if table is DENOISERS else "These can"
        raise InputError(
            f"The method {method!r} is for images, but this is a {'volume' if ndim == 3 else 'signal'}. "
            f"{others}: {', '.join(entry.name for entry in able)}.{remedy}"
        )
    return [table[method]]


def local_methods(table: Mapping[str, Listing]) -> list[str]:
    """The names of those that need no sum over the image, and so can be streamed."""
    return [name for name, entry in table.items() if entry.load().local]


def choose_decoder(method: str, ndim: int) -> Listing:
    return applicable(DECODERS, _AUTOMATIC_DECODERS[ndim] if method == "auto" else method, ndim)[0]


@dataclass(frozen=True)
class Formulation:
    """A deconvolution problem, and the solvers that may solve it, the best first."""

    solvers: tuple[Listing, ...]
    loss: str
    prior: str | None
    nonnegative: bool

    @property
    def penalty(self) -> str | None:
        """The home of the penalty, or of the model."""
        return self.solvers[0].penalty or (self.prior and PRIORS[self.prior].home)

    def candidates(self) -> dict[str, list["type[Method]"]]:
        """For each solver its class, and then that of any penalty; or a model's class alone."""
        separate = [self.solvers[0].load(self.penalty)] if self.penalty and self.prior not in MODELS else []
        return {each.name: [each.load(), *separate] for each in self.solvers}


def formulate(
    method: str, loss: str | None, prior: str | None, nonnegative: bool | None, counts: bool
) -> Formulation:
    """Fill in what the user left open. With `counts`, the data's gain is known and Poisson loss comes first."""
    choice("method", method, ["auto", *SOLVERS])
    usual = ["poisson", "gaussian"] if counts else ["gaussian", "poisson"]
    losses = usual if loss is None else [choice("loss", loss, LOSSES)]
    prior = None if prior is None or choice("prior", prior, [*PRIORS, "none"]) == "none" else prior
    bounds = [True, False] if nonnegative is None else [flag("nonnegative", nonnegative)]

    def solutions(names: Sequence[str], prior: str | None) -> Iterator[Formulation]:
        for loss in losses:
            for bound in bounds:
                able = tuple(SOLVERS[name] for name in names if bound in SOLVERS[name].bounds(loss, prior))
                if able:
                    yield Formulation(able[:2] if names is _AUTOMATIC_SOLVERS else able, loss, prior, bound)

    if found := next(solutions(_AUTOMATIC_SOLVERS if method == "auto" else [method], prior), None):
        return found
    stated = f"{loss or 'any'} loss, {f'the {prior}' if prior else 'no'} prior"
    stated += "" if nonnegative is None else f" and nonnegative={nonnegative}"
    if others := dict.fromkeys(s.name for found in solutions(list(SOLVERS), prior) for s in found.solvers):
        own = SOLVERS[method]
        raise InputError(
            f"The method {method!r} cannot solve a problem with {stated}. These can: {', '.join(others)}. "
            f"{method!r} takes the losses {', '.join(own.losses.split())} and the priors {', '.join(own.priors)}."
        )
    nearby = (found for other in (prior, "tv", None) for found in solutions(_AUTOMATIC_SOLVERS, other))
    near = next(nearby, None) or formulate("auto", loss, None, None, counts)
    raise InputError(
        f"No method solves a problem with {stated}. {near.solvers[0].name!r} solves one with {near.loss} loss, "
        f"prior={near.prior!r} and nonnegative={near.nonnegative}."
    )
