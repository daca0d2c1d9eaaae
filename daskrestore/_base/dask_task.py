"""A call from within a task of the user's own Dask program, which holds one of its worker's threads."""

import sys
from contextlib import suppress
from typing import Any


def current_worker() -> Any:
    """The worker whose task this thread runs, if any."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def make_way() -> None:
    """Have the worker of a task that will wait for other tasks start another thread, lest they wait for it."""
    if current_worker():
        from distributed import secede

        with suppress(KeyError):  # it has seceded already
            secede()
