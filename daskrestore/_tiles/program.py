"""Fuse recorded pointwise work and reductions into one program for the vector machine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import memory, threads, vm
from .compiler import loop_of
from .layout import Layout
from .nodes import Node, Pointwise
from .vm import Op

_SPAN = 1 << 19  # elements in one thread's share; fixed, since it sets the order of the sums


@dataclass(frozen=True)
class Program:
    """One pass over a tile. Values are named by their nodes' serials."""

    layout: Layout
    dtype: np.dtype[Any]
    code: NDArray[np.int64]
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    reductions: tuple[tuple[int, Op], ...]
    constants: NDArray[Any]
    temporaries: int
    spent: int | None = None  # an input that nothing else reads, whose memory the first result takes

    def overwriting(self, spent: int) -> "Program":
        """That memory is still cached, unlike a new buffer's. The result is put there last, when all is read."""
        result = len(self.reads)
        register = result + len(self.writes) + len(self.constants) + self.temporaries
        code = self.code.copy()
        code[:, 2:][code[:, 2:] == result] = code[(code[:, 0] < Op.SUM) & (code[:, 1] == result), 1] = (
            register
        )
        code = np.vstack([code, [Op.COPY, result, register, vm.UNUSED, vm.UNUSED]])
        return replace(self, code=code, temporaries=self.temporaries + 1, spent=spent)

    def run(self, tile: int, values: dict[Any, Any]) -> None:
        shape = self.layout.shape_of(tile)
        for serial in self.writes:
            reuses = self.spent is not None and serial == self.writes[0]
            values[serial] = values[self.spent] if reuses else memory.empty(shape, self.dtype)
        arrays = [np.ascontiguousarray(values[serial]) for serial in self.reads + self.writes]
        assert all(array.shape == shape and array.dtype == self.dtype for array in arrays)
        addresses = np.array([array.ctypes.data for array in arrays], np.int64)
        size, rows = math.prod(shape), len(self.constants) + self.temporaries
        loop = loop_of(self.code.tobytes(), self.dtype, len(arrays))

        def run_span(start: int) -> list[float]:
            totals = memory.scratch("totals", (len(self.reductions), vm.LANES), np.float64)
            for lanes, (_, op) in zip(totals, self.reductions, strict=True):
                lanes.fill(-math.inf if op is Op.LARGEST else 0)
            stop = min(start + _SPAN, size)
            if (start := loop.run(addresses, self.constants, start, stop, totals)) < stop:
                registers = memory.scratch("registers", (rows, vm.LANES), self.dtype)
                vm.execute(self.code, addresses, self.constants, registers, start, stop, totals)
            return [
                vm.joined(op.value, lanes) for lanes, (_, op) in zip(totals, self.reductions, strict=True)
            ]

        spans = threads.each(run_span, range(0, size, _SPAN))
        for (serial, op), *parts in zip(self.reductions, *spans, strict=True):
            values[serial] = combine(op, parts)


def combine(op: Op, parts: Sequence[float]) -> float:
    """Join partial reductions in float64, in the order given."""
    if op is Op.LARGEST:
        return math.nan if any(map(math.isnan, parts)) else max(parts)
    total = 0.0
    for part in parts:
        total += part
    return total


def fuse(targets: Sequence[Node], stored: set[Node]) -> Program:
    """The program that makes `targets`, working out on the way every operand that is not `stored`."""
    lines: dict[Node, Pointwise] = {}
    reads: dict[Node, None] = {}
    todo = list(targets)
    while todo:
        node = todo.pop()
        if node in lines:
            continue
        if isinstance(node.recipe, Pointwise) and (node not in stored or node in targets):
            lines[node] = node.recipe
            for source, _ in node.recipe.inputs:
                todo.append(source)
        else:
            reads[node] = None
    order = sorted(lines, key=attrgetter("serial"))
    writes = [node for node in targets if node.layout is not None]
    reductions = [node for node in targets if node.layout is None]
    constants = dict.fromkeys(v for line in lines.values() for v in line.operands if isinstance(v, float))
    last_use = {operand: node for node in order for operand in lines[node].operands}

    named: list[Node | float] = [*reads, *writes, *constants]
    place = {value: at for at, value in enumerate(named)}
    fixed = used = len(place)
    free: list[int] = []
    code: list[int] = []
    for node in order:
        line = lines[node]
        if node.layout is None:
            to = reductions.index(node)
        elif node in place:
            to = place[node]
        else:  # never an operand's register: loops over arrays that alias are not vectorised
            to = place[node] = free.pop() if free else used
            used += to == used
        row = [line.op.value, to, *[vm.UNUSED] * 3]
        for at, operand in enumerate(line.operands, start=2):
            row[at] = register = place[operand]
            if register >= fixed and last_use[operand] is node and register not in free:
                free.append(register)
        code += row
    with np.errstate(over="ignore"):
        numbers = np.array(list(constants), targets[0].dtype)
    return Program(
        layout=lines[targets[0]].layout,
        dtype=targets[0].dtype,
        code=np.array(code, np.int64).reshape(-1, 5),
        reads=tuple(node.serial for node in reads),
        writes=tuple(node.serial for node in writes),
        reductions=tuple((node.serial, lines[node].op) for node in reductions),
        constants=numbers,
        temporaries=used - fixed,
    )
