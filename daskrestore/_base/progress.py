"""How a run says how far it has come, to whoever follows it on this thread."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import NamedTuple

from .context import holding

POOL_THREADS = "daskrestore-pool"
"""The name of the threads that each run one of many small jobs, whose own progress is of no interest."""


class Advance(NamedTuple):
    """So much of the work is done."""

    unit: str  # what is counted; advances in one unit give a rate
    done: float
    total: float | None
    note: str
    may_end_sooner: bool = False


Listener = Callable[[Advance], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def following(listener: Listener) -> AbstractContextManager[object]:
    return holding(_listener, listener)


def report(advance: Advance) -> None:
    if listener := _listener.get():
        listener(advance)


def in_words(seconds: float) -> str:
    """A duration, to about two figures."""
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{seconds / 3600:.1f} h"
