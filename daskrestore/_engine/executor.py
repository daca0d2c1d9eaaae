"""What runs stages, and the executor that runs them on this process's threads."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._io.source import Source
from . import threads
from .layout import Layout
from .nodes import Node
from .resources import granted_cores
from .stages import Stage, ancestry, schedule
from .window import Piece, Reach, exchange

Tiles = dict[int, list[Any]]
"""For each node's serial, something for each tile: pixels, a future or key for them, or a report."""


class TilesLost(Exception):
    """Tiles went with a worker and cannot be made again. The run goes back to its last checkpoint."""


class Executor(ABC):
    """Keeps the tiles of a set of fields, and runs the work recorded on them."""

    def __init__(self) -> None:
        self.products = 0  # operator products recorded so far
        # The nodes that some Field still refers to. Only their tiles are worth keeping.
        self.live: weakref.WeakValueDictionary[Node, Any] = weakref.WeakValueDictionary()

    def flush(self, reports: Sequence[Node] = ()) -> list[list[Any]]:
        """Run all that is pending, and return each report's value on each tile."""
        fields = [node for node in self.live if node.recipe]
        nodes = ancestry([*fields, *reports])
        stages = schedule([*fields, *reports], nodes)
        tiles = {node.serial: node.tiles for node in nodes if node.tiles is not None}
        made = self.run(stages, tiles, [node.serial for node in fields])
        for node in fields:
            node.recipe, node.tiles = None, made[node.serial]
        return [made[node.serial] for node in reports]

    @abstractmethod
    def run(self, stages: Sequence[Stage], tiles: Tiles, wanted: Sequence[int]) -> Tiles:
        """Run stages on the tiles given. Return the tiles of the `wanted` nodes, and every report."""

    def ship(self, source: Source, layout: Layout, dtype: np.dtype[Any]) -> list[Any] | None:
        """The tiles of a source that tasks cannot simply read for themselves; otherwise None."""
        return None


class Embedded(Executor):
    """Runs tasks on threads of this process. Tiles are NumPy arrays, which neighbours read in place."""

    def __init__(self, cores: int | None = None) -> None:
        super().__init__()
        self.cores = cores or granted_cores()

    def run(self, stages: Sequence[Stage], tiles: Tiles, wanted: Sequence[int]) -> Tiles:
        last_reader = {
            serial: stage for stage in stages for serial in (*stage.tiles, *(s for s, _ in stage.windows))
        }
        for stage in stages:
            self._run_stage(stage, tiles)
            for serial, reader in last_reader.items():
                if reader is stage and serial not in wanted:
                    del tiles[serial]
        return tiles

    def _run_stage(self, stage: Stage, tiles: Tiles) -> None:
        def task(tile: int) -> list[Any]:
            pieces = [_pieces(tiles[serial], reach, tile) for serial, reach in stage.windows]
            kept, reports = stage.run(tile, [tiles[serial][tile] for serial in stage.tiles], pieces)
            return kept + reports

        with threads.using(self.cores):
            results = threads.each(task, range(stage.count))
        for at, serial in enumerate(stage.keeps + stage.reports):
            tiles[serial] = [result[at] for result in results]


def _pieces(tiles: list[Any], reach: Reach, task: int) -> list[Piece]:
    read = [task, *exchange(reach).neighbours[task]] if reach.widths else range(len(tiles))
    return [(reach.layout.box(tile), tiles[tile]) for tile in read]
