"""Compile the vector machine's busiest programs into single loops, which give the same bits.

The interpreter stores and loads each intermediate value, and memory idles while it does. A compiled loop keeps them
in registers. The instructions go straight to LLVM's code generator, which takes some ten milliseconds.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core.cgutils import for_range_slice
from numpy.typing import NDArray

from .._base.jit import call_llvm, target_machine, vector_bytes
from .logarithm import write_log_of_vector
from .vm import LANES, UNUSED, Op

WORTH_COMPILING = 2e8
"""Instructions times elements. By then, interpreting has lost about the time that compiling takes."""

_INDEX = ir.IntType(64)
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 2)


def _flag(relation: str) -> Callable[..., Any]:
    return lambda do, a, b: do.select(do.fcmp_ordered(relation, a, b), a.type(1.0), a.type(0.0))


def _doubled(do: Any, a: Any) -> Any:
    return do.fpext(a, ir.VectorType(ir.DoubleType(), a.type.count))


def _larger(do: Any, best: Any, a: Any) -> Any:
    return do.select(do.or_(do.fcmp_ordered(">", a, best), do.fcmp_unordered("!=", a, a)), a, best)


# A reduction's first operand is its partial result.
_WRITERS: dict[int, Callable[..., Any]] = {
    Op.ADD: ir.IRBuilder.fadd,
    Op.SUBTRACT: ir.IRBuilder.fsub,
    Op.MULTIPLY: ir.IRBuilder.fmul,
    Op.DIVIDE: ir.IRBuilder.fdiv,
    Op.MAXIMUM: lambda do, a, b: do.select(do.fcmp_ordered("<", a, b), b, a),
    Op.MINIMUM: lambda do, a, b: do.select(do.fcmp_ordered(">", a, b), b, a),
    Op.LESS: _flag("<"),
    Op.LESS_EQUAL: _flag("<="),
    Op.WHERE: lambda do, a, b, c: do.select(do.fcmp_unordered("!=", a, a.type(0.0)), b, c),
    Op.COPY: lambda do, a: a,
    Op.ABS: lambda do, a: call_llvm(do, "fabs", a),
    Op.SQRT: lambda do, a: call_llvm(do, "sqrt", a),
    Op.LOG: write_log_of_vector,
    Op.SUM: ir.IRBuilder.fadd,
    Op.DOT: lambda do, total, a, b: do.fadd(total, do.fmul(a, b)),
    Op.LARGEST: _larger,
}


class Loop:
    """A program's loop, which is compiled once the program has been interpreted for long enough."""

    def __init__(self, code: NDArray[np.int64], dtype: np.dtype[Any], arrays: int) -> None:
        self._program = code, dtype, arrays
        self._supported = all(op in _WRITERS for op in code[:, 0])
        self._work, self._lock = 0, threading.Lock()
        self._engine: Any = None  # which owns the machine code

    def run(
        self, arrays: NDArray[np.int64], constants: NDArray[Any], start: int, stop: int, totals: NDArray[Any]
    ) -> int:
        """As `vm.execute`, but only as far as the element that is returned."""
        self._work += (stop - start) * len(self._program[0])
        if self._work < WORTH_COMPILING or not self._supported:
            return start
        with self._lock:
            if self._engine is None:
                self._engine = _compiled(_module(*self._program))
                self._function = _SIGNATURE(self._engine.get_function_address("loop"))
        stop -= (stop - start) % LANES
        self._function(arrays.ctypes.data, constants.ctypes.data, totals.ctypes.data, start, stop)
        return stop


@functools.lru_cache(maxsize=1024)
def loop_of(code: bytes, dtype: np.dtype[Any], arrays: int) -> Loop:
    """Programs that differ in their constants alone share one."""
    return Loop(np.frombuffer(code, np.int64).reshape(-1, 5), dtype, arrays)


def _compiled(module: ir.Module) -> Any:
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), target_machine())
    engine.finalize_object()
    return engine


def _module(code: NDArray[np.int64], dtype: np.dtype[Any], count: int) -> ir.Module:
    number = ir.FloatType() if dtype == np.float32 else ir.DoubleType()
    # Several vectors at once keep the processor busy, which waits longest in a logarithm's chain of steps.
    width = (4 if Op.LOG in code[:, 0] else 2) * vector_bytes() // dtype.itemsize
    vector, sums = ir.VectorType(number, width), ir.VectorType(ir.DoubleType(), width)
    kinds = [number.as_pointer().as_pointer(), number.as_pointer(), sums.element.as_pointer(), _INDEX, _INDEX]
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), kinds), "loop")
    do, (addresses, constants, totals, start, stop) = (
        ir.IRBuilder(function.append_basic_block()),
        function.args,
    )

    def at(pointer: Any, index: Any, kind: Any) -> Any:
        return do.bitcast(do.gep(pointer, [index]), kind.as_pointer())

    def spread(one: Any) -> Any:
        first = do.insert_element(vector(None), one, _INDEX(0))
        return do.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(0))

    arrays = [do.load(do.gep(addresses, [_INDEX(k)])) for k in range(count)]
    made = {to for op, to, *_ in code.tolist() if op < Op.SUM}
    inputs = sorted(set(code[:, 2:].ravel().tolist()) - made - {UNUSED})
    values = {k: spread(do.load(do.gep(constants, [_INDEX(k - count)]))) for k in inputs if k >= count}
    with for_range_slice(do, start, stop, _INDEX(width)) as (i, _):
        values |= {k: do.load(at(arrays[k], i, vector), align=1) for k in inputs if k < count}
        lane = do.urem(i, _INDEX(LANES))
        for op, to, *places in code.tolist():
            operands = [values[k] for k in places if k != UNUSED]
            if op >= Op.SUM:
                total = at(totals, do.add(lane, _INDEX(to * LANES)), sums)
                doubled = (_doubled(do, each) for each in operands)
                do.store(_WRITERS[op](do, do.load(total, align=8), *doubled), total, align=8)
            else:
                values[to] = _WRITERS[op](do, *operands)
                if to < count:
                    do.store(values[to], at(arrays[to], i, vector), align=1)
    do.ret_void()
    return function.module
