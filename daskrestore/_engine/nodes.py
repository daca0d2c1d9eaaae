"""The record of work that has been asked for but not yet run."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .layout import Layout
from .vm import Op
from .window import Reach

_serials = itertools.count()


@dataclass(eq=False)
class Node:
    """A value on each tile: pixels, or with no layout a small report for the driver.

    It has either a recipe, or tiles in the executor's keeping. Inputs are older than their users,
    so the order of `serial` is an order of execution.
    """

    layout: Layout | None
    dtype: np.dtype[Any]
    recipe: "Pointwise | Call | None"
    tiles: list[Any] | None = None
    serial: int = field(default_factory=lambda: next(_serials))


@dataclass(frozen=True, eq=False)
class Pointwise:
    """One instruction of the vector machine, on nodes of one layout and on numbers."""

    op: Op
    layout: Layout
    operands: tuple[Node | float, ...]

    @property
    def inputs(self) -> list[tuple[Node, Reach | None]]:
        return [(operand, None) for operand in self.operands if isinstance(operand, Node)]


@dataclass(eq=False)
class Call:
    """A tile kernel, called with each box of `layout`. An input with a reach arrives as a window."""

    kernel: Callable[..., Any]
    layout: Layout
    inputs: list[tuple[Node, Reach | None]]
    outputs: list[tuple[int, Layout | None, np.dtype[Any]]] = field(default_factory=list)  # by serial
