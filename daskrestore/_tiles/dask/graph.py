"""Stages as a Dask graph of plain, immutable tasks.

A task works through a *pack*: a run of neighbouring tiles. So the tiles decide the result's bits and the
use of the cache, and the packs decide only how many tasks there are, and may change at any time.
"""

import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import getitem
from typing import Any

from dask.task_spec import List, Task, TaskRef

from ..._base.boxes import within
from .. import threads
from ..executor import Tiles
from ..stages import Stage
from ..window import Halo, Window, exchange

Key = tuple[str, int, int]

_serials = itertools.count()


def new_name(kind: str) -> str:
    """A task name that is never reused. Dask learns durations, and draws its dashboard, by the kind."""
    return f"{kind}-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class Pack:
    """A task's result, which Dask is to weigh, move and spill without looking inside."""

    items: Any
    nbytes: int = 0

    def __sizeof__(self) -> int:
        return self.nbytes


def packed(tiles: Sequence[Any]) -> Any:
    """Some tiles of a field as one value. One tile stays a plain array, as a Dask array's chunk is."""
    return tiles[0] if len(tiles) == 1 else Pack(tiles, sum(tile.nbytes for tile in tiles))


def _unpacked(value: Any) -> Sequence[Any]:
    return value.items if isinstance(value, Pack) else [value]


