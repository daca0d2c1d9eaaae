"""The executor that runs stages on dask.distributed."""

import io
import itertools
import math
import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import cloudpickle
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, TaskRef
from distributed import Client, Future, get_worker
from threadpoolctl import threadpool_limits

from .._io.source import ArraySource, DaskSource, Source
from . import memory, threads
from .executor import Executor, Tiles
from .field import Field
from .graph import Graph, new_name, packed, run_pack, tiles_of
from .layout import Layout
from .link import Link
from .planner import Share
from .stages import Stage

_SHARED_FROM = 1 << 15  # bytes; a larger array inside a kernel is sent once, not with every task
_ROUNDS_BETWEEN_TOKENS = 64

_spare = 0
_spare_lock = threading.Lock()


def hold_spare(nbytes: int = 0) -> None:
    """Have this worker keep so many bytes of dead tiles for reuse."""
    global _spare
    with _spare_lock:
        memory.allow_spare(nbytes - _spare)
        _spare = nbytes


@cache
def _prepare_process() -> None:
    """Make any worker fit for tile kernels, whoever started it."""
    memory.keep_temporaries()
    threadpool_limits(1)


def _run_sealed(sealed: list[Any], packs: int, *arguments: Any) -> Any:
    blob, *shared = sealed

    class Unpickler(pickle.Unpickler):  # of our own stages, which Dask would unpickle anyway
        def persistent_load(self, at: int) -> Any:
            return shared[at]

    stage, workers, spare = Unpickler(io.BytesIO(blob)).load()
    _prepare_process()
    hold_spare(spare)
    with threads.using(get_worker().state.nthreads // math.ceil(packs / workers)):
        return run_pack(stage, packs, *arguments)


class _Held(list[Future]):
    """The futures of a field's packs, the workers that they were dealt to, and its slot if in a bundle."""

    def __init__(
        self, futures: Iterable[Future], seats: tuple[str, ...] = (), slot: int | None = None
    ) -> None:
        super().__init__(futures)
        self.seats, self.slot = seats, slot


class Cluster(Executor):
    """Packs of tiles are futures. Each has a home worker, so that only edges travel, but may run anywhere.

    Dask remembers how every result was made for as long as anything made from it lives, unless that
    history is of no use because it starts from scattered data that is gone. Every few rounds therefore
    depend on a scattered token that is then dropped, and the scheduler forgets each task once it has
    been used. The price is that a lost worker raises `TilesLost`, and is recovered from a checkpoint.

    `state_bytes` is what the fields will take in all. For `told_to_stop`, see `Link`.
    """

    def __init__(
        self, client: Client, state_bytes: int = 0, told_to_stop: Callable[[], Any] = lambda: False
    ) -> None:
        super().__init__()
        self.client, self._link, self._state_bytes = client, Link(client, told_to_stop), state_bytes
        self._label = uuid.uuid4().hex
        self._rounds = itertools.count()
        self._shared: dict[int, Future] = {}
        self._seats: tuple[str, ...] = ()
        self._share = Share.of(0, 0, 1)

    def run(self, stages: Sequence[Stage], tiles: Tiles, wanted: Sequence[int]) -> Tiles:
        if not stages:
            return {}
        graph = self._graph(tiles)
        # After workers have come or gone, each field moves to its new homes when it is next used.
        counts = {serial: stage.count for stage in stages for serial in stage.tiles}
        counts |= {serial: reach.layout.count for stage in stages for serial, reach in stage.windows}
        moved: dict[int, Any] = {s: held for s, held in tiles.items() if s in counts and not self._home(held)}
        for serial in moved:
            graph.repack(serial, counts[serial])
        tokens = [] if next(self._rounds) % _ROUNDS_BETWEEN_TOKENS else [self._link.scatter(np.zeros(1))]
        for stage in stages:
            blob, shared = self._seal((stage, len(self._seats), self._share.spare))
            graph.add(stage, _run_sealed, List(blob, *(TaskRef(future.key) for future in shared + tokens)))

        fields, reports = self._submit(
            graph, [[graph.keys[s] for s in (*wanted, *moved)], [keys for _, keys in graph.reports]]
        )
        made: Tiles = {
            serial: _Held(packs, self._seats, graph.slots.get(serial))
            for serial, packs in zip((*wanted, *moved), fields, strict=True)
        }
        for serial, held in moved.items():
            held[:], held.seats, held.slot = made.pop(serial), self._seats, None
        values = self._link.gather(reports, needing=list(itertools.chain(*tiles.values())))
        for (stage, _), packs in zip(graph.reports, values, strict=True):
            by_tile = itertools.chain.from_iterable(pack.items for pack in packs)
            made.update(zip(stage.reports, map(list, zip(*by_tile, strict=True)), strict=True))
        return made

    def ship(self, source: Source, layout: Layout, dtype: np.dtype[Any]) -> list[Any] | None:
        if isinstance(source, DaskSource):
            array = self.client.persist(source.array.astype(dtype).rechunk(layout.chunks))
            futures = {future.key: future for future in self.client.futures_of(array)}
            return _Held(futures[key] for key in flatten(array.__dask_keys__()))
        if isinstance(source, ArraySource):
            packs = self._graph({}).packs_in(layout.count)
            held = _Held((), self._seats)
            for pack in range(packs):
                boxes = map(layout.box, tiles_of(pack, packs, layout.count))
                value = packed([np.ascontiguousarray(source.read(box), dtype) for box in boxes])
                held.append(self._link.scatter(value, self._seat((pack + 0.5) / packs)))
            return held
        return None

    def export(self, field: Field) -> Any:
        """A Dask array of a field's tiles, which stay on the workers."""
        import dask.array as da

        from .lazy import tile_keys

        self.flush()
        graph = self._graph({0: field.node.tiles})
        graph.packs = None
        graph.repack(0, field.layout.count)
        futures, name = self._submit(graph, graph.keys[0]), new_name("daskrestore")
        self._link.settle(futures)
        chunks = dict(zip(tile_keys(name, field.layout), futures, strict=True))
        return da.Array(chunks, name, field.layout.chunks, dtype=field.dtype)

    def _graph(self, tiles: dict[int, Any]) -> Graph:
        """An empty graph for the workers of the moment."""
        if (seats := self._link.seats()) != self._seats:
            self._seats, self._share = seats, Share.of(self._state_bytes // len(seats), *self._link.size())
        keys = {serial: [future.key for future in held] for serial, held in tiles.items()}
        slots = {serial: held.slot for serial, held in tiles.items() if held.slot is not None}
        return Graph(keys, len(seats) * self._share.packs, self._label, self._share.bundled, slots)

    def _home(self, held: Any) -> bool:
        return bool(held.seats == self._seats)

    def _seat(self, along: float) -> str:
        return self._seats[int(along * len(self._seats))]

    def _submit(self, graph: Graph, keys: list[Any]) -> Any:
        homes = {key: [self._seat(along)] for key, along in graph.homes.items()}
        # The small tasks go first, since they free memory and others wait for them.
        priorities = {key: int(not key[0].startswith("tiles")) for key in graph.tasks}
        annotations = {"workers": homes.get, "allow_other_workers": True, "priority": priorities.get}
        layers = {"stages": MaterializedLayer(graph.tasks, annotations)}
        self._link.check_client()
        return self.client.get(HighLevelGraph(layers, {"stages": set()}), keys, sync=False)

    def _seal(self, stage: Any) -> tuple[bytes, list[Future]]:
        """A stage as bytes that the scheduler need not open, and the large arrays that it refers to."""
        shared: list[Future] = []

        def refer(thing: object) -> int | None:
            if not isinstance(thing, np.ndarray) or thing.nbytes < _SHARED_FROM:
                return None
            if id(thing) not in self._shared:
                self._shared[id(thing)] = self._link.scatter(thing.copy())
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
