"""An output that appears whole or not at all.

A run works in `OUT.partial`, under a lock. OUT itself is touched only by `commit`, when the new result is
complete and on the disk.
"""

import math
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from .._errors import InputError, StorageError
from . import formats, lock, store, workspace
from .image import Image, jsonable
from .read import is_path, read_image, read_provenance, split_selector
from .source import Sink, Source

if TYPE_CHECKING:
    from .staging import Stage

__all__ = ["Output", "read_provenance"]

_GROUP_KEYS = (".zmetadata", ".zgroup", "zarr.json")


class Output:
    """Where a result goes. The constructor only validates; entering takes the lock and makes the workspace.

    `inputs` are the paths or `Image`s that the run reads. Anything else among them is ignored.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
        inputs: Iterable[Any] = (),
        zarr_format: int = 3,
    ) -> None:
        if not is_path(path):
            raise InputError(f"The output must be a path or a URL, but is of type {type(path).__name__}.")
        if zarr_format not in (2, 3):
            raise InputError(f"zarr_format must be 2 or 3, but is {zarr_format!r}.")
        self.path = store.absolute(path)
        self.format = formats.of_output(self.path)
        self.overwrite, self.resume, self.zarr_format = overwrite, resume, zarr_format
        if not store.is_url(self.path) and os.path.islink(self.path) and os.path.exists(self.path):
            self.path = os.path.realpath(self.path)  # write where the link points, on that disk
        self.workspace = workspace.beside(self.path)
        ome = os.fspath(path).lower().rstrip("/").endswith(".ome.zarr")
        self._layout = "ome" if ome else "xarray" if self.format == "zarr" else "scratch"
        self._lock: lock.FileLock | lock.Lease | None = None
        self._staged: tuple[Stage, Image] | None = None
        self._made: list[str] = []
        try:
            self._check_inputs(inputs)
            self._check_place()
            self._check_existing()
        except InputError:
            raise
        except Exception as error:  # each remote store has exceptions of its own
            raise InputError(f"Cannot reach the output {self.path}: {error}") from error

    def _inside(self, name: str) -> str:
        return store.join(self.workspace, name)

    def _check_inputs(self, inputs: Iterable[Any]) -> None:
        for given in inputs:
            path = (
                given.path
                if isinstance(given, Image)
                else split_selector(given)[0]
                if is_path(given)
                else None
            )
            if path is not None and any(_overlap(path, mine) for mine in (self.path, self.workspace)):
                raise InputError(
                    f"The output {self.path} is, holds or lies in the input {path}, "
                    "and an input is never overwritten. Choose another output."
                )

    def _check_place(self) -> None:
        if store.is_url(self.path):
            fs, name = store.filesystem(self.path)
            if self.path.startswith("http"):
                raise InputError(
                    f"Cannot write {self.path}: a web server is read-only. Choose another output."
                )
            if hasattr(fs, "split_path") and not fs.exists(bucket := fs.split_path(name)[0]):
                raise InputError(f"Cannot write {self.path}: the bucket {bucket} is absent or closed to you.")
            return
        folder = store.nearest_existing(os.path.dirname(self.path))
        if not os.path.isdir(folder) or not os.access(folder, os.W_OK | os.X_OK):
            cause = "is not writable" if os.path.isdir(folder) else "is not a folder"
            raise InputError(f"Cannot write {self.path}: {folder} {cause}. Choose another output.")

    def _check_existing(self) -> None:
        if store.exists(self.workspace) and not workspace.is_workspace(self.workspace):
            others = [name for name in store.names(self.workspace) if not store.is_scrap(name)]
            if not store.is_folder(self.workspace) or set(others) - {workspace.CHECKPOINTS, workspace.RESULT}:
                raise InputError(f"{self.workspace} is in the way, and daskrestore did not make it. Move it.")
        if not store.exists(self.path):
            return
        if store.is_folder(self.path):
            if not store.names(self.path) and self.format == "zarr":
                return
            if not self._is_our_group():
                if store.exists(self._inside(workspace.COMMITTING)):  # our own copy, cut short
                    return
                raise InputError(
                    f"The output {self.path} is a folder that daskrestore did not write, or that holds other "
                    "files too, so not even --overwrite replaces it. Remove it, or choose another output."
                )
        elif not store.is_url(self.path) and not os.path.isfile(self.path):
            raise InputError(f"The output {self.path} exists and is not a plain file. Choose another output.")
        if not (self.overwrite or (self.resume and self.finished)):
            raise InputError(
                f"The output {self.path} exists. Pass --overwrite to replace it, or choose another."
            )

    def _is_our_group(self) -> bool:
        about = formats.module("zarr").ours(self.path)
        if about is None:
            return False
        strangers = set(store.names(self.path)) - {
            *about.get("members", ()),
            *_GROUP_KEYS,
            ".zattrs",
            ".DS_Store",
        }
        return not strangers

    @property
    def finished(self) -> bool:
        """Whether OUT is a whole result of ours."""
        return self.provenance() is not None

    def provenance(self) -> dict[str, Any] | None:
        """The provenance of OUT, if it is a whole result of ours."""
        try:
            return read_provenance(self.path) if store.exists(self.path) else None
        except InputError:
            return None

    def check(self, image: Image, dtype: DTypeLike) -> None:
        """Raise `InputError` if the format cannot hold such an image."""
        from . import staging

        staging.check(image, np.dtype(dtype), self._layout)
        if self.format != "zarr":
            formats.module(self.format).check(image, np.dtype(dtype), self.path)

    def disk_needed(self, image: Image, dtype: DTypeLike) -> int:
        """The most bytes that staging and committing take. A single file is copied from the staged pixels."""
        return math.prod(image.shape) * np.dtype(dtype).itemsize * (1 if self.format == "zarr" else 2)

    def __enter__(self) -> Self:
        folder = os.path.dirname(self.path)
        while not store.is_url(self.path) and not os.path.exists(folder):
            self._made.append(folder)
            folder = os.path.dirname(folder)
        try:
            self._lock = lock.acquire(self._inside(workspace.LOCK), self.path)
        except StorageError as error:
            raise InputError(str(error)) from error
        try:
            self._put_back()
            self._check_existing()  # another run may have finished since the constructor looked
            if not self.resume and not self.overwrite and self._worth_keeping():
                raise InputError(
                    f"An unfinished run left its work in {self.workspace}. "
                    "Pass --resume to continue it, or --overwrite to start afresh."
                )
            if not self.resume:
                if store.exists(self._inside(workspace.COMMITTING)) and not self.finished:
                    store.remove(self.path)
                workspace.clear(self.workspace)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is None:
            return
        try:
            with suppress(StorageError):  # never hide the reason for leaving, nor touch another run's work
                self._lock.verify()
                self._put_back()
                if not self._worth_keeping():
                    self._remove_workspace()
        finally:
            if self._lock is not None:
                held, self._lock = self._lock, None
                held.release()

    def _worth_keeping(self) -> bool:
        return workspace.has_checkpoints(self.workspace) or store.exists(self._inside(workspace.COMMITTING))

    def _put_back(self) -> None:
        """Undo a commit that stopped between moving the old OUT away and moving the new one in."""
        if store.exists(old := self._inside(workspace.REPLACED)) and store.exists(
            self._inside(workspace.RESULT)
        ):
            if not store.exists(self.path):
                store.move(old, self.path)

    def _remove_workspace(self) -> None:
        assert self._lock is not None
        held, self._lock = self._lock, None
        try:
            held.stop()
            workspace.clear(self.workspace)
            store.remove(self._inside(workspace.LOCK))
        finally:
            held.release()
        if store.is_url(self.workspace):
            store.remove(self.workspace)
        else:
            with suppress(OSError):  # only if empty: another run may have moved in
                for folder in (self.workspace, *self._made):
                    os.rmdir(folder)

    def tidy(self) -> None:
        """Remove the workspace of a run that was killed just after it had committed OUT."""
        if self._lock is None and workspace.is_workspace(self.workspace) and self.resume:
            with self:
                self._remove_workspace()
        elif self._lock is not None:
            self._remove_workspace()

    def stage(self, image: Image, dtype: DTypeLike, chunks: tuple[int, ...]) -> Sink:
        """The place for the result's pixels, which takes whole tiles of the shape `chunks`."""
        from . import staging

        assert self._lock is not None, "enter the output first"
        self.check(image, dtype)
        zarr_format = self.zarr_format if self.format == "zarr" else 3
        stage = staging.create(
            self.workspace,
            image,
            np.dtype(dtype),
            tuple(chunks),
            zarr_format=zarr_format,
            layout=self._layout,
        )
        self._staged = stage, image
        return stage

    def staged(self) -> Source:
        """The pixels staged so far. Reading a tile that was not written is an error."""
        assert self._staged is not None, "stage the output first"
        return self._staged[0].source

    def commit(self, provenance: dict[str, Any]) -> Image:
        """Make the staged pixels into OUT, remove the workspace, and open the result, with its axes as staged."""
        from . import staging

        assert self._lock is not None, "enter the output first"
        assert self._staged is not None, "stage the output first"
        stage, image = self._staged
        result = self._inside(workspace.RESULT)
        moved = not store.exists(result) and self.provenance() == jsonable(provenance)
        if not moved:
            stage.check_whole()
            attrs = image.attrs
            if "fits_header" in attrs:
                from . import cards

                with cards.lenient():
                    attrs = cards.reviewed(image, provenance)
            new = replace(image, source=stage.source, attrs=attrs, provenance=provenance)
            if self.format == "zarr":
                staging.finish(result, stage, new, self._layout)
            else:
                result = self._inside("file")
                with store.create(result) as file:
                    formats.module(self.format).write(file, new, self.path, image.dtype)
            self._lock.verify()
            self._check_existing()
            self._publish(result)
        self._remove_workspace()
        opened = read_image(self.path, name="result")
        if self._layout == "ome":
            source = stage.restored(opened.source)
            opened = replace(opened, source=source, dims=image.dims, channel_axis=image.channel_axis)
        return opened

    def _publish(self, result: str) -> None:
        if not store.is_url(self.path):
            if store.exists(self.path) and (os.path.isdir(self.path) or os.path.isdir(result)):
                store.remove(self._inside(workspace.REPLACED))
                store.move(self.path, self._inside(workspace.REPLACED))
            store.move(result, self.path)
        elif self.format != "zarr":
            store.move(result, self.path)
        else:
            # A prefix cannot be renamed. Without its group's metadata OUT is no result, so that goes first and
            # comes last.
            store.write_bytes(self._inside(workspace.COMMITTING), b"")
            for key in _GROUP_KEYS:
                store.remove(store.join(self.path, key))
            store.remove(self.path)
            keys = store.files(result)
            for batch in (
                [k for k in keys if k not in _GROUP_KEYS],
                *([k] for k in _GROUP_KEYS if k in keys),
            ):
                store.copy([store.join(result, k) for k in batch], [store.join(self.path, k) for k in batch])


def _overlap(first: str, second: str) -> bool:
    """Whether two places are one, or one lies in the other, through any links."""
    if store.is_url(first) or store.is_url(second):
        first, second = (path.replace("s3a://", "s3://") + "/" for path in (first, second))
        return first.startswith(second) or second.startswith(first)
    with suppress(OSError):
        if os.path.samefile(first, second):
            return True
    first, second = (os.path.join(os.path.realpath(path), "") for path in (first, second))
    return first.startswith(second) or second.startswith(first)
