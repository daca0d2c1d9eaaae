"""Where a result goes: into memory, or tile by tile into an output that commits last."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, whole
from .._base.errors import InputError
from .._io import store, workspace
from .._io.image import package
from .._io.limits import in_bytes
from .._io.remote.block_cache import scratch_root
from .._io.source import Array, DaskSource, Index, Sink, Source, box_in_image
from .._io.write.output import Output
from .._tiles import Field, gather, memory
from .._tiles import store as store_field
from .._tiles.resources import granted_memory
from .checkpoint import Checkpoints
from .job import Job
from .placement import Placement, current_client
from .planner import Plan

_GATHERED_PIXELS = 1 << 26


class Destination(ABC):
    """Where the finished planes go."""

    sink: Sink | None = None  # to which a task can write for itself
    staged: Source | None = None  # what has been written so far, if that outlives this process

    @abstractmethod
    def write(self, field: Field, index: Index) -> None:
        """Take a plane that was solved on all the workers."""

    @abstractmethod
    def receive(self, box: Box, pixels: Array | None) -> None:
        """Take a box that one task has solved. There are no pixels if it wrote them to the `sink`."""

    def confirm(self) -> None:  # noqa: B027
        """Raise `StorageError` unless this process sees all that has been taken so far."""


class InMemory(Destination):
    """One array in this process; or, if it `stays` on the cluster, a Dask array of the tiles there."""

    def __init__(self, job: Job, plan: Plan, stays: bool) -> None:
        self.stays = stays
        self.array: Any = None if stays else np.empty(job.image.shape, plan.dtype)

    def write(self, field: Field, index: Index) -> None:
        if self.stays:
            self.array = field.executor.export(field)  # type: ignore[attr-defined]
        else:
            memory.make_room(field.size * self.array.itemsize)
            gather(field, self.array[tuple(slice(None) if i is None else i for i in index)])

    def receive(self, box: Box, pixels: Array | None) -> None:
        self.array[box] = pixels


class Staged(Destination):
    """An output's staged result, which has a chunk for each tile."""

    sink: Sink

    def __init__(self, job: Job, plan: Plan, output: Output) -> None:
        sides = iter(plan.tile)
        chunks = tuple(next(sides) if axis in job.axes else 1 for axis in range(job.image.ndim))
        self.sink, self._output = output.stage(job.image, plan.dtype, chunks), output
        self.staged = output.staged()
        self._unconfirmed: list[Box] = []

    def write(self, field: Field, index: Index) -> None:
        store_field(field, self.sink, index)
        self._unconfirmed.append(box_in_image(whole(field.shape), index))

    def receive(self, box: Box, pixels: Array | None) -> None:
        self._unconfirmed.append(box)

    def confirm(self) -> None:
        if self._unconfirmed:
            self._output.confirm(self._unconfirmed)
            self._unconfirmed.clear()


def checkpoints_in(folder: str, still_ours: Callable[[], None] = lambda: None) -> Checkpoints:
    return Checkpoints(store.join(folder, workspace.CHECKPOINTS), still_ours)


def stays_on_cluster(job: Job, place: Placement, shape: Shape) -> bool:
    """Whether the result is to be a Dask array of tiles that are never gathered."""
    lazy = isinstance(job.image.source, DaskSource) or job.image.path is not None
    # Such an array computes only through its own client, which is a nuisance unless that is the current one.
    handy = place.client is current_client() or math.prod(shape) > _GATHERED_PIXELS
    return place.borrowed and lazy and handy and shape == job.image.shape


def lazy_result(job: Job, stored: Any) -> Any:
    """A committed output, as the kind of array that the input was."""
    from .._io.metadata.labelled import as_data_array, lazy

    if job.image.given is None:
        return as_data_array(stored)
    array = lazy(stored.source).reshape(job.image.shape)
    return job.image.like(array) if package(job.image.given) == "xarray" else array


def check_room(job: Job, planned: Plan, output: Output | None, stays: bool) -> None:
    """Refuse a run whose result fits neither in memory nor, with its checkpoints, on the disk."""
    size = math.prod(job.image.shape) * np.dtype(planned.dtype).itemsize
    if output is None:
        if not stays and size > granted_memory() // 2:
            raise InputError(
                f"The result takes {in_bytes(size)}, and this process has {in_bytes(granted_memory())} of "
                "memory. Give out, so that it is written tile by tile."
            )
        return
    if (free := store.free_space(output.workspace)) is None or (output.resume and output.finished):
        return
    free += sum(store.files(output.workspace).values())
    spill = (
        planned.spill
        if planned.executor == "local cluster" and _on_one_disk(output.path, scratch_root())
        else 0
    )
    if (needed := output.disk_needed(job.image, planned.dtype) + 2 * planned.checkpoint + spill) > free:
        raise InputError(
            f"The result{', what spills' if spill else ''} and two checkpoints need {in_bytes(needed)} beside "
            f"{output.path}, but only {in_bytes(free)} is free there. Each checkpoint takes "
            f"{in_bytes(planned.checkpoint)}. Choose another output, or a method with less state."
        )


def _on_one_disk(*paths: str) -> bool:
    return len({os.stat(store.nearest_existing(path)).st_dev for path in paths}) == 1
