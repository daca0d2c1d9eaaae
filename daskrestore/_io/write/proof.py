"""How a worker proves that it sees the same files as the driver."""

import os
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..._base.errors import InputError, StorageError, StoreUnavailable
from .. import store


class Places(NamedTuple):
    """The files that workers read, and the folders in which they write, which need not exist yet."""

    reads: Sequence[str] = ()
    writes: Sequence[str] = ()


class Fault(NamedTuple):
    """Why a worker fails a proof. If the file may be a true copy, the proof `with_digests` decides."""

    text: str
    may_be_a_copy: bool = False


@dataclass(frozen=True)
class Proof:
    """What the driver sees: a stamp of each input, and a marker that it has put in each output folder."""

    stamps: Mapping[str, str] = field(default_factory=dict)
    markers: tuple[str, ...] = ()
    digests: Mapping[str, str] = field(default_factory=dict)
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, reads: Iterable[str], markers: Iterable[str]) -> "Proof":
        """An input that the driver cannot see either is left out; reading it will say what is wrong."""
        stamps = {path: stamp for path in set(reads) if (stamp := stamp_if_seen(path))}
        return cls(stamps, tuple(markers))

    def with_digests(self) -> "Proof":
        """A proof that also accepts copies of the inputs, as on a node's own disk. It reads them whole."""
        return replace(self, digests={path: store.digest(path) for path in self.stamps})

    def fault(self) -> Fault | None:
        """Why the worker that runs this fails the proof, if it does."""
        for marker in self.markers:
            if not _appears(marker):
                return Fault(f"it does not see the folder {os.path.dirname(marker)} that the driver writes")
        for path, stamp in self.stamps.items():
            if (found := stamp_if_seen(path)) is None:
                return Fault(f"it cannot read {path}")
            if found != stamp and (path not in self.digests or store.digest(path) != self.digests[path]):
                return Fault(f"its {path} is not the driver's", may_be_a_copy=path not in self.digests)
            store.refresh(path)
        return None


def stamp_if_seen(path: str) -> str | None:
    """The `stamp` of what is at a path, or None if that is absent or cannot be read."""
    try:
        return store.stamp(path)
    except StoreUnavailable:
        raise
    except (OSError, InputError):
        return None


_never_seen: set[str] = set()


def _appears(marker: str) -> bool:
    """A marker gets time to appear only once, so that a worker is quick to fail a second proof."""
    deadline = time.monotonic() + (0 if marker in _never_seen else store.SETTLING_SECONDS)
    while stamp_if_seen(marker) is None:
        if time.monotonic() >= deadline:
            _never_seen.add(marker)
            return False
        time.sleep(0.1)
    return True


@contextmanager
def marked(folder: str) -> Iterator[str | None]:
    """A new, empty file in a folder, by which that is told from any other at the same path.

    There is none where the driver may not write; writing the output will say what is wrong.
    """
    marker: str | None = None
    try:
        store.write_bytes(name := store.scrap_beside(store.join(folder, ".daskrestore")), b"")
        marker = name
    except StoreUnavailable:
        raise
    except StorageError:
        pass
    try:
        yield marker
    finally:
        with suppress(StorageError):
            store.remove(name)
