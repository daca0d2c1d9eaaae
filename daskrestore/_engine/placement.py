"""Find out where a run can take place, and bring up an executor there."""

import logging
import math
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from .._errors import InputError
from .._io import store
from .._io.limits import in_bytes
from .._version import __version__
from . import memory
from .executor import Embedded, Executor, TilesLost
from .local import local_cluster, scratch_folder, scratch_root
from .planner import PROCESS_BYTES, Demand, Resources
from .resources import granted_cores, granted_memory

if TYPE_CHECKING:
    from distributed import Client

    from .link import Link


_CONNECT_SECONDS = 4
_THREADS_A_PROCESS = 4  # in a cluster of our own choosing; more would queue for the interpreter lock
_LEAST_WORKER_BYTES = 400_000_000


class Placement(ExitStack):
    """Where one run takes place. Leaving it closes whatever it has started or connected to.

    `client` is the user's Client, None for the current one if there is one, or False for none. Once
    `told_to_stop()` holds, workers that are missing are no longer waited for.
    """

    def __init__(
        self,
        client: Any,
        scheduler: str | None,
        workers: int | None,
        threads: int | None,
        memory: int | None,
        told_to_stop: Callable[[], Any] = lambda: False,
    ) -> None:
        super().__init__()
        self._told_to_stop, self._state_bytes, self._scratch = told_to_stop, 0, ""
        self.client: Client | None = client or None
        self._scheduler, self._workers, self._threads, self._memory = scheduler, workers, threads, memory
        if client is None and scheduler is None and workers is None:
            self.client = current_client()
        self.borrowed = self.client is not None  # whether the cluster outlives the run

    def survey(self, wait: bool = True) -> Resources:
        """The resources on offer. Unless told not to `wait`, a cluster that has no worker is waited for."""
        if self._scheduler and not self.client:
            self.client = self.enter_context(connect(self._scheduler))
        if self.client:
            return _survey(self._link(), wait)
        if self._workers:
            return self._local(self._workers, self._memory)
        return Resources("embedded", 1, self._threads or granted_cores(), self._memory or granted_memory())

    def fitted(self, resources: Resources, demand: Demand) -> Resources:
        """The same resources, but as a cluster that spills if the demand is too much for one process."""
        if resources.kind != "embedded" or demand.state_bytes <= resources.room:
            return resources
        workers = max(min(resources.threads // _THREADS_A_PROCESS, resources.memory >> 31), 1)
        return self._local(workers, self._memory and self._memory // workers)

    def _local(self, workers: int, memory: int | None) -> Resources:
        memory = memory or max(granted_memory() - PROCESS_BYTES, 0) // workers
        if memory < _LEAST_WORKER_BYTES:
            raise InputError(
                f"Each worker would have {in_bytes(memory)} of memory, and needs at least "
                f"{in_bytes(_LEAST_WORKER_BYTES)}. Raise memory, or use fewer workers."
            )
        threads = self._threads or max(granted_cores() // workers, 1)
        return Resources("local cluster", workers, threads, memory, store.free_space(scratch_root()))

    def start(self, resources: Resources, demand: Demand) -> None:
        self._state_bytes = demand.state_bytes
        if resources.kind == "local cluster":
            self.client = self.enter_context(local_cluster(resources, self.scratch()))
        elif resources.kind == "embedded":
            self._threads = resources.threads
            spare = max(min(demand.state_bytes, resources.room - demand.state_bytes), 0)
            memory.allow_spare(spare)
            self.callback(memory.allow_spare, -spare)
            self.enter_context(threadpool_limits(1))  # as on workers, for the same bits
        else:
            self.callback(self._leave_workers)

    def _leave_workers(self) -> None:
        """Have a borrowed cluster's workers free what they kept for reuse."""
        from .cluster import hold_spare
        from .link import Link

        assert self.client is not None
        with suppress(Exception):  # never hide the reason for leaving
            Link(self.client, told_to_stop=lambda: True).run(hold_spare, 0)

    def scratch(self) -> str:
        """A folder on this machine that goes with the run."""
        self._scratch = self._scratch or self.enter_context(scratch_folder(".spill"))
        return self._scratch

    def _link(self) -> "Link":
        from .link import Link

        assert self.client is not None
        return Link(self.client, self._told_to_stop)

    def executor(self) -> Executor:
        """An executor with no fields yet."""
        if self.client is None:
            return Embedded(self._threads)
        from .cluster import Cluster

        return Cluster(self.client, self._state_bytes, self._told_to_stop)

    def sees(self, path: str) -> bool:
        """Whether every worker finds a path that exists here."""
        return self.client is None or all(self._link().run(store.exists, path).values())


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
        yield stack.enter_context(client)


def _survey(link: "Link", wait: bool) -> Resources:
    def describe(dask_worker: Any) -> dict[str, Any]:
        """Sent by value and uses nothing of ours, since the worker may lack daskrestore."""
        import importlib
        import shutil

        import psutil

        try:
            version = importlib.import_module("daskrestore").__version__
        except ImportError:
            version = None
        return {
            "version": version,
            "host": socket.gethostname(),
            "threads": dask_worker.state.nthreads,
            "memory": dask_worker.memory_manager.memory_limit or psutil.virtual_memory().total,
            "disk": shutil.disk_usage(dask_worker.local_directory).free,
        }

    workers: dict[str, Any] = {}
    while not workers:
        if (not wait or link.told_to_stop()) and not link.present():
            return Resources("cluster", 1, 1, granted_memory())
        with suppress(TilesLost):
            workers = link.run(describe)
    for address, worker in workers.items():
        if worker["version"] != __version__:
            raise InputError(
                f"The worker {address} has daskrestore {worker['version'] or 'not installed'}, and this "
                f"process has {__version__}. Install the same version on every worker."
            )
    found = list(workers.values())
    resources = Resources(
        kind="cluster",
        workers=len(found),
        threads=math.ceil(sum(worker["threads"] for worker in found) / len(found)),
        memory=int(min(worker["memory"] for worker in found)),
        disk=sum({worker["host"]: worker["disk"] for worker in found}.values()),
    )
    # What an elastic cluster has now says little of what it will have.
    return replace(resources, disk=None) if getattr(link.client.cluster, "_adaptive", None) else resources
