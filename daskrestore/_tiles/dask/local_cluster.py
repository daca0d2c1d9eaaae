"""A cluster of worker processes on this machine, listening on loopback only.

Dask's own launcher would import the user's script again in every worker, would start them only after
the scheduler, and would leave its thread and allocator limits in this process.
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._base.errors import ClusterError
from ..._io.remote.block_cache import capacity, scratch_root
from ..resources import Resources

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger(__name__)

_START_SECONDS = 300
_MOST_STARTS = 3  # of one worker, before the cluster is up
_BATCH_SECONDS = 0.001
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_SETTINGS = {
    "distributed.scheduler.work-stealing": False,  # moving tiles costs more than it saves
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.target": False,  # SpillStore spills instead
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.admin.large-graph-warning-threshold": "1 GB",
}


def scratch_folder(suffix: str) -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(suffix, "daskrestore-", scratch_root(), ignore_cleanup_errors=True)


class WorkerSupervisor:
    """One worker process, started again whenever it ends."""

    def __init__(self, resources: Resources, folder: str, cache_slots: int) -> None:
        script = str(Path(__file__).with_name("worker.py"))
        sizes = map(str, (resources.threads, resources.memory, cache_slots))
        self._command = [sys.executable, "-P", script, folder, *sizes]
        self._lock, self._closed = threading.Lock(), threading.Event()
        self.starts = 0
        self._start()

    def _start(self) -> None:
        self.starts += 1
        environment = dict.fromkeys(_THREAD_LIMITS, "1") | dict(os.environ)
        # In a session of its own, since Ctrl-C reaches a terminal's whole process group.
        self.process = subprocess.Popen(
            self._command, bufsize=0, stdin=subprocess.PIPE, env=environment, start_new_session=True
        )
        _log.info("Started the worker process %d", self.process.pid)
        self.tell([os.path.abspath(folder) for folder in sys.path])

    def tell(self, message: Any) -> None:
        assert self.process.stdin is not None
        with suppress(OSError):  # it has died, and `supervise` will restart it
            self.process.stdin.write(json.dumps(message).encode() + b"\n")

    def supervise(self, address: str) -> None:
        while True:
            self.process.wait()
            self._closed.wait(0.2)
            with self._lock:
                if self._closed.is_set():
                    return
                _log.info("The worker process %d ended with %d", self.process.pid, self.process.returncode)
                self._end()
                self._start()
                self.tell([address, _SETTINGS])

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self._end()

    def _end(self) -> None:
        self.process.kill()  # it holds nothing that needs an orderly shutdown
        self.process.communicate()


@contextmanager
def local_cluster(resources: Resources, folder: str | None = None) -> Iterator["Client"]:
    """A client of new workers. They spill into `folder`, and remove it if this process is killed."""
    with ExitStack() as stack:
        folder = folder or stack.enter_context(scratch_folder(".spill"))
        supervisors: list[WorkerSupervisor] = []

        def end_workers() -> None:
            for supervisor in supervisors:
                supervisor.close()

        stack.callback(end_workers)
        slots = capacity()
        supervisors.extend(WorkerSupervisor(resources, folder, slots) for _ in range(resources.workers))

        import dask
        from distributed import Client, LocalCluster

        with dask.config.set(_SETTINGS):
            cluster = LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        stack.enter_context(cluster)
        stack.callback(end_workers)  # before the scheduler, which would wait for them
        for supervisor in supervisors:
            supervisor.tell([cluster.scheduler_address, _SETTINGS])
            threading.Thread(
                target=supervisor.supervise, args=[cluster.scheduler_address], daemon=True
            ).start()
        client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
        deadline = time.monotonic() + _START_SECONDS
        while len(cluster.scheduler.running) < resources.workers:
            if time.monotonic() > deadline or any(
                supervisor.starts > _MOST_STARTS for supervisor in supervisors
            ):
                raise ClusterError(
                    f"Only {len(cluster.scheduler.running)} of {resources.workers} workers could be started. "
                    "See their messages above, or use fewer workers."
                )
            time.sleep(0.01)
        with suppress(AttributeError):  # Dask holds messages back for up to 10 ms, to send them together
            streams = cluster.scheduler.stream_comms | cluster.scheduler.client_comms
            for stream in (client.scheduler_comm, *streams.values()):
                stream.interval = _BATCH_SECONDS
        yield client
