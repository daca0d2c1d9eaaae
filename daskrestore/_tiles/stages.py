"""Group pending work into stages: one task for each tile between two halo exchanges."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from .._base.caching import cached_property
from . import memory
from .layout import Layout
from .nodes import Call, Node
from .program import Program, fuse
from .window import Halo, Window

Name = int | tuple[int, Halo]
"""Within a task, a node's own tile goes by its serial, and a window on it by serial and halo."""


@dataclass(frozen=True)
class KernelStep:
    """One call of a tile kernel."""

    kernel: Callable[..., Any]
    layout: Layout
    reads: tuple[Name, ...]
    outputs: tuple[tuple[int, Layout | None, np.dtype[Any]], ...]

    def run(self, tile: int, values: dict[Name, Any]) -> None:
        results = self.kernel(self.layout.box(tile), *(values[name] for name in self.reads))
        results = [results] if len(self.outputs) == 1 else results
        for (serial, layout, dtype), result in zip(self.outputs, results, strict=True):
            if layout is not None:
                result = memory.contiguous(np.asarray(result), dtype)
                if result.shape != layout.shape_of(tile):
                    raise ValueError(f"{self.kernel} made shape {result.shape} for {layout.box(tile)}.")
            values[serial] = result


_Placed = tuple[
    int, int, Program | KernelStep
]  # a step after so many exchanges, with its place among the others


@dataclass(frozen=True)
class Stage:
    """What each of `count` tasks does without communicating with the others. It holds no pixels."""

    count: int
    steps: tuple[Program | KernelStep, ...]
    tiles: tuple[int, ...]  # the nodes of which it needs its own tile
    windows: tuple[tuple[int, Halo], ...]  # the nodes of which it also needs a halo
    keeps: tuple[int, ...]  # the nodes whose tiles outlive it
    reductions: tuple[int, ...]  # the nodes whose per-tile values go back to the caller

    def run(self, tile: int, tiles: Sequence[Any], windows: Sequence[Window]) -> tuple[list[Any], list[Any]]:
        values: dict[Name, Any] = dict(zip((*self.tiles, *self.windows), (*tiles, *windows), strict=True))
        for step, spent in zip(self.steps, self._spent, strict=True):
            step.run(tile, values)
            for name in spent:
                del values[name]
        return [values[serial] for serial in self.keeps], [values[serial] for serial in self.reductions]

    @cached_property
    def _spent(self) -> list[list[Name]]:
        """For each step, what it is the last to need."""
        last = {name: step for step in self.steps for name in step.reads if name not in self.keeps}
        return [[name for name, reader in last.items() if reader is step] for step in self.steps]


def ancestry(nodes: Iterable[Node]) -> list[Node]:
    """The nodes and all that they are still to be made from, in an order of execution."""
    found: set[Node] = set()
    todo = list(nodes)
    while todo:
        if (node := todo.pop()) not in found:
            found.add(node)
            for source, _ in node.recipe.inputs if node.recipe else ():
                todo.append(source)
    return sorted(found, key=attrgetter("serial"))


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
        depth, level = 0, 0
        for source, halo in node.recipe.inputs:
            if after := when.get(source):
                ready = (after[0] + 1, 0) if halo else (after[0], after[1] + isinstance(source.recipe, Call))
                if ready > (depth, level):
                    depth, level = ready
        when[node] = depth, level
        if isinstance(node.recipe, Call):
            calls[node.recipe] = depth, level
        elif node in stored:
            programs[depth, level, node.recipe.layout, node.dtype].append(node)

    steps: list[_Placed] = [
        (depth, 2 * level, fuse(targets, stored)) for (depth, level, *_), targets in programs.items()
    ]
    for call, (depth, level) in calls.items():
        reads = tuple((node.serial, halo) if halo else node.serial for node, halo in call.inputs)
        steps.append((depth, 2 * level + 1, KernelStep(call.kernel, call.layout, reads, tuple(call.outputs))))
    steps = _in_place(steps, {call: depth for call, (depth, _) in calls.items() if call.fresh}, wanted)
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
            reductions=tuple(serial for serial in made if serial in asked),
        )
        needed.update(stage.tiles, (serial for serial, _ in stage.windows))
        stages.append(stage)
    return stages[::-1]


def _in_place(steps: list[_Placed], fresh: dict[Call, int], wanted: Sequence[Node]) -> list[_Placed]:
    """A program overwrites the fresh result of a call at its own depth, if nothing else needs that."""
    readers = Counter(name if isinstance(name, int) else name[0] for *_, step in steps for name in step.reads)
    readers.update(node.serial for node in wanted)
    depths = {
        serial: depth
        for call, depth in fresh.items()
        for serial, _, _ in call.outputs
        if readers[serial] == 1
    }

    def changed(depth: int, step: Program | KernelStep) -> Program | KernelStep:
        if isinstance(step, KernelStep) or not step.writes:
            return step
        return next((step.overwriting(serial) for serial in step.reads if depths.get(serial) == depth), step)

    return [(depth, order, changed(depth, step)) for depth, order, step in steps]


def _made_by(step: Program | KernelStep) -> list[int]:
    if isinstance(step, Program):
        return [*step.writes, *(serial for serial, _ in step.reductions)]
    return [serial for serial, _, _ in step.outputs]
