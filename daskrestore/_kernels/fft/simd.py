"""`Lanes` as a numba value, with the functions that a kernel needs to work on them.

numba vectorises only the loops that it can prove safe, and one that works in place is seldom such a loop.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from ..._base.jit import vector_bytes
from .lanes import Lanes, Numbers, shuffled, vector_of

_SEGMENT = 16  # bytes; a shuffle is cheap if it stays within such parts of a vector, or moves them whole


class _LanesType(types.Type):
    def __init__(self, part: Any) -> None:
        self.part = part
        super().__init__(f"ComplexLanes({part})")


@register_model(_LanesType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.ArrayType(vector_of(manager[kind.part].get_value_type()), 2))


def _lanes(builder: Any, value: Any) -> Lanes:
    return Lanes(builder, builder.extract_value(value, 0), builder.extract_value(value, 1))


def _value(z: Lanes) -> Any:
    return z.builder.insert_value(z.builder.insert_value(ir.ArrayType(z.re.type, 2)(None), z.re, 0), z.im, 1)


def _width(_context: Any, array: Any) -> Any:
    """How many of an array's elements fill the lanes. It is a constant to the compiler."""
    count = 8 * vector_bytes() // array.dtype.bitwidth
    return types.intp(array), lambda context, builder, signature, args: context.get_constant(
        types.intp, count
    )


def _load(_context: Any, array: Any, re: Any, im: Any) -> Any:
    """The lanes whose real parts start at array[re], and whose imaginary parts at array[im]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _value(Numbers.of(context, builder, array, args[0]).load(args[1], args[2]))

    return _LanesType(array.dtype)(array, types.intp, types.intp), generate


def _store(_context: Any, array: Any, re: Any, im: Any, z: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        Numbers.of(context, builder, array, args[0]).store(args[1], args[2], _lanes(builder, args[3]))

    return types.void(array, types.intp, types.intp, z), generate


def _splat(_context: Any, array: Any, at: Any) -> Any:
    """The complex number array[at], array[at + 1] in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _value(Numbers.of(context, builder, array, args[0]).splat(args[1]))

    return _LanesType(array.dtype)(array, types.intp), generate


def _scaled(_context: Any, z: Any, array: Any, at: Any) -> Any:
    """The lanes times the real number array[at]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _value(
            _lanes(builder, args[0]).scaled(Numbers.of(context, builder, array, args[1]).spread(args[2]))
        )

    return z(z, array, types.intp), generate


def _transposed(builder: Any, rows: list[Any], unit: int) -> list[Any]:
    """Transpose each of the squares that lie side by side in some rows, and whose entries are `unit` lanes wide."""
    n, side = rows[0].type.count, len(rows)

    def interleaving(first: int) -> list[int]:
        places = ((lane - lane % (side * unit), lane // unit % side, lane % unit) for lane in range(n))
        return [square + (first + entry // 2) * unit + rest + entry % 2 * n for square, entry, rest in places]

    for _ in range(side.bit_length() - 1):  # as many perfect shuffles as an index has bits
        pairs = zip(rows[: side // 2], rows[side // 2 :], strict=True)
        rows = [shuffled(builder, a, b, interleaving(first)) for a, b in pairs for first in (0, side // 2)]
    return rows


def _transpose(_context: Any, source: Any, start: Any, pitch: Any, target: Any, to: Any, step: Any) -> Any:
    """Copy a square whose rows lie `pitch` apart into columns; the target's rows lie `step` apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(first: Any, apart: Any, k: int) -> Any:
            return builder.add(first, builder.mul(apart, apart.type(k)))

        old, new = (
            Numbers.of(context, builder, source, args[0]),
            Numbers.of(context, builder, target, args[3]),
        )
        n, unit = old.vector.count, 8 * _SEGMENT // source.dtype.bitwidth
        rows = [old.read(row(args[1], args[2], k)) for k in range(n)]
        for k in range(0, n, unit):
            rows[k : k + unit] = _transposed(builder, rows[k : k + unit], 1)
        for k in range(unit):
            rows[k::unit] = _transposed(builder, rows[k::unit], unit)
        for k, column in enumerate(rows):
            new.write(row(args[4], args[5], k), column)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


def _define(symbol: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _value(symbol(_lanes(builder, args[0]), _lanes(builder, args[1])))

    operation: Any = intrinsic(lambda _context, z, w: (z(z, w), generate))
    overload(symbol)(
        lambda z, w: (lambda z, w: operation(z, w)) if isinstance(z, _LanesType) and z == w else None
    )


_define(operator.add)
_define(operator.mul)

width_of: Any = intrinsic(_width)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
splat: Any = intrinsic(_splat)
scaled: Any = intrinsic(_scaled)
transpose: Any = intrinsic(_transpose)
