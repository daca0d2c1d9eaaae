"""The tiled field that solvers are written against.

Arithmetic on fields is recorded, not run. `evaluate` runs all that is pending, fused, and returns
numbers; asking for several at once costs one round trip. A field is stored only if a name still
refers to it at that moment, so a temporary left unnamed costs no memory and no pass over memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import DTypeLike

from .._base.boundary import Mode
from .._base.boxes import Shape
from .executor import Executor
from .layout import Layout
from .nodes import Call, Node, Pointwise
from .program import combine
from .vm import Op
from .window import Halo

Value: TypeAlias = "Field | float"
"""A field, or a number that stands for the same value at every pixel."""


class Field:
    """An immutable array of floats, cut into tiles. Comparisons give fields of 1 and 0."""

    __array_ufunc__ = None  # so that a NumPy scalar times a field comes here

    def __init__(self, executor: Executor, node: Node) -> None:
        assert node.layout is not None
        self.executor, self.node, self.layout, self.dtype = executor, node, node.layout, node.dtype
        executor.live[node] = self

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    @property
    def size(self) -> int:
        return self.layout.size

    def __bool__(self) -> bool:
        raise TypeError("A field has no truth value. Use where() for pixels, or evaluate() for a number.")

    def __add__(self, other: Value) -> "Field":
        return self if _is(other, 0) else _record(Op.ADD, self, other)

    def __sub__(self, other: Value) -> "Field":
        return self if _is(other, 0) else _record(Op.SUBTRACT, self, other)

    def __mul__(self, other: Value) -> "Field":
        return self if _is(other, 1) else _record(Op.MULTIPLY, self, other)

    def __truediv__(self, other: Value) -> "Field":
        return self if _is(other, 1) else _record(Op.DIVIDE, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Field":
        return _record(Op.SUBTRACT, other, self)

    def __rtruediv__(self, other: float) -> "Field":
        return _record(Op.DIVIDE, other, self)

    def __neg__(self) -> "Field":
        return self * -1.0

    def __abs__(self) -> "Field":
        return _record(Op.ABS, self)

    def __lt__(self, other: Value) -> "Field":
        return _record(Op.LESS, self, other)

    def __le__(self, other: Value) -> "Field":
        return _record(Op.LESS_EQUAL, self, other)

    def __gt__(self, other: Value) -> "Field":
        return _record(Op.LESS, other, self)

    def __ge__(self, other: Value) -> "Field":
        return _record(Op.LESS_EQUAL, other, self)


def _is(value: Value, number: float) -> bool:
    return not isinstance(value, Field) and value == number


def _instruction(op: Op, values: Sequence[Value]) -> tuple[Field, Pointwise]:
    first: Field | None = None
    operands: list[Node | float] = []
    for value in values:
        if not isinstance(value, Field):
            operands.append(float(value))
            continue
        operands.append(value.node)
        if first is None:
            first = value
        elif (value.executor, value.layout, value.dtype) != (first.executor, first.layout, first.dtype):
            raise ValueError(
                f"Fields differ in executor, tiling or type: {first.shape} {first.dtype} and "
                f"{value.shape} {value.dtype}."
            )
    assert first is not None
    return first, Pointwise(op, first.layout, tuple(operands))


def _record(op: Op, *values: Value) -> Field:
    like, recipe = _instruction(op, values)
    return Field(like.executor, Node(like.layout, like.dtype, recipe))


def full(like: Field, value: float, layout: Layout | None = None) -> Field:
    """A constant field of the same type as `like`, and by default of the same layout."""
    layout = layout or like.layout
    return Field(like.executor, Node(layout, like.dtype, Pointwise(Op.COPY, layout, (float(value),))))


def maximum(a: Field, b: Value) -> Field:
    """The larger value at each pixel. A NaN in `a` is kept."""
    return _record(Op.MAXIMUM, a, b)


def minimum(a: Field, b: Value) -> Field:
    """The smaller value at each pixel. A NaN in `a` is kept."""
    return _record(Op.MINIMUM, a, b)


def clip(a: Field, low: Value, high: Value) -> Field:
    return minimum(maximum(a, low), high)


def where(condition: Field, yes: Value, no: Value) -> Field:
    """`yes` where the condition is not zero. A NaN on the side not taken does no harm."""
    return _record(Op.WHERE, condition, yes, no)


def square(a: Field) -> Field:
    return a * a


def sqrt(a: Field) -> Field:
    return _record(Op.SQRT, a)


def log(a: Field) -> Field:
    return _record(Op.LOG, a)


def log1p(a: Field) -> Field:
    return _record(Op.LOG1P, a)


def exp(a: Field) -> Field:
    return _record(Op.EXP, a)


def isfinite(a: Field) -> Field:
    return abs(a) < np.inf


@dataclass(frozen=True)
class Reduction:
    """A small value from each tile, not yet run, and how to join the tiles' values into one."""

    executor: Executor
    node: Node
    join: Callable[[list[Any]], Any] = list

    def then(self, function: Callable[[Any], Any]) -> "Reduction":
        """The same reduction, with `function` applied to its result."""
        join = self.join
        return Reduction(self.executor, self.node, lambda parts: function(join(parts)))

    def __float__(self) -> float:
        return float(evaluate(self)[0])