def tiles_of(pack: int, packs: int, count: int) -> range:
    """The tiles in one of the `packs` that `count` tiles are dealt into."""
    return range(-(-pack * count // packs), -(-(pack + 1) * count // packs))


def _cut_edges(value: Any, halo: Halo, packs: int, pack: int) -> Pack:
    tiles, first = _unpacked(value), tiles_of(pack, packs, halo.layout.count).start
    edges = {
        tile: [(strip, tiles[tile - first][within(strip, halo.layout.box(tile))].copy()) for strip in strips]
        for tile, strips in exchange(halo, packs).strips[pack].items()
    }
    return Pack(edges, sum(pixels.nbytes for pieces in edges.values() for _, pixels in pieces))


def _seen(halo: Halo, packs: int, mine: range, parts: list[Any]) -> list[Window]:
    """What each tile of a pack sees of a field."""
    window = partial(Window, halo.layout.shape, halo.mode)
    if not halo.widths:
        tiles = itertools.chain.from_iterable(map(_unpacked, parts))
        return [window(list(zip(halo.layout.boxes(), tiles, strict=True)))] * len(mine)
    own, *edges = parts
    held = {tile: pieces for pack in edges for tile, pieces in pack.items.items()}
    for tile, pixels in zip(mine, _unpacked(own), strict=True):
        held[tile] = [(halo.layout.box(tile), pixels)]
    neighbours = exchange(halo, packs).neighbours
    return [window([piece for other in (tile, *neighbours[tile]) for piece in held[other]]) for tile in mine]


def run_pack(stage: Stage, packs: int, pack: int, fields: list[Any], windows: list[list[Any]]) -> Any:
    """One task. It returns each field that it keeps and then its reductions, in a list if there are several."""
    mine, own = tiles_of(pack, packs, stage.count), [_unpacked(value) for value in fields]
    seen = [_seen(halo, packs, mine, parts) for (_, halo), parts in zip(stage.windows, windows, strict=True)]
    results = threads.each(
        lambda at: stage.run(mine[at], [tiles[at] for tiles in own], [each[at] for each in seen]),
        range(len(mine)),
    )
    kept, reductions = zip(*results, strict=True)
    outputs = [packed(tiles) for tiles in zip(*kept, strict=True)]
    if stage.reductions:
        outputs.append(
            Pack(reductions, sum(getattr(value, "nbytes", 8) for each in reductions for value in each))
        )
    return outputs[0] if len(outputs) == 1 else outputs


def _repack(values: list[Any], start: int, stop: int) -> Any:
    return packed([tile for value in values for tile in _unpacked(value)][start:stop])


@dataclass
class Graph:
    """The Dask tasks of some stages.

    A pack's task returns all its outputs as one list, a *bundle*, which Dask can only move or free whole. So
    small tasks beside it extract what is needed separately: each field, its edges, and the reductions.
    Where memory is ample, fields may instead stay `bundled`, which saves those tasks.
    """

    keys: Tiles  # the keys of each node's packs
    packs: int | None = None  # of each field, at most; by default each tile is one
    label: str = field(default_factory=lambda: uuid.uuid4().hex)  # tasks of one label and kind form a group
    bundled: bool = False
    slots: dict[int, int] = field(default_factory=dict)  # where in its bundle a node lies, if it is in one
    title: str = "daskrestore"  # one word, which begins the name of each task
    tasks: dict[Key, Task] = field(default_factory=dict)
    homes: dict[Key, float] = field(default_factory=dict)  # where in its field a task's pack lies, 0 to 1
    reductions: list[tuple[Stage, list[Key]]] = field(default_factory=list)
    _origins: Tiles = field(default_factory=dict)  # each new field, straight from the task that makes it
    _windows: dict[tuple[int, Halo], list[List]] = field(default_factory=dict)

    def packs_in(self, count: int) -> int:
        return min(count, self.packs or count)

    def add(self, stage: Stage, runner: Callable[..., Any] = run_pack, serialised: Any = None) -> None:
        """Add a stage's tasks, which call `runner` with `serialised` in place of the stage if that is given."""
        packs = self.packs_in(stage.count)
        windows = [self._window(serial, halo, packs) for serial, halo in stage.windows]
        fields = [self._values(serial) for serial in stage.tiles]
        first = stage if serialised is None else serialised
        calls = [
            (first, packs, pack, List(*(f[pack] for f in fields)), List(*(w[pack] for w in windows)))
            for pack in range(packs)
        ]
        results = self._each("tiles", runner, calls)
        alone = len(stage.keeps) + bool(stage.reductions) == 1
        for at, serial in enumerate(stage.keeps):
            self.keys[serial] = results
            if not alone:
                self.slots[serial] = at
                self._origins[serial] = self._values(serial)
            if not self.bundled:
                self._unbundle(serial)
        if stage.reductions:
            sums = results if alone else self._each("sums", getitem, [(TaskRef(key), -1) for key in results])
            self.reductions.append((stage, sums))

    def _values(self, serial: int) -> list[Any]:
        """What stands for each of a node's packs among a task's arguments."""
        refs, slot = map(TaskRef, self.keys[serial]), self.slots.get(serial)
        return [ref if slot is None else Task(None, getitem, ref, slot) for ref in refs]

    def _unbundle(self, serial: int) -> None:
        if (slot := self.slots.pop(serial, None)) is not None:
            self.keys[serial] = self._each("field", getitem, [(TaskRef(k), slot) for k in self.keys[serial]])

    def repack(self, serial: int, count: int) -> None:
        """Deal a field of `count` tiles, packed in any way, into this graph's packs."""
        self._unbundle(serial)  # so that the others of its bundle do not travel with it
        keys, packs, calls = self.keys[serial], self.packs_in(count), []
        for pack in range(packs):
            wanted = tiles_of(pack, packs, count)
            first, last = (tile * len(keys) // count for tile in (wanted[0], wanted[-1]))
            skipped = wanted.start - tiles_of(first, len(keys), count).start
            calls.append((List(*map(TaskRef, keys[first : last + 1])), skipped, skipped + len(wanted)))
        self.keys[serial] = self._each("field", _repack, calls)

    def _window(self, serial: int, halo: Halo, packs: int) -> list[List]:
        if not halo.widths:
            self._unbundle(serial)
            return [List(*self._values(serial))] * packs
        if (serial, halo) not in self._windows:
            own, border = self._values(serial), exchange(halo, packs)
            cuts = [
                (value, halo, packs, pack) if border.strips[pack] else None
                for pack, value in enumerate(self._origins.get(serial, own))
            ]
            edges = self._each("edges", _cut_edges, cuts)
            # A task waits for its own edges too. If it began first, its neighbours would wait for its end.
            self._windows[serial, halo] = [
                List(own[pack], *(TaskRef(edges[other]) for other in (pack, *senders) if cuts[other]))
                for pack, senders in enumerate(border.senders)
            ]
        return self._windows[serial, halo]

    def _each(
        self, kind: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...] | None]
    ) -> list[Key]:
        name, serial = f"{self.title}-{kind}-{self.label}", next(_serials)
        keys = [(name, serial, pack) for pack in range(len(calls))]
        for pack, (key, arguments) in enumerate(zip(keys, calls, strict=True)):
            if arguments is not None:
                self.tasks[key] = Task(key, function, *arguments)
                self.homes[key] = (pack + 0.5) / len(keys)
        return keys
