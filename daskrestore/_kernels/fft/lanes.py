"""Complex arithmetic on whole vector registers, which writes LLVM's instructions as it is done."""

from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from ..._base.jit import multiply_add, vector_bytes

_FUSE = ("contract",)


def vector_of(number: Any) -> Any:
    """The type of a register of single or double precision numbers."""
    return ir.VectorType(number, vector_bytes() // (4 if number == ir.FloatType() else 8))


def shuffled(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(picks))(picks))


@dataclass(frozen=True)
class Lanes:
    """A register of real parts and one of imaginary parts."""

    builder: Any
    re: Any
    im: Any

    def __add__(self, other: "Lanes") -> "Lanes":
        add = self.builder.fadd
        return Lanes(self.builder, add(self.re, other.re, flags=_FUSE), add(self.im, other.im, flags=_FUSE))

    def __sub__(self, other: "Lanes") -> "Lanes":
        less = self.builder.fsub
        return Lanes(self.builder, less(self.re, other.re, flags=_FUSE), less(self.im, other.im, flags=_FUSE))

    def __mul__(self, other: "Lanes") -> "Lanes":
        """This one's real part is in the fused products. LLVM's own choice, and so the bits, would vary."""
        do = self.builder
        re = multiply_add(do, self.re, other.re, do.fneg(do.fmul(self.im, other.im)))
        return Lanes(do, re, multiply_add(do, self.re, other.im, do.fmul(self.im, other.re)))

    def scaled(self, factor: Any) -> "Lanes":
        """Times a real constant, or a register of real numbers."""
        if isinstance(factor, float):
            factor = self.re.type([factor] * self.re.type.count)
        return Lanes(
            self.builder, *(self.builder.fmul(part, factor, flags=_FUSE) for part in (self.re, self.im))
        )

    def plus_scaled(self, other: "Lanes", factor: float) -> "Lanes":
        do, real = self.builder, self.re.type(factor)
        return Lanes(do, multiply_add(do, other.re, real, self.re), multiply_add(do, other.im, real, self.im))

    def times_minus_i(self) -> "Lanes":
        return Lanes(self.builder, self.im, self.builder.fneg(self.re))


@dataclass(frozen=True)
class Numbers:
    """The elements of an array of floats."""

    builder: Any
    data: Any  # a pointer to the first

    @classmethod
    def of(cls, context: Any, builder: Any, kind: Any, array: Any) -> "Numbers":
        return cls(builder, context.make_array(kind)(context, builder, array).data)

    @property
    def vector(self) -> Any:
        return vector_of(self.data.type.pointee)

    def read(self, at: Any) -> Any:
        """A register of the elements from an index on."""
        return self.builder.load(self._address(at), align=4)

    def write(self, at: Any, register: Any) -> None:
        self.builder.store(register, self._address(at), align=4)

    def spread(self, at: Any) -> Any:
        """A register with one element in every lane."""
        number = self.builder.load(self.builder.gep(self.data, [at]))
        first = self.builder.insert_element(self.vector(None), number, ir.IntType(32)(0))
        return shuffled(self.builder, first, first, [0] * self.vector.count)

    def load(self, re: Any, im: Any) -> Lanes:
        return Lanes(self.builder, self.read(re), self.read(im))

    def store(self, re: Any, im: Any, z: Lanes) -> None:
        self.write(re, z.re)
        self.write(im, z.im)

    def splat(self, at: Any) -> Lanes:
        """The complex number in the elements `at` and `at` + 1, in every lane."""
        return Lanes(self.builder, self.spread(at), self.spread(self.builder.add(at, at.type(1))))

    def _address(self, at: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.data, [at]), self.vector.as_pointer())
