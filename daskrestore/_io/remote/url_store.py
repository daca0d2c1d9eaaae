"""A read-only zarr store at a URL, whose requests are retried and keep the query of a signed link.

zarr's own `FsspecStore` cannot open a signed link, and its requests would bypass `retry`.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from .. import remote, store
from .block_cache import unranged

_MOST_WHOLES = 4
_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class UrlStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, url: str) -> None:
        super().__init__(read_only=True)
        self.url = url
        self._wholes: dict[str, bytes] = {}  # the last files from a server that sends no byte ranges

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.url,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UrlStore) and other.url == self.url

    def __repr__(self) -> str:
        return store.redacted(self.url)

    def _at(self, key: str) -> str:
        return store.join(self.url, key.strip("/")) if key.strip("/") else self.url

    def _part(self, key: str, start: int | None, end: int | None) -> bytes | None:
        if (whole := self._wholes.get(key)) is not None:
            return whole[start:end]
        data = self._fetched(key, start, end)
        if data is None or start is None:
            return data
        asked = -start if start < 0 else (store.size(self._at(key)) if end is None else end) - start
        if len(data) <= asked:
            return data
        self._wholes = dict([*self._wholes.items(), (key, unranged(self._at(key), data))][-_MOST_WHOLES:])
        return data[start:end]

    def _fetched(self, key: str, start: int | None, end: int | None) -> bytes | None:
        try:
            return remote.request(self._at(key), lambda fs, name: fs.cat_file(name, start=start, end=end))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except PermissionError:
            # Without the right to list, S3 refuses an absent key. A refused chunk must never read as zeros.
            if key.endswith(_METADATA):
                return None
            raise

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span: tuple[int | None, int | None]
        if isinstance(byte_range, RangeByteRequest):
            span = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            span = byte_range.offset, None
        else:
            span = byte_range and -byte_range.suffix, None
        data = await asyncio.to_thread(self._part, key, *span)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(store.exists, self._at(key))

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(store.names, self._at(prefix)):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(store.files, self._at(prefix)):
            yield f"{prefix.rstrip('/')}/{name}".lstrip("/")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
