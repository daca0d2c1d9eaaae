"""Restore images too large for one machine: deblurring, denoising and compressive sensing on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import ClusterError, InputError, RestoreWarning, StorageError
from ._version import __version__

if TYPE_CHECKING:
    from ._api.compare import compare
    from ._api.convert import convert
    from ._api.decode import decode
    from ._api.deconvolve import deconvolve
    from ._api.denoise import denoise
    from ._api.encode import encode
    from ._api.info import info
    from ._api.lasso import lasso
    from ._api.lifted import LiftedPoint, minimize_lifted, project_epigraph
    from ._api.pursue import pursue
    from ._api.report import report
    from ._api.result import Result
    from ._api.simulate import simulate
    from ._engine.driver import Progress, Stop
    from ._io.read import open_image
    from ._operators.blur import Blur
    from ._operators.gradient import Gradient
    from ._operators.starlet import Starlet
    from ._operators.wavelet import Wavelet
    from ._psf import PSF

# Imported on first use, so that `daskrestore --help` does not wait for NumPy, numba and Dask.
_HOMES = {
    "Blur": "._operators.blur",
    "Gradient": "._operators.gradient",
    "LiftedPoint": "._api.lifted",
    "PSF": "._psf",
    "Progress": "._engine.driver",
    "Result": "._api.result",
    "Starlet": "._operators.starlet",
    "Stop": "._engine.driver",
    "Wavelet": "._operators.wavelet",
    "compare": "._api.compare",
    "convert": "._api.convert",
    "decode": "._api.decode",
    "deconvolve": "._api.deconvolve",
    "denoise": "._api.denoise",
    "encode": "._api.encode",
    "info": "._api.info",
    "lasso": "._api.lasso",
    "minimize_lifted": "._api.lifted",
    "open_image": "._io.read",
    "project_epigraph": "._api.lifted",
    "pursue": "._api.pursue",
    "report": "._api.report",
    "simulate": "._api.simulate",
}

__all__ = ["ClusterError", "InputError", "RestoreWarning", "StorageError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskrestore' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