def _reduce(op: Op, *fields: Field) -> Reduction:
    like, recipe = _instruction(op, fields)
    return Reduction(like.executor, Node(None, like.dtype, recipe), partial(combine, op))


def total(a: Field) -> Reduction:
    """The sum of all pixels, taken in float64 and in a fixed order."""
    return _reduce(Op.SUM, a)


def dot(a: Field, b: Field) -> Reduction:
    """The inner product, taken in float64 and in a fixed order."""
    return _reduce(Op.DOT, a, b)


def norm(a: Field) -> Reduction:
    return dot(a, a).then(lambda value: value**0.5)


def largest(a: Field) -> Reduction:
    return _reduce(Op.LARGEST, a)


def smallest(a: Field) -> Reduction:
    return largest(-a).then(lambda value: -value)


def flags_or_zero(flags: Field) -> Value:
    """The number 0, which takes no memory, in place of a nonnegative field that is 0 everywhere."""
    return flags if float(largest(flags)) else 0.0


def evaluate(*values: Reduction | float, consuming: bool = False) -> list[Any]:
    """Run all pending work, and return the reductions' values. Plain numbers pass through.

    See `Executor.submit` for `consuming`, with which a step's results take the memory of the state before it.
    """
    return submit(*values, consuming=consuming)()


def submit(*values: Reduction | float, consuming: bool = False) -> Callable[[], list[Any]]:
    """`evaluate` without the wait, which is left to the function returned. More work may be submitted meanwhile."""
    reductions = [value for value in values if isinstance(value, Reduction)]
    nodes = list(dict.fromkeys(reduction.node for reduction in reductions))
    wait = reductions[0].executor.submit(nodes, consuming) if reductions else dict
    # Not the reductions themselves, whose recipes would keep their inputs alive.
    joins = [(value.join, value.node.serial) if isinstance(value, Reduction) else value for value in values]

    def results() -> list[Any]:
        parts = wait()
        return [each[0](parts[each[1]]) if isinstance(each, tuple) else each for each in joins]

    return results


@dataclass(frozen=True)
class HaloInput:
    """A kernel's input that arrives as a `Window`, at the cost of an exchange."""

    field: Field
    halo: Halo


def halo(
    field: Field, before: Sequence[int], after: Sequence[int] | None = None, mode: Mode = "zero"
) -> HaloInput:
    """Let each task read so many pixels past its tile of `field`, along each axis."""
    widths = tuple(before), tuple(before if after is None else after)
    return HaloInput(field, Halo(field.layout, widths, mode))


def everywhere(field: Field) -> HaloInput:
    """Let each task read all of a small field, however many tiles that has."""
    return HaloInput(field, Halo(field.layout, None))


@overload
def map_tiles(
    kernel: Callable[..., Any],
    *inputs: Field | HaloInput,
    out: Layout | None = None,
    dtype: DTypeLike | None = None,
    fresh: bool = False,
) -> Field: ...
@overload
def map_tiles(
    kernel: Callable[..., Any],
    *inputs: Field | HaloInput,
    out: Sequence[Layout | None],
    dtype: DTypeLike | None = None,
) -> tuple[Any, ...]: ...
def map_tiles(
    kernel: Callable[..., Any],
    *inputs: Field | HaloInput,
    out: Any = None,
    dtype: Any = None,
    fresh: bool = False,
) -> Any:
    """Record `kernel(box, *inputs)` for each tile.

    A Field arrives as its own tile, which the kernel must not change, and a halo as a `Window`. The
    kernel returns the tile `box` of a field with layout `out`, by default the first input's. Where
    `out` is a list, it returns one value for each entry, and an entry of None gives a `Reduction` of a
    small value; `box` then follows the first layout. Kernels are pickled, may run twice, and should
    allocate with `memory.empty` and `memory.scratch` and share their blocks with `threads.each`. A `fresh`
    result is a new array that the kernel does not keep, so pointwise work may overwrite it.
    """
    first = inputs[0].field if isinstance(inputs[0], HaloInput) else inputs[0]
    layouts = list(out) if isinstance(out, Sequence) else [out or first.layout]
    reads = [(x.field.node, x.halo) if isinstance(x, HaloInput) else (x.node, None) for x in inputs]
    call = Call(kernel, next((layout for layout in layouts if layout), first.layout), reads, fresh)
    results = record_call(first.executor, call, layouts, np.dtype(dtype or first.dtype))
    return results if isinstance(out, Sequence) else results[0]


def collect(kernel: Callable[..., Any], *inputs: Field | HaloInput) -> Reduction:
    """The list of what `kernel(box, *inputs)` returns on each tile, in tile order."""
    return map_tiles(kernel, *inputs, out=[None])[0]


def record_call(
    executor: Executor, call: Call, layouts: Sequence[Layout | None], dtype: np.dtype[Any]
) -> tuple[Any, ...]:
    """A field for each of a kernel's outputs that has a layout, and a reduction for each of the others."""
    paired = [node.layout for node, halo in call.inputs if halo is None or halo.widths]
    if any(layout and layout.count != call.layout.count for layout in [*paired, *layouts]):
        raise ValueError("A kernel's inputs and outputs must have the same number of tiles.")
    nodes = [Node(layout, dtype, call) for layout in layouts]
    call.outputs = [(node.serial, node.layout, dtype) for node in nodes]
    return tuple(Field(executor, node) if node.layout else Reduction(executor, node) for node in nodes)
