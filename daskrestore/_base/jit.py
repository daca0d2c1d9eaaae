"""The one way to compile a kernel, and what kernels know of the processor."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core.caching import FunctionCache
from numba.core.cgutils import get_or_insert_function
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

LINE = 64  # bytes in a cache line, which no vector exceeds


class _OptionalCache(FunctionCache):
    """numba's cache, which may fail to be read or written, as on a full quota."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):  # a file that was cut short fails to unpickle in many ways
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with numba: without the GIL, dividing as NumPy does, and cached on disk where possible."""
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # no folder for the cache is writable
        compiled._cache = _OptionalCache(function)
    return compiled


def _features() -> str:
    named = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return str(get_host_cpu_features() if named is None else named)


def target_machine() -> Any:
    """LLVM's code generator, for the processor that kernels are compiled for."""
    name = numba.config.CPU_NAME or binding.get_host_cpu_name()  # type: ignore[attr-defined]
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu=name, features=_features(), jit=True)


@cache
def vector_bytes() -> int:
    """The size of the vector registers that kernels are compiled for."""
    features = _features().split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """One of LLVM's functions of floating numbers, or of vectors of them."""
    kind = operands[0].type
    suffix = (
        f"v{kind.count}{kind.element.intrinsic_name}"
        if isinstance(kind, ir.VectorType)
        else kind.intrinsic_name
    )
    signature = ir.FunctionType(kind, [kind] * len(operands))
    return builder.call(get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), operands)


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, in one instruction where the processor has one."""
    return call_llvm(builder, "fmuladd", a, b, c)


def _fetch(_context: Any, address: Any) -> Any:
    """Start to load the cache line at an address, which need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, word = builder.inttoptr(args[0], ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, word(0), word(2), word(1)])  # for reading, into the L2 data cache

    return numba.types.void(address), generate


prefetch: Any = intrinsic(_fetch)
