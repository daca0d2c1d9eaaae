"""Files and folders, named by a path or by an fsspec URL. A failed write raises `StorageError`."""

import errno
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO, Any

from .._errors import InputError, StorageError

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::.*://)")
_SCRAP = ".writing"


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def absolute(path: str | os.PathLike[str]) -> str:
    """A name that means the same on every worker."""
    name = os.fspath(path).removeprefix("file://")
    return name.rstrip("/") if is_url(name) else os.path.abspath(os.path.expanduser(name))


def join(path: str, *names: str) -> str:
    return "/".join((path, *names)) if is_url(path) else os.path.join(path, *names)


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path on it. Listings are never cached: others write too."""
    import fsspec

    try:
        options = {} if url.startswith("http") else {"use_listings_cache": False}
        return fsspec.core.url_to_fs(url, **options)
    except ImportError as error:
        remedy = "Install daskrestore[cloud]." if url.startswith("s3") else ""
        raise InputError(f"A package is missing for {url}: {error}. {remedy}".strip()) from error
    except ValueError as error:
        raise InputError(f"Cannot use the URL {url}: {error}.") from error


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turn a failure to write into a `StorageError` that names the place."""
    try:
        yield
    except (StorageError, InputError):
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "The disk is full, or a quota is reached. Free some space and run again with --resume."
        else:
            remedy = "Check the place and its permissions, and run again with --resume."
        raise StorageError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error
    except Exception as error:
        if not is_url(path):
            raise
        raise StorageError(f"Cannot write {path}: {error}. Run again with --resume once it works.") from error


def exists(path: str) -> bool:
    if not is_url(path):
        return os.path.lexists(path)
    fs, name = filesystem(path)
    try:
        fs.info(name)  # unlike fs.exists, this does not take a refusal for an absence
    except FileNotFoundError:
        return False
    return True


def is_folder(path: str) -> bool:
    if not is_url(path):
        return os.path.isdir(path)
    fs, name = filesystem(path)
    if path.startswith("http"):  # where any page passes for a folder
        return any(fs.exists(f"{name}/{key}") for key in ("zarr.json", ".zgroup", ".zarray"))
    return bool(fs.isdir(name))


def size(path: str) -> int:
    """The bytes in a file."""
    if not is_url(path):
        return os.path.getsize(path)
    fs, name = filesystem(path)
    return int(fs.size(name))


def names(folder: str) -> list[str]:
    """The sorted names in a folder, or none if it is absent."""
    try:
        if not is_url(folder):
            return sorted(os.listdir(folder))
        fs, name = filesystem(folder)
        found = {entry.rstrip("/") for entry in fs.ls(name, detail=False)} - {name}
        return sorted(entry.rpartition("/")[2] for entry in found)
    except (FileNotFoundError, NotADirectoryError):
        return []


def files(folder: str) -> dict[str, int]:
    """The size of every file under a folder, by its relative path with forward slashes."""
    if is_url(folder):
        fs, name = filesystem(folder)
        found = fs.find(name, detail=True)
        return {key[len(name) + 1 :]: about["size"] for key, about in found.items() if key != name}
    paths = [os.path.join(root, name) for root, _, entries in os.walk(folder) for name in entries]
    return {os.path.relpath(path, folder).replace(os.sep, "/"): os.path.getsize(path) for path in paths}


def open_file(path: str) -> IO[bytes]:
    """Open for reading."""
    if not is_url(path):
        return open(path, "rb")
    fs, name = filesystem(path)
    return fs.open(name, "rb", block_size=1 << 20)


def read_bytes(path: str) -> bytes:
    """A whole file. An absent one raises `FileNotFoundError`."""
    if is_url(path):
        fs, name = filesystem(path)
        return fs.cat_file(name)
    with open(path, "rb") as file:
        return file.read()


