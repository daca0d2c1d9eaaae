"""The kinds of A that `lasso` takes: what each asks of the plan, and the operator that it becomes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.boxes import Shape
from .._base.errors import InputError
from .._base.method import Footprint, Workload
from .._io.image import Image
from .._io.read.inputs import read_image
from .._psf import PSF
from .._tiles import Layout, isfinite, load, total
from .._tiles.piece import Piece
from .._tiles.transfer import checksum
from .base import Operator, cut_constraints
from .matrix import BlockMatrix, WholeMatrix


class DesignMatrix(ABC):
    """The A of a lasso problem."""

    shape_in: Shape
    shape_out: Shape
    dtype: np.dtype[Any] | None = None  # None if it works in any precision
    inputs: Mapping[str, Image] = {}
    identity: Any = None  # a JSON value that tells it from others, where `inputs` does not

    def workload(self, vectors: Footprint, dtype: np.dtype[Any]) -> Workload:
        """What a run needs, given what the solver needs for vectors like x."""
        return Workload(self.shape_in, dtype, vectors)

    @abstractmethod
    def build(self, piece: Piece) -> tuple[Operator, Layout]:
        """The operator, and the layout of x."""


def as_design(A: Any, flat: bool) -> DesignMatrix:
    """`flat` says that b is a vector, so that an operator on images has to act as a matrix."""
    if isinstance(A, Operator) and not (flat and len(A.shape_out) > 1):
        return _TiledOperator(A)
    return (
        _ScipyMatrix(A)
        if hasattr(A, "matvec") or hasattr(A, "tocsr")
        else _DenseMatrix(read_image(A, name="matrix A"))
    )


def refuse_not_finite(name: str, count: Any) -> None:
    if count:
        raise InputError(f"{name} holds {count:.0f} values that are NaN or inf. Remove or replace them.")


class _DenseMatrix(DesignMatrix):
    """The plan is of A's transpose, so that its first axis is that of x and its tiles are A's blocks."""

    def __init__(self, matrix: Image) -> None:
        if matrix.ndim != 2:
            raise InputError(
                f"A must have 2 axes, but has shape {matrix.shape}. Give a row for each value of b."
            )
        self.shape_out, self.shape_in = matrix.shape[:1], matrix.shape[1:]
        self.dtype, self.inputs = matrix.dtype, {"A": matrix}

    def workload(self, vectors: Footprint, dtype: np.dtype[Any]) -> Workload:
        shape = (*self.shape_in, *self.shape_out)
        share = 1 / min(shape)  # of the matrix, that the longer vector takes
        return Workload(shape, dtype, Footprint(peak_arrays=1) + vectors * share)

    def build(self, piece: Piece) -> tuple[Operator, Layout]:
        blocks = load(piece.executor, self.inputs["A"].source, Layout(piece.layout.edges[::-1]), piece.dtype)
        refuse_not_finite("A", float(total(1 - isfinite(blocks))))
        return BlockMatrix(blocks), Layout(piece.layout.edges[:1])


class _ScipyMatrix(DesignMatrix):
    def __init__(self, matrix: Any) -> None:
        from scipy.sparse.linalg import aslinearoperator

        if len(shape := getattr(matrix, "shape", ())) != 2 or not all(shape):
            raise InputError(f"A must have rows and columns, but has shape {shape}.")
        if hasattr(matrix, "tocsr"):
            matrix = matrix.tocsr()
            refuse_not_finite("A", np.count_nonzero(~np.isfinite(matrix.data)))
        self.matrix = aslinearoperator(matrix)
        if self.matrix.dtype.kind not in "biuf":
            raise InputError(f"A holds {self.matrix.dtype}, and must hold real numbers.")
        self.shape_out, self.shape_in = self.matrix.shape[:1], self.matrix.shape[1:]
        self.dtype = None if isinstance(matrix, Operator) else self.matrix.dtype
        try:
            probe = self.matrix.rmatvec(np.random.default_rng(0).standard_normal(self.shape_out))
        except NotImplementedError:
            raise InputError("The operator A has no adjoint. Give it an rmatvec.") from None
        refuse_not_finite("A product with A", np.count_nonzero(~np.isfinite(probe)))
        self.identity = f"{np.dot(probe, np.cos(np.arange(probe.size))):.5g}"

    def build(self, piece: Piece) -> tuple[Operator, Layout]:
        return WholeMatrix(self.matrix, piece.layout), piece.layout


class _TiledOperator(DesignMatrix):
    def __init__(self, A: Operator) -> None:
        self.A, self.shape_in, self.shape_out, self.identity = A, A.shape_in, A.shape_out, _described(A)
        self.uncut = len(A.shape_in) - len(
            cut_constraints(A)[0]
        )  # leading axes, such as the starlet's planes

    def workload(self, vectors: Footprint, dtype: np.dtype[Any]) -> Workload:
        core, align = cut_constraints(self.A)
        copies = max(self.A.shape) / float(np.prod(core))
        return Workload((1,) * self.uncut + core, dtype, vectors * copies + Footprint(align=align))

    def build(self, piece: Piece) -> tuple[Operator, Layout]:
        return self.A, piece.layout.resized(self.shape_in)


def _described(value: Any) -> Any:
    """An operator's public attributes, as JSON values."""
    if isinstance(value, Operator | PSF):
        attributes = {name: _described(part) for name, part in vars(value).items() if name[0] != "_"}
        return {"kind": type(value).__name__, **attributes}
    return checksum(value) if isinstance(value, np.ndarray) else value
