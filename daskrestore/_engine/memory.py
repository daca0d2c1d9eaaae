"""Arrays that do not pay for fresh pages.

An iteration allocates and frees the same few sizes over and over. Left to the allocator, each comes
from the kernel anew and faults on every page, which can double the time of a tile kernel.
"""

import ctypes
import math
import sys
import threading
import weakref
from collections import deque
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_ALIGNMENT = 64  # a cache line, and the widest vector
_POOLED_FROM = 1 << 17  # below this many bytes the allocator recycles well enough
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def _raw(nbytes: int) -> NDArray[np.uint8]:
    raw = np.empty(nbytes + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:nbytes]


class _Pool:
    """Buffers whose arrays have died, up to `limit` bytes. The warmest is handed out first."""

    def __init__(self) -> None:
        self.limit = 0
        self._free: deque[NDArray[np.uint8]] = deque()
        self._lock = threading.RLock()  # re-entrant: the garbage collector may call `give` at any point

    def take(self, nbytes: int) -> NDArray[np.uint8]:
        with self._lock:
            for _ in range(len(self._free)):
                raw = self._free.pop()
                if nbytes <= raw.size <= 1.125 * nbytes:
                    return raw
                self._free.appendleft(raw)
        return _raw(nbytes)

    def give(self, raw: NDArray[np.uint8]) -> None:
        with self._lock:
            self._free.append(raw)
            self.resize(0)

    def resize(self, change: int) -> None:
        with self._lock:
            self.limit += change
            excess = sum(raw.size for raw in tuple(self._free)) - self.limit
            while excess > 0 and self._free:
                excess -= self._free.popleft().size


_pool = _Pool()
_local = threading.local()


def allow_spare(nbytes: int) -> None:
    """Let this process hold on to so many more bytes of dead tiles; or, if negative, fewer."""
    _pool.resize(nbytes)


def empty(shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    """An uninitialised array for a kernel's result. Its memory is recycled when its last view dies."""
    size = math.prod(shape)
    nbytes = size * np.dtype(dtype).itemsize
    if nbytes < _POOLED_FROM:
        return np.empty(shape, dtype)
    raw = _pool.take(nbytes)
    flat = np.frombuffer(raw.data, dtype, size)  # through a memoryview, so that views refer to `flat`
    weakref.finalize(flat, _pool.give, raw).atexit = False
    return flat.reshape(shape)


def scratch(name: str, shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    """This thread's work array of a name. It is valid until the thread asks for that name again."""
    nbytes = math.prod(shape) * np.dtype(dtype).itemsize
    held = _local.__dict__
    if name not in held or held[name].size < nbytes:
        held[name] = _raw(nbytes)
        held[name].fill(0)
    return np.ndarray(shape, dtype, held[name])


@cache
def keep_temporaries() -> None:
    """Have glibc reuse block-sized temporaries, which Dask's nanny tells it to unmap at once."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
