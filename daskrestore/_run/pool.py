"""Independent tasks, one to a thread, with a bounded number in flight: on a cluster or in this process."""

import socket
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

from .._base.cancellation import heeding
from .._base.errors import ClusterError, InputError, warn
from .._base.progress import POOL_THREADS
from .._io.write.proof import Fault, Places, Proof
from .._tiles import memory
from .._tiles.blas import one_blas_thread
from .._tiles.dask import admission
from .._tiles.executor import TilesLost
from .._tiles.resources import Resources
from .placement import Placement

T = TypeVar("T")
R = TypeVar("R")


_TASKS_PER_THREAD = 2  # submitted at once, so that no thread waits for the scheduler
_POLL_SECONDS = 0.2
_importing = threading.Lock()


@dataclass(frozen=True)
class Outcome(Generic[T, R]):
    """What became of one item: the work's value, or the error that it raised."""

    item: T
    value: R | None = None
    error: BaseException | None = None

    @property
    def killed_its_worker(self) -> bool:
        return type(self.error).__name__ == "KilledWorker"


@dataclass
class _Submission:
    item: Any
    proof: Proof | None = None
    faults: dict[str, str] = field(default_factory=dict)  # of the workers that failed the proof, by address
    pinned: tuple[str, ...] = ()  # the workers that may run it, if not all


class _Refusal(NamedTuple):
    address: str
    host: str
    fault: Fault


