"""A small vector machine that runs any fused pointwise program in one pass over memory.

Each instruction works through `LANES` elements, so intermediate values never leave the cache. One
compiled interpreter serves every expression, where generated kernels would each cost a compilation.
Every instruction rounds its own result, so fusing never changes one.
"""

from enum import IntEnum
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from .._base.jit import LINE, kernel, prefetch

LANES = 512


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
    # Reductions, whose destination is a place in `totals`.
    SUM = 15
    DOT = 16
    LARGEST = 17


def _cast(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), generate


_pointer: Any = intrinsic(_cast)


@kernel(fastmath={"reassoc"})
def _sum(a: NDArray[Any]) -> float:
    total = 0.0
    for i in range(a.size):
        total += np.float64(a[i])
    return total


@kernel(fastmath={"reassoc", "contract"})
def _dot(a: NDArray[Any], b: NDArray[Any]) -> float:
    total = 0.0
    for i in range(a.size):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


@kernel
def _largest(a: NDArray[Any], best: float) -> float:
    beaten = False  # seldom true, and a search for that vectorises where a running maximum does not
    for i in range(a.size):
        beaten |= not a[i] <= best
    if beaten:
        for value in a:
            if value > best or value != value:
                best = value
    return best


@kernel(inline="always")
def _log_double(x: np.float64, shift: int) -> np.float64:
    """log(x 2^shift) to rounding, for a positive normal x. It has no call or branch, so a loop is vectorised.

    With x = m 2^e and m near 1, log m = 2 atanh(s) for s = (m - 1) / (m + 1), a series in s^2 < 0.03.
    """
    bits = np.float64(x).view(np.int64)
    above = bits - 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)
    m, e = np.int64(bits - (above & -(1 << 52))).view(np.float64), np.int32(np.int32(above >> 32) >> 20)
    s = (m - 1) / (m + 1)
    z = s * s
    zz = z * z
    odd = 1 / 3 + zz * (1 / 7 + zz * (1 / 11 + zz * (1 / 15 + zz * (1 / 19))))
    even = 1 / 5 + zz * (1 / 9 + zz * (1 / 13 + zz * (1 / 17)))
    return np.int32(e + shift) * np.float64(np.log(2.0)) + 2 * (s + s * z * (odd + z * even))


@kernel(inline="always")
def _log_single(x: np.float32, shift: int) -> np.float32:
    """The same in single precision, which takes fewer terms and fills twice the lanes."""
    one, bits = np.float32(1), np.float32(x).view(np.int32)
    e = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> 23)
    m = np.int32(bits - (e << 23)).view(np.float32)
    s = (m - one) / (m + one)
    z = s * s
    series = np.float32(2 / 3) + z * (np.float32(2 / 5) + z * (np.float32(2 / 7) + z * np.float32(2 / 9)))
    return np.float32(np.int32(e + shift)) * np.float32(np.log(2)) + (s + s + s * z * series)


@kernel(inline="always")
def log_of_normal(x: Any, shift: int) -> Any:
    return (
        _log_single(np.float32(x), shift) if isinstance(x, np.float32) else _log_double(np.float64(x), shift)
    )


@kernel
def _logs(a: NDArray[Any], out: NDArray[Any]) -> None:
    """The rare special values are mended afterwards, since testing each for them would double the time."""
    number, least, usual = a.dtype.type, np.finfo(a.dtype).tiny, True
    for i in range(a.size):
        out[i] = log_of_normal(a[i], 0)
    for i in range(a.size):
        usual &= (a[i] >= least) & (a[i] < number(np.inf))
    for i in range(0 if usual else a.size):
        x = a[i]
        finite = log_of_normal(x * number(2.0**54), -54) if x < least else out[i]
        out[i] = finite if (x > 0) & (x < np.inf) else -np.inf if x == 0 else x if x > 0 else np.nan


@kernel
def execute(
    code: NDArray[np.int64],
    arrays: NDArray[np.int64],
    constants: NDArray[np.float64],
    registers: NDArray[Any],
    start: int,
    stop: int,
    totals: NDArray[np.float64],
) -> None:
    """Run `code`, whose rows are (op, destination, a, b, c), on elements `start` to `stop`.

    Operands count through the addresses in `arrays`, and on through the rows of `registers`, of which the
    first are filled with the `constants`.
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
            if op == Op.SUM:
                totals[to] += _sum(a)
                continue
            if op == Op.DOT:
                totals[to] += _dot(a, b)
                continue
            if op == Op.LARGEST:
                totals[to] = _largest(a, totals[to])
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
