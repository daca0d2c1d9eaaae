"""Share a list of independent jobs among this process's threads."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_local = threading.local()


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Threads start on demand. A forked child has none of its parent's, so each process has its own."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="daskrestore")


def granted() -> int:
    """How many threads `each` may keep busy, when called from this one."""
    return getattr(_local, "threads", 1)


@contextmanager
def using(threads: int) -> Iterator[None]:
    """Let `each`, called from this thread, keep so many threads busy."""
    before = granted()
    _local.threads = max(threads, 1)
    try:
        yield
    finally:
        _local.threads = before


def shares(items: Any, unit: int = 1) -> list[Any]:
    """A run of the items for each thread that is granted. All but the last hold multiples of `unit`."""
    length = unit * -(-len(items) // (unit * granted()))
    return [items[at : at + length] for at in range(0, len(items), length)]


def each(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`[function(item) for item in items]` on the threads granted. Spare threads pass to nested calls."""
    threads = granted()
    team = min(threads, len(items))
    if team <= 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    todo = list(enumerate(items))[::-1]

    def work() -> None:
        with using(threads // team):
            try:
                while True:
                    try:
                        at, item = todo.pop()
                    except IndexError:
                        return
                    results[at] = function(item)
            finally:
                todo.clear()  # after an error, the others stop too

    others = [_helpers(os.getpid()).submit(contextvars.copy_context().run, work) for _ in range(team - 1)]
    try:
        work()
    finally:
        wait(others)
    for other in others:
        other.result()
    return results
