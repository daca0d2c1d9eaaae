"""Read remote files through a cache on the local disk, so that each part is fetched about once.

Tiles cut across a file's rows, and a run makes several passes, so most bytes are asked for many times. The
cache is one sparse file of slots. A block has one slot, and neighbouring blocks have neighbouring slots, so
a file that is larger than the cache passes through it as through a ring. The cache has no name, and so ends
with its process, unless the processes of a local cluster `share` one.

fsspec's caches do not serve. The one on disk has no bound, lets two readers fetch the same block, and returns
zeros for a block whose first fetch failed. Those in memory last only as long as one open file.
"""

import hashlib
import io
import os
import shutil
import tempfile
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from ..._base.errors import InputError
from .. import remote

BLOCK_BYTES = 1 << 20
MOST_BYTES = 8 << 30
_DISK_SHARE = 0.25  # the most of the disk's free space that the cache takes
_TAG_BYTES = 16
_MOST_UNRANGED = 64 << 20  # the most bytes taken from a server that sends only whole files
_MOST_DESCRIBED = 64
_LOCK_SECONDS = 10  # a process waits so long for another to fetch a block, and then fetches it too

_shared: list[tuple[str, int]] = []
_described: dict[str, "_Remote"] = {}
_lock = threading.Lock()


def scratch_root() -> str:
    """Where Dask has been told to spill."""
    import dask

    return os.path.abspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def capacity() -> int:
    """The slots that a new cache gets."""
    return max(int(min(MOST_BYTES, _DISK_SHARE * shutil.disk_usage(scratch_root()).free)) // BLOCK_BYTES, 1)


def share(path: str, slots: int) -> None:
    """Have this process use the cache at a path. Call it before the first read."""
    _shared.append((path, slots))


class _Slots:
    """The cache's file: each slot's tag, which says what block it holds, and then each slot's bytes."""

    def __init__(self) -> None:
        self._file: Any
        if _shared:
            path, self.count = _shared[-1]
            self._file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0)
        else:
            self._file, self.count = tempfile.TemporaryFile(buffering=0, dir=scratch_root()), capacity()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._position = threading.Lock()
        self._locks = [threading.Lock() for _ in range(self.count)]

    @contextmanager
    def held(self, slot: int) -> Iterator[None]:
        """Raises `OSError` if another process keeps the slot for too long."""
        with self._locks[slot]:
            if not _shared or os.name == "nt":
                yield
                return
            import fcntl

            deadline = time.monotonic() + _LOCK_SECONDS
            while True:
                try:
                    fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, slot)
                    break
                except (BlockingIOError, PermissionError):
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.005)
            try:
                yield
            finally:
                fcntl.lockf(self._file, fcntl.LOCK_UN, 1, slot)

    def holds(self, slot: int, tag: bytes) -> bool:
        with self._position:
            self._file.seek(slot * _TAG_BYTES)
            return bool(self._file.read(_TAG_BYTES) == tag)

    def read(self, slot: int, parts: Sequence[tuple[int, memoryview]]) -> None:
        with self._position:
            for start, buffer in parts:
                self._file.seek(self._start(slot) + start)
                if self._file.readinto(buffer) != len(buffer):
                    raise OSError("the cache was cut short")

    def write(self, slot: int, tag: bytes, data: bytes) -> None:
        """The tag comes last, so that a killed process or a full disk leaves the slot empty."""
        self.empty(slot)
        self._write(self._start(slot), data)
        self._write(slot * _TAG_BYTES, tag)

    def empty(self, slot: int) -> None:
        self._write(slot * _TAG_BYTES, bytes(_TAG_BYTES))

    def _start(self, slot: int) -> int:
        return self.count * _TAG_BYTES + slot * BLOCK_BYTES

    def _write(self, at: int, data: bytes) -> None:
        with self._position:
            self._file.seek(at)
            if self._file.write(data) != len(data):
                raise OSError("the disk is full")


@cache
def _opened(process: int) -> _Slots:
    """A forked child would share its parent's position in the file, so each process has its own."""
    return _Slots()


def _slots() -> _Slots:
    with _lock:
        return _opened(os.getpid())


