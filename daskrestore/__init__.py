"""Restore images too large for one machine: deblurring, denoising and compressive sensing on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import ClusterError, InputError, RestoreWarning, StorageError
from ._version import __version__

if TYPE_CHECKING:
    from ._api.deconvolve import deconvolve
    from ._api.result import Result
    from ._engine.driver import Progress, Stop
    from ._io.read import open_image
    from ._operators.blur import Blur
    from ._psf import PSF

# Imported on first use, so that `daskrestore --help` does not wait for NumPy, numba and Dask.
_HOMES = {
    "Blur": "._operators.blur",
    "PSF": "._psf",
    "Progress": "._engine.driver",
    "Result": "._api.result",
    "Stop": "._engine.driver",
    "deconvolve": "._api.deconvolve",
    "open_image": "._io.read",
    "compare": "._api.compare",
    "convert": "._api.convert",
    "info": "._api.info",
    "report": "._api.report",
    "simulate": "._api.simulate",
    "Gradient": "._operators.gradient",
    "Starlet": "._operators.starlet",
    "Wavelet": "._operators.wavelet",
    "pursue": "._solvers.pursuit",
    "lasso": "._api.lasso",
    "denoise": "._api.denoise",
    "encode": "._api.encode",
    "decode": "._api.decode",
}

__all__ = ["ClusterError", "InputError", "RestoreWarning", "StorageError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskrestore' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
