"""Restore images too large for one machine: deblurring, denoising and compressive sensing on Dask."""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._base.errors import ClusterError, InputError, RestoreWarning, StorageError
from ._version import __version__

if TYPE_CHECKING:
    from ._api.coadd import coadd
    from ._api.compare import compare
    from ._api.convert import convert
    from ._api.decode import decode
    from ._api.deconvolve import deconvolve
    from ._api.denoise import denoise
    from ._api.encode import encode
    from ._api.info import info
    from ._api.lasso import lasso
    from ._api.measure import measure
    from ._api.minimize_lifted import minimize_lifted
    from ._api.project_epigraph import project_epigraph
    from ._api.pursue import pursue
    from ._api.report import report
    from ._api.simulate import simulate
    from ._io.read.inputs import open_image
    from ._operators.blur import Blur
    from ._operators.gradient import Gradient
    from ._operators.starlet import Starlet
    from ._operators.wavelet import Wavelet
    from ._psf import PSF
    from ._run.result import Result
    from ._solvers.denoising.lifted import LiftedPoint
    from ._solvers.state import Progress, Stop

logging.getLogger(__name__).addHandler(logging.NullHandler())

# Imported on first use, so that `daskrestore --help` does not wait for NumPy, numba and Dask.
_FUNCTIONS = """
    coadd compare convert decode deconvolve denoise encode info lasso measure minimize_lifted
    project_epigraph pursue report simulate
"""
_HOMES = {
    "Blur": "._operators.blur",
    "Gradient": "._operators.gradient",
    "LiftedPoint": "._solvers.denoising.lifted",
    "PSF": "._psf",
    "Progress": "._solvers.state",
    "Result": "._run.result",
    "Starlet": "._operators.starlet",
    "Stop": "._solvers.state",
    "Wavelet": "._operators.wavelet",
    "open_image": "._io.read.inputs",
    **{name: f"._api.{name}" for name in _FUNCTIONS.split()},
}

__all__ = ["ClusterError", "InputError", "RestoreWarning", "StorageError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskrestore' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
