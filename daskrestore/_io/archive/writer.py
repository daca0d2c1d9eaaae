"""Add images to an archive. It stays in the lowest version of the format that holds them."""

import json
import logging
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

from ..._base.errors import StorageError
from ..._version import __version__
from .. import store, workspace
from ..write import lock
from .chunks import METADATA, checksum, write_group
from .entry import GROUP_NAME, IMAGES, OPERATORS, IndexEntry
from .index import KEY, PAGES, Page, index_for_writing, sort_key

_log = logging.getLogger(__name__)

_COMMIT_SECONDS = 2.0  # the index is written this often, so a killed run loses no more work than this
MOST_IN_A_PAGE = 1000  # the most images in a page, and in a root that has no pages


class Writer:
    """Holds an archive's lock. Leaving it commits what was added, whatever the reason.

    An error that leaves a new archive empty removes it.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.left_debris = True  # the caller clears this once it has added every group that it began
        self._replaced: list[str] = []  # groups and pages, to be removed once the root no longer lists them

    def __enter__(self) -> Self:
        self._new_folders = store.missing_folders(self.path)
        self._lock = lock.acquire(store.join(self.path, workspace.LOCK), self.path)
        try:
            self.index = index_for_writing(self.path)
            self._is_new = not store.exists(store.join(self.path, METADATA))
            self._commit()
            for name in (IMAGES, OPERATORS):
                write_group(store.join(self.path, name))
        except BaseException:
            self._unlock()
            raise
        return self

    def add(self, image: IndexEntry) -> None:
        """List an image, in place of any of its name."""
        index, images = self.index, self.index.page_of(image.name)
        if (old := images.get(image.name)) and GROUP_NAME.fullmatch(str(old.group)):
            self._replaced.append(store.join(self.path, IMAGES, old.group))
        page = index.pages[index.place_of(image.name)]
        if page.stored:
            self._replaced.append(store.join(self.path, PAGES, page.stored["file"]))
        images[image.name], page.stored, index.version = image, None, max(index.version, image.version)
        if time.monotonic() - self._committed > _COMMIT_SECONDS:
            self._commit()

    def _commit(self, unswept: bool = True) -> None:
        self._lock.verify()
        index = self.index
        if not index.is_paged and len(index) > MOST_IN_A_PAGE:
            index.is_paged = index.unswept = True
            index.version = 2
        record: dict[str, Any] = {"format_version": index.version, "version": __version__}
        if index.is_paged:
            index.pages = [
                new for page in index.pages for new in ([page] if page.stored else self._split(page))
            ]
            record |= {"unswept": unswept, "pages": [page.stored for page in index.pages]}
        else:
            lines = sorted(index.page_of("").items())
            record["images"] = {name: {"group": at.group, "crc32c": at.crc32c} for name, at in lines}
        write_group(self.path, {KEY: record})
        self._committed = time.monotonic()
        _log.debug("Committed an index of %d images to %s", len(index), store.redacted(self.path))

    def _split(self, page: Page) -> list[Page]:
        """Store a page that has changed, as several half-full ones if it has grown too long."""
        images = sorted(
            (image.sized() for image in (page.images or {}).values()), key=lambda i: sort_key(i.name)
        )
        parts = 1 if len(images) <= MOST_IN_A_PAGE else 2 * len(images) // MOST_IN_A_PAGE
        return [
            self._store(images[len(images) * k // parts : len(images) * (k + 1) // parts])
            for k in range(parts)
        ]

    def _store(self, images: list[IndexEntry]) -> Page:
        keys = ("group", "crc32c", "pixels", "bytes")
        lines = {image.name: {key: getattr(image, key) for key in keys} for image in images}
        text, file = json.dumps(lines, separators=(",", ":")).encode(), uuid.uuid4().hex[:16]
        store.write_bytes(store.join(self.path, PAGES, file), text)
        stored = {
            "first": images[0].name,
            "file": file,
            "crc32c": checksum(text),
            "images": len(images),
            "pixels": sum(image.pixels or 0 for image in images),
            "bytes": len(text) + sum(image.bytes or 0 for image in images),
        }
        return Page(images[0].name, stored, {image.name: image for image in images})

    def __exit__(self, failure: object, *_: object) -> None:
        abandoned = failure and self._is_new and not self.index
        try:
            if abandoned:
                with suppress(StorageError):  # the root goes last, so what a kill leaves is still an archive
                    self._lock.verify()
                    for name in (IMAGES, OPERATORS, METADATA):
                        store.remove(store.join(self.path, name))
            else:
                self._commit()
                with suppress(StorageError):
                    self._sweep()
        finally:
            self._unlock()
        for folder in self._new_folders if abandoned else ():
            store.remove_if_empty(folder)

    def _sweep(self) -> None:
        """Remove what the index does not list. A large archive is searched only after a run that went wrong."""
        index = self.index
        if self.left_debris or index.unswept or not index.is_paged:
            self._remove_others(IMAGES, (image.group for image in index.starting_with("")))
            self._remove_others(PAGES, (page.stored["file"] for page in index.pages if page.stored))
        else:
            for path in self._replaced:
                store.remove(path)
        if index.is_paged:
            self._commit(unswept=False)

    def _remove_others(self, folder: str, used: Iterable[str]) -> None:
        folder = store.join(self.path, folder)
        for name in filter(GROUP_NAME.fullmatch, set(store.names(folder)) - set(used)):
            store.remove(store.join(folder, name))

    def _unlock(self) -> None:
        with suppress(Exception):  # never hide the reason for leaving
            self._lock.verify()
            self._lock.stop()
            store.remove(store.join(self.path, workspace.LOCK))
        self._lock.release()