@dataclass
class _Remote:
    """One version of a remote file."""

    url: str
    size: int
    key: bytes
    tagged: bool  # whether the store gives each version an ETag, so that `key` tells them apart
    whole: bytes | None = field(default=None, repr=False)  # the file, if its server cannot send parts

    def place(self, block: int, slots: _Slots) -> tuple[int, bytes]:
        """A block's slot and its tag."""
        first = int.from_bytes(self.key)
        return (first + block) % slots.count, (first ^ block).to_bytes(_TAG_BYTES)

    def read(self, block: int, parts: Sequence[tuple[int, memoryview]]) -> None:
        """Fill each buffer from its offset in a block. A cache that fails is done without."""
        with ExitStack() as stack:
            slots = None
            with suppress(OSError):
                slot, tag = self.place(block, _slots())
                stack.enter_context(_slots().held(slot))
                if (slots := _slots()).holds(slot, tag):
                    slots.read(slot, parts)
                    return
            data = self._fetched(block)
            if slots:
                with suppress(OSError):
                    slots.write(slot, tag, data)
        for start, buffer in parts:
            buffer[:] = data[start : start + len(buffer)]

    def _fetched(self, block: int) -> bytes:
        start, stop = block * BLOCK_BYTES, min((block + 1) * BLOCK_BYTES, self.size)
        if self.whole is None:
            data: bytes = remote.request(self.url, lambda fs, name: fs.cat_file(name, start=start, end=stop))
            if len(data) == stop - start:
                return data
            if len(data) != self.size:
                raise EOFError("the file ends early, or has changed")
            self.keep(data)
        return (self.whole or b"")[start:stop]

    def keep(self, whole: bytes) -> None:
        self.whole, self.size = unranged(self.url, whole), len(whole)


def unranged(url: str, whole: bytes) -> bytes:
    """A whole file that came in place of a part, if it is small enough to keep."""
    if len(whole) > _MOST_UNRANGED:
        raise InputError(f"The server of {url} cannot send parts of a file, as byte ranges. Download it.")
    return whole


def _describe(url: str) -> _Remote:
    if (found := _described.get(url)) is None:
        about = remote.info(url)
        key = hashlib.blake2b(repr((url, remote.version(about))).encode(), digest_size=_TAG_BYTES).digest()
        found = _Remote(url, about.get("size") or 0, key, bool(about.get("ETag") or about.get("etag")))
        if about.get("size") is None:
            found.keep(remote.request(url, lambda fs, name: fs.cat_file(name)))
        with _lock:
            for other in [name for name, each in _described.items() if each.whole][:-1]:
                del _described[other]
            if len(_described) >= _MOST_DESCRIBED:
                del _described[next(iter(_described))]
            _described[url] = found
    return found


def refresh(url: str) -> None:
    """Have the next read of a file see it as it is now."""
    with _lock:
        _described.pop(url, None)
    if _opened.cache_info().currsize and not (file := _describe(url)).tagged:
        slots = _slots()
        for block in range(-(-file.size // BLOCK_BYTES)):
            slot, tag = file.place(block, slots)
            with suppress(OSError), slots.held(slot):
                if slots.holds(slot, tag):
                    slots.empty(slot)


def size(url: str) -> int:
    return _describe(url).size


def read_into(url: str, starts: Sequence[int], buffers: Sequence[Any]) -> None:
    """Fill each buffer of bytes from its offset in a remote file."""
    file, parts = _describe(url), defaultdict(list)
    for start, given in zip(starts, buffers, strict=True):
        buffer = memoryview(given)
        if start + len(buffer) > file.size:
            raise EOFError("the file ends early")
        while buffer:
            block, within = divmod(start, BLOCK_BYTES)
            length = BLOCK_BYTES - within
            parts[block].append((within, buffer[:length]))
            start, buffer = start + length, buffer[length:]
    remote.at_once(url, lambda block: file.read(block, parts[block]), parts)


class RemoteFile(io.RawIOBase):
    """A remote file, open for reading."""

    def __init__(self, url: str) -> None:
        self._url, self._size, self._at = url, size(url), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max((0, self._at, self._size)[whence] + offset, 0)
        return self._at

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self._size - self._at, 0)]
        if view:
            read_into(self._url, [self._at], [view])
        self._at += len(view)
        return len(view)

    def readall(self) -> bytes:
        return self.read(max(self._size - self._at, 0)) or b""
