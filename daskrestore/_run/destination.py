"""Where a result goes: into memory, or tile by tile into an output that commits last."""

import math
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from .._base.boxes import Box, Shape, whole
from .._base.errors import InputError
from .._io import store, workspace
from .._io.image import Image, label, package
from .._io.limits import in_bytes
from .._io.read.inputs import read_image
from .._io.remote.block_cache import scratch_root
from .._io.source import Array, DaskSource, Index, Sink, Source, box_in_image
from .._io.write.output import Output
from .._tiles import Field, gather, memory
from .._tiles import store as store_field
from .._tiles.resources import granted_memory
from .checkpoint import Checkpoints
from .job import Job
from .options import RunOptions
from .original_type import in_type
from .placement import Placement, current_client
from .planner import Plan
from .products import Products, index_of
from .receipts import ReceiptedSink, Receipts, check

_GATHERED_PIXELS = 1 << 26


class Delivery(NamedTuple):
    """A box of one of the run's arrays, or the rows of a table that lie in it, which one task has solved."""

    name: str
    box: Box
    pixels: Array | None  # None if the task has written them to the array's sink
    receipts: Mapping[str, int] = {}  # that the sink gave


class Destination(ABC):
    """Where the finished planes of the run's arrays go."""

    sinks: Mapping[str, Sink] = {}  # to which a task can write for itself
    # Reads all that has been written for a box of the input, if that outlives this process.
    read_staged: Callable[[Box], None] | None = None

    def write(self, index: Index, name: str, field: Field, sample: int | None) -> None:
        """Take a plane that was solved on all the workers. A streamed run has none."""
        raise NotImplementedError

    @abstractmethod
    def receive(self, part: Delivery) -> None: ...

    def put(self, name: str, image: Image) -> None:
        """Take a small array, whole, if the run's products have one."""
        raise NotImplementedError

    @abstractmethod
    def finish(self, provenance: dict[str, Any]) -> dict[str, Any]:
        """Commit any output, and give the run's results by name."""

    def confirm(self) -> None:  # noqa: B027
        """Raise `StorageError` unless this process sees all that has been taken so far."""


class InMemory(Destination):
    """Arrays in this process. If the result `stays` with Dask, they are Dask arrays."""

    def __init__(self, job: Job, plan: Plan, stays: bool) -> None:
        self._job, self._stays, self._small = job, stays, dict[str, Image]()
        self._described = job.products.described(job.image, job.axes)
        self._types = {name: job.products.dtype(name, plan.dtype) for name in self._described}
        self._arrays: dict[str, Any] = {}
        for name, image in () if stays else self._described.items():
            self._arrays[name] = np.empty(image.shape, self._types[name])
            if name in ("samples", "error"):  # a run that is cut short leaves some out
                self._arrays[name].fill(math.nan)

    def finish(self, provenance: dict[str, Any]) -> dict[str, Any]:
        """Each array, as the kind that the input was."""
        given = self._job.image
        arrays = {
            name: given.like(self._arrays[name], image, name) for name, image in self._described.items()
        }
        return arrays | {name: _small_result(given, image, name) for name, image in self._small.items()}

    def hold(self, arrays: Mapping[str, Any]) -> None:
        """Take whole arrays."""
        self._arrays |= arrays

    def write(self, index: Index, name: str, field: Field, sample: int | None) -> None:
        if self._stays:
            field = in_type(field, self._types[name])
            self._arrays[name] = field.executor.export(field)  # type: ignore[attr-defined]
        else:
            memory.make_room(field.size * self._types[name].itemsize)
            place = tuple(slice(None) if at is None else at for at in index_of(index, sample))
            gather(field, self._arrays[name][place])

    def receive(self, part: Delivery) -> None:
        self._arrays[part.name][part.box] = part.pixels

    def put(self, name: str, image: Image) -> None:
        self._small[name] = image


class Staged(Destination):
    """An output's staged arrays, which have a chunk for each tile."""

    sinks: dict[str, Sink]

    def __init__(self, job: Job, plan: Plan, output: Output, receipts: Receipts) -> None:
        products, self._job, self._output = job.products, job, output
        self._receipts, self.sinks = receipts, {}
        for name, image in products.described(job.image, job.axes).items():
            dtype, tile = (
                products.dtype(name, plan.dtype),
                products.chunks(name, plan.tile, job.axes, job.image.ndim),
            )
            self.sinks[name] = ReceiptedSink(output.stage(image, dtype, tile, name=name), name, dtype, tile)
        staged = {name: output.staged(name) for name in self.sinks}
        self.read_staged = partial(_read_all, staged, products, job.axes, receipts)
        self._unconfirmed: dict[str, list[Box]] = defaultdict(list)

    def write(self, index: Index, name: str, field: Field, sample: int | None) -> None:
        for receipts in store_field(field, self.sinks[name], index_of(index, sample)):
            self._receipts |= receipts
        self._unconfirmed[name].append(box_in_image(whole(field.shape), index_of(index, sample)))

    def receive(self, part: Delivery) -> None:
        self._receipts |= part.receipts
        self._unconfirmed[part.name].append(part.box)

    def put(self, name: str, image: Image) -> None:
        box = whole(image.shape)
        self._output.stage(image, image.dtype, image.shape, name=name).write(box, image.source.read(box))

    def confirm(self) -> None:
        for name, boxes in self._unconfirmed.items():
            self._output.confirm(boxes, name)
        self._unconfirmed.clear()

    def finish(self, provenance: dict[str, Any]) -> dict[str, Any]:
        return _stored_results(self._job, self._output, self._output.commit(provenance))


