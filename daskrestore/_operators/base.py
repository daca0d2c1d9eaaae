"""What every linear operator is, and how operators meet arrays and each other."""

import itertools
import math
import sys
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from .._base.boxes import Shape
from .._base.errors import InputError
from .._base.options import integer
from .._tiles import Array, Field, Layout, ThreadExecutor, even_tile, gather, load

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


_TILE_PIXELS = 1 << 20


def working_type(dtype: DTypeLike) -> np.dtype[Any]:
    """Double precision stays double; anything else is worked on in single."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32)


def as_shape(shape: Any) -> Shape:
    """A user's shape: one length, or a sequence of them."""
    lengths = tuple(shape) if np.ndim(shape) else (shape,)
    if not lengths:
        raise InputError("shape is empty. Give the length of each axis, such as (512, 512).")
    return tuple(integer("Each length in shape", n, least=1) for n in lengths)


class Operator(ABC):
    """An immutable linear map from arrays of `shape_in` to arrays of `shape_out`.

    `A @ x` and `A.T @ y` take a NumPy, Dask or xarray array and return the same kind, lazily for Dask.
    `A @ B` is the composition, and `A.to_scipy()` a SciPy `LinearOperator` on flattened arrays.
    """

    __array_ufunc__ = None

    shape_in: Shape
    shape_out: Shape
    dtype = np.dtype(np.float64)

    # Operators keep the cuts between tiles: see `Layout.resized`.
    _align = 1  # cuts must lie at multiples of this
    _norm_bound = math.inf  # an upper bound on the spectral norm

    @abstractmethod
    def _forward(self, x: Field) -> Field: ...

    @abstractmethod
    def _adjoint(self, y: Field) -> Field: ...

    @property
    def _core(self) -> Shape:
        """The shape within which cuts must lie, on the trailing axes that both sides have."""
        return _shared(self.shape_in, self.shape_out)

    def _layout_in(self, layout_out: Layout) -> Layout:
        return layout_out.resized(self.shape_in)

    def _layout_out(self, layout_in: Layout) -> Layout:
        return layout_in.resized(self.shape_out)

    @property
    def T(self) -> "Operator":
        """The exact adjoint, as an operator from `shape_out` to `shape_in`."""
        return _Adjoint(self)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape as a matrix: the sizes of the output and of the input."""
        return math.prod(self.shape_out), math.prod(self.shape_in)

    def matvec(self, x: Array) -> Array:
        """Returns A x as a vector, for an x that is flattened in C order."""
        return np.ravel(self @ np.reshape(x, self.shape_in))

    def rmatvec(self, y: Array) -> Array:
        """Returns A^T y as a vector, for a y that is flattened in C order."""
        return self.T.matvec(y)

    def to_scipy(self, dtype: DTypeLike = np.float64) -> "LinearOperator":
        """Returns a SciPy `LinearOperator` on flattened arrays, which converts each vector to `dtype` first."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            self.shape,
            matvec=lambda x: self.matvec(np.asarray(x, dtype)),
            rmatvec=lambda y: self.rmatvec(np.asarray(y, dtype)),
            dtype=dtype,
        )

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, Field):
            return self._forward(x)
        if isinstance(x, Operator):
            return _Product(self, x)
        if _is_instance(x, "xarray", "DataArray"):
            return _labelled_like(x, self @ x.data)
        if not _is_instance(x, "dask.array", "Array"):
            x = np.asarray(x)
        if x.dtype.kind not in "biuf":
            raise InputError(f"Operators take real numbers, but the array holds {x.dtype}. Convert it first.")
        if x.shape != self.shape_in:
            raise InputError(f"{self!r} takes an array of shape {self.shape_in}, but was given {x.shape}.")
        if isinstance(x, np.ndarray):
            tile = even_tile(self._core, _TILE_PIXELS, align=self._align)
            layout = Layout.regular(self._core, tile).resized(self.shape_in)
            return gather(self._forward(load(ThreadExecutor(), x, layout, working_type(x.dtype))))
        from .._tiles.dask.lazy import apply_lazily

        return apply_lazily(self._forward, x, self._nearest_layout(x.chunks), working_type(x.dtype))

    def _nearest_layout(self, chunks: tuple[Shape, ...]) -> Layout:
        """A Dask array's own cuts, as far as this operator allows them."""
        edges = []
        for lengths, n in zip(chunks[-len(self._core) :], self._core, strict=True):
            cuts = {cut - cut % self._align for cut in itertools.accumulate(lengths) if cut < n}
            edges.append(tuple(sorted({0, *cuts, n})))
        return Layout(tuple(edges)).resized(self.shape_in)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape_in} -> {self.shape_out})"


