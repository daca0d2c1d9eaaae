"""Folders behind URLs. An object store only imitates them, and a web server or a closed bucket lists none."""

import errno
from contextlib import suppress
from typing import Any

from ..._base.errors import StorageError
from ..._base.urls import is_web, redacted, split_query
from .. import remote

ZARR_KEYS = ("zarr.json", ".zgroup", ".zarray")
_MOST_METADATA = 1 << 16  # bytes that are looked at


def join(url: str, *names: str) -> str:
    base, query = split_query(url)
    return "/".join((base.rstrip("/") if query else base, *names)) + query


def exists(url: str) -> bool:
    try:
        remote.info(url)
    except FileNotFoundError:
        return False
    except PermissionError:
        if _has_zarr_key(url):  # a store that may not be listed refuses to describe its folders
            return True
        raise
    return True


def is_folder(url: str) -> bool:
    if not is_web(url):  # fsspec takes any web page for a folder
        try:
            return bool(remote.info(url)["type"] == "directory")
        except FileNotFoundError:
            return False
        except PermissionError:
            pass
    return _has_zarr_key(url)


def _has_zarr_key(url: str) -> bool:
    """A script on a web server answers at any path beneath its own, so the reply must be zarr's metadata."""
    for key in ZARR_KEYS:
        try:
            remote.info(place := join(url, key))
            return not is_web(url) or remote.enquiry(place, _is_metadata)
        except StorageError:
            raise
        except OSError:
            continue
    return False


def _is_metadata(fs: Any, name: str) -> bool:
    start = fs.cat_file(name, start=0, end=_MOST_METADATA)
    return bool(start.lstrip().startswith(b"{") and (b"zarr_format" in start or len(start) >= _MOST_METADATA))


def can_list(url: str) -> bool:
    if is_web(url):
        return False
    try:
        remote.info(url)
    except FileNotFoundError:
        pass
    except PermissionError:
        return False
    return True


def names(url: str) -> list[str]:
    return remote.enquiry(url, _listed)


def _listed(fs: Any, name: str) -> list[str]:
    found = {entry.rstrip("/") for entry in fs.ls(name, detail=False)} - {name}
    return [entry.rpartition("/")[2] for entry in found]


def below(url: str, depth: int | None) -> list[str]:
    """The relative paths of the files and folders under a URL, down to some depth."""

    def find(fs: Any, name: str) -> list[str]:
        return [path[len(name.rstrip("/")) + 1 :] for path in fs.find(name, maxdepth=depth, withdirs=True)]

    return remote.request(url, find)


def files(url: str) -> dict[str, dict[str, Any]]:
    """The `info` of every file at or under a URL, by its relative path."""
    try:
        if (about := remote.info(url))["type"] != "directory":
            return {"": about}
    except FileNotFoundError:
        return {}
    return remote.enquiry(url, _find)


def _find(fs: Any, name: str) -> dict[str, dict[str, Any]]:
    return {key[len(name) + 1 :]: about for key, about in fs.find(name, detail=True).items()}


def visible_files(url: str) -> dict[str, dict[str, Any]]:
    """The `info` of each file at a URL. A folder that cannot be listed is known by its zarr metadata."""
    if not is_web(url):
        with suppress(PermissionError):
            if found := files(url):
                return found
            raise FileNotFoundError(errno.ENOENT, "No such file", redacted(url))
    for place in (url, *(join(url, key) for key in ZARR_KEYS)):
        with suppress(FileNotFoundError, PermissionError):
            return {"": remote.info(place)}
    return {"": remote.info(url)}


def make(url: str) -> None:
    remote.request(url, _make)


def _make(fs: Any, name: str) -> None:
    if fs.async_impl or fs.isdir(name):  # on an object store, makedirs would make a bucket
        return
    if (parent := name.rpartition("/")[0]).strip("/"):
        _make(fs, parent)
    try:
        fs.makedirs(name, exist_ok=True)
    except Exception:
        if not fs.isdir(name):  # another writer may have just made the folder
            raise


def remove(url: str) -> None:
    # File by file, since fs.rm would read brackets and stars in a name as a pattern.
    def remove_file(key: str) -> None:
        with suppress(FileNotFoundError):
            remote.request(join(url, key) if key else url, lambda fs, name: fs.rm_file(name))

    def remove_folders(fs: Any, name: str) -> None:
        if not fs.async_impl and fs.isdir(name):
            for folder in sorted({name, *fs.find(name, withdirs=True)}, reverse=True):
                with suppress(FileNotFoundError):
                    fs.rmdir(folder)

    remote.at_once(url, remove_file, files(url))
    remote.request(url, remove_folders)
