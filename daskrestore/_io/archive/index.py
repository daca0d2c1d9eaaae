"""An archive's index. Its root is written last and in one step, so it lists only whole images.

The root itself lists the images of a small archive. A large one has them in pages, sorted by name, and the root
lists the pages: finding or adding an image then touches one page.
"""

import bisect
import fnmatch
import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..._base.errors import InputError, StorageError, StoreUnavailable
from ..._base.options import suggestion
from ..._base.urls import is_web
from .. import store, workspace
from .chunks import METADATA, checksum
from .entry import GROUP_NAME, OPERATORS, IndexEntry

KEY = "daskrestore_archive"
FORMAT_VERSION = 2
PAGES = "index"


def _record(path: str) -> Any:
    return json.loads(store.read_bytes(store.join(path, METADATA)))["attributes"][KEY]


def is_archive(path: str) -> bool:
    try:
        return _record(path) is not None
    except StoreUnavailable:
        raise
    except (OSError, ValueError, LookupError, TypeError):
        return False


def locate(archive: Any) -> str:
    if not store.is_path(archive) or not os.fspath(archive):
        raise InputError(
            f"The archive must be a path or a URL, but is {type(archive).__name__} {archive!r:.40}."
        )
    return store.absolute(archive)


def sort_key(name: str) -> tuple[str, str]:
    """Names that differ only in case lie side by side, since a disk may take them for one."""
    return name.casefold(), name


@dataclass
class Page:
    """The images from the name `first` up to the next page's."""

    first: str
    stored: dict[str, Any] | None
    """The page's line in the root. None if the root itself holds the images, or if they have changed."""
    images: dict[str, IndexEntry] | None = None  # None until the page is read

    def __len__(self) -> int:
        return int(self.stored["images"]) if self.stored else len(self.images or ())


