"""Files and folders, named by a path or by an fsspec URL. A failed write raises `StorageError`."""

import errno
import hashlib
import io
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import IO, Any

from .._base.errors import InputError, StorageError
from .._base.urls import is_url as is_url
from .._base.urls import redacted as redacted
from .._base.urls import split_query
from . import remote
from .remote import block_cache, filesystem, folders, retry
from .remote.folders import ZARR_KEYS as ZARR_KEYS
from .remote.folders import below as below

SETTLING_SECONDS = 3.0
"""For which a shared file system may hide from one host what another has just written."""

_MOST_ASKED_SINGLY = 16  # for more files than this, a listing takes fewer requests
_SCRAP = ".writing"


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def absolute(path: str | os.PathLike[str]) -> str:
    """A name that means the same on every worker."""
    name = os.fspath(path).removeprefix("file://")
    if not is_url(name):
        return os.path.abspath(os.path.expanduser(name))
    base, query = split_query(name)
    return (base if query else base.rstrip("/")) + query


def join(path: str, *names: str) -> str:
    return folders.join(path, *names) if is_url(path) else os.path.join(path, *names)


def _parent(path: str) -> str:
    return path.rpartition("/")[0] if is_url(path) else os.path.dirname(os.path.abspath(path))


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turn a failure to write into a `StorageError` that names the place."""
    try:
        yield
    except (StorageError, InputError):
        raise
    except OSError as error:
        if retry.may_pass(error):
            raise retry.unavailable(path, error) from None
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "The disk is full, or a quota is reached. Free some space and run again with --resume."
        else:
            remedy = "Check the place and its permissions, and run again with --resume."
        raise StorageError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error
    except Exception as error:
        if not is_url(path):
            raise
        if retry.may_pass(error):
            raise retry.unavailable(path, error) from None
        raise StorageError(f"Cannot write {path}: {error}. Run again with --resume once it works.") from None
    finally:
        remote.forget()


def exists(path: str) -> bool:
    return folders.exists(path) if is_url(path) else os.path.lexists(path)


def is_folder(path: str) -> bool:
    return folders.is_folder(path) if is_url(path) else os.path.isdir(path)


def can_list(folder: str) -> bool:
    """Whether a folder's names are to be had. Those on a web server are not, nor in some buckets."""
    return not is_url(folder) or folders.can_list(folder)


def size(path: str) -> int:
    """The bytes in a file."""
    if not is_url(path):
        return os.path.getsize(path)
    known = remote.info(path).get("size")
    return block_cache.size(path) if known is None else int(known)


