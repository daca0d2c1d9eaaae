"""Sixteen single-precision complex numbers as one numba value, which LLVM keeps in vector registers.

numba vectorises only the loops that it can prove safe, and a butterfly that works in place is not one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("ComplexLanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, 2))


_lanes = _Lanes()


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _parts(builder: Any, z: Any) -> tuple[Any, Any]:
    return builder.extract_value(z, 0), builder.extract_value(z, 1)


def _joined(builder: Any, re: Any, im: Any) -> Any:
    return builder.insert_value(builder.insert_value(ir.ArrayType(_VECTOR, 2)(None), re, 0), im, 1)


def _shuffled(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), WIDTH)(picks))


def _load(_context: Any, array: Any, re: Any, im: Any) -> Any:
    """The lanes whose real parts start at array[re], and whose imaginary parts at array[im]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _joined(
            builder,
            *(builder.load(_pointer(context, builder, array, args[0], at), align=4) for at in args[1:]),
        )

    return _lanes(array, types.intp, types.intp), generate


def _store(_context: Any, array: Any, re: Any, im: Any, z: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for at, part in zip(args[1:3], _parts(builder, args[3]), strict=True):
            builder.store(part, _pointer(context, builder, array, args[0], at), align=4)

    return types.void(array, types.intp, types.intp, z), generate


def _splat(_context: Any, array: Any, at: Any) -> Any:
    """The complex number array[at], array[at + 1] in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        zero, one = ir.IntType(32)(0), ir.IntType(32)(1)
        firsts = [
            builder.insert_element(_VECTOR(None), builder.load(builder.gep(data, [k])), zero)
            for k in (zero, one)
        ]
        return _joined(builder, *(_shuffled(builder, first, first, [0] * WIDTH) for first in firsts))

    return _lanes(array, types.intp), generate


def _transpose(_context: Any, source: Any, start: Any, pitch: Any, target: Any, to: Any, step: Any) -> Any:
    """Copy a square of WIDTH rows that lie `pitch` apart into columns; the target's rows lie `step` apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(kind: Any, rows: Any, k: int) -> Any:
            array, first, apart = rows
            return _pointer(
                context, builder, kind, array, builder.add(first, builder.mul(apart, apart.type(k)))
            )

        rows = [builder.load(row(source, args[:3], k), align=4) for k in range(WIDTH)]
        half = WIDTH // 2
        for _ in range(WIDTH.bit_length() - 1):  # as many perfect shuffles as an index has bits
            rows = [
                _shuffled(
                    builder,
                    rows[k],
                    rows[k + half],
                    [side + lane // 2 + lane % 2 * WIDTH for lane in range(WIDTH)],
                )
                for k in range(half)
                for side in (0, half)
            ]
        for k, column in enumerate(rows):
            builder.store(column, row(target, args[3:], k), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


def _unary(formula: Callable[..., tuple[Any, Any]]) -> Any:
    def typed(_context: Any, z: Any) -> Any:
        return z(z), lambda context, builder, signature, args: _joined(
            builder, *formula(builder, *_parts(builder, args[0]))
        )

    return intrinsic(typed)


def _define(symbol: Any, formula: Callable[..., tuple[Any, Any]]) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _joined(builder, *formula(builder, *_parts(builder, args[0]), *_parts(builder, args[1])))

    operation: Any = intrinsic(lambda _context, z, w: (z(z, w), generate))
    overload(symbol)(lambda z, w: (lambda z, w: operation(z, w)) if z == w == _lanes else None)


_define(operator.add, lambda do, a, b, c, d: (do.fadd(a, c, flags=_FUSE), do.fadd(b, d, flags=_FUSE)))
_define(operator.sub, lambda do, a, b, c, d: (do.fsub(a, c, flags=_FUSE), do.fsub(b, d, flags=_FUSE)))
_define(
    operator.mul,
    lambda do, a, b, c, d: (
        do.fsub(do.fmul(a, c, flags=_FUSE), do.fmul(b, d, flags=_FUSE), flags=_FUSE),
        do.fadd(do.fmul(a, d, flags=_FUSE), do.fmul(b, c, flags=_FUSE), flags=_FUSE),
    ),
)


def times(factor: float) -> Any:
    """The function that multiplies by a real constant."""
    constant = _VECTOR([factor] * WIDTH)
    return _unary(lambda do, a, b: (do.fmul(a, constant, flags=_FUSE), do.fmul(b, constant, flags=_FUSE)))


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
splat: Any = intrinsic(_splat)
transpose: Any = intrinsic(_transpose)
turned = _unary(lambda do, a, b: (b, do.fneg(a)))  # times -i
