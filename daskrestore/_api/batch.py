"""Run many independent pieces of work side by side, each on one thread of one worker."""

import math
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from itertools import islice
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from .._engine import Stop, memory
from .._engine.executor import TilesLost
from .._engine.local import local_cluster
from .._engine.placement import Placement
from .._errors import ClusterError
from .running import Running

if TYPE_CHECKING:
    from .._engine.link import Link

T = TypeVar("T")
R = TypeVar("R")

_AHEAD = 2  # pieces in flight for each thread, so that none waits for the scheduler
_POLL_SECONDS = 0.2
_MANY = 50  # pieces, which repay starting processes: small problems mostly hold the interpreter lock
_WORKER_BYTES = 1 << 30
_importing = threading.Lock()
_cancels: dict[str, threading.Event] = {}  # of the batches that have run in this process


@dataclass(frozen=True)
class Outcome(Generic[T, R]):
    """What became of one item: the work's value, or the error that it raised."""

    item: T
    value: R | None = None
    error: BaseException | None = None


class Batch(ExitStack):
    """The place where pieces run: the cluster that `running` names, or else this process's threads.

    Of `running` it reads client, scheduler, workers, threads, memory, time_limit, dry_run and cancel.
    Enter it, and call `map` any number of times. For work that is too large for one thread, see `tiled`.
    If `running` says nothing of where to run and many `pieces` are expected, it starts a local cluster.
    """

    def __init__(self, running: Running, pieces: int = 0) -> None:
        super().__init__()
        self._running, self._pieces = running, pieces
        self._deadline = time.monotonic() + (math.inf if running.time_limit is None else running.time_limit)
        self._name = uuid.uuid4().hex
        self._link: Link | None = None  # None while pieces run in this process

    def __enter__(self) -> "Batch":
        how = self._running
        with ExitStack() as stack:
            place = stack.enter_context(
                Placement(how.client, how.scheduler, how.workers, how.threads, how.memory, lambda: self.stop)
            )
            self.resources, self.client = place.survey(wait=not how.dry_run), place.client
            free = not (self.client or how.client is False or how.workers or how.threads or how.memory)
            workers = min(self.resources.threads, self.resources.memory // _WORKER_BYTES - 1, self._pieces)
            if free and self._pieces >= _MANY and workers > 1:
                self.resources = Placement(False, None, workers, None, None).survey()
            if self.resources.kind == "local cluster" and not how.dry_run:
                self.client = stack.enter_context(local_cluster(self.resources))
            if self.client and not how.dry_run:
                from .._engine.link import Link

                self._link = Link(self.client, lambda: self.stop)
            self.push(stack.pop_all())
        return self

    @property
    def slots(self) -> int:
        """How many pieces run at once."""
        threads = 0
        if self._link:
            with suppress(TilesLost):
                self._link.seats()  # waits for a worker, unless told to stop
                threads = sum(worker["nthreads"] for worker in self._link.present().values())
        return threads or self.resources.workers * self.resources.threads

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

    def tiled(self) -> dict[str, Any]:
        """The keywords that give one verb the whole place, and the time that is left."""
        how = self._running
        here = {"client": False, "workers": how.workers, "threads": how.threads, "memory": how.memory}
        place = {"client": self.client} if self.client else here
        return {**place, "time_limit": self.seconds_left, "cancel": how.cancel}

    def map(self, work: Callable[..., R], items: Iterable[T]) -> Iterator[Outcome[T, R]]:
        """Call `work(item, client=False, threads=1, cancel=EVENT)` for each item; yield outcomes as they come.

        Items are drawn only as threads come free, and nothing is kept once it has been yielded. A piece
        whose worker is lost runs again, so `work` must bear repeating. After a `stop`, the event is set
        for the pieces under way, and those that had not begun have no outcome.
        """
        suspects = []
        with ExitStack() as stack:
            if self._link:
                pool = self._link.client.get_executor(pure=False)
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
        try:
            while True:
                wanted = max(_AHEAD * self.slots - len(flying), 0)
                if not self.stop:
                    for item in islice(items, wanted):
                        flying[pool.submit(_piece, self._name, _Sealed(work, item))] = item
                elif flying and not self._cancel_pieces():
                    return
                if not flying:
                    return
                for future in wait(flying, _POLL_SECONDS, FIRST_COMPLETED).done:
                    item = flying.pop(future)
                    if future.cancelled():
                        yield Outcome(
                            item, error=ClusterError("The scheduler was lost, or dropped the task.")
                        )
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
        if self._link is None:
            _cancel(self._name)
            return True
        with suppress(ClusterError):
            if self._link.present():
                with suppress(TilesLost):  # one has just left; the others are told again in a moment
                    self._link.run(_cancel, self._name)
                return True
        return False


class _Sealed:
    """A call whose item Dask does not search for tasks, futures and collections."""

    def __init__(self, work: Callable[..., Any], item: Any) -> None:
        self.work, self.item = work, item


def _piece(batch: str, call: _Sealed) -> list[Any]:
    """The work's value in a list, which is empty if the batch stopped first."""
    cancel = _cancels.setdefault(batch, threading.Event())
    if cancel.is_set():
        return []
    _prepare_process()
    return [call.work(call.item, client=False, threads=1, cancel=cancel)]


@cache
def _prepare_process() -> None:
    memory.keep_temporaries()
    with _importing:  # Dask fails if it looks at xarray while another thread is half way through importing it
        for name in ("xarray", "dask.array"):
            import_module(name)


def _cancel(batch: str) -> None:
    _cancels.setdefault(batch, threading.Event()).set()
