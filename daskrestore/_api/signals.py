"""Turn Ctrl-C and SIGTERM into a request to checkpoint."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def deferred_signals(*, deliver: bool) -> Iterator[threading.Event]:
    """An event that the first signal sets. A second Ctrl-C interrupts at once.

    With `deliver`, the signal takes its usual course on leaving, when the state has been saved.
    """
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        asked.set()

    before = {number: signal.signal(number, note) for number in _SIGNALS}
    try:
        yield asked
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if deliver and received:
        if before[signal.Signals(received[0])] is signal.SIG_DFL:
            raise SystemExit(75)
        signal.raise_signal(received[0])
