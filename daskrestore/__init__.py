"""Restore images too large for one machine: deblurring, denoising and compressive sensing on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import InputError, RestoreWarning, StorageError
from ._version import __version__

if TYPE_CHECKING:
    pass

# Imported on first use, so that `daskrestore --help` does not wait for NumPy, numba and Dask.
_HOMES: dict[str, str] = {}

__all__ = ["InputError", "RestoreWarning", "StorageError", "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskrestore' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
