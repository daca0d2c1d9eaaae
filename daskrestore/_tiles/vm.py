"""A small vector machine that runs any fused pointwise program in one pass over memory.

Each instruction works through `LANES` elements, so intermediate values never leave the cache. One
compiled interpreter serves every expression at once; `compiler` takes over those that run for long.
Every instruction rounds its own result, so fusing never changes one.
"""

from enum import IntEnum
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from .._base.jit import LINE, kernel, prefetch
from .logarithm import log_of_any, log_of_normal

LANES = 512
UNUSED = -1  # in place of an operand


class Op(IntEnum):
    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    MAXIMUM = 4
    MINIMUM = 5
    LESS = 6
    LESS_EQUAL = 7
    WHERE = 8
    COPY = 9
    ABS = 10
    SQRT = 11
    LOG = 12
    LOG1P = 13
    EXP = 14
    # Reductions, whose destination is a row of `totals`.
    SUM = 15
    DOT = 16
    LARGEST = 17


def _cast(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), generate


_pointer: Any = intrinsic(_cast)


@kernel(inline="always")
def _reduce(op: int, a: NDArray[Any], b: NDArray[Any], total: NDArray[np.float64]) -> None:
    if op == Op.SUM:
        for i in range(a.size):
            total[i] += np.float64(a[i])
    elif op == Op.DOT:
        for i in range(a.size):
            total[i] += np.float64(a[i]) * np.float64(b[i])
    else:
        for i in range(a.size):
            value, best = np.float64(a[i]), total[i]
            total[i] = value if (value > best) | (value != value) else best


@kernel
def _logs(a: NDArray[Any], out: NDArray[Any]) -> None:
    """The rare special values are mended afterwards, since allowing for them at once would double the time."""
    least, beyond, usual = np.finfo(a.dtype).tiny, a.dtype.type(np.inf), True
    for i in range(a.size):
        out[i] = log_of_normal(a[i])
    for i in range(a.size):
        usual &= (a[i] >= least) & (a[i] < beyond)
    for i in range(0 if usual else a.size):
        out[i] = log_of_any(a[i])


@kernel
def execute(
    code: NDArray[np.int64],
    arrays: NDArray[np.int64],
    constants: NDArray[Any],
    registers: NDArray[Any],
    start: int,
    stop: int,
    totals: NDArray[np.float64],
) -> None:
    """Run `code`, whose rows are (op, destination, a, b, c), on elements `start` to `stop`.

    Operands count through the addresses in `arrays`, and on through the rows of `registers`, of which the
    first are filled with the `constants`. A reduction keeps a partial result for each lane, so that no sum is
    reordered. `start` must be a multiple of `LANES`.
    """
    places = np.empty(arrays.size + len(registers), np.int64)
    for row in range(len(registers)):
        places[arrays.size + row] = registers[row].ctypes.data
    for row in range(constants.size):
        for i in range(LANES):
            registers[row, i] = constants[row]
    lines = LANES * registers.itemsize // LINE
    shares = np.arange(len(code) + 1) * lines // len(code)
    for at in range(start, stop, LANES):
        n = min(LANES, stop - at)
        for k in range(arrays.size):
            places[k] = arrays[k] + at * registers.itemsize
        for line in range(len(code)):
            # Each instruction prefetches a share of the next elements, so that loads overlap arithmetic.
            for ahead in range(shares[line], shares[line + 1]):
                for k in range(arrays.size):
                    prefetch(places[k] + (lines + ahead) * LINE)
            op, to = code[line, 0], code[line, 1]
            a = numba.carray(_pointer(places[code[line, 2]]), n, registers.dtype)
            b = numba.carray(_pointer(places[code[line, 3]]), n, registers.dtype)
            if op >= Op.SUM:
                _reduce(op, a, b, totals[to])
                continue
            out = numba.carray(_pointer(places[to]), n, registers.dtype)
            if op == Op.ADD:
                for i in range(n):
                    out[i] = a[i] + b[i]
            elif op == Op.SUBTRACT:
                for i in range(n):
                    out[i] = a[i] - b[i]
            elif op == Op.MULTIPLY:
                for i in range(n):
                    out[i] = a[i] * b[i]
            elif op == Op.DIVIDE:
                for i in range(n):
                    out[i] = a[i] / b[i]
            elif op == Op.MAXIMUM:
                for i in range(n):
                    out[i] = b[i] if a[i] < b[i] else a[i]
            elif op == Op.MINIMUM:
                for i in range(n):
                    out[i] = b[i] if a[i] > b[i] else a[i]
            elif op == Op.LESS:
                for i in range(n):
                    out[i] = a[i] < b[i]
            elif op == Op.LESS_EQUAL:
                for i in range(n):
                    out[i] = a[i] <= b[i]
            elif op == Op.WHERE:
                c = numba.carray(_pointer(places[code[line, 4]]), n, registers.dtype)
                for i in range(n):
                    yes, no = b[i], c[i]
                    out[i] = yes if a[i] != 0 else no
            elif op == Op.COPY:
                for i in range(n):
                    out[i] = a[i]
            elif op == Op.ABS:
                for i in range(n):
                    out[i] = abs(a[i])
            elif op == Op.SQRT:
                for i in range(n):
                    out[i] = np.sqrt(a[i])
            elif op == Op.LOG:
                _logs(a, out)
            elif op == Op.LOG1P:
                for i in range(n):
                    out[i] = np.log1p(a[i])
            else:
                for i in range(n):
                    out[i] = np.exp(a[i])


@kernel(nogil=False)
def joined(op: int, lanes: NDArray[np.float64]) -> float:
    """A reduction's result, from its lanes, which are overwritten."""
    n = lanes.size // 2
    while n:
        _reduce(Op.LARGEST.value if op == Op.LARGEST else Op.SUM.value, lanes[n : 2 * n], lanes, lanes)
        n //= 2
    return float(lanes[0])
