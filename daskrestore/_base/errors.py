"""What daskrestore raises and warns of. Every message gives the cause, the values and a remedy."""

import re
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from .context import holding
from .urls import without_secrets

_collected: ContextVar[list[str]] = ContextVar("collected")


class _Redacted(Exception):
    """An error whose message keeps no password or token of a URL."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*without_secrets(arguments))


class InputError(_Redacted, ValueError):
    """The input or the options cannot be used. Raised before anything is written."""


class StorageError(_Redacted, OSError):
    """Stored data is damaged, or cannot be written. What was committed before is left whole."""


class StoreUnavailable(StorageError):
    """A store is slow or away, though it was tried again. Nothing is damaged, and the run can be resumed."""


class ClusterError(_Redacted, RuntimeError):
    """The cluster is gone, or cannot go on. The last checkpoint is left whole."""


class RestoreWarning(UserWarning):
    """The run goes on, but its result may not be what the user meant."""


def warn(message: str) -> None:
    """Issue a `RestoreWarning`."""
    message = without_secrets(message)
    if (messages := _collected.get(None)) is not None:
        messages.append(message)
    else:
        warnings.warn(message, RestoreWarning, stacklevel=2)


def collecting() -> AbstractContextManager[list[str]]:
    """Collect this thread's `warn` messages in a list. `warnings.catch_warnings` is not thread-safe."""
    return holding(_collected, [])


@contextmanager
def ignoring(category: type[Warning] = Warning, module: str | None = None) -> Iterator[None]:
    """Silence a library's warnings for a while. Unlike `catch_warnings`, threads may overlap in it."""
    filters: Any = warnings.filters
    entry = ("ignore", None, category, module and re.compile(module), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)