def coarsened(layout: Layout, steps: Shape) -> Layout:
    """The same cuts through an array that has one value for every `steps` pixels."""
    cuts = zip(layout.edges, steps, strict=True)
    return Layout(tuple(tuple(-(-edge // step) for edge in edges) for edges, step in cuts))


def _shared(first: Shape, second: Shape) -> Shape:
    return tuple(map(min, reversed(first), reversed(second)))[::-1]


def _is_instance(thing: object, module: str, name: str) -> bool:
    """`isinstance`, without importing a heavy package that the caller has not."""
    return module in sys.modules and isinstance(thing, getattr(sys.modules[module], name))


def _labelled_like(labelled: Any, array: Any) -> Any:
    """An array with a DataArray's names, and the coordinates that still fit it."""
    if array.shape == labelled.shape:
        return labelled.copy(data=array)
    dims = ("component", *labelled.dims)[-array.ndim :]
    sizes = dict(zip(dims, array.shape, strict=True))
    coords = {name: c for name, c in labelled.coords.items() if c.sizes.items() <= sizes.items()}
    return type(labelled)(array, coords, dims, labelled.name, labelled.attrs)


class Wrapper(Operator):
    """An operator that is another, unless a subclass says otherwise."""

    def __init__(self, inner: Operator) -> None:
        self.inner = inner
        self.shape_in, self.shape_out = inner.shape_in, inner.shape_out
        self._align, self._norm_bound = inner._align, inner._norm_bound

    @property
    def _core(self) -> Shape:
        return self.inner._core

    def _layout_in(self, layout_out: Layout) -> Layout:
        return self.inner._layout_in(layout_out)

    def _layout_out(self, layout_in: Layout) -> Layout:
        return self.inner._layout_out(layout_in)


class _Adjoint(Wrapper):
    def __init__(self, inner: Operator) -> None:
        super().__init__(inner)
        self.shape_in, self.shape_out = inner.shape_out, inner.shape_in

    def _forward(self, x: Field) -> Field:
        return self.inner._adjoint(x)

    def _adjoint(self, y: Field) -> Field:
        return self.inner._forward(y)

    def _layout_in(self, layout_out: Layout) -> Layout:
        return self.inner._layout_out(layout_out)

    def _layout_out(self, layout_in: Layout) -> Layout:
        return self.inner._layout_in(layout_in)

    @property
    def T(self) -> Operator:
        return self.inner

    def __repr__(self) -> str:
        return f"{self.inner!r}.T"


class Counted(Wrapper):
    """An operator whose products count towards `Result.products`."""

    def _forward(self, x: Field) -> Field:
        x.executor.products += 1
        return self.inner._forward(x)

    def _adjoint(self, y: Field) -> Field:
        y.executor.products += 1
        return self.inner._adjoint(y)


class _Product(Operator):
    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape_in != right.shape_out:
            raise InputError(
                f"{left!r} takes shape {left.shape_in}, but {right!r} gives {right.shape_out}. "
                "Build the two for the same shape."
            )
        self.left, self.right = left, right
        self.shape_in, self.shape_out = right.shape_in, left.shape_out
        self._align = math.lcm(left._align, right._align)
        self._norm_bound = left._norm_bound * right._norm_bound

    @property
    def _core(self) -> Shape:
        return _shared(self.left._core, self.right._core)

    def _forward(self, x: Field) -> Field:
        return self.left._forward(self.right._forward(x))

    def _adjoint(self, y: Field) -> Field:
        return self.right._adjoint(self.left._adjoint(y))

    def _layout_in(self, layout_out: Layout) -> Layout:
        return self.right._layout_in(self.left._layout_in(layout_out))

    def _layout_out(self, layout_in: Layout) -> Layout:
        return self.left._layout_out(self.right._layout_out(layout_in))

    def __repr__(self) -> str:
        return f"({self.left!r} @ {self.right!r})"


# What solvers and plans need of an operator. They are functions, since an operator's attributes are public.


def norm_bound(A: Operator) -> float:
    """An upper bound on the spectral norm."""
    return A._norm_bound


def cut_constraints(A: Operator) -> tuple[Shape, int]:
    """The shape within which the cuts between tiles must lie, and what they must be multiples of."""
    return A._core, A._align


def input_layout(A: Operator, layout: Layout) -> Layout:
    """The tiles of x, given those of A x."""
    return A._layout_in(layout)


def output_layout(A: Operator, layout: Layout) -> Layout:
    """The tiles of A x, given those of x."""
    return A._layout_out(layout)
