"""Find out where a run can take place, and bring up an executor there."""

import logging
import math
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, Self

from .._base.caching import cached_property
from .._base.cancellation import heeding
from .._base.dask_task import current_worker, make_way
from .._base.errors import InputError
from .._base.method import Workload
from .._io import store
from .._io.limits import in_bytes
from .._io.remote.block_cache import scratch_root
from .._io.write.proof import Places, Proof, marked
from .._solvers.state import Stop
from .._tiles import memory, threads
from .._tiles.blas import one_blas_thread
from .._tiles.dask.local_cluster import local_cluster, scratch_folder
from .._tiles.executor import Executor, ThreadExecutor, TilesLost
from .._tiles.resources import PROCESS_BYTES, Resources, granted_cores, granted_memory
from .options import RunOptions
from .signals import deferred_signals

if TYPE_CHECKING:
    from distributed import Client

    from .._tiles.dask.connection import ClusterConnection


_CONNECT_SECONDS = 4
_CLOSE_SECONDS = 2
_THREADS_PER_WORKER = 4  # of an automatic local cluster; more would contend for the GIL
_LEAST_WORKER_BYTES = 400_000_000


class Placement(ExitStack):
    """Where a run takes place, and until when. Leaving it closes whatever it has started or connected to."""

    def __init__(self, options: RunOptions, title: str = "daskrestore") -> None:
        super().__init__()
        self.title = re.sub(r"\W+", "_", title)  # Dask's dashboard shows a task's name up to a hyphen
        self._markers: dict[str, str | None] = {}  # by folder
        self.cancel, self._state_bytes, self._scratch = options.cancel, 0, ""
        self.deadline = time.monotonic() + (math.inf if options.time_limit is None else options.time_limit)
        self._options, self._threads = options, options.threads
        self.client: Client | None = options.client or None
        self._worker = current_worker()
        if options.client is None and options.scheduler is None and options.workers is None:
            self.client = None if self._worker else current_client()
        if options.client or options.scheduler:
            make_way()
        self.borrowed = self.client is not None  # whether the cluster outlives the run
        if self.client is not None and self.client.asynchronous:
            raise InputError(
                "The Dask client is asynchronous, and waiting for it here would block its event loop. Make the "
                "call through asyncio.to_thread, or pass client=False to run in this process."
            )

    def __enter__(self) -> Self:
        self.enter_context(heeding(self.told_to_stop))
        return self

    def heed_signals(self) -> None:
        """Have SIGTERM and Ctrl-C tell the run to stop, unless the caller has given a `cancel` event."""
        self.cancel = self.cancel or self.enter_context(deferred_signals(deliver=True))

    def told_to_stop(self) -> Stop | None:
        """Once this holds, no more work is started, and missing workers are no longer waited for."""
        if self.cancel is not None and self.cancel.is_set():
            return Stop.INTERRUPTED
        return Stop.TIME_LIMIT if time.monotonic() >= self.deadline else None

    def survey(self, wait: bool = True) -> Resources:
        """The resources on offer. Unless told not to `wait`, a cluster that has no worker is waited for."""
        if self._options.scheduler and not self.client:
            self.client = self.enter_context(connect(self._options.scheduler))
        if self.client:
            return _survey(self.connection, wait)
        if self._options.workers:
            return self._local(self._options.workers, self._options.memory)
        cores, memory = (1, _share_of(self._worker)) if self._worker else (granted_cores(), granted_memory())
        return Resources("embedded", 1, self._threads or cores, self._options.memory or memory)

    def fitted(self, resources: Resources, workload: Workload) -> Resources:
        """The same resources, but as a cluster that spills if the workload is too much for one process."""
        if resources.kind != "embedded" or self._worker or workload.peak_bytes <= resources.room:
            return resources
        workers = max(min(resources.threads // _THREADS_PER_WORKER, resources.memory >> 31), 1)
        return self._local(workers, self._options.memory and self._options.memory // workers)

    def _local(self, workers: int, memory: int | None) -> Resources:
        memory = memory or max(granted_memory() - PROCESS_BYTES, 0) // workers
        if memory < _LEAST_WORKER_BYTES:
            raise InputError(
                f"Each worker would have {in_bytes(memory)} of memory, and needs at least "
                f"{in_bytes(_LEAST_WORKER_BYTES)}. Raise memory, or use fewer workers."
            )
        cores = self._threads or max(granted_cores() // workers, 1)
        return Resources("local cluster", workers, cores, memory, store.free_space(scratch_root()))

    def start(self, resources: Resources, state_bytes: int) -> None:
        """Start a local cluster, or prepare this process, as `resources` says."""
        self._state_bytes = state_bytes
        if resources.kind == "local cluster":
            self.client = self.enter_context(local_cluster(resources, self.scratch()))
        elif resources.kind == "embedded":
            self._threads = resources.threads
            spare = max(min(state_bytes, resources.room - state_bytes), 0)
            memory.allow_spare(spare)
            self.callback(memory.allow_spare, -spare)
            self.enter_context(one_blas_thread())
            self.enter_context(threads.using(resources.threads))
        else:
            self.callback(self._free_worker_buffers)

    def _free_worker_buffers(self) -> None:
        """Have a borrowed cluster's workers free the buffers that they kept for reuse."""
        from .._tiles.dask.executor import hold_spare

        self.connection.tell(hold_spare, 0, wait=_CLOSE_SECONDS)

    def scratch(self) -> str:
        """A temporary folder on this machine, which is removed when the run ends."""
        self._scratch = self._scratch or self.enter_context(scratch_folder(".spill"))
        return self._scratch

    @cached_property
    def connection(self) -> "ClusterConnection":
        from .._tiles.dask.connection import ClusterConnection

        assert self.client is not None
        return ClusterConnection(self.client, self.told_to_stop)

    def executor(self) -> Executor:
        """An executor with no fields yet."""
        if self.client is None:
            return ThreadExecutor(self._threads)
        from .._tiles.dask.executor import DaskExecutor

        return DaskExecutor(self.connection, self._state_bytes, self.title)

    def sees(self, path: str) -> bool:
        """Whether every worker finds a path that exists here."""
        return self.client is None or all(
            seen is True for seen in self.connection.run(store.exists, path).values()
        )

    def proof_of(self, places: Places) -> Proof | None:
        """What a worker must pass to be trusted with these places. Those that this process starts need none."""
        if not (self.borrowed or self._options.scheduler):
            return None
        folders = [
            folder if store.is_url(folder) else store.nearest_existing(folder) for folder in places.writes
        ]
        for folder in set(folders) - self._markers.keys():
            self._markers[folder] = self.enter_context(marked(folder))
        return Proof.of(places.reads, filter(None, map(self._markers.get, folders)))

    def require(self, places: Places) -> None:
        """Give work only to workers that see these places as this process does, whenever they join."""
        if proof := self.proof_of(places):
            self.connection.require(proof)


def _share_of(worker: Any) -> int:
    """The memory that one of a worker's tasks may count on."""
    limit = worker.memory_manager.memory_limit or granted_memory()
    return PROCESS_BYTES + max(int(limit) - PROCESS_BYTES, 0) // int(worker.state.nthreads)


def current_client() -> "Client | None":
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        client: Client = default_client()
    except ValueError:
        return None
    return client


@contextmanager
def connect(scheduler: str) -> Iterator["Client"]:
    """A client of the scheduler at an address, or in a scheduler file."""
    from distributed import Client

    if os.path.isfile(scheduler):
        where = {"scheduler_file": scheduler}
    elif ":" in scheduler:
        where = {"address": scheduler}
    else:
        raise InputError(
            f"The scheduler {scheduler!r} is neither an address such as tcp://host:8786 nor a scheduler file."
        )
    try:
        client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # whatever a wrong address, file or certificate makes Dask raise
        raise InputError(
            f"Cannot reach the scheduler {scheduler}: {str(error).rstrip('.') or type(error).__name__}. "
            "Check that it is running, and that the address and the TLS settings are right."
        ) from None

    def connected(record: logging.LogRecord) -> bool:
        """Dask logs a traceback for each attempt to reach a lost scheduler, which the run reports once."""
        return record.name == "distributed.client" and client.status == "running"

    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            logger.addFilter(connected)
            stack.callback(logger.removeFilter, connected)
        try:
            yield client
        finally:
            with suppress(TimeoutError):  # a frozen scheduler never says goodbye
                client.close(_CLOSE_SECONDS)


def _survey(connection: "ClusterConnection", wait: bool) -> Resources:
    found = []
    with suppress(TilesLost):  # the run has been told to stop
        if wait or connection.present():
            found = [connection.facts[address] for address in connection.workers()]
    if not found:
        return Resources("cluster", 1, 1, granted_memory())
    # What an elastic cluster has now says little of what it will have.
    elastic = getattr(connection.client.cluster, "_adaptive", None)
    return Resources(
        kind="cluster",
        workers=len(found),
        threads=math.ceil(sum(worker["threads"] for worker in found) / len(found)),
        memory=connection.size()[0],
        disk=None if elastic else sum({worker["host"]: worker["disk"] for worker in found}.values()),
    )
