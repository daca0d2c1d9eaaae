"""The blur of a point spread function, and its exact adjoint, for every boundary."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine import (
    Field,
    Layout,
    Mode,
    Shape,
    Window,
    crop,
    extent,
    halo,
    map_tiles,
    memory,
    overlap,
    within,
)
from .._engine.window import images
from .._errors import InputError
from .._io.boxes import Box
from .._methods import BOUNDARIES
from .._options import choice
from .._psf import PSF, as_psf
from .base import Operator, as_shape
from .convolution import Convolution
from .varying import Cells, VaryingConvolution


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
        if self.psf.cells:
            cells = (1,) * planes + self.psf.cells
            axes = tuple(
                Cells(count, n, origin, self.psf.blend, self._mode)
                for count, n, origin in zip(cells, self.shape_out, self._margin, strict=True)
            )
            self._convolve = VaryingConvolution(self.psf.array.reshape(cells + taps), center, axes)
        else:
            self._convolve = Convolution(self.psf.array.reshape(taps), center)
        self._correlate = self._convolve.adjoint()

        # Schur's bound: the largest column sum times the largest row sum.
        stamps = np.abs(self.psf.array).reshape(-1, math.prod(taps))
        copies = 2 ** sum(k > 1 for k in taps) if boundary == "reflect" else 1
        self._norm_bound = math.sqrt(copies * stamps.sum(axis=1).max() * stamps.max(axis=0).sum())

    @property
    def frame(self) -> Box:
        """The index of the frame within an input."""
        return tuple(slice(at, at + n) for at, n in zip(self._margin, self.shape_out, strict=True))

    def _framed(self, x: Field) -> Field:
        """The frame of an input field."""
        return crop(x, self._margin, self._layout_out(x.layout))

    def _forward(self, x: Field) -> Field:
        return self._apply(self._convolve, x, self._mode, self._layout_out(x.layout))

    def _adjoint(self, y: Field) -> Field:
        if self._mode != "reflect":
            return self._apply(self._correlate, y, self._mode, self._layout_in(y.layout))
        reach = tuple(map(max, self._correlate.before, self._correlate.after))
        return map_tiles(partial(_correlate_and_fold, self._correlate), halo(y, reach))

    @staticmethod
    def _apply(convolve: Convolution | VaryingConvolution, x: Field, mode: Mode, layout: Layout) -> Field:
        return map_tiles(
            partial(_convolve, convolve), halo(x, convolve.before, convolve.after, mode), out=layout
        )


def _convolve(convolve: Convolution | VaryingConvolution, box: Box, window: Window) -> NDArray[Any]:
    out = memory.empty(extent(box), window.dtype)
    convolve(window.read, box, out)
    return out


def _correlate_and_fold(
    correlate: Convolution | VaryingConvolution, box: Box, window: Window
) -> NDArray[Any]:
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
    for part, origin, flip in images(reached, shape, "reflect"):
        if shared := overlap(origin, box):
            out[within(shared, box)] += unfolded[within(part, reached)][flip][within(shared, origin)]
    return out