class ResultForm:
    """What a run's pieces add up to, which here is arrays."""

    is_all_or_nothing = False  # whether a run that is stopped has no result, even in memory

    def output(self, job: Job, options: RunOptions, dtype: np.dtype[Any]) -> Output:
        """Checked, but not yet entered."""
        assert options.out is not None
        output = options.output(options.out, [*job.inputs.values(), *job.files])
        output.check(job.products.described(job.image, job.axes)["image"], dtype)
        for name in job.products.beside_the_image:
            output.check(job.image, job.products.dtype(name, dtype), name=name)
        return output

    def in_memory(self, job: Job, plan: Plan, stays: bool) -> Destination:
        return InMemory(job, plan, stays)

    def staged(self, job: Job, plan: Plan, output: Output, receipts: Receipts) -> Destination:
        """It adds to the run's `receipts`, and checks what it reads back against them."""
        return Staged(job, plan, output, receipts)

    def stored(self, job: Job, output: Output) -> dict[str, Any]:
        """The results in a finished output."""
        return _stored_results(job, output, output.open(job.image))


ARRAYS = ResultForm()


def _read_all(
    staged: Mapping[str, Source], products: Products, axes: tuple[int, ...], receipts: Receipts, box: Box
) -> None:
    for name, source in staged.items():
        for sample in products.samples_of(name):
            own = products.box(name, box, axes, sample)
            check(receipts, name, own, source.read(own))


def checkpoints_in(folder: str, still_ours: Callable[[], None] = lambda: None) -> Checkpoints:
    return Checkpoints(store.join(folder, workspace.CHECKPOINTS), still_ours)


def stays_on_cluster(job: Job, place: Placement, shape: Shape) -> bool:
    """Whether the result is to be a Dask array of tiles that are never gathered."""
    lazy = isinstance(job.image.source, DaskSource) or job.image.path is not None
    # Such an array computes only through its own client, which is a nuisance unless that is the current one.
    handy = place.client is current_client() or math.prod(shape) > _GATHERED_PIXELS
    return place.borrowed and lazy and handy and shape == job.image.shape and not job.products.samples


def _stored_results(job: Job, output: Output, stored: Image) -> dict[str, Any]:
    """The arrays of a committed output, lazily, as the kind that the input was. `stored` is its image."""
    from .._io.metadata.labelled import as_data_array, lazy

    given, results = job.image, {}
    for name, image in job.products.described(given, job.axes).items():
        source = stored.source if name == "image" else read_image(output.path, name, name=name).source
        if given.given is None:
            opened = stored if name == "image" else replace(image, source=source, path=output.path)
            array = as_data_array(opened).rename(name)
        else:
            array = lazy(source).reshape(image.shape)
        results[name] = given.like(array, image, name) if package(given.given) == "xarray" else array
    for name in job.products.psfs:
        results[name] = _small_result(given, read_image(output.path, name, name=name), name)
    return results


def _small_result(given: Image, image: Image, name: str) -> Any:
    """An array in memory, which has labels if the input has them, or if its coordinates would be lost."""
    array = image.source.read(whole(image.shape))
    labelled = image.coords or given.given is None or package(given.given) == "xarray"
    return label(image, array).rename(name) if labelled else array


def check_room(job: Job, planned: Plan, output: Output | None, stays: bool) -> None:
    """Refuse a run whose result fits neither in memory nor, with its checkpoints, on the disk."""
    described = job.products.described(job.image, job.axes)
    arrays = [(image, job.products.dtype(name, planned.dtype)) for name, image in described.items()]
    size = sum(math.prod(image.shape) * dtype.itemsize for image, dtype in arrays)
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
    if (needed := sum(starmap(output.disk_needed, arrays)) + 2 * planned.checkpoint + spill) > free:
        raise InputError(
            f"The result{', what spills' if spill else ''} and two checkpoints need {in_bytes(needed)} beside "
            f"{output.path}, but only {in_bytes(free)} is free there. Each checkpoint takes "
            f"{in_bytes(planned.checkpoint)}. Choose another output, or a method with less state."
        )


def _on_one_disk(*paths: str) -> bool:
    return len({os.stat(store.nearest_existing(path)).st_dev for path in paths}) == 1
