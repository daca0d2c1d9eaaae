"""The `Executor` interface, and the executor that runs stages on this process's threads."""

import weakref
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .._base.boxes import Box
from .._base.cancellation import cancellation_point
from .._io.source import Source
from . import threads
from .layout import Layout
from .nodes import Node
from .parts import tabulated
from .resources import granted_cores
from .stages import Stage, ancestry, schedule
from .window import Halo, Window, exchange

Tiles = dict[int, list[Any]]
"""By node serial, a list over the tiles: of pixels, of futures or keys for them, or of partial results."""

Submitted = tuple[Tiles, Callable[[], Tiles]]
"""The tiles of the nodes that were wanted, and a function that waits for the reductions."""


class TilesLost(Exception):
    """Tiles were lost with a worker, and cannot be recomputed. The run goes back to its last checkpoint."""


class Executor(ABC):
    """Keeps the tiles of a set of fields, and runs the work recorded on them."""

    def __init__(self) -> None:
        self.products = 0  # operator products recorded so far
        # The nodes that some Field still refers to. Only their tiles are worth keeping.
        self.live: weakref.WeakValueDictionary[Node, Any] = weakref.WeakValueDictionary()

    @property
    def spare_states(self) -> int:
        """How many steps' states it has room for besides the present one's, if work can be submitted ahead."""
        return 0

    def flush(self, consuming: bool = False) -> None:
        """Submit all that is pending. See `submit`."""
        self.submit((), consuming)()

    def submit(self, reductions: Sequence[Node], consuming: bool) -> Callable[[], Tiles]:
        """Start all that is pending. What is returned waits for each reduction's value on each tile.

        If `consuming`, an input that nothing else refers to may be freed tile by tile, as it is used. The work then
        cannot be asked for again, even if it fails.
        """
        cancellation_point()
        fields = [node for node in self.live if node.recipe]
        wanted = [*fields, *reductions]
        nodes = ancestry(wanted)
        stages = schedule(wanted, nodes)
        tiles = {node.serial: node.tiles for node in nodes if node.tiles is not None}
        del nodes
        for node in wanted if consuming else ():
            node.recipe = None
        made, wait = self.run(stages, tiles, [node.serial for node in fields])
        for node in fields:
            node.recipe, node.tiles = None, made[node.serial]
        return wait

    @abstractmethod
    def run(self, stages: Sequence[Stage], tiles: Tiles, wanted: Sequence[int]) -> Submitted:
        """Start stages on the tiles given."""

    def ship(self, source: Source, layout: Layout, dtype: np.dtype[Any]) -> list[Any] | None:
        """The tiles of a source that tasks cannot simply read for themselves; otherwise None."""
        return None


class ThreadExecutor(Executor):
    """Runs tasks on threads of this process. Tiles are NumPy arrays, which neighbours read in place."""

    def __init__(self, cores: int | None = None) -> None:
        super().__init__()
        self.cores = cores or granted_cores()

    def run(self, stages: Sequence[Stage], tiles: Tiles, wanted: Sequence[int]) -> Submitted:
        last_reader = {
            serial: stage for stage in stages for serial in (*stage.tiles, *(s for s, _ in stage.windows))
        }
        for stage in stages:
            spent = {s for s, reader in last_reader.items() if reader is stage and s not in wanted}
            self._run_stage(stage, tiles, spent)
            for serial in spent:
                del tiles[serial]
        reductions = {serial: tiles[serial] for stage in stages for serial in stage.reductions}
        return tiles, lambda: reductions

    def _run_stage(self, stage: Stage, tiles: Tiles, spent: set[int]) -> None:
        """A tile of the `spent` nodes is let go after its last reader, so that another can fill its buffer."""
        tiles |= {serial: list(tiles[serial]) for serial in spent}  # a node may still hold the list
        windows = [(serial, *_neighbourhoods(halo, stage.count)) for serial, halo in stage.windows]
        reads = [
            {(serial, tile) for serial in stage.tiles if serial in spent}
            | {(serial, read) for serial, read_by, _ in windows if serial in spent for read in read_by[tile]}
            for tile in range(stage.count)
        ]
        readers: dict[tuple[int, int], set[int]] = defaultdict(set)
        for tile, parts in enumerate(reads):
            for part in parts:
                readers[part].add(tile)

        tables = [tabulated(zip(boxes, tiles[serial], strict=True)) for serial, _, boxes in windows]

        def window(at: int, tile: int) -> Window:
            (serial, read_by, boxes), (_, halo) = windows[at], stage.windows[at]
            pieces = [(boxes[read], tiles[serial][read]) for read in read_by[tile]]
            return Window(halo.layout.shape, halo.mode, pieces, tables[at].take(read_by[tile], 0))

        def task(tile: int) -> list[Any]:
            seen = [window(at, tile) for at in range(len(windows))]
            kept, reductions = stage.run(tile, [tiles[serial][tile] for serial in stage.tiles], seen)
            for serial, read in reads[tile]:
                readers[serial, read].discard(tile)
                if not readers[serial, read]:
                    tiles[serial][read] = None
            return kept + reductions

        with threads.using(self.cores):
            results = threads.each(task, range(stage.count))
        for at, serial in enumerate(stage.keeps + stage.reductions):
            tiles[serial] = [result[at] for result in results]


@lru_cache(maxsize=64)
def _neighbourhoods(halo: Halo, tasks: int) -> tuple[list[Sequence[int]], list[Box]]:
    """The tiles of an input that each task reads, and all tiles' boxes."""
    boxes = list(halo.layout.boxes())
    if not halo.widths:
        return [range(len(boxes))] * tasks, boxes
    return [[task, *others] for task, others in enumerate(exchange(halo).neighbours)], boxes
