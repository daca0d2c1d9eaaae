"""Run many independent pieces of work side by side, each on one thread of one worker."""

import math
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from .._engine import Stop, memory
from .._engine.placement import Placement, local_cluster
from .running import Running

T = TypeVar("T")
R = TypeVar("R")

_AHEAD = 2  # pieces in flight for each thread, so that none waits for the scheduler
_POLL_SECONDS = 0.2
_cancels: dict[str, threading.Event] = {}  # of the batches that have run in this process


@dataclass(frozen=True)
class Outcome(Generic[T, R]):
    """What became of one item: the work's value, or the error that it raised."""

    item: T
    value: R | None = None
    error: BaseException | None = None


class Batch(ExitStack):
    """The place where pieces run: the cluster that `running` names, or else this process's threads.

    Of `running` it reads client, scheduler, workers, threads, memory, time_limit and cancel. Enter it,
    and call `map` any number of times. Work that is too large for one thread can run tiled on `client`.
    """

    def __init__(self, running: Running) -> None:
        super().__init__()
        self._running = running
        self._deadline = time.monotonic() + (math.inf if running.time_limit is None else running.time_limit)
        self._name = uuid.uuid4().hex

    def __enter__(self) -> "Batch":
        how = self._running
        with ExitStack() as stack:
            place = stack.enter_context(
                Placement(how.client, how.scheduler, how.workers, how.threads, how.memory)
            )
            self.resources, self.client = place.survey(), place.client
            if self.resources.kind == "local cluster":
                self.client = stack.enter_context(local_cluster(self.resources))
            self.push(stack.pop_all())
        return self

    @property
    def slots(self) -> int:
        """How many pieces run at once."""
        return sum(self.client.nthreads().values()) or 1 if self.client else self.resources.threads

    @property
    def room(self) -> int:
        """The bytes that one piece may hold. Compare a dry run's `plan.memory_needed`."""
        return self.resources.room // (self.resources.workers * self.resources.threads)

    @property
    def seconds_left(self) -> float | None:
        return max(self._deadline - time.monotonic(), 0) if math.isfinite(self._deadline) else None

    @property
    def stop(self) -> Stop | None:
        """Why no more work is started, if that is so."""
        if self._running.cancel is not None and self._running.cancel.is_set():
            return Stop.INTERRUPTED
        return Stop.TIME_LIMIT if self.seconds_left == 0 else None

    def map(self, work: Callable[..., R], items: Iterable[T]) -> Iterator[Outcome[T, R]]:
        """Call `work(item, client=False, threads=1, cancel=EVENT)` for each item; yield outcomes as they come.

        Items are drawn only as threads come free, and nothing is kept once it has been yielded. A piece
        whose worker is lost runs again, so `work` must bear repeating. After a `stop`, the event is set
        for the pieces under way, and those that had not begun have no outcome.
        """
        suspects = []
        with ExitStack() as stack:
            if self.client:
                pool = self.client.get_executor(pure=False)
            else:
                stack.enter_context(threadpool_limits(1))
                pool = stack.enter_context(ThreadPoolExecutor(self.slots, "daskrestore-batch"))
            for outcome in self._stream(pool, work, iter(items)):
                if type(outcome.error).__name__ == "KilledWorker":
                    suspects.append(outcome.item)
                else:
                    yield outcome
            # Dask blames all that a dying worker had in hand. Alone, only the culprit fails again.
            for item in suspects:
                yield from self._stream(pool, work, iter([item]))

    def _stream(self, pool: Executor, work: Callable[..., R], items: Iterator[T]) -> Iterator[Outcome[T, R]]:
        flying: dict[Future[list[R]], T] = {}
        counted, most = -math.inf, 0
        try:
            while True:
                if not self.stop:
                    if time.monotonic() - counted > 1:  # workers come and go
                        counted, most = time.monotonic(), _AHEAD * self.slots
                    for item in islice(items, max(most - len(flying), 0)):
                        flying[pool.submit(_piece, self._name, _Sealed(work, item))] = item
                elif flying and not self._cancel_pieces():
                    return
                if not flying:
                    return
                for future in wait(flying, _POLL_SECONDS, FIRST_COMPLETED).done:
                    item = flying.pop(future)
                    if future.cancelled():
                        yield Outcome(item, error=ConnectionError("The scheduler was lost."))
                    elif error := future.exception():
                        yield Outcome(item, error=error)
                    else:
                        yield from (Outcome(item, value) for value in future.result())
        finally:
            if flying:  # the caller has left early, or no worker is left
                self._cancel_pieces()
                self._name = uuid.uuid4().hex
                for future in flying:
                    future.cancel()

    def _cancel_pieces(self) -> bool:
        """Tell the pieces under way to checkpoint and return. False if there is no worker to tell."""
        if self.client is None:
            _cancel(self._name)
            return True
        return self.client.status == "running" and bool(
            self.client.run(_cancel, self._name, on_error="ignore")
        )


class _Sealed:
    """A call whose item Dask does not search for tasks, futures and collections."""

    def __init__(self, work: Callable[..., Any], item: Any) -> None:
        self.work, self.item = work, item


def _piece(batch: str, call: _Sealed) -> list[Any]:
    """The work's value in a list, which is empty if the batch stopped first."""
    cancel = _cancels.setdefault(batch, threading.Event())
    if cancel.is_set():
        return []
    memory.keep_temporaries()
    return [call.work(call.item, client=False, threads=1, cancel=cancel)]


def _cancel(batch: str) -> None:
    _cancels.setdefault(batch, threading.Event()).set()
