"""What daskrestore raises and warns of. Every message gives the cause, the values and a remedy."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_collected: ContextVar[list[str]] = ContextVar("collected")


class InputError(ValueError):
    """The input or the options cannot be used. Raised before anything is written."""


class StorageError(OSError):
    """Stored data is damaged, or cannot be written. What was committed before is left whole."""


class ClusterError(RuntimeError):
    """The cluster is gone, or cannot go on. The last checkpoint is left whole."""


class RestoreWarning(UserWarning):
    """The run goes on, but its result may not be what the user meant."""


def warn(message: str) -> None:
    """Issue a `RestoreWarning`."""
    if (messages := _collected.get(None)) is not None:
        messages.append(message)
    else:
        warnings.warn(message, RestoreWarning, stacklevel=2)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The list that takes this thread's `warn`ings meanwhile. Python's own catching is not thread-safe."""
    token = _collected.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collected.reset(token)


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
