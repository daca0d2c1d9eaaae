"""The denoising methods. This table feeds "auto", the errors, `--help` and the docs, and imports nothing heavy."""

from dataclasses import dataclass
from typing import Any

from ._errors import InputError
from ._methods import load
from ._options import choice

LOSSES = ("gaussian", "poisson", "l1")


@dataclass(frozen=True)
class Denoiser:
    """A solver for so many axes. Noise that is not among its `losses` is first made Gaussian."""

    name: str
    solver: str
    ndims: tuple[int, ...]
    losses: tuple[str, ...]
    summary: str

    def load(self) -> Any:
        return load("_solvers", f"denoising.{self.solver}")


# "auto" takes the first that applies.
DENOISERS = {
    method.name: method
    for method in (
        Denoiser(
            "nonlocal",
            "filtering:Nonlocal",
            (2,),
            ("gaussian", "l1"),
            "collaborative filtering of like patches",
        ),
        Denoiser(
            "wavelet", "filtering:Shrinkage", (1, 2, 3), ("gaussian", "l1"), "undecimated wavelet shrinkage"
        ),
        Denoiser("tv", "variational:Tv", (1, 2, 3), LOSSES, "total variation by primal-dual sweeps"),
        Denoiser("chambolle", "variational:DualTv", (1, 2, 3), ("gaussian",), "total variation by its dual"),
        Denoiser(
            "epigraph", "variational:Lifted", (1, 2, 3), ("gaussian",), "projection onto a cost's epigraph"
        ),
    )
}


def candidates(method: str, ndim: int) -> list[Denoiser]:
    """The method that is named, or for "auto" all that apply, the best first."""
    choice("method", method, ["auto", *DENOISERS])
    able = [each for each in DENOISERS.values() if ndim in each.ndims]
    if method == "auto":
        return able
    if DENOISERS[method] not in able:
        planes = " To denoise each plane by itself, give ndim=2." if ndim == 3 else ""
        raise InputError(
            f"The method {method!r} is for images, but this is a {'volume' if ndim == 3 else 'signal'}. "
            f"These apply: {', '.join(each.name for each in able)}.{planes}"
        )
    return [DENOISERS[method]]
