"""The natural logarithm, to rounding, as LLVM's instructions. It has no call or branch, so it runs on vectors."""

import math
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from .._base.jit import multiply_add

_TERMS = {32: 3, 64: 7}  # of the series, by the bits of a number
_LIFT = 54  # a subnormal number times 2 to this power is normal


def _like(x: Any, element: Any) -> Any:
    """The type that has as many elements as x."""
    return ir.VectorType(element, x.type.count) if isinstance(x.type, ir.VectorType) else element


def _limits(x: Any) -> "np.finfo[Any]":
    return np.finfo(np.float32 if x.type == _like(x, ir.FloatType()) else np.float64)


@cache
def _series(terms: int) -> list[float]:
    """(2 atanh(s) - 2 s) / s^3 as a polynomial in s^2: Taylor's, less its negligible Chebyshev terms."""
    taylor = Polynomial([2 / (2 * k + 3) for k in range(2 * terms)])
    even = taylor.convert(kind=Chebyshev, domain=(0, (3 - math.sqrt(8)) ** 2))
    return list(map(float, even.truncate(terms).convert(kind=Polynomial).coef))


def write_log_of_normal(do: Any, x: Any, shift: Any = None) -> Any:
    """log(x 2^shift), for a positive normal x.

    With x = m 2^e and m near 1, log m = 2 atanh(s) for s = (m - 1) / (m + 1), a series in s^2 < 0.03.
    """
    limits, number = _limits(x), x.type
    word, whole = _like(x, ir.IntType(limits.bits)), 2.0**limits.nmant

    def bits(value: float) -> Any:
        return do.bitcast(number(value), word)

    raised = do.add(do.bitcast(x, word), do.sub(bits(1.0), bits(math.sqrt(0.5))))
    m = do.bitcast(do.add(do.and_(raised, word(int(whole) - 1)), bits(math.sqrt(0.5))), number)
    # As the low bits of a number whose last digit counts 1, since AVX2 cannot convert long integers.
    biased = do.bitcast(do.or_(do.lshr(raised, word(limits.nmant)), bits(whole)), number)
    e = do.fsub(biased, number(whole + limits.maxexp - 1))
    s = do.fdiv(do.fsub(m, number(1.0)), do.fadd(m, number(1.0)))
    z = do.fmul(s, s)
    powers, terms = z, list(map(number, _series(_TERMS[limits.bits])))
    while len(terms) > 1:  # Estrin's scheme, whose products need not wait for one another
        pairs = [multiply_add(do, powers, b, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        powers, terms = do.fmul(powers, powers), pairs + terms[2 * len(pairs) :]
    of_m = multiply_add(do, do.fmul(s, z), terms[0], do.fadd(s, s))
    return multiply_add(do, e if shift is None else do.fadd(e, shift), number(math.log(2)), of_m)


def write_log(do: Any, x: Any) -> Any:
    """For any x."""
    number = x.type

    def holds(relation: str, value: float) -> Any:
        return do.fcmp_ordered(relation, x, number(value))

    small = holds("<", float(_limits(x).tiny))
    lifted = do.select(small, do.fmul(x, number(2.0**_LIFT)), x)
    finite = write_log_of_normal(do, lifted, do.select(small, number(-float(_LIFT)), number(0.0)))
    other = do.select(holds("==", 0.0), number(-math.inf), number(math.nan))
    return do.select(holds(">", 0.0), do.select(holds("<", math.inf), finite, x), other)


def write_log_of_vector(do: Any, x: Any) -> Any:
    """The same, but sooner if all elements are positive and normal."""
    number = x.type
    usual = do.and_(
        do.fcmp_ordered(">=", x, number(float(_limits(x).tiny))), do.fcmp_ordered("<", x, number(math.inf))
    )
    mask, ways = ir.IntType(number.count), []
    with do.if_else(do.icmp_signed("==", do.bitcast(usual, mask), mask(-1)), likely=True) as branches:
        for branch, write in zip(branches, (write_log_of_normal, write_log), strict=True):
            with branch:
                ways.append((write(do, x), do.block))
    result = do.phi(number)
    for way in ways:
        result.add_incoming(*way)
    return result


def _for_kernels(write: Any) -> Any:
    return intrinsic(
        lambda _context, x: (x(x), lambda context, builder, signature, args: write(builder, *args))
    )


log_of_normal, log_of_any = _for_kernels(write_log_of_normal), _for_kernels(write_log)