class TaskPool:
    """Runs tasks on the workers of a placement, or else, and always if `here`, on this process's threads."""

    def __init__(self, place: Placement, resources: Resources, here: bool = False) -> None:
        self._place, self._resources = place, resources
        self._connection = place.connection if place.client and not here else None
        self._refusing: set[str] = set()
        self._digested: Proof | None = None  # the last proof that needed digests

    @property
    def is_remote(self) -> bool:
        """Whether items and values are pickled on their way."""
        return self._connection is not None

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        threads = 0
        if self._connection:
            with suppress(TilesLost):
                workers = self._connection.workers()  # waits for a worker, unless told to stop
                threads = sum(self._connection.facts[address]["threads"] for address in workers)
        return threads or self._resources.workers * self._resources.threads

    def map(
        self, work: Callable[..., R], items: Iterable[T], places: Callable[[T], Places] | None = None
    ) -> Generator[Outcome[T, R], None, None]:
        """Call `work(item, client=False, threads=1, cancel=EVENT)` for each item; yield outcomes as they come.

        Items are drawn only as threads come free, and nothing is kept once it has been yielded. A task
        whose worker is lost runs again, so `work` must bear repeating. Once the run is told to stop, the
        event is set for the tasks under way, and those that had not begun have no outcome. A worker gets an
        item only if it sees the item's `places`, and those that the placement requires.
        """

        proof_of = lru_cache(maxsize=1)(self._place.proof_of)  # the tiles of one image share theirs

        def submission(item: T) -> _Submission:
            if not (places and self.is_remote):
                return _Submission(item)
            return _Submission(item, proof_of(Places(*map(tuple, places(item)))))

        suspects = []
        with ExitStack() as stack:
            threads = None
            if not self._connection:
                stack.enter_context(one_blas_thread())
                threads = stack.enter_context(ThreadPoolExecutor(self.slots, POOL_THREADS))
            for outcome in self._stream(threads, work, map(submission, items)):
                if outcome.killed_its_worker:
                    suspects.append(outcome.item)
                else:
                    yield outcome
            # Dask fails every task that a dying worker held. Run alone, only the one that killed it fails.
            for item in suspects:
                yield from self._stream(threads, work, map(submission, [item]))

    def _stream(
        self, threads: ThreadPoolExecutor | None, work: Callable[..., R], fresh: Iterator[_Submission]
    ) -> Iterator[Outcome[Any, R]]:
        name, began = uuid.uuid4().hex, time.monotonic()
        submitted: dict[Future[Any], _Submission] = {}
        again: list[_Submission] = []
        try:
            while True:
                wanted = max(_TASKS_PER_THREAD * self.slots - len(submitted) - len(again), 0)
                if self._place.told_to_stop():
                    again.clear()
                    self._cancel(name)
                else:
                    again += islice(fresh, wanted)
                while again:
                    if future := self._submit(threads, name, work, each := again.pop(0)):
                        submitted[future] = each
                    elif each.faults:
                        yield Outcome(each.item, error=_unseen(each))
                if not submitted:
                    return
                done = wait(submitted, _POLL_SECONDS, FIRST_COMPLETED).done
                for future in done:
                    yield from self._outcomes(future, submitted.pop(future), again)
                if self._connection and not done:
                    try:
                        self._connection.check(began)
                    except TilesLost:  # the run is told to stop, and the workers cannot answer
                        return
                    present = self._connection.present().keys()
                    for future, each in list(submitted.items()):
                        if each.pinned and present.isdisjoint(each.pinned):  # Dask would wait for ever
                            future.cancel()
                            again.append(submitted.pop(future))
        finally:
            if submitted:  # the caller has left early, or no worker is left
                self._cancel(name)
                for future in submitted:
                    future.cancel()

    def _submit(
        self, threads: ThreadPoolExecutor | None, name: str, work: Callable[..., Any], each: _Submission
    ) -> Future[Any] | None:
        """None if there is no worker to run it."""
        if threads:
            return threads.submit(_OpaqueCall("", name, work, each.item, ()))
        assert self._connection
        try:
            workers = tuple(address for address in self._connection.workers() if address not in each.faults)
        except TilesLost:
            each.faults.clear()
            return None
        if not workers:
            return None
        each.pinned = workers if each.faults or self._connection.is_choosy else ()
        proofs = (self._connection.proof, *filter(None, [each.proof]))
        dask = self._connection.client.get_executor(pure=False, workers=each.pinned or None)
        future: Future[Any] = dask.submit(_OpaqueCall(self._place.title, name, work, each.item, proofs))
        return future

    def _outcomes(
        self, future: Future[Any], each: _Submission, again: list[_Submission]
    ) -> list[Outcome[Any, Any]]:
        if future.cancelled():
            return [Outcome(each.item, error=ClusterError("The scheduler was lost, or dropped the task."))]
        if error := future.exception():
            return [Outcome(each.item, error=error)]
        if not isinstance(answer := future.result(), _Refusal):
            return [Outcome(each.item, value) for value in answer]
        again.append(each)
        if answer.fault.may_be_a_copy and each.proof and not each.proof.digests:
            if not (self._digested and self._digested.name == each.proof.name):
                self._digested = each.proof.with_digests()
            each.proof = self._digested
            return []
        each.faults[answer.address] = f"The worker {answer.address} on {answer.host}: {answer.fault.text}."
        if answer.address not in self._refusing:
            self._refusing.add(answer.address)
            warn(f"{each.faults[answer.address]} Other workers get such tasks.")
        return []

    def _cancel(self, name: str) -> None:
        """Tell the tasks under way to checkpoint and return."""
        if self._connection:
            self._connection.tell(admission.cancel, name)
        else:
            admission.cancel(name)


def _unseen(each: _Submission) -> InputError:
    return InputError(
        f"No worker sees its files. {min(each.faults.values())} Put them on a file system that all workers "
        "share, or at a URL."
    )


class _OpaqueCall:
    """A task, in a form that Dask names after the run and does not search for futures and collections."""

    def __init__(
        self, title: str, run: str, work: Callable[..., Any], item: Any, proofs: tuple[Proof, ...]
    ) -> None:
        self.__name__, self.run, self.work, self.item, self.proofs = title, run, work, item, proofs

    def __call__(self) -> list[Any] | _Refusal:
        """The work's value in a list, which is empty if the run stopped first."""
        cancel = admission.cancel_event(self.run)
        if cancel.is_set():
            return []
        with heeding(cancel.is_set):
            if fault := next(filter(None, map(admission.fault_in, self.proofs)), None):
                from distributed import get_worker

                return _Refusal(get_worker().address, socket.gethostname(), fault)
            prepare_process()
            with one_blas_thread():
                return [self.work(self.item, client=False, threads=1, cancel=cancel)]


@cache
def prepare_process() -> None:
    memory.keep_temporaries()
    with _importing:  # Dask fails if it looks at xarray while another thread is half way through importing it
        import xarray  # noqa: F401, I001
        import dask.array  # noqa: F401
