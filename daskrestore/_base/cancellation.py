"""How code that waits or works for long learns that its run has been told to stop."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from .context import holding

_told: ContextVar[Callable[[], Any] | None] = ContextVar("told", default=None)
_poll: ContextVar[Callable[[], None] | None] = ContextVar("poll", default=None)


def heeding(told: Callable[[], Any]) -> Any:
    """A context in which `told_to_stop` asks this function."""
    return holding(_told, told)


def told_to_stop() -> bool:
    """Whether the run that this thread works for is past its time limit, or has had a signal."""
    told = _told.get()
    return bool(told and told())


def polling(poll: Callable[[], None]) -> Any:
    """A context in which each `cancellation_point` calls this function, which raises to abandon the work."""
    return holding(_poll, poll)


def cancellation_point() -> None:
    """Mark a place at which long work can be abandoned."""
    if poll := _poll.get():
        poll()