def make_folder(path: str) -> None:
    """Make a folder and its parents, durably. An object store needs none."""
    with writing(path):
        if is_url(path):
            fs, name = filesystem(path)
            if not fs.async_impl:  # on an object store this would make a bucket
                fs.makedirs(name, exist_ok=True)
        elif not os.path.isdir(path):
            parent = os.path.dirname(os.path.abspath(path))
            make_folder(parent)
            os.makedirs(path, exist_ok=True)
            sync(parent)


def sync(path: str) -> None:
    """Put a local file, or a folder's list of names, on the disk."""
    if is_url(path) or (os.name == "nt" and os.path.isdir(path)):
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


@contextmanager
def create(path: str) -> Iterator[IO[bytes]]:
    """Open a file for writing, under a name that is not final. It ends on the disk, or is removed."""
    try:
        with writing(path):
            if is_url(path):
                fs, name = filesystem(path)
                with fs.open(name, "wb") as file:
                    yield file
            else:
                with open(path, "wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
    except BaseException:
        with suppress(StorageError):
            remove(path)
        raise


def write_bytes(path: str, *buffers: Any) -> None:
    """Write bytes or C-contiguous arrays as one file, whole or not at all, and durably. Makes its folder."""
    if is_url(path):
        make_folder(path.rpartition("/")[0])
        fs, name = filesystem(path)
        with writing(path):
            fs.pipe_file(name, b"".join(buffers))
    else:
        make_folder(os.path.dirname(os.path.abspath(path)))
        with create(scrap := f"{path}.{uuid.uuid4().hex[:12]}{_SCRAP}") as file:
            file.writelines(buffers)
        move(scrap, path)


def is_scrap(name: str) -> bool:
    """Whether a file is what a killed `write_bytes` left."""
    return name.endswith(_SCRAP)


def move(source: str, target: str) -> None:
    """Give a file, or a local folder, a new name in one step, replacing a file of that name."""
    with writing(target):
        if is_url(source):
            copy({source: target})
            remove(source)
        else:
            os.replace(source, target)
            sync(os.path.dirname(os.path.abspath(target)))


def copy(targets: dict[str, str]) -> None:
    """Copy each file to its target, in one remote store. Names are taken literally, never as patterns."""

    def one(source: str, target: str) -> None:
        with writing(target):
            make_folder(target.rpartition("/")[0])
            fs, name = filesystem(source)
            fs.cp_file(name, filesystem(target)[1])

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(one, targets, targets.values()))


def remove(path: str) -> None:
    """Remove a file or a whole folder, if it is there. A link is removed, not followed."""
    with writing(path), suppress(FileNotFoundError):
        if is_url(path):
            _remove_remote(*filesystem(path))
        elif os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.remove(path)


def _remove_remote(fs: Any, name: str) -> None:

    # File by file, since fs.rm would read brackets and stars in a name as a pattern.
    with ThreadPoolExecutor(16 if fs.async_impl else 1) as pool:
        list(pool.map(fs.rm_file, fs.find(name)))
    if not fs.async_impl and fs.isdir(name):
        for folder in sorted({name, *fs.find(name, withdirs=True)}, reverse=True):
            with suppress(FileNotFoundError):
                fs.rmdir(folder)


def remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        if not is_url(folder):
            os.rmdir(folder)
        elif not files(folder):
            remove(folder)


def stamp(path: str) -> str:
    """A digest that changes when a file, or any file in a folder, is rewritten."""
    if is_url(path):
        fs, name = filesystem(path)
        found = {name: fs.info(name)} if path.startswith("http") else fs.find(name, detail=True)
        facts = [
            [about.get(key) for key in ("size", "ETag", "etag", "mtime")]
            for _, about in sorted(found.items())
        ]
    else:
        paths = [join(path, name) for name in sorted(files(path))] or [path]
        facts = [[about.st_size, about.st_mtime_ns] for about in map(os.stat, paths)]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def nearest_existing(path: str) -> str:
    """A local path, or the first of its parents that exists."""
    path = os.path.abspath(path)
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return path


def free_space(path: str) -> int | None:
    """The bytes that can still be written at a place, or None for a URL."""
    return None if is_url(path) else shutil.disk_usage(nearest_existing(path)).free
