"""Checkpoints: a solver's whole state, written by the workers and committed by one marker.

Each checkpoint is a folder that is never reused. It holds one file of raw little-endian pixels for each
tile of each field, and `manifest.json`, written last, which holds all else and every file's CRC-32C.
"""

import dataclasses
import itertools
import json
import math
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, extent
from .._base.errors import InputError, StorageError, StoreUnavailable, warn
from .._io import store
from .._io.raw import as_bytes
from .._solvers.state import Record, Stop
from .._tiles.executor import Executor
from .._tiles.field import Field, collect, evaluate
from .._tiles.layout import Layout
from .._tiles.transfer import checksum, generate, visit

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"


@dataclass(frozen=True)
class _StoredField:
    prefix: str
    dtype: str
    layout: Layout

    def path(self, box: Box) -> str:
        return self.prefix + "".join(f".{span.start}" for span in box)

    def size(self, box: Box) -> int:
        return math.prod(extent(box)) * np.dtype(self.dtype).itemsize

    def write(self, box: Box, pixels: NDArray[Any]) -> int | StorageError:
        """The file's checksum. A failure is returned, so that no other write is under way when it is met."""
        pixels = np.ascontiguousarray(pixels, self.dtype)
        try:
            store.write_bytes(self.path(box), as_bytes(pixels, self.dtype))
        except StorageError as error:
            return error
        return checksum(pixels)

    def read(self, sums: NDArray[np.uint32], box: Box) -> NDArray[Any]:
        path = self.path(box)
        try:
            raw = np.frombuffer(store.read_bytes(path), np.uint8)
        except StoreUnavailable:
            raise
        except FileNotFoundError:
            raise StorageError(f"{path} is missing") from None
        except OSError as error:
            raise StorageError(f"{path} cannot be read ({error.strerror or error})") from None
        if raw.size != (size := self.size(box)):
            raise StorageError(f"{path} has {raw.size} bytes instead of {size}")
        if checksum(raw) != sums[self.layout.meeting(box)[0]]:
            raise StorageError(f"{path} does not match its checksum")
        return raw.view(self.dtype).reshape(extent(box)).copy()

    def fault(self, sums: NDArray[np.uint32], box: Box) -> str | None:
        try:
            self.read(sums, box)
        except StoreUnavailable:
            raise
        except StorageError as error:
            return str(error)
        return None


@dataclass(frozen=True)
class Checkpoint:
    """A committed checkpoint. `notes` is whatever the run chose to keep beside the state."""

    folder: str
    notes: dict[str, Any]
    state: Any
    fields: list[dict[str, Any]]

    def _stored(self) -> Iterator[tuple[_StoredField, NDArray[np.uint32]]]:
        for number, about in enumerate(self.fields):
            layout = Layout(tuple(map(tuple, about["edges"])))
            stored = _StoredField(store.join(self.folder, str(number)), about["dtype"], layout)
            yield stored, np.array(about["crc32c"], np.uint32)

    def verify(self, executor: Executor) -> None:
        """Have the workers check every file. The first fault is raised as a `StorageError`."""
        checks = [visit(executor, partial(s.fault, sums), s.layout) for s, sums in self._stored()]
        if faults := [fault for by_tile in evaluate(*checks) for fault in by_tile if fault]:
            raise StorageError(faults[0])

    @property
    def name(self) -> str:
        return os.path.basename(self.folder)

    def restore(self, executor: Executor) -> tuple[Any, Any]:
        """The solver's state, and the stopping rule's memory or None."""
        fields = [
            generate(executor, partial(s.read, sums), s.layout, np.dtype(s.dtype).newbyteorder("="))
            for s, sums in self._stored()
        ]
        try:
            state = _decode(_upgraded(self.state), fields)
            return state if isinstance(state, tuple) else (state, None)
        except (KeyError, TypeError) as error:
            raise InputError(
                f"The checkpoint {self.folder} holds a state that this release does not know ({error}). Use "
                "the release that wrote it, or start afresh by running with --overwrite and without --resume."
            ) from None


