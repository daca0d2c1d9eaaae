"""The blur of a point spread function, and its exact adjoint, for every boundary."""

import math
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boundary import BOUNDARIES, Mode, source_boxes
from .._base.boxes import Box, Shape, extent, grow, overlap, whole, within
from .._base.errors import InputError
from .._base.options import choice
from .._io.source import Source
from .._kernels.convolution import Convolution
from .._kernels.varying import Cells, VaryingConvolution
from .._psf import PSF, as_psf
from .._tiles import Array, Field, Layout, Window, halo, map_tiles, memory
from .base import Operator, as_shape


class Blur(Operator):
    """Convolution with a PSF.

    Parameters
    ----------
    psf : array, path or PSF
        It covers the last axes of `shape`; any axes before those are independent planes.
    shape : tuple of int
        The shape of the blurred image.
    boundary : {"zero", "reflect", "periodic", "unknown"}
        What lies beyond the frame. "reflect" repeats the edge pixel (b a | a b). With "unknown" the
        input includes every pixel that sheds light on the frame, so `shape_in` is larger than `shape`
        by the PSF's size less one, and `frame` picks the frame from it.

    Examples
    --------
    >>> A = Blur(PSF.gaussian(3.0), (64, 64))
    >>> (A.T @ (A @ np.ones((64, 64)))).shape
    (64, 64)
    """

    def __init__(self, psf: Any, shape: Any, boundary: str = "zero") -> None:
        self.shape_out = as_shape(shape)
        self.boundary = choice("boundary", boundary, BOUNDARIES)
        self.psf: PSF = as_psf(psf, ndim=min(len(self.shape_out), 2))
        planes = len(self.shape_out) - self.psf.ndim
        if planes < 0:
            raise InputError(
                f"The PSF has {self.psf.ndim} axes {self.psf.shape}, but the image only "
                f"{len(self.shape_out)} {self.shape_out}. Select one plane of the PSF."
            )
        taps = (1,) * planes + self.psf.shape
        center = (0,) * planes + self.psf.center
        self._margin = (0,) * len(taps)
        self.shape_in = self.shape_out
        if boundary == "unknown":  # the same convolution, on an array that starts earlier
            self._margin = tuple(k - 1 - c for k, c in zip(taps, center, strict=True))
            self.shape_in = tuple(n + k - 1 for n, k in zip(self.shape_out, taps, strict=True))
            center = tuple(k - 1 for k in taps)
        self._mode: Mode = (
            "reflect" if boundary == "reflect" else "periodic" if boundary == "periodic" else "zero"
        )

        self._convolve: Convolution | VaryingConvolution
        self._correlate: Convolution | VaryingConvolution
        if math.prod(self.psf.cells) > 1:
            cells = (1,) * planes + self.psf.cells
            nodes = ((),) * planes + (self.psf.nodes or ((),) * self.psf.ndim)
            axes = tuple(
                Cells(count, n, origin, self.psf.blend, self._mode, line)
                for count, n, origin, line in zip(cells, self.shape_out, self._margin, nodes, strict=True)
            )
            self._convolve = VaryingConvolution(self.psf.array.reshape(cells + taps), center, axes)
            self._correlate = self._convolve.adjoint()
        else:
            supports = (self.shape_in, self.shape_out) if self._mode == "zero" else (None, None)
            self._convolve = Convolution(self.psf.array.reshape(taps), center, supports[0])
            self._correlate = self._convolve.adjoint(supports[1])

        # Schur's bound: the largest column sum times the largest row sum.
        stamps = np.abs(self.psf.array).reshape(-1, math.prod(taps))
        copies = 2 ** sum(k > 1 for k in taps) if boundary == "reflect" else 1
        self._norm_bound = math.sqrt(copies * stamps.sum(axis=1).max() * stamps.max(axis=0).sum())

    @property
    def frame(self) -> Box:
        """The slices that pick from an input the pixels under the blurred image: `x[A.frame]`."""
        return tuple(slice(at, at + n) for at, n in zip(self._margin, self.shape_out, strict=True))

    def _forward(self, x: Field) -> Field:
        return self._apply(self._convolve, x, self._layout_out(x.layout))

    def _adjoint(self, y: Field) -> Field:
        if self._mode != "reflect":
            return self._apply(self._correlate, y, self._layout_in(y.layout))
        reach = tuple(map(max, self._correlate.before, self._correlate.after))
        return map_tiles(partial(_correlate_and_fold, self._correlate), halo(y, reach))

    def _apply(self, convolve: Convolution | VaryingConvolution, x: Field, layout: Layout) -> Field:
        reads = halo(x, convolve.before, convolve.after, self._mode)
        return map_tiles(partial(_convolve, convolve), reads, out=layout, fresh=True)


def _convolve(convolve: Convolution | VaryingConvolution, box: Box, window: Window) -> Array:
    out = memory.empty(extent(box), window.dtype)
    convolve(window, box, out)
    return out


def _correlate_and_fold(correlate: Convolution | VaryingConvolution, box: Box, window: Window) -> Array:
    """The adjoint of reflecting and then convolving: what lands beyond an edge goes back to its origin."""
    shape: Shape = window.shape
    reached = tuple(
        slice(-low if span.start < low else span.start, n + high if span.stop > n - high else span.stop)
        for span, n, low, high in zip(box, shape, correlate.after, correlate.before, strict=True)
    )
    unfolded = _convolve(correlate, reached, window)
    if reached == box:
        return unfolded
    out = memory.empty(extent(box), window.dtype)
    out.fill(0)
    for part, origin, flip in source_boxes(reached, shape, "reflect"):
        if shared := overlap(origin, box):
            out[within(shared, box)] += unfolded[within(part, reached)][flip][within(shared, origin)]
    return out


def blurred_box(blur: Blur, source: Source, box: Box) -> NDArray[np.float64]:
    """A box of a stored image's blur, read with just the pixels that reach it. The boundary must be known."""
    convolve = blur._convolve
    parts = source_boxes(grow(box, convolve.before, convolve.after), source.shape, blur._mode)
    pieces = [(origin, source.read(origin).astype(np.float64)) for _, origin, _ in parts]
    return _convolve(convolve, box, Window(source.shape, blur._mode, pieces))


def blurred_array(blur: Blur, x: Array, transposed: bool = False) -> Array:
    """`blur @ x` or `blur.T @ x` for a zero boundary, with no copy, on the threads that are granted."""
    return _convolve(blur._correlate if transposed else blur._convolve, whole(x.shape), Window.on(x))


def smoothed(x: Field, passes: int = 1) -> Field:
    """x under the binomial filter (1 2 1) / 4 along each axis, so many times."""
    return _binomial(x.shape, passes) @ x


@lru_cache(maxsize=64)
def _binomial(shape: Shape, passes: int) -> Blur:
    line = np.polynomial.polynomial.polypow([1, 2, 1], passes)
    return Blur(PSF(reduce(np.multiply.outer, [line] * len(shape))), shape, "reflect")