class Index(Mapping[str, IndexEntry]):
    """An archive's images, by name. A page is read when it is first needed."""

    def __init__(self, path: str, *, empty: bool = False) -> None:
        self.path, self.version, self.pages = path, 1, [Page("", None, {})]
        self.is_paged = self.unswept = False
        if not empty:
            self._read_root()

    def _read_root(self) -> None:
        path = self.path
        try:
            record = _record(path)
            if record["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"The archive {path} is in format version {record['format_version']}, from daskrestore "
                    f"{record.get('version')}, and this release reads up to version {FORMAT_VERSION}. "
                    "Upgrade daskrestore."
                )
            self.version, self.is_paged = record["format_version"], "pages" in record
            self.unswept = bool(record.get("unswept"))
            if self.is_paged:
                self.pages = _pages(record["pages"])
            else:
                self.pages = [Page("", None, self._entries(record["images"]))]
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError, AttributeError):
            if store.exists(store.join(path, OPERATORS, METADATA)):
                raise _damaged(store.join(path, METADATA)) from None
            if store.exists(path):
                raise InputError(
                    f"{path} is not an archive. `daskrestore encode` makes one, in a new folder."
                ) from None
            folder, name = os.path.split(path)
            near = "" if store.is_url(path) else suggestion(name, store.names(folder))
            raise InputError(f"The archive {path} does not exist.{near}") from None
        except StoreUnavailable:
            raise
        except Exception as error:  # each remote store has exceptions of its own
            raise InputError(f"Cannot read the archive {path}: {error}") from error

    def _entries(self, lines: Mapping[str, Any]) -> dict[str, IndexEntry]:
        return {
            name: IndexEntry(self.path, name, at["group"], at["crc32c"], at.get("pixels"), at.get("bytes"))
            for name, at in lines.items()
        }

    def place_of(self, name: str) -> int:
        """The number of the page on which a name belongs."""
        return max(bisect.bisect(self.pages, sort_key(name), key=lambda page: sort_key(page.first)) - 1, 0)

    def page_of(self, name: str) -> dict[str, IndexEntry]:
        """The images on the page where a name belongs."""
        page = self.pages[self.place_of(name)]
        if page.images is None:
            assert page.stored is not None
            file = store.join(self.path, PAGES, page.stored["file"])
            try:
                if checksum(text := store.read_bytes(file)) != page.stored["crc32c"]:
                    raise _damaged(file)
                page.images = self._entries(json.loads(text))
            except FileNotFoundError:
                self._read_root()  # a writer may have replaced the page since the root was read
                if self.pages[self.place_of(name)].stored == page.stored:
                    raise _damaged(file) from None
                return self.page_of(name)
            except (ValueError, LookupError, TypeError, AttributeError):
                raise _damaged(file) from None
        return page.images

    def starting_with(self, prefix: str) -> Iterator[IndexEntry]:
        """The images whose names start so, in any case."""
        folded = prefix.casefold()
        before = bisect.bisect_left(self.pages, folded, key=lambda page: page.first.casefold())
        first: str | None = self.pages[max(before - 1, 0)].first
        while first is not None:
            images, following = self.page_of(first), self.pages[self.place_of(first) + 1 :][:1]
            yield from (image for name, image in images.items() if name.casefold().startswith(folded))
            first = next((page.first for page in following if page.first.casefold().startswith(folded)), None)

    def with_stem(self, stem: str) -> Iterator[IndexEntry]:
        """The images whose names are this, in any case, with or without suffixes."""
        alike = itertools.chain(self.page_of(stem).values(), self.page_of(stem.casefold()).values())
        yield from (image for image in alike if image.name.casefold() == stem.casefold())
        yield from self.starting_with(stem + ".")

    def select(self, pattern: str) -> list[IndexEntry]:
        """The image of that name, or else those that fit it as a pattern. There is at least one."""
        if pattern in self:
            return [self[pattern]]
        found = self._fitting("", pattern)
        # A folder's name may itself look like a pattern.
        for slash in re.finditer("/", pattern):
            found = found or self._fitting(pattern[: slash.end()], pattern[slash.end() :])
        if not found:
            raise InputError(
                f"The archive has no image {pattern!r}.{suggestion(pattern, self.page_of(pattern))} "
                f"`daskrestore info {self.path}` lists them."
            )
        return sorted(found, key=lambda image: image.name)

    def _fitting(self, folder: str, pattern: str) -> list[IndexEntry]:
        fits = re.compile(re.escape(folder) + fnmatch.translate(pattern)).match
        return [
            image for image in self.starting_with(folder + re.split(r"[*?[]", pattern)[0]) if fits(image.name)
        ]

    def __getitem__(self, name: str) -> IndexEntry:
        return self.page_of(name)[name]

    def __iter__(self) -> Iterator[str]:
        return (image.name for image in self.starting_with(""))

    def __len__(self) -> int:
        return sum(map(len, self.pages))


def _pages(lines: Any) -> list[Page]:
    pages = [Page(line["first"], line) for line in lines]
    keys = [sort_key(page.first) for page in pages]
    figures = [line[name] for line in lines for name in ("crc32c", "images", "pixels", "bytes")]
    named = all(GROUP_NAME.fullmatch(line["file"]) for line in lines)
    if not (
        pages and named and keys == sorted(set(keys)) and all(type(n) is int and n >= 0 for n in figures)
    ):
        raise ValueError("the pages are out of order, or lack a figure")
    return pages


def _damaged(file: str) -> StorageError:
    return StorageError(f"The index {file} is missing or damaged. Restore it from a copy.")


def index_for_writing(path: str) -> Index:
    """The images in a place that is an archive, or that may become one."""
    if is_web(path):
        raise InputError(f"Cannot write {path}: a web server is read-only. Choose another archive.")
    names = [name for name in store.names(path) if name != workspace.LOCK and not store.is_scrap(name)]
    return Index(path, empty=not (names or (store.exists(path) and not store.is_folder(path))))
