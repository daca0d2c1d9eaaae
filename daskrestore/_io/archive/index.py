"""An archive's index. It is written last and in one step, so it lists only whole images."""

import json
import math
import os
import time
from contextlib import suppress
from typing import Any, Self

from ..._errors import InputError, StorageError
from ..._options import suggestion
from ..._version import __version__
from .. import lock, store, workspace
from ..boxes import whole
from ..store import is_path
from .chunks import METADATA, write_group
from .entry import GROUP_NAME, IMAGES, OPERATORS, Entry, Listed

KEY = "daskrestore_archive"
FORMAT_VERSION = 1

_COMMIT_SECONDS = 2.0  # the work that a killed run may lose


def _record(path: str) -> Any:
    return json.loads(store.read_bytes(store.join(path, METADATA)))["attributes"][KEY]


def is_archive(path: str) -> bool:
    try:
        return _record(path) is not None
    except (OSError, ValueError, LookupError, TypeError):
        return False


def locate(archive: Any) -> str:
    if not is_path(archive) or not os.fspath(archive):
        raise InputError(
            f"The archive must be a path or a URL, but is {type(archive).__name__} {archive!r:.40}."
        )
    return store.absolute(archive)


def read_index(path: str) -> dict[str, Listed]:
    """An archive's images, by name."""
    try:
        record = _record(path)
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"The archive {path} is in format version {record['format_version']}, from daskrestore "
                f"{record.get('version')}, and this release reads up to version {FORMAT_VERSION}. "
                "Upgrade daskrestore."
            )
        return {name: Listed(path, name, at["group"], at["crc32c"]) for name, at in record["images"].items()}
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError, AttributeError):
        if store.exists(store.join(path, OPERATORS, METADATA)):
            raise StorageError(
                f"The index {store.join(path, METADATA)} is missing or damaged. Restore it from a copy."
            ) from None
        if store.exists(path):
            raise InputError(
                f"{path} is not an archive. `daskrestore encode` makes one, in a new folder."
            ) from None
        folder, name = os.path.split(path)
        near = "" if store.is_url(path) else suggestion(name, store.names(folder))
        raise InputError(f"The archive {path} does not exist.{near}") from None
    except Exception as error:  # each remote store has exceptions of its own
        raise InputError(f"Cannot read the archive {path}: {error}") from error


def index_for_writing(path: str) -> dict[str, Listed]:
    """The images in a place that is an archive, or that may become one."""
    if path.startswith(("http://", "https://")):
        raise InputError(f"Cannot write {path}: a web server is read-only. Choose another archive.")
    names = [name for name in store.names(path) if name != workspace.LOCK and not store.is_scrap(name)]
    return read_index(path) if names or (store.exists(path) and not store.is_folder(path)) else {}


class Writer:
    """Adds images to an archive, under its lock. Leaving it commits what was added, whatever the reason."""

    def __init__(self, path: str) -> None:
        self.path = path

    def __enter__(self) -> Self:
        self._lock = lock.acquire(store.join(self.path, workspace.LOCK), self.path)
        try:
            self.index = index_for_writing(self.path)
            self._commit()
            for name in (IMAGES, OPERATORS):
                write_group(store.join(self.path, name))
        except BaseException:
            self._unlock()
            raise
        return self

    def add(self, image: Listed) -> None:
        """List an image, in place of any of its name."""
        self.index[image.name] = image
        if time.monotonic() - self._committed > _COMMIT_SECONDS:
            self._commit()

    def _commit(self) -> None:
        self._lock.verify()
        images = {name: {"group": at.group, "crc32c": at.crc32c} for name, at in sorted(self.index.items())}
        write_group(
            self.path, {KEY: {"format_version": FORMAT_VERSION, "version": __version__, "images": images}}
        )
        self._committed = time.monotonic()

    def __exit__(self, *_: object) -> None:
        try:
            self._commit()
            # What no line refers to was replaced, or cut short in this run or an earlier one.
            folder, used = store.join(self.path, IMAGES), {image.group for image in self.index.values()}
            with suppress(StorageError):
                for name in filter(GROUP_NAME.fullmatch, set(store.names(folder)) - used):
                    store.remove(store.join(folder, name))
        finally:
            self._unlock()

    def _unlock(self) -> None:
        with suppress(Exception):  # never hide the reason for leaving
            self._lock.verify()
            self._lock.stop()
            store.remove(store.join(self.path, workspace.LOCK))
        self._lock.release()


def describe(path: str) -> dict[str, Any]:
    """What an archive holds, and what that takes on the disk. It finds absent chunks, but reads none."""
    index = read_index(path)
    sizes = {} if path.startswith("http") else store.files(path)
    by_group: dict[str, int] = {}
    for key, size in sizes.items():
        group = "/".join(key.split("/")[:2])
        by_group[group] = by_group.get(group, 0) + size
    images, pixels = [], 0
    for name, listed in index.items():
        try:
            entry = listed.open()
        except (InputError, StorageError) as error:
            images.append({"name": name, "damage": str(error)})
            continue
        pixels += math.prod(entry.shape)
        images.append({"name": name, **_described(entry, by_group.get(f"{IMAGES}/{entry.group}"), sizes)})
    total = sum(sizes.values()) or None
    return {
        "format": f"daskrestore archive, version {_record(path)['format_version']}",
        "image_count": len(index),
        "pixels": pixels,
        "bytes": total,
        "operator_bytes": total and sum(size for key, size in by_group.items() if key.startswith(OPERATORS)),
        "bits_per_pixel": 8 * total / pixels if total and pixels else None,
        "note": "Bits are those on the disk, a colour being a pixel. This is a sensing format: JPEG takes fewer.",
        "images": images,
    }


def _described(entry: Entry, size: int | None, sizes: dict[str, int]) -> dict[str, Any]:
    files = (file for array in entry.arrays.values() for file, _ in array.stored(whole(array.shape)))
    keys = (file[len(entry.archive) + 1 :].replace(os.sep, "/") for file in files)
    lost = next((key for key in keys if not sizes.get(key)), None) if sizes else None
    return {
        "shape": entry.shape,
        "dtype": entry.about["dtype"],
        "sensing": entry.about["operator"]["kind"],
        "block": entry.block,
        "rate": round(entry.count / math.prod(entry.block), 4),
        "bits": entry.bits or 8 * entry.precision.itemsize,
        "bits_per_pixel": size and round(8 * size / math.prod(entry.shape), 3),
        "sigma": entry.about["sigma"] or None,
        "missing_pixels": entry.about["missing_pixels"] or None,
        "damage": lost and f"The chunk {lost} is missing.",
    }
