"""A streamed run as Dask arrays, with a task for each piece. Nothing is solved until the user computes."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from operator import getitem
from threading import Event
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from .._base.boxes import Box, extent, overlap, within
from .._base.dask_task import current_worker
from .._base.errors import RestoreWarning, collecting, warn
from .._io.image import Image
from .._io.region import in_text
from .._io.source import Array, ArraySource, DaskSource, Excerpt
from .._models.appraisal import warn_of_poor_fit
from .._tiles.blas import one_blas_thread
from .._tiles.dask.graph import new_name
from .job import Job
from .planner import Plan
from .pool import prepare_process
from .tasks import PackedJob, Parcel, PieceTask, PieceWork, excerpt, remark_on_stop, solve_piece


def lazy_arrays(job: Job, plan: Plan, work: PieceWork, tasks: Sequence[PieceTask]) -> dict[str, da.Array]:
    """The job's tiled products by name. A piece's one task serves them all."""
    parcel, name = Parcel(job, work.method), new_name(job.command)
    inputs = {each: _Chunks(image) for each, image in parcel.held}
    types = {each: job.products.dtype(each, plan.dtype) for each in job.products.tiled}
    graph: dict[Any, Any] = {(packed := f"job-{name}"): DataNode(packed, parcel.pickled)}
    for number, task in enumerate(tasks):
        boxes = parcel.parts(task)
        excerpts = List(*(chunks.excerpt(boxes.get(each), graph) for each, chunks in inputs.items()))
        own = DataNode(None, (work, task, types))
        graph[name, number] = Task((name, number), _solved, own, TaskRef(packed), excerpts)
    upstream = [each.array for each in inputs.values() if each.array is not None]
    pieces = HighLevelGraph.from_collections(name, graph, upstream)

    arrays = {}
    for product, image in job.products.described(job.image, job.axes).items():
        sides = job.products.chunks(product, plan.tile, job.axes, job.image.ndim)
        sides = (image.shape[0], *sides[1:]) if product == "samples" else sides
        label, layer = new_name(product), dict[Any, Any]()
        for number, task in enumerate(tasks):
            box = job.products.box(product, task.written, job.axes, 0 if product == "samples" else None)
            key = (label, *(span.start // side for span, side in zip(box, sides, strict=True)))
            layer[key] = Task(key, getitem, TaskRef((name, number)), product)
        whole = HighLevelGraph({**pieces.layers, label: layer}, {**pieces.dependencies, label: {name}})
        chunks = da.core.normalize_chunks(sides, image.shape)
        arrays[product] = da.Array(whole, label, chunks, dtype=types[product])
    return arrays


class _Chunks:
    """An input that tasks cannot read for themselves. One in memory is copied, as Dask's `from_array` would."""

    def __init__(self, image: Image) -> None:
        self._source = source = image.source
        self.array: Any = None  # the Dask array, if it is one
        if isinstance(source, DaskSource):
            self.array = source.array
            self._edges = [[0, *itertools.accumulate(sides)] for sides in source.array.chunks]
        elif isinstance(source, ArraySource) and image.path is None:
            self._source = ArraySource(np.array(source.array))

    def excerpt(self, box: Box | None, graph: dict[Any, Any]) -> Any:
        """What gives the `Excerpt` of a box. Each chunk is cut where it lies, so that only the box travels."""
        source, name = self._source, new_name("excerpt")
        if self.array is None or box is None:
            graph[name] = DataNode(name, excerpt(source, box))
            return TaskRef(name)
        met = (
            range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
            for edges, span in zip(self._edges, box, strict=True)
        )
        places, cuts = [], []
        for at in itertools.product(*met):
            chunk = tuple(slice(edges[k], edges[k + 1]) for edges, k in zip(self._edges, at, strict=True))
            if shared := overlap(chunk, box):
                key, own = cast(Any, ((name, *at), (self.array.name, *at)))
                graph[key] = Task(key, getitem, TaskRef(own), within(shared, chunk))
                places.append(within(shared, box))
                cuts.append(TaskRef(key))
        return Task(None, _joined, source.shape, box, source.dtype, DataNode(None, places), List(*cuts))


def _joined(
    shape: tuple[int, ...], box: Box, dtype: np.dtype[Any], places: list[Box], cuts: list[Array]
) -> Excerpt:
    pixels = np.empty(extent(box), dtype)
    for place, cut in zip(places, cuts, strict=True):
        pixels[place] = cut
    return Excerpt(shape, box, pixels)


def _solved(
    own: tuple[PieceWork, PieceTask, Mapping[str, np.dtype[Any]]], pickled: bytes, excerpts: list[Excerpt]
) -> dict[str, Array]:
    work, task, types = own
    prepare_process()
    job = PackedJob(pickled, excerpts).unpacked()
    with one_blas_thread():
        (solved,) = solve_piece(work, (task, job), Event())
    with collecting() as remarks:
        if solved.summary:
            remark_on_stop(solved.summary, work.method, work.limits)
        if solved.summary and job.warns_of_poor_fit:
            warn_of_poor_fit(solved.summary.chosen)
    for message in (*solved.warnings, *remarks):
        _tell_user(f"In the tile {in_text(task.written)}: {message}")
    parts: dict[str, Any] = {
        name: [part.pixels for part in solved.parts if part.name == name] for name in types
    }
    return {name: np.concatenate(each, dtype=types[name], casting="unsafe") for name, each in parts.items()}


def _tell_user(message: str) -> None:
    """A worker sends the warning on to its clients."""
    if current_worker():
        import distributed

        distributed.warn(message, RestoreWarning)
    else:
        warn(message)
