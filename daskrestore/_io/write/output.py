"""An output that appears whole or not at all.

A run works in `OUT.partial`, under a lock. OUT itself is touched only by `commit`, when the new result is
complete and on the disk.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO, TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from ..._base.boxes import Box, Shape, split, whole
from ..._base.errors import InputError, StorageError, StoreUnavailable, warn
from ..._base.options import choice, flag
from ..._base.urls import without_secrets
from .. import formats, store, workspace
from ..derived import untransposed
from ..image import Image, jsonable
from ..limits import in_bytes
from ..metadata import ome
from ..metadata.labelled import grid_mappings
from ..raw import copy_boxes
from ..read.inputs import read_image, read_provenance
from ..source import Sink, Source
from . import commit, guards, lock

if TYPE_CHECKING:
    from .staging import StagedResult

_COPIED = {"command": "convert"}  # the provenance of an extra array, whose header no run has made false
_OF_A_PROJECTION = {"crs_wkt", "grid_mapping_name"}


class Output:
    """Where a result goes. The constructor only validates; entering takes the lock and makes the workspace.

    `inputs` are the paths or `Image`s that the run reads. Anything else among them is ignored.
    """

    format_of = staticmethod(formats.of_output)

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
        inputs: Iterable[Any] = (),
        zarr_format: int = 3,
        compression: str | None = None,
    ) -> None:
        if not store.is_path(path):
            raise InputError(f"The output must be a path or a URL, but is of type {type(path).__name__}.")
        if zarr_format not in (2, 3):
            raise InputError(f"zarr_format must be 2 or 3, but is {zarr_format!r}.")
        self.path = store.absolute(path)
        self.format = self.format_of(self.path)
        self._compression = compression
        if compression is not None:
            choice("compression", compression, formats.module("tiff").COMPRESSIONS)
        if compression and self.format != "tiff":
            raise InputError(
                f"compression is for TIFF, and {self.path} is none. Write .tif, or leave it out."
            )
        self.workspace = workspace.beside(self.path)
        self.overwrite, self.resume = flag("overwrite", overwrite), flag("resume", resume)
        self._zarr_format = zarr_format if self.format == "zarr" else 3
        is_ome = self.path.lower().endswith(".ome.zarr")
        self._layout = "ome" if is_ome else "xarray" if self.format == "zarr" else "scratch"
        self._lock: lock.FileLock | lock.Lease | None = None
        self._parts: dict[str, tuple[StagedResult, Image]] = {}
        self._new_folders: list[str] = []
        try:
            guards.check_inputs(self.path, inputs)
            guards.check_place(self.path)
            self._resumes_finished = resume and self.finished
            self._check_existing()
        except (InputError, StoreUnavailable):
            raise
        except Exception as error:  # each remote store has exceptions of its own
            raise InputError(f"Cannot reach the output {self.path}: {error}") from error

    def _inside(self, name: str) -> str:
        return store.join(self.workspace, name)

    def _check_existing(self) -> None:
        may_replace = self.overwrite or self._resumes_finished
        guards.check_existing(self.path, is_zarr=self.format == "zarr", may_replace=may_replace)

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

    @property
    def holds_extras(self) -> bool:
        """Whether the format has room for more arrays beside the image."""
        return self.format == "fits" or self._layout == "xarray"

    def check(self, image: Image, dtype: DTypeLike, *, name: str = "image") -> None:
        """Raise `InputError` if the format cannot hold such an image, under that name."""
        from . import staging

        if name != "image" and not self.holds_extras:
            raise InputError(f"{self.path} holds one array, with no room for {name!r}. Write .zarr or .fits.")
        if not re.fullmatch("[a-z][a-z0-9_]*", name):
            raise ValueError(f"{name!r} is not a plain lower-case name.")
        if np.dtype(dtype).itemsize > 8:
            raise InputError(f"An output cannot hold {np.dtype(dtype)} values. Convert them to float64.")
        staging.check(image, self._zarr_format, self._layout)
        if self.format != "zarr":
            formats.module(self.format).check(image, np.dtype(dtype), self.path)

    def disk_needed(self, image: Image, dtype: DTypeLike) -> int:
        """The most bytes that staging and committing take. A single file is a copy of the staged pixels."""
        size = math.prod(image.shape) * np.dtype(dtype).itemsize
        return size * 4 // 3 if self._layout == "ome" else size if self.format == "zarr" else 2 * size

    def check_room(self, *images: Image) -> None:
        """Raise `InputError` if the disk cannot take these images in their own types."""
        needed = sum(self.disk_needed(image, image.dtype) for image in images)
        if (free := store.free_space(self.path)) is not None and needed > free:
            raise InputError(
                f"Writing {self.path} takes up to {in_bytes(needed)}, but its disk has {in_bytes(free)} free. "
                "Choose a smaller image, or another disk."
            )

    def __enter__(self) -> Self:
        self._new_folders = store.missing_folders(os.path.dirname(self.path))
        try:
            self._lock = lock.acquire(self._inside(workspace.LOCK), self.path)
        except StoreUnavailable:
            raise
        except StorageError as error:
            cause = getattr(error.__cause__, "strerror", None) or error.__cause__
            raise InputError(f"Cannot write {self.path}: {cause}. Choose another output.") from error
        try:
            commit.undo(self.path)
            self._check_existing()  # another run may have finished since the constructor looked
            if not self.resume:
                self._start_afresh()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _start_afresh(self) -> None:
        if self._resumable() and not self.overwrite:
            raise InputError(
                f"An unfinished run left its work in {self.workspace}. "
                "Pass --resume to continue it, or --overwrite to start afresh."
            )
        if store.exists(self._inside(workspace.COMMITTING)) and not self.finished:
            store.remove(self.path)
        workspace.clear(self.workspace)

    def __exit__(self, *_: object) -> None:
        if self._lock is None:
            return
        try:
            with suppress(Exception):  # never hide the reason for leaving
                self._lock.verify()
                commit.undo(self.path)
                if not self._resumable():
                    self._remove_workspace()
        finally:
            self._unlock()

    def verify_lock(self) -> None:
        """Raise `StorageError` if another run has taken the output over."""
        assert self._lock is not None, "enter the output first"
        self._lock.verify()

    def _unlock(self) -> None:
        held, self._lock = self._lock, None
        if held is not None:
            held.release()

    def _resumable(self) -> bool:
        return workspace.has_checkpoints(self.workspace) or store.exists(self._inside(workspace.COMMITTING))

    def _remove_workspace(self) -> None:
        assert self._lock is not None
        workspace.clear(self.workspace)
        self._lock.stop()
        store.remove(self._inside(workspace.LOCK))
        self._unlock()
        for folder in (self.workspace, *self._new_folders):
            store.remove_if_empty(folder)  # another run may have begun to use the folder

    def tidy(self) -> None:
        """Remove the workspace of a run that was killed just after it had committed OUT."""
        if self._lock is not None:
            self._remove_workspace()
        elif self.resume and store.exists(self.workspace):
            with self:
                self._remove_workspace()

    def reuse(self, provenance: Mapping[str, Any] | None, mismatch: str) -> bool:
        """Whether a resumed command has nothing to do, since OUT is finished and has this provenance."""
        found, provenance = self.provenance() if self.resume else None, without_secrets(provenance)
        if found and provenance and all(found.get(key) == value for key, value in provenance.items()):
            self.tidy()
            return True
        if found and not self.overwrite:
            raise InputError(f"{self.path} {mismatch}. Pass --overwrite to replace it.")
        return False

    def copy(
        self,
        images: Mapping[str, tuple[Image, Shape]],
        provenance: dict[str, Any],
        progress: Callable[[int, int], None] | None = None,
    ) -> Image:
        """Write and commit images as they are, each under its name and in its chunks."""
        for name, (image, _) in images.items():
            self.check(image, image.dtype, name=name)
        self.check_room(*(image for image, _ in images.values()))
        with self:
            jobs: list[tuple[Source, Sink, Box]] = []
            for name, (image, chunks) in images.items():
                sink = self.stage(image, image.dtype, chunks, name=name)
                jobs += [(image.source, sink, box) for box in split(whole(image.shape), chunks)]
            copy_boxes(jobs, progress)
            return self.commit(provenance)

    def stage(self, image: Image, dtype: DTypeLike, chunks: tuple[int, ...], *, name: str = "image") -> Sink:
        """The place for the result's pixels, which takes whole tiles of the shape `chunks`.

        Any other `name` makes an extra array, which is read back as `OUT[name]`.
        """
        from . import staging

        assert self._lock is not None, "enter the output first"
        self.check(image, dtype, name=name)
        native = np.dtype(dtype).newbyteorder("=")
        stage = staging.create(self.workspace, name, image, native, chunks, self._zarr_format, self._layout)
        self._parts[name] = stage, image
        return stage

    def staged(self, name: str = "image") -> Source:
        """The pixels staged so far. Reading a tile that was not written is an error."""
        return self._parts[name][0].source

    def confirm(self, boxes: Iterable[Box], name: str = "image") -> None:
        """Raise `StorageError` unless this process sees the staged files of these boxes of an array."""
        stage = self._parts[name][0]
        stored = stage.stored
        keys = (key for box in boxes for key in stored.keys(tuple(box[axis] for axis in stage.order)))
        store.confirm(stage.path, dict.fromkeys(keys))

    def commit(self, provenance: dict[str, Any]) -> Image:
        """Make the staged pixels into OUT, remove the workspace, and open OUT."""
        assert self._lock is not None, "enter the output first"
        provenance = without_secrets(provenance)
        # A commit that was killed at its very end has already moved the pixels.
        if store.exists(self._inside(workspace.RESULT)) or self.provenance() != jsonable(provenance):
            self._publish(self._assemble(provenance))
        self._remove_workspace()
        return self.open(self._parts["image"][1])

    def commit_file(self, write: Callable[[IO[bytes]], None]) -> None:
        """Make what a function writes into OUT, and remove the workspace."""
        store.write_stream(result := self._inside(workspace.FILE), write)
        self._publish(result)
        self._remove_workspace()

    def open(self, image: Image) -> Image:
        """The finished OUT, with its axes in the order of the image that it was made from."""
        opened = read_image(self.path, name="result")
        if self._layout != "ome":
            return opened
        source = untransposed(opened.source, ome.order(image))
        return replace(opened, source=source, dims=image.dims, channel_axis=image.channel_axis)

    def _assemble(self, provenance: dict[str, Any]) -> str:
        """Make the whole result in the workspace, and say where it is."""
        from . import staging

        parts = {}
        for name, (stage, image) in self._parts.items():
            stage.check_whole()
            attrs = _attributes_after(image, provenance if name == "image" else _COPIED)
            parts[name] = stage, replace(image, source=stage.source, attrs=attrs, provenance=provenance)
        image, original = parts["image"][1], self._parts["image"][1].dtype
        self._warn_of_hidden_maps(image)
        if self.format == "zarr":
            staging.finish(result := self._inside(workspace.RESULT), parts, self._layout)
            return result
        write = formats.module(self.format).write
        if extras := {name: extra for name, (_, extra) in parts.items() if name != "image"}:
            write = partial(write, extras=extras)
        if self._compression:
            write = partial(write, compression=self._compression)
        store.write_stream(
            result := self._inside(workspace.FILE), lambda file: write(file, image, self.path, original)
        )
        return result

    def _warn_of_hidden_maps(self, image: Image) -> None:
        """Warn if the format keeps a map's place on the Earth only in our own record."""
        if "geotiff" in image.attrs and self.format != "tiff":
            warn(
                f"Only daskrestore will find the georeferencing in {self.path}. For other tools, write .tif."
            )
        elif lost := [name for name in grid_mappings(image.attrs) if name not in image.coords]:
            warn(
                f"The map projection {lost[0]!r} is not among the array's coordinates, so {self.path} lacks it. "
                "Give the file or the whole Dataset, or open that with decode_coords='all'."
            )
        elif self._layout != "xarray" and any(
            c.attrs.keys() & _OF_A_PROJECTION for c in image.coords.values()
        ):
            warn(
                f"Only daskrestore will find the map projection in {self.path}. For other tools, write .zarr."
            )

    def _publish(self, result: str) -> None:
        self.verify_lock()
        self._check_existing()
        commit.publish(result, self.path, is_zarr=self.format == "zarr")


def _attributes_after(image: Image, provenance: Mapping[str, Any]) -> Mapping[str, Any]:
    """An image's attributes, without the FITS cards that a run made false."""
    if "fits_header" not in image.attrs:
        return image.attrs
    from ..metadata import fits_header

    return fits_header.attributes_after_run(image, provenance)
