"""One run for each output. The lock of a run that died, however it died, stops nobody."""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from .._errors import InputError, StorageError
from . import store

BEAT = 2.0
"""Seconds between renewals of a lease."""
PATIENCE = 10
"""The beats that a lease must miss before it is taken over."""


def _identity() -> dict[str, Any]:
    try:  # containers share host names, but not process numbers
        space = (
            os.readlink("/proc/self/ns/pid") + store.read_bytes("/proc/sys/kernel/random/boot_id").decode()
        )
    except OSError:
        space = ""
    return {"host": socket.gethostname(), "space": space.strip(), "pid": os.getpid()}


def holder(path: str) -> dict[str, Any]:
    """What the last run to hold a lock wrote in it."""
    try:
        return dict(json.loads(store.read_bytes(path)))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _refusal(path: str, output: str) -> InputError:
    other = holder(path)
    who = f" (process {other['pid']} on {other['host']})" if "pid" in other else ""
    return InputError(
        f"Another run{who} is writing {output}. Wait for it, stop it, or choose another output."
    )


class FileLock:
    """A lock that the kernel drops with its process."""

    def __init__(self, path: str, output: str) -> None:
        import fcntl

        while True:
            store.make_folder(os.path.dirname(path))
            try:
                self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:  # the last holder is just removing the folder
                continue
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(self._descriptor), os.stat(path)):
                        break
            except OSError as error:
                os.close(self._descriptor)
                if isinstance(error, BlockingIOError):
                    raise _refusal(path, output) from None
                raise NotImplementedError from error
            os.close(self._descriptor)
        with suppress(OSError):  # only a courtesy to whoever is refused
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, json.dumps(_identity()).encode())

    def verify(self) -> None:
        """The kernel does not take a lock away."""

    def stop(self) -> None:
        """There is nothing to renew."""

    def release(self) -> None:
        os.close(self._descriptor)


class Lease:
    """A lock that a thread renews. Others judge it by whether it changes, since clocks disagree."""

    def __init__(self, path: str, output: str) -> None:
        self._path, self._output = path, output
        self._mine = _identity() | {"token": uuid.uuid4().hex}
        self._wait_for(holder(path))
        self._renew()
        time.sleep(BEAT / 10)  # of two runs that start together, the later write wins
        if not self._held():
            raise _refusal(path, output)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="daskrestore-lease", daemon=True)
        self._thread.start()

    def _wait_for(self, other: dict[str, Any]) -> None:
        if "token" not in other or time.time() - other["time"] > 3600:
            return
        if all(other[key] == self._mine[key] for key in ("host", "space")) and not _alive(other["pid"]):
            return
        for _ in range(2 * PATIENCE):
            time.sleep(BEAT / 2)
            if "token" not in (now := holder(self._path)):
                return
            if now != other:
                raise _refusal(self._path, self._output)

    def _renew(self) -> None:
        store.write_bytes(self._path, json.dumps(self._mine | {"time": time.time()}).encode())

    def _held(self) -> bool:
        return holder(self._path).get("token") == self._mine["token"]

    def _beat(self) -> None:
        while not self._stopped.wait(BEAT):
            with suppress(Exception):  # the store may be back by the next beat; `verify` has the last word
                if not self._held():
                    return
                self._renew()

    def verify(self) -> None:
        if not self._held():
            raise StorageError(
                f"Another run took over {self._output} while this one was stalled, and will finish it."
            )

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def release(self) -> None:
        self.stop()
        with suppress(Exception):  # a lease that cannot be given back runs out
            if self._held():
                store.write_bytes(self._path, b"{}")


def _alive(pid: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def _locks_are_local(path: str) -> bool:
    """Whether a shared file system would grant a lock without telling other hosts, as Linux's table says."""
    try:
        mounts = [
            line.split() for line in store.read_bytes("/proc/mounts").decode(errors="replace").splitlines()
        ]
    except OSError:
        return False
    folder = os.path.realpath(path)
    around = [mount for mount in mounts if folder.startswith(os.path.join(mount[1], ""))]
    options = max(around, key=lambda mount: len(mount[1]))[3].split(",") if around else []
    return bool({"localflock", "nolock", "local_lock=all", "local_lock=flock"} & set(options))


def acquire(path: str, output: str) -> FileLock | Lease:
    """Take the lock file at `path`, or raise `InputError` if a live run has it."""
    with store.writing(path):
        if not store.is_url(path) and not _locks_are_local(path):
            with suppress(ImportError, NotImplementedError):  # Windows, or a file system without locks
                return FileLock(path, output)
        return Lease(path, output)
