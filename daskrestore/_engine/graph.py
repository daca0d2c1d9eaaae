"""Stages as a Dask graph of plain, immutable tasks."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import getitem
from typing import Any

from dask.task_spec import List, Task, TaskRef
from numpy.typing import NDArray

from .._io.source import Box
from .executor import Tiles
from .layout import within
from .stages import Stage
from .window import Piece, Reach, exchange

Key = tuple[str, int]


def new_name(kind: str) -> str:
    """A task name that is never reused. Dask learns durations, and draws its dashboard, by the kind."""
    return f"{kind}-{uuid.uuid4().hex}"


def run_stage(stage: Stage, tile: int, tiles: list[Any], windows: list[list[Any]]) -> list[Any]:
    """One tile's task. It returns the tiles that it keeps, and then the list of its reports."""
    pieces: list[list[Piece]] = []
    for (_, reach), parts in zip(stage.windows, windows, strict=True):
        if reach.widths:
            own, *rims = parts
            pieces.append([(reach.layout.box(tile), own), *(piece for rim in rims for piece in rim)])
        else:
            pieces.append(list(zip(reach.layout.boxes(), parts, strict=True)))
    kept, reports = stage.run(tile, tiles, pieces)
    return [*kept, reports]


def _rim(pixels: NDArray[Any], box: Box, strips: list[Box]) -> list[Piece]:
    return [(strip, pixels[within(strip, box)].copy()) for strip in strips]


@dataclass
class Graph:
    """The tasks of some stages. A Dask task has one result, which travels whole, so small tasks beside
    each tile's task cut out the parts that have a life of their own: each field, its edges, the reports.
    """

    keys: Tiles  # the keys of each node's tiles
    tasks: dict[Key, Task] = field(default_factory=dict)
    homes: dict[Key, float] = field(default_factory=dict)  # how far through its layout a task's tile lies
    reports: list[tuple[Stage, list[Key]]] = field(default_factory=list)

    def add(self, stage: Stage, runner: Callable[..., Any] = run_stage, packed: Any = None) -> None:
        """Add a stage's tasks, which call `runner` with `packed` in place of the stage if that is given."""
        windows = [self._windows(self.keys[serial], reach, stage.count) for serial, reach in stage.windows]
        results = self._each(
            "tile",
            runner,
            [
                (
                    stage if packed is None else packed,
                    tile,
                    List(*(TaskRef(self.keys[serial][tile]) for serial in stage.tiles)),
                    List(*(window[tile] for window in windows)),
                )
                for tile in range(stage.count)
            ],
        )
        for at, serial in enumerate(stage.keeps):
            self.keys[serial] = self._each("field", getitem, [(TaskRef(key), at) for key in results])
        if stage.reports:
            self.reports.append((stage, self._each("sums", getitem, [(TaskRef(key), -1) for key in results])))

    def _windows(self, keys: list[Any], reach: Reach, count: int) -> list[List]:
        if not reach.widths:
            return [List(*map(TaskRef, keys))] * count
        plan = exchange(reach)
        cuts = zip(keys, reach.layout.boxes(), plan.strips, strict=True)
        rims = self._each(
            "edges", _rim, [(TaskRef(key), box, strips) if strips else None for key, box, strips in cuts]
        )
        return [
            List(TaskRef(key), *(TaskRef(rims[sender]) for sender in senders))
            for key, senders in zip(keys, plan.senders, strict=True)
        ]

    def _each(
        self, kind: str, function: Callable[..., Any], calls: Sequence[tuple[Any, ...] | None]
    ) -> list[Key]:
        name = new_name(kind)
        keys = [(name, tile) for tile in range(len(calls))]
        for key, arguments in zip(keys, calls, strict=True):
            if arguments is not None:
                self.tasks[key] = Task(key, function, *arguments)
                self.homes[key] = key[1] / len(keys)
        return keys
