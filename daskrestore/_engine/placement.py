"""Find out where a run can take place, and bring up an executor there."""

import logging
import math
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from .._errors import InputError
from .._io import store
from .._io.limits import in_bytes
from .._version import __version__
from . import memory
from .executor import Embedded, Executor
from .planner import Demand, Resources
from .resources import granted_cores, granted_memory

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 4
_THREADS_A_PROCESS = 4  # in a cluster of our own choosing; more would queue for the interpreter lock
_LEAST_WORKER_BYTES = 400_000_000


class Placement(ExitStack):
    """Where one run takes place. Leaving it closes whatever it has started or connected to.

    `client` is the user's Client, None for the current one if there is one, or False for none.
    """

    def __init__(
        self, client: Any, scheduler: str | None, workers: int | None, threads: int | None, memory: int | None
    ) -> None:
        super().__init__()
        self.client: Client | None = client or None
        self._scheduler, self._workers, self._threads, self._memory = scheduler, workers, threads, memory
        if client is None and scheduler is None and workers is None:
            self.client = _current_client()
        self.borrowed = self.client is not None  # whether the cluster outlives the run

    def survey(self, wait: bool = True) -> Resources:
        """The resources on offer. Unless told not to `wait`, a cluster that has no worker is waited for."""
        if self._scheduler and not self.client:
            self.client = self.enter_context(connect(self._scheduler))
        if self.client:
            return _survey(self.client, wait)
        if self._workers:
            return self._local(self._workers, self._memory)
        return Resources("embedded", 1, self._threads or granted_cores(), self._memory or granted_memory())

    def fitted(self, resources: Resources, demand: Demand) -> Resources:
        """The same resources, but as a cluster that spills if the demand is too much for one process."""
        if resources.kind != "embedded" or demand.state_bytes <= resources.room:
            return resources
        workers = max(min(resources.threads // _THREADS_A_PROCESS, resources.memory >> 31), 1)
        return self._local(workers, resources.memory // workers)

    def _local(self, workers: int, memory: int | None) -> Resources:
        memory = memory or granted_memory() // workers
        if memory < _LEAST_WORKER_BYTES:
            raise InputError(
                f"Each worker would have {in_bytes(memory)} of memory, and needs at least "
                f"{in_bytes(_LEAST_WORKER_BYTES)}. Raise memory, or use fewer workers."
            )
        threads = self._threads or max(granted_cores() // workers, 1)
        return Resources("local cluster", workers, threads, memory, store.free_space(_spill_folder()))

    def start(self, resources: Resources, demand: Demand) -> None:
        if resources.kind == "local cluster":
            self.client = self.enter_context(local_cluster(resources))
        elif resources.kind == "embedded":
            self._threads = resources.threads
            spare = max(min(demand.state_bytes, resources.room - demand.state_bytes), 0)
            memory.allow_spare(spare)
            self.callback(memory.allow_spare, -spare)
            self.enter_context(
                threadpool_limits(1)
            )  # as on workers: the tiles have the cores, and the same bits

    def executor(self) -> Executor:
        """An executor with no fields yet."""
        if self.client is None:
            return Embedded(self._threads)
        from .cluster import Cluster

        return Cluster(self.client)

    def sees(self, path: str) -> bool:
        """Whether every worker finds a path that exists here."""
        return self.client is None or all(self.client.run(store.exists, path, on_error="ignore").values())


def _current_client() -> "Client | None":
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        client: Client = default_client()
    except ValueError:
        return None
    return client


def _spill_folder() -> str:
    import dask

    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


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
    with client:
        yield client


@contextmanager
def local_cluster(resources: Resources) -> Iterator["Client"]:
    """Worker processes on this machine, listening on loopback only."""
    import dask
    from distributed import Client, LocalCluster

    settings = {
        "distributed.scheduler.work-stealing": False,  # it would move whole tiles to save a moment
        "distributed.worker.profile.enabled": False,
        "distributed.admin.large-graph-warning-threshold": "1 GB",
    }
    environment = dict(os.environ)
    with ExitStack() as stack:
        stack.callback(_restore_environment, environment)
        stack.enter_context(dask.config.set(settings))
        cluster = LocalCluster(
            n_workers=resources.workers,
            threads_per_worker=resources.threads,
            memory_limit=resources.memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=stack.enter_context(
                tempfile.TemporaryDirectory(".spill", "daskrestore-", _spill_folder(), True)
            ),
            silence_logs=logging.CRITICAL,
            # Ctrl-C reaches a terminal's whole process group, but the workers must live to write the checkpoint.
            preload=["import os\nif hasattr(os, 'setpgrp'):\n    os.setpgrp()\n"],
        )
        yield stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _restore_environment(environment: dict[str, str]) -> None:
    """Dask's nanny leaves its workers' thread and allocator limits in the process that started them."""
    for name in ("MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        if name not in environment:
            os.environ.pop(name, None)


def _survey(client: "Client", wait: bool) -> Resources:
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

    while not (workers := client.run(describe, on_error="ignore")):
        if not wait:
            return Resources("cluster", 1, 1, granted_memory())
        client.submit(int, pure=False).exception()  # work that waits makes an elastic cluster grow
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
    return replace(resources, disk=None) if getattr(client.cluster, "_adaptive", None) else resources
