"""The executor that runs stages on dask.distributed."""

import io
import itertools
import pickle
import time
import weakref
from collections.abc import Sequence
from concurrent.futures import CancelledError
from functools import cache
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, TaskRef
from distributed import Client, Future, KilledWorker, get_worker
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .._io.source import ArraySource, DaskSource, Source
from . import memory, threads
from .executor import Executor, Tiles, TilesLost
from .field import Field
from .graph import Graph, new_name, run_stage
from .layout import Layout
from .lazy import tile_keys
from .stages import Stage

_SHARED_FROM = 1 << 15  # bytes; a larger array inside a kernel is sent once, not with every task
_ROUNDS_BETWEEN_TOKENS = 16
_ROSTER_SECONDS = 1.0
_SPARE_FRACTION = 0.05  # of a worker's memory, for dead tiles awaiting reuse


@cache
def _prepare_process(memory_limit: int | None) -> None:
    """Make any worker fit for tile kernels, whoever started it."""
    memory.keep_temporaries()
    memory.allow_spare(int(_SPARE_FRACTION * (memory_limit or 1 << 32)))
    threadpool_limits(1)


def _run_packed(packed: list[Any], tile: int, tiles: list[Any], windows: list[list[Any]]) -> list[Any]:
    blob, *shared = packed
    worker = get_worker()
    _prepare_process(worker.memory_manager.memory_limit)

    class Unpickler(pickle.Unpickler):  # of our own stages, which Dask would unpickle anyway
        def persistent_load(self, at: int) -> Any:
            return shared[at]

    stage, workers = Unpickler(io.BytesIO(blob)).load()
    neighbours = -(-stage.count // workers)  # tasks on this worker; any threads left over work inside them
    with threads.using(worker.state.nthreads // neighbours):
        return run_stage(stage, tile, tiles, windows)


class Cluster(Executor):
    """Tiles are futures. Each has a home worker, so that only edges travel, but may run anywhere.

    Dask remembers how every result was made for as long as anything made from it lives, unless that
    history is of no use because it starts from scattered data that is gone. Every few rounds therefore
    depend on a scattered token that is then dropped, and the scheduler forgets each task once it has
    been used. The price is that a lost worker raises `TilesLost`, and is recovered from a checkpoint.
    """

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client = client
        self._rounds = itertools.count()
        self._shared: dict[int, Future] = {}
        self._roster: tuple[float, list[str]] = (-np.inf, [])

    def run(self, stages: Sequence[Stage], tiles: Tiles, wanted: Sequence[int]) -> Tiles:
        graph = Graph({serial: [future.key for future in futures] for serial, futures in tiles.items()})
        tokens = [] if next(self._rounds) % _ROUNDS_BETWEEN_TOKENS else [self._scatter(np.zeros(1))]
        workers = self._workers()
        for stage in stages:
            blob, shared = self._pack((stage, len(workers)))
            graph.add(stage, _run_packed, List(blob, *(TaskRef(future.key) for future in shared + tokens)))

        homes = {key: [workers[int(at * len(workers))]] for key, at in graph.homes.items()}
        # The small tasks go first, since they free memory and others wait for them.
        priorities = {key: int(not key[0].startswith("tile")) for key in graph.tasks}
        annotations = {"workers": homes.get, "allow_other_workers": True, "priority": priorities.get}
        fields, reports = self.client.get(
            HighLevelGraph({"stages": MaterializedLayer(graph.tasks, annotations)}, {"stages": set()}),
            [[graph.keys[serial] for serial in wanted], [keys for _, keys in graph.reports]],
            sync=False,
        )
        try:
            values = self.client.gather(reports)
        except (CancelledError, KilledWorker) as error:
            raise TilesLost(str(error)) from error
        made: Tiles = dict(zip(wanted, fields, strict=True))
        for (stage, _), by_tile in zip(graph.reports, values, strict=True):
            made.update(zip(stage.reports, map(list, zip(*by_tile, strict=True)), strict=True))
        return made

    def ship(self, source: Source, layout: Layout, dtype: np.dtype[Any]) -> list[Any] | None:
        if isinstance(source, DaskSource):
            array = self.client.persist(source.array.astype(dtype).rechunk(layout.chunks))
            futures = {future.key: future for future in self.client.futures_of(array)}
            return [futures[key] for key in flatten(array.__dask_keys__())]
        if isinstance(source, ArraySource):
            return [
                self._scatter(np.ascontiguousarray(source.read(box), dtype), tile / layout.count)
                for tile, box in enumerate(layout.boxes())
            ]
        return None

    def export(self, field: Field) -> Any:
        """A Dask array of a field's tiles, which stay on the workers."""
        self.flush()
        name = new_name("daskrestore")
        tiles = zip(tile_keys(name, field.layout), field.node.tiles or (), strict=True)
        return da.Array(dict(tiles), name, field.layout.chunks, dtype=field.dtype)

    def _workers(self) -> list[str]:
        """The workers of the moment. Those of one host are neighbours, so that most edges stay on it."""
        if time.monotonic() - self._roster[0] > _ROSTER_SECONDS:
            while not (workers := sorted(self.client.nthreads())):
                self.client.submit(
                    int, pure=False
                ).exception()  # work that waits makes an elastic cluster grow
            self._roster = time.monotonic(), workers
        return self._roster[1]

    def _scatter(self, array: NDArray[Any], at: float = 0.0) -> Future:
        workers = self._workers()
        try:
            return self.client.scatter([array], workers=[workers[int(at * len(workers))]], hash=False)[0]
        except (OSError, TimeoutError) as error:
            raise TilesLost(f"A worker left while it was being sent data: {error}") from error

    def _pack(self, stage: Any) -> tuple[bytes, list[Future]]:
        """A stage as bytes that the scheduler need not open, and the large arrays that it refers to."""
        shared: list[Future] = []

        def refer(thing: object) -> int | None:
            if not isinstance(thing, np.ndarray) or thing.nbytes < _SHARED_FROM:
                return None
            if id(thing) not in self._shared:
                self._shared[id(thing)] = self._scatter(thing.copy())
                weakref.finalize(thing, _forget, weakref.ref(self), id(thing))
            shared.append(self._shared[id(thing)])
            return len(shared) - 1

        class Pickler(cloudpickle.Pickler):
            persistent_id = staticmethod(refer)

        blob = io.BytesIO()
        Pickler(blob).dump(stage)
        return blob.getvalue(), shared


def _forget(executor: "weakref.ref[Cluster]", identity: int) -> None:
    if cluster := executor():
        cluster._shared.pop(identity, None)
