"""What runs on a worker before it gets work, and how it learns that its run is told to stop."""

import asyncio
import pickle
import shutil
import socket
import sys
import threading
from typing import Any

import psutil

from ..._base.errors import StoreUnavailable
from ..._io.write.proof import Fault, Proof
from ..._version import __version__
from ..executor import TilesLost
from ..resources import granted_memory

SOFTWARE = f"daskrestore {__version__} on Python {sys.version_info.major}.{sys.version_info.minor}"

_passed: set[str] = set()  # the names of the proofs that this process has passed
_cancel_events: dict[str, threading.Event] = {}  # by run


async def describe(software: str, proof: bytes, dask_worker: Any) -> dict[str, Any]:
    """A worker's resources, or its `fault`. The answer is of plain types, which any release can read."""
    if software != SOFTWARE:
        return {"fault": (f"it has {SOFTWARE}, and the driver {software}", False)}
    try:
        disk = shutil.disk_usage(dask_worker.local_directory).free
    except OSError as error:
        return {
            "fault": (f"its scratch folder {dask_worker.local_directory} is lost ({error.strerror})", False)
        }
    try:
        fault = await asyncio.to_thread(fault_in, pickle.loads(proof))
    except StoreUnavailable as error:
        return {"away": str(error)}
    return {
        "fault": fault and tuple(fault),
        "host": socket.gethostname(),
        "threads": dask_worker.state.nthreads,
        "memory": dask_worker.memory_manager.memory_limit or granted_memory(),
        "host memory": psutil.virtual_memory().total,
        "disk": disk,
    }


def fault_in(proof: Proof) -> Fault | None:
    """Why this process fails a proof. Once it has passed, it is not asked again."""
    if proof.name in _passed:
        return None
    if (fault := proof.fault()) is None:
        _passed.add(proof.name)
    return fault


def insist_on(proof: Proof) -> None:
    """Begin a task with this: Dask may hand one to a new worker before the driver has heard of that."""
    if fault := fault_in(proof):
        raise TilesLost(f"A task went to a worker on {socket.gethostname()}, but {fault.text}.")


def cancel_event(run: str) -> threading.Event:
    """The event by which a run's tasks in this process are told to stop."""
    return _cancel_events.setdefault(run, threading.Event())


def cancel(run: str) -> None:
    cancel_event(run).set()