class Checkpoints:
    """The checkpoints in one folder: the last two at most."""

    def __init__(self, folder: str, still_ours: Callable[[], None] = lambda: None) -> None:
        """`still_ours` raises if another run has taken the folder over."""
        self.folder, self._still_ours = folder, still_ours
        self._last: str | None = None  # the newest that is known to be whole

    def save(self, state: Any, notes: dict[str, Any]) -> None:
        self._still_ours()
        names = self._names()
        for name in names:
            if store.join(self.folder, name) != self._last:
                _discard(store.join(self.folder, name))
        number = int(names[0].partition("-")[0]) + 1 if names else 1
        folder = store.join(self.folder, f"{number:08d}-{uuid.uuid4().hex[:8]}")

        fields: list[Field] = []
        tree = _encode(state, fields)
        files = [
            _StoredField(store.join(folder, str(number)), field.dtype.newbyteorder("<").str, field.layout)
            for number, field in enumerate(fields)
        ]
        try:
            sums = evaluate(
                *(collect(stored.write, field) for stored, field in zip(files, fields, strict=True))
            )
            for outcome in itertools.chain(*sums):
                if isinstance(outcome, StorageError):
                    raise outcome
            self._confirm(folder, files)
            about = [
                {"dtype": stored.dtype, "edges": stored.layout.edges, "crc32c": by_tile}
                for stored, by_tile in zip(files, sums, strict=True)
            ]
            body = json.dumps({"notes": notes, "state": tree, "fields": about}).encode()
            head = {"format_version": FORMAT_VERSION, "crc32c": checksum(np.frombuffer(body, np.uint8))}
            store.write_bytes(store.join(folder, _MANIFEST), json.dumps(head).encode(), b"\n", body, b"\n")
        except StorageError:
            _discard(folder)  # gives the space back
            raise
        self._last = folder

    def _confirm(self, folder: str, files: list[_StoredField]) -> None:
        """This process must see every file that the workers wrote, and must still hold the output's lock."""
        sizes = {
            os.path.basename(stored.path(box)): stored.size(box)
            for stored in files
            for box in stored.layout.boxes()
        }
        store.confirm(folder, sizes)
        self._still_ours()

    def latest(self, executor: Executor, accept: Callable[[Checkpoint], None]) -> Checkpoint | None:
        """The newest whole checkpoint, if any was committed. `accept` may refuse one before it is checked."""
        faults: list[str] = []
        for name in self._names():
            folder = store.join(self.folder, name)
            try:
                if checkpoint := _open(folder):
                    accept(checkpoint)
                    checkpoint.verify(executor)
                    if faults:
                        warn(f"The last checkpoint is damaged: {faults[0]}. Going on from the one before.")
                    self._last = folder
                    return checkpoint
            except StoreUnavailable:
                raise
            except StorageError as error:
                faults.append(str(error))
        if faults:
            raise StorageError(
                f"No checkpoint is whole: {'; '.join(faults)}. Restore the file, or start afresh by "
                "running with --overwrite and without --resume."
            )
        return None

    def notes(self) -> dict[str, Any] | None:
        """The notes of the newest manifest that can be read. The pixels are not checked."""
        for name in self._names():
            try:
                if checkpoint := _open(store.join(self.folder, name)):
                    return checkpoint.notes
            except StoreUnavailable:
                raise
            except StorageError:
                continue
        return None

    def _names(self) -> list[str]:
        """Newest first."""
        return [name for name in store.names(self.folder)[::-1] if name.partition("-")[0].isdigit()]


def _discard(folder: str) -> None:
    with suppress(StorageError):  # a task of a lost round may still be writing; the next save tries again
        store.remove(store.join(folder, _MANIFEST))  # first, so that no half is left committed
        store.remove(folder)


def _open(folder: str) -> Checkpoint | None:
    path = store.join(folder, _MANIFEST)
    try:
        first, _, body = store.read_bytes(path).rstrip(b"\n").partition(b"\n")
        head = json.loads(first)
        version = int(head["format_version"])
    except FileNotFoundError:
        return None
    except StoreUnavailable:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        raise StorageError(f"{path} cannot be read") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"The checkpoint {folder} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade daskrestore."
        )
    if checksum(np.frombuffer(body, np.uint8)) != head.get("crc32c"):
        raise StorageError(f"{path} does not match its checksum")
    return Checkpoint(folder, **json.loads(body))


def _upgraded(tree: Any) -> Any:
    """The first release stored the early stop's memory around the solver's state, instead of beside it."""
    match tree:
        case {"record": "WatchedState", "values": values}:
            memory = {name: values[name] for name in ("mark", "steps", "due", "time", "doubted", "aimless")}
            return [values["inner"], {"record": "EarlyStopMemory", "values": memory}]
        case {"record": "RefitState", "values": {"inner": {"record": "WatchedState"} as watched} as values}:
            inner, memory = _upgraded(watched)
            return {"record": "RefitState", "values": {**values, "inner": inner, "memory": memory}}
    return tree


def _encode(value: Any, fields: list[Field]) -> Any:
    """A state as JSON, which keeps every bit of a float. Its fields are moved to `fields`."""
    if isinstance(value, Field):
        if value not in fields:
            fields.append(value)
        return {"field": fields.index(value)}
    if isinstance(value, Record):
        assert dataclasses.is_dataclass(value)
        names = [field.name for field in dataclasses.fields(value)]
        values = {value.stored_as.get(name, name): _encode(getattr(value, name), fields) for name in names}
        return {"record": value.tag, "values": values}
    if isinstance(value, tuple):
        return [_encode(item, fields) for item in value]
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, Stop):
        return {"stop": value.name}
    if isinstance(value, np.bool_ | np.integer):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    raise TypeError(f"A state cannot hold {type(value).__name__}.")


def _decode(tree: Any, fields: list[Field]) -> Any:
    match tree:
        case {"field": number}:
            return fields[number]
        case {"record": tag, "values": values}:
            kind = Record.by_tag[tag]
            names = {stored: name for name, stored in kind.stored_as.items()}
            return kind(**{names.get(key, key): _decode(value, fields) for key, value in values.items()})
        case {"array": values, "shape": shape, "dtype": dtype}:
            return np.array(values, dtype).reshape(shape)
        case {"stop": name}:
            return Stop[name]
        case list():
            return tuple(_decode(item, fields) for item in tree)
    return tree
