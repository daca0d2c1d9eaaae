"""Group pending work into stages: one task for each tile between two halo exchanges."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .layout import Layout
from .nodes import Call, Node, Pointwise
from .program import Program, fuse
from .window import Piece, Reach, Window

Name = int | tuple[int, Reach]
"""Within a task, a node's own tile goes by its serial, and a window on it by serial and reach."""


@dataclass(frozen=True)
class KernelStep:
    """One call of a tile kernel."""

    kernel: Callable[..., Any]
    layout: Layout
    reads: tuple[Name, ...]
    outputs: tuple[tuple[int, Layout | None, np.dtype[Any]], ...]

    def run(self, tile: int, values: dict[Name, Any]) -> None:
        results = self.kernel(self.layout.box(tile), *(values[name] for name in self.reads))
        for (serial, layout, dtype), result in zip(
            self.outputs, [results] if len(self.outputs) == 1 else results, strict=True
        ):
            if layout is not None:
                result = np.ascontiguousarray(result, dtype)
                if result.shape != layout.shape_of(tile):
                    raise ValueError(f"{self.kernel} made shape {result.shape} for {layout.box(tile)}.")
            values[serial] = result


@dataclass(frozen=True)
class Stage:
    """What each of `count` tasks does with no word from the others. It holds no pixels."""

    count: int
    steps: tuple[Program | KernelStep, ...]
    tiles: tuple[int, ...]  # the nodes of which it needs its own tile
    windows: tuple[tuple[int, Reach], ...]  # those of which it needs more
    keeps: tuple[int, ...]  # the nodes whose tiles outlive it
    reports: tuple[int, ...]  # the small values that go to the driver

    def run(
        self, tile: int, tiles: Sequence[Any], pieces: Sequence[Sequence[Piece]]
    ) -> tuple[list[Any], list[Any]]:
        values: dict[Name, Any] = dict(zip(self.tiles, tiles, strict=True))
        for (serial, reach), held in zip(self.windows, pieces, strict=True):
            values[serial, reach] = Window(reach.layout.shape, reach.mode, held)
        last_reader = {name: step for step in self.steps for name in step.reads}
        for step in self.steps:
            step.run(tile, values)
            for name in step.reads:
                if last_reader[name] is step and name not in self.keeps:
                    values.pop(name, None)
        return [values[serial] for serial in self.keeps], [values[serial] for serial in self.reports]


def ancestry(nodes: Iterable[Node]) -> list[Node]:
    """The nodes and all that they are still to be made from, in an order of execution."""
    found: set[Node] = set()
    todo = list(nodes)
    while todo:
        if (node := todo.pop()) not in found:
            found.add(node)
            todo += [source for source, _ in node.recipe.inputs] if node.recipe else []
    return sorted(found, key=lambda node: node.serial)


def schedule(wanted: Sequence[Node], nodes: Sequence[Node]) -> list[Stage]:
    """The stages that make the `wanted` nodes, given their `ancestry`."""
    stored = set(wanted)  # any other pointwise node lives in a register of each program that uses it
    for node in nodes:
        if isinstance(node.recipe, Call):
            stored.update(source for source, _ in node.recipe.inputs)

    # Each node runs as early as it can: after `depth` exchanges, and `level` kernels within its stage.
    when: dict[Node, tuple[int, int]] = {}
    programs: dict[Any, list[Node]] = defaultdict(list)
    calls: dict[Call, tuple[int, int]] = {}
    for node in nodes:
        if node.recipe is None:
            continue
        depth, level = when[node] = max(
            (
                (when[source][0] + 1, 0) if reach else (when[source][0], when[source][1] + _is_call(source))
                for source, reach in node.recipe.inputs
                if source.recipe
            ),
            default=(0, 0),
        )
        if isinstance(node.recipe, Call):
            calls[node.recipe] = depth, level
        elif node in stored:
            programs[depth, level, node.recipe.layout, node.dtype].append(node)

    steps: list[tuple[int, int, Program | KernelStep]] = [
        (depth, 2 * level, fuse(targets, stored)) for (depth, level, *_), targets in programs.items()
    ]
    for call, (depth, level) in calls.items():
        reads = tuple((node.serial, reach) if reach else node.serial for node, reach in call.inputs)
        steps.append((depth, 2 * level + 1, KernelStep(call.kernel, call.layout, reads, tuple(call.outputs))))
    groups: dict[tuple[int, int], list[Program | KernelStep]] = defaultdict(list)
    for depth, _, step in sorted(steps, key=lambda entry: entry[:2]):
        groups[depth, step.layout.count].append(step)

    # Going backwards tells each stage which of its results are needed later.
    needed = {node.serial for node in wanted if node.layout is not None}
    asked = {node.serial for node in wanted if node.layout is None}
    stages = []
    for (_, count), group in reversed(groups.items()):
        made = [serial for step in group for serial in _made_by(step)]
        names = dict.fromkeys(name for step in group for name in step.reads if name not in made)
        stage = Stage(
            count=count,
            steps=tuple(group),
            tiles=tuple(name for name in names if isinstance(name, int)),
            windows=tuple(name for name in names if isinstance(name, tuple)),
            keeps=tuple(serial for serial in made if serial in needed),
            reports=tuple(serial for serial in made if serial in asked),
        )
        needed.update(stage.tiles, (serial for serial, _ in stage.windows))
        stages.append(stage)
    return stages[::-1]


def _is_call(node: Node) -> bool:
    return not isinstance(node.recipe, Pointwise)


def _made_by(step: Program | KernelStep) -> list[int]:
    if isinstance(step, Program):
        return [*step.writes, *(serial for serial, _ in step.reductions)]
    return [serial for serial, _, _ in step.outputs]
