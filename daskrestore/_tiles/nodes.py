"""The record of work that has been asked for but not yet run."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .layout import Layout
from .vm import Op
from .window import Halo

_serials = itertools.count()


@dataclass(eq=False)
class Node:
    """A value on each tile: pixels or, if it has no layout, the tile's part of a reduction.

    It has a recipe until it is computed, and tiles afterwards. Inputs are older than their users,
    so the order of `serial` is an order of execution.
    """

    layout: Layout | None
    dtype: np.dtype[Any]
    recipe: "Pointwise | Call | None"
    tiles: list[Any] | None = None
    serial: int = field(default_factory=lambda: next(_serials))


class Pointwise:
    """One instruction of the vector machine, on nodes of one layout and on numbers."""

    __slots__ = ("inputs", "layout", "op", "operands")

    def __init__(self, op: Op, layout: Layout, operands: tuple[Node | float, ...]) -> None:
        self.op, self.layout, self.operands = op, layout, operands
        self.inputs: list[tuple[Node, Halo | None]] = [(x, None) for x in operands if isinstance(x, Node)]


@dataclass(eq=False)
class Call:
    """A tile kernel, called with each box of `layout`. An input with a halo arrives as a window."""

    kernel: Callable[..., Any]
    layout: Layout
    inputs: Sequence[tuple[Node, Halo | None]]
    fresh: bool = False  # whether its results are new arrays that it does not keep
    outputs: list[tuple[int, Layout | None, np.dtype[Any]]] = field(default_factory=list)  # by serial
