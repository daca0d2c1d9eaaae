"""Which methods decode an archive. This table feeds "auto", the errors and `--help`.

It imports nothing heavy: a decoder is named here, and loaded when it is used.
"""

from dataclasses import dataclass
from typing import Any

from ._errors import InputError
from ._methods import METHODS, load
from ._options import choice

SENSINGS = ("scrambled", "gaussian")


@dataclass(frozen=True)
class Decoding:
    """A decoder, and the numbers of axes that its planes may have."""

    name: str
    decoder: str
    axes: tuple[int, ...]

    def load(self) -> Any:
        return load("_solvers.decoding", self.decoder)


LASSO = tuple(name for name, method in METHODS.items() if method.bounds("gaussian", "wavelet"))

DECODERS = {
    decoding.name: decoding
    for decoding in (
        Decoding("dct", "message_passing:Dct", (1, 2)),
        Decoding("nonlocal", "message_passing:NonLocal", (2,)),
        Decoding("tv", "variation:Tv", (1, 2)),
        Decoding("pocs", "variation:Pocs", (1, 2)),
        Decoding("spl", "spl:Spl", (1, 2)),
        *(Decoding(name, "sparse:Sparse", (1, 2)) for name in LASSO),
    )
}

AUTOMATIC = {1: "pocs", 2: "dct"}  # for signals, and for images


def choose(method: str, axes: int) -> Decoding:
    """The decoder for planes with so many axes."""
    choice("method", method, ["auto", *DECODERS])
    decoding = DECODERS[AUTOMATIC[axes] if method == "auto" else method]
    if axes not in decoding.axes:
        able = [name for name, other in DECODERS.items() if axes in other.axes]
        raise InputError(
            f"The method {method!r} decodes images, but this is a signal. These can: {', '.join(able)}."
        )
    return decoding