def names(folder: str) -> list[str]:
    """The sorted names in a folder, or none if it is absent."""
    try:
        return sorted(folders.names(folder) if is_url(folder) else os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []


def files(folder: str) -> dict[str, int]:
    """The size of every file under a folder, by its relative path with forward slashes."""
    if is_url(folder):
        return {key: about["size"] for key, about in folders.files(folder).items() if key}
    paths = [os.path.join(root, name) for root, _, entries in os.walk(folder) for name in entries]
    sizes = {}
    for path in paths:
        with suppress(FileNotFoundError):  # a write under way may have just renamed the file
            sizes[os.path.relpath(path, folder).replace(os.sep, "/")] = os.path.getsize(path)
    return sizes


def confirm(folder: str, sizes: Mapping[str, int | None]) -> None:
    """Raise `StorageError` unless this process sees the files that workers wrote, with any sizes given."""

    def seen(name: str) -> tuple[str, int]:
        try:
            return name, size(join(folder, name))
        except FileNotFoundError:
            return name, 0

    deadline = time.monotonic() + SETTLING_SECONDS
    while True:
        listed = is_url(folder) and len(sizes) > _MOST_ASKED_SINGLY
        found = files(folder) if listed else dict(map(seen, sizes))
        sizes = {name: n for name, n in sizes.items() if not found.get(name) or n not in (None, found[name])}
        if not sizes:
            return
        if time.monotonic() > deadline:
            raise StorageError(
                f"{len(sizes)} files that workers wrote never reached {folder}, {min(sizes)} first. Give an "
                "output that all workers share, and run again with --resume."
            )
        time.sleep(0.1)


def open_file(path: str) -> IO[bytes]:
    """Open for reading. A remote file is read through the `block_cache`."""
    return io.BufferedReader(block_cache.RemoteFile(path), 1 << 16) if is_url(path) else open(path, "rb")


def refresh(path: str) -> None:
    """Have `open_file` see a file as it is now, whatever was fetched of it before."""
    if is_url(path):
        with suppress(FileNotFoundError, PermissionError, IsADirectoryError):
            block_cache.refresh(path)


def read_bytes(path: str) -> bytes:
    """A whole file, as it is now. An absent one raises `FileNotFoundError`."""
    if is_url(path):
        return remote.request(path, lambda fs, name: fs.cat_file(name))
    return retry.patiently(path, Path(path).read_bytes)


def make_folder(path: str) -> None:
    """Make a folder and its parents, durably. An object store needs none."""
    with writing(path):
        if is_url(path):
            folders.make(path)
        elif not os.path.isdir(path):
            make_folder(parent := _parent(path))
            os.makedirs(path, exist_ok=True)
            _sync_folder(parent)


def _sync_folder(path: str) -> None:
    """Put a local folder's list of names on the disk. Windows has no way to."""
    if os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


@contextmanager
def _created(path: str) -> Iterator[IO[bytes]]:
    """Open a local file for writing. It ends on the disk, or is removed."""
    try:
        with writing(path), open(path, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        with suppress(StorageError):
            remove(path)
        raise


def write_stream(path: str, fill: Callable[[IO[bytes]], None]) -> None:
    """Have a function write a file, under a name that is not final. It is called again if a store fails."""

    def upload() -> None:
        fs, name = filesystem(path)
        with fs.open(name, "wb") as file:
            fill(file)

    if is_url(path):
        with writing(path):
            retry.patiently(path, upload)
    else:
        with _created(path) as file:
            fill(file)


def write_bytes(path: str, *buffers: Any) -> None:
    """Write bytes or C-contiguous arrays as one file, whole or not at all, and durably. Makes its folder."""
    make_folder(_parent(path))
    if is_url(path):
        data = b"".join(buffers)
        with writing(path):
            remote.request(path, lambda fs, name: fs.pipe_file(name, data))
    else:
        with _created(scrap := scrap_beside(path)) as file:
            file.writelines(buffers)
        move(scrap, path)


def write_if_absent(path: str, data: bytes) -> bool:
    """Write a file unless there is one, and say whether it now holds `data`.

    Of several writers one wins on a file system, and on stores that take conditional writes, as S3 does.
    """
    make_folder(_parent(path))
    with writing(path):
        try:
            if is_url(path):
                remote.request(path, partial(_create, data))
            else:
                with open(path, "xb") as file:
                    file.write(data)
            return True
        except FileExistsError:
            with suppress(FileNotFoundError):  # the file of the writer that won is gone again
                return read_bytes(path) == data  # an earlier attempt may have landed, and its reply been lost
    return False


def _create(data: bytes, fs: Any, name: str) -> None:
    """Some stores that speak S3 take no conditional write."""
    try:
        fs.pipe_file(name, data, mode="create")
    except Exception as error:
        if retry.http_status(error) != HTTPStatus.NOT_IMPLEMENTED:
            raise
        if fs.exists(name):
            raise FileExistsError(name) from None
        fs.pipe_file(name, data)


def scrap_beside(path: str, tag: str = "") -> str:
    """A name for a temporary file, which is new unless a `tag` is given."""
    return f"{path}.{tag or uuid.uuid4().hex[:12]}{_SCRAP}"


def is_scrap(name: str) -> bool:
    """Whether a file is a temporary one, which a killed run may leave."""
    return name.endswith(_SCRAP)


def move(source: str, target: str) -> None:
    """Give a file, or a local folder, a new name in one step, replacing a file of that name."""
    with writing(target):
        if source.startswith(remote.SESSIONS):
            remote.request(source, lambda fs, name: fs.mv(name, filesystem(target)[1]))
        elif is_url(source):
            copy({source: target})
            remove(source)
        else:
            os.replace(source, target)
            _sync_folder(_parent(target))


def copy(targets: dict[str, str]) -> None:
    """Copy each file to its target, in one remote store. Names are taken literally, never as patterns."""

    def one(source: str) -> None:
        if source.startswith(remote.SESSIONS):  # FTP and SFTP servers cannot copy
            write_bytes(targets[source], read_bytes(source))
            return
        with writing(target := targets[source]):
            make_folder(_parent(target))
            remote.request(source, lambda fs, name: fs.cp_file(name, filesystem(target)[1]))

    remote.at_once(next(iter(targets), ""), one, targets)


def remove(path: str) -> None:
    """Remove a file or a whole folder, if it is there. A link is removed, not followed."""
    with writing(path), suppress(FileNotFoundError):
        if is_url(path):
            folders.remove(path)
        elif os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.remove(path)


def remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        if not is_url(folder):
            os.rmdir(folder)
        elif not filesystem(folder)[0].async_impl and not files(folder):  # an object store has no folders
            remove(folder)


def stamp(path: str) -> str:
    """A digest that changes when a file, or any file in a folder, is rewritten."""
    if is_url(path):
        facts = [remote.version(about) for _, about in sorted(folders.visible_files(path).items())]
    else:
        paths = [join(path, name) for name in sorted(files(path))] or [path]
        facts = [[about.st_size, about.st_mtime_ns] for about in map(os.stat, paths)]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def is_stamped(path: str) -> bool:
    """Whether a `stamp` is sure to change with the contents.

    It is not for a folder that cannot be listed, nor for a file without a date or a tag. The query of a web address
    is no part of a stamp, as it may be a signature that expires, so only a tag tells what a service has sent.
    """
    if not is_url(path):
        return True
    if is_folder(path):
        return can_list(path)
    _, *tags = remote.version(remote.info(path))
    return any(tags[:2] if split_query(path)[1] else tags)


def digest(path: str) -> str:
    """A digest of the bytes of a file, or of the files in a folder. It reads them all."""
    hashed = hashlib.sha256()
    for name in sorted(files(path)) if is_folder(path) else [""]:
        refresh(place := join(path, name) if name else path)
        with open_file(place) as file:
            hashed.update(name.encode(errors="replace"))
            while part := file.read(1 << 24):
                hashed.update(part)
    return hashed.hexdigest()[:16]


def nearest_existing(path: str) -> str:
    """A local path, or the first of its parents that exists."""
    path = os.path.abspath(path)
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return path


def missing_folders(folder: str) -> list[str]:
    """The local folders that `make_folder` would make, innermost first."""
    if is_url(folder) or os.path.lexists(folder):
        return []
    return [folder, *missing_folders(_parent(folder))]


def free_space(path: str) -> int | None:
    """The bytes that can still be written at a place, or None for a URL."""
    return None if is_url(path) else shutil.disk_usage(nearest_existing(path)).free
