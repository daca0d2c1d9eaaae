"""The zarr nodes of an archive. An absent chunk is damage here, where zarr would read it as zeros."""

import json
import math
import struct
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from ..._base.boxes import Box, blocks_met, extent, grid, overlap, whole, within
from ..._base.errors import StorageError, StoreUnavailable
from .. import limits, store
from ..source import Array

METADATA = "zarr.json"
_STEP = struct.Struct("<d")
_DIGITS = 8  # of a checksum, in hexadecimal

_CODECS = [
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "zstd", "configuration": {"level": 1, "checksum": False}},
    {"name": "crc32c"},
]


def checksum(data: bytes) -> int:
    return int(google_crc32c.value(data))


def write_node(folder: str, node_type: str, **more: Any) -> int:
    """Write a node's metadata, and return its checksum."""
    text = json.dumps({"zarr_format": 3, "node_type": node_type, **more}, indent=1).encode()
    store.write_bytes(store.join(folder, METADATA), text)
    return checksum(text)


def write_group(folder: str, attributes: Mapping[str, Any] | None = None) -> int:
    return write_node(folder, "group", attributes=attributes or {})


def damage(path: str, cause: str) -> StorageError:
    return StorageError(
        f"{path} {cause}. Restore it from a copy, or encode the image again with --overwrite."
    )


def read_file(path: str) -> bytes:
    try:
        return store.read_bytes(path)
    except (FileNotFoundError, NotADirectoryError):
        raise damage(path, "is missing") from None
    except StoreUnavailable:
        raise
    except Exception as error:  # each remote store has exceptions of its own
        raise StorageError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error


def write_checked(path: str, *parts: bytes) -> int:
    """Write bytes and then their checksum, and return that."""
    data = b"".join(parts)
    store.write_bytes(path, data, (crc := checksum(data)).to_bytes(4, "little"))
    return crc


def listed_checksums(checksums: Iterable[int]) -> str:
    """Those of an array's chunks, as its image's attributes list them."""
    return "".join(f"{each:0{_DIGITS}x}" for each in checksums)


@dataclass(frozen=True)
class ChunkFiles:
    """An array with a file for each chunk. If `written` numbers some, it has only those, and is zero elsewhere."""

    path: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    written: Mapping[tuple[int, ...], int] | None = None
    checksums: str = ""  # of the chunks, in order; releases up to 2e0c901 listed none

    def __post_init__(self) -> None:
        limits.check_decoded(math.prod(self.chunks) * self.dtype.itemsize, "Use smaller blocks")

    def file(self, index: tuple[int, ...]) -> str:
        return store.join(self.path, "c", *map(str, index))

    def stored(self, box: Box) -> Iterator[tuple[tuple[int, ...], Box]]:
        """The index and the box of each stored chunk that a box meets."""
        for index, held in blocks_met(box, self.chunks):
            if self.written is None or index in self.written:
                yield index, held

    def _checked(self, index: tuple[int, ...]) -> bytes:
        """A chunk's own checksum shows that it is whole, and the listed one that it is in its place."""
        data = read_file(path := self.file(index))
        if len(data) <= 4 or (found := checksum(data[:-4])) != int.from_bytes(data[-4:], "little"):
            raise damage(path, "is damaged: its checksum is wrong")
        if self.checksums:
            number = (
                self.written[index]
                if self.written
                else np.ravel_multi_index(index, grid(self.shape, self.chunks))
            )
            if not self.checksums.startswith(listed_checksums([found]), _DIGITS * int(number)):
                raise damage(path, "is damaged: it is a whole chunk, but not the one that belongs there")
        return data[:-4]


class Streams(ChunkFiles):
    """Entropy-coded chunks, each after its quantiser's step."""

    def write(self, index: tuple[int, ...], step: float, stream: bytes) -> int:
        return write_checked(self.file(index), _STEP.pack(step), stream)

    def read(self, index: tuple[int, ...]) -> tuple[float, bytes]:
        data = self._checked(index)
        if len(data) <= _STEP.size or not 0 < (step := _STEP.unpack_from(data)[0]) < math.inf:
            raise damage(self.file(index), "is damaged: it has no quantiser step")
        return step, data[_STEP.size :]


class Chunked(ChunkFiles):
    """A zarr array."""

    def describe(self) -> None:
        """Write the metadata, which only other readers need."""
        write_node(
            self.path,
            "array",
            shape=self.shape,
            data_type=self.dtype.name,
            chunk_grid={"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            chunk_key_encoding={"name": "default", "configuration": {"separator": "/"}},
            fill_value={"f": "NaN", "b": False}.get(self.dtype.kind, 0),
            codecs=_CODECS,
        )

    def write(self, index: tuple[int, ...], values: Array) -> int:
        """Store one chunk, which may lack leading axes of length 1, and return its checksum."""
        from numcodecs import zstd

        chunk = np.zeros(self.chunks, self.dtype.newbyteorder("<"))
        chunk[(0,) * (chunk.ndim - values.ndim) + whole(values.shape)] = values
        return write_checked(self.file(index), zstd.compress(chunk.data, 1))

    def read(self, box: Box) -> Array:
        out = np.zeros(extent(box), self.dtype)
        for index, held in self.stored(box):
            if shared := overlap(box, held):
                out[within(shared, box)] = self._chunk(index)[within(shared, held)]
        return out

    def _chunk(self, index: tuple[int, ...]) -> Array:
        from numcodecs import zstd

        data = self._checked(index)
        size = math.prod(self.chunks) * self.dtype.itemsize
        try:
            if _stated_size(data) == size:
                return np.frombuffer(
                    zstd.decompress(data, bytearray(size)), self.dtype.newbyteorder("<")
                ).reshape(self.chunks)
        except (RuntimeError, ValueError, IndexError):
            pass
        raise damage(self.file(index), f"is damaged: it does not unpack to {size:,} bytes")


def _stated_size(frame: bytes) -> int:
    """The size that a Zstandard frame unpacks to (RFC 8878, section 3.1.1.1), or 0 if it does not say."""
    code, single = frame[4] >> 6, frame[4] >> 5 & 1
    start, length = 6 - single, (single, 2, 4, 8)[code]
    size = int.from_bytes(frame[start : start + length], "little")
    return size + 256 if length == 2 else size
