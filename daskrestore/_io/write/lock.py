"""Locks that let only one run write an output. A dead run's lock never blocks the next run.

filelock does not serve. It has no lease for object stores, and it refuses a run that arrives just as the last
holder removes the lock file and its folder.
"""

import hashlib
import json
import logging
import os
import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from ..._base.cancellation import heeding, told_to_stop
from ..._base.errors import InputError, StorageError, StoreUnavailable
from .. import store

_log = logging.getLogger(__name__)

HEARTBEAT = 2.0
"""Seconds between renewals of a lease."""
MISSED_HEARTBEATS = 10
"""The heartbeats that a lease must miss before it is taken over."""

# File systems whose flock binds every host that can write to them, unless a mount option says otherwise.
_FLOCK_BINDS = {
    *("ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs"),
    *("tmpfs", "ramfs", "overlay", "rootfs"),
    *("nfs", "nfs4", "lustre", "ceph"),
}
_FLOCK_IS_LOCAL = {"localflock", "nolock", "local_lock=all", "local_lock=flock"}
_MOUNTS = "/proc/mounts"


def _identity() -> dict[str, Any]:
    try:  # containers share host names, but not process numbers
        space = (
            os.readlink("/proc/self/ns/pid") + store.read_bytes("/proc/sys/kernel/random/boot_id").decode()
        )
    except OSError:
        space = ""
    return {"host": socket.gethostname(), "space": space.strip(), "pid": os.getpid()}


def _contents(path: str) -> bytes | None:
    try:
        return store.read_bytes(path)
    except FileNotFoundError:
        return None


def _parsed(contents: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(contents or b""))
    except (ValueError, TypeError):
        return {}


def holder(path: str) -> dict[str, Any]:
    """What the last run to hold a lock wrote in it."""
    return _parsed(_contents(path))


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
        with suppress(OSError):  # the contents only serve the error message of a run that is refused
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, json.dumps(_identity()).encode())

    def verify(self) -> None:
        """The kernel does not take a lock away."""

    def stop(self) -> None:
        """There is nothing to renew."""

    def release(self) -> None:
        os.close(self._descriptor)


class Lease:
    """A lock that a thread renews. Since clocks disagree, other runs take it for live while it changes."""

    def __init__(self, path: str, output: str) -> None:
        self._path, self._output = path, output
        self._mine = _identity() | {"token": uuid.uuid4().hex}
        if (found := self._once_free(path)) is not None:
            self._take_over(found)
        elif not store.write_if_absent(path, self._stamped()):
            raise _refusal(path, output)
        time.sleep(HEARTBEAT / 10)  # on a store without conditional writes, the later of two writes wins
        if not self._held():
            raise _refusal(path, output)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="daskrestore-lease", daemon=True)
        self._thread.start()

    def _once_free(self, path: str) -> bytes | None:
        """What a lease's file holds once it is released or has expired. Raises if it is still renewed."""
        other = _parsed(found := _contents(path))
        if "token" not in other or time.time() - other["time"] > 3600:
            return found
        if all(other[key] == self._mine[key] for key in ("host", "space")) and not _alive(other["pid"]):
            return found
        _log.info("Waiting to see whether process %s on %s is still alive", other["pid"], other["host"])
        for _ in range(2 * MISSED_HEARTBEATS):
            if told_to_stop():
                raise StoreUnavailable(
                    f"Another run's lease on {self._output} stands. Run again with --resume."
                )
            time.sleep(HEARTBEAT / 2)
            if "token" not in _parsed(now := _contents(path)):
                return now
            if now != found:
                raise _refusal(self._path, self._output)
        return found

    def _take_over(self, found: bytes) -> None:
        """Of the runs that find the same dead lease, only the one that creates the claim on it goes on."""
        claims, claimed = [], found
        while True:
            claims.append(store.scrap_beside(self._path, hashlib.sha256(claimed).hexdigest()[:12]))
            if store.write_if_absent(claims[-1], self._stamped()):
                break
            if (rival := self._once_free(claims[-1])) is None:  # the rival won, and removed its claim
                raise _refusal(self._path, self._output)
            claimed += rival  # the rival died as it took over, so its claim is claimed in turn
        try:
            if _contents(self._path) != found:
                raise _refusal(self._path, self._output)
            self._renew()
        finally:
            for claim in claims:
                store.remove(claim)
        if "token" in (other := _parsed(found)):
            _log.info("Took over %s from process %s", store.redacted(self._output), other.get("pid"))

    def _stamped(self) -> bytes:
        return json.dumps(self._mine | {"time": time.time()}).encode()

    def _renew(self) -> None:
        store.write_bytes(self._path, self._stamped())

    def _held(self) -> bool:
        return holder(self._path).get("token") == self._mine["token"]

    def _beat(self) -> None:
        while not self._stopped.wait(HEARTBEAT):
            # The store may recover; if the lease is lost, `verify` will raise.
            with heeding(self._stopped.is_set), suppress(Exception):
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
    """Whether the file system may grant a lock without telling other hosts, as GPFS, BeeGFS and FUSE do."""
    folder = os.path.join(os.path.realpath(path), "")  # resolving a path also triggers an automounter
    try:
        lines = store.read_bytes(_MOUNTS).decode(errors="replace").splitlines()
    except OSError:
        return False
    around = {}  # of two mounts at one point the later counts: the earlier may be the automounter
    for _, point, kind, options, *_ in map(str.split, lines):
        point = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), point)
        if folder.startswith(os.path.join(point, "")):
            around[point] = kind not in _FLOCK_BINDS or not _FLOCK_IS_LOCAL.isdisjoint(options.split(","))
    return bool(around) and around[max(around, key=len)]


def acquire(path: str, output: str) -> FileLock | Lease:
    """Take the lock file at `path`, or raise `InputError` if a live run has it."""
    with store.writing(path):
        if not store.is_url(path) and not _locks_are_local(path):
            with suppress(ImportError, NotImplementedError):  # Windows, or a file system without locks
                return FileLock(path, output)
        return Lease(path, output)
