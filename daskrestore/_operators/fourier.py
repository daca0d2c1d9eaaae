"""Fourier and cosine transforms of a whole field, in memory that follows the tile.

They go one axis at a time. The g tiles that lie in a row along that axis deal out their lines, so that each
task holds a g-th of them at full length, transforms those, and sends the pieces back.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.boxes import Box, Shape, extent, split, within
from .._psf import PSF
from .._tiles import Array, Field, Layout, Window, generate, halo, map_tiles
from .._tiles.field import HaloInput
from .base import Operator

Frequencies = Sequence[NDArray[np.floating[Any]]]
"""A grid of frequencies in cycles per pixel, as one list for each axis."""

Symbol = Callable[[Frequencies], Array]
"""A convolution's eigenvalues on a grid of frequencies. It is pickled."""

_BLOCK = 512  # frequencies along each axis that a symbol is asked for at once


def transfer(psf: PSF, frequencies: Frequencies, cell: Shape = ()) -> NDArray[np.complex128]:
    """The Fourier transform of a PSF, or of one stamp of a grid."""
    H = psf.array[cell]
    for f, taps, center in zip(frequencies, psf.shape, psf.center, strict=True):
        H = np.tensordot(H, np.exp(-2j * np.pi * np.outer(np.arange(taps) - center, f)), (0, 0))
    return np.asarray(H)


def power(psf: PSF, frequencies: Frequencies) -> NDArray[np.float64]:
    """|H|^2, the symbol of A^T A. For a grid it is the mean over two cells along each axis."""
    cells = list(itertools.product(*(sorted({n // 4, 3 * n // 4}) for n in psf.cells)))
    return np.asarray(sum(np.abs(transfer(psf, frequencies, cell)) ** 2 for cell in cells) / len(cells))


class FourierTransform(Operator):
    """The real orthonormal transform that makes symmetric convolutions diagonal.

    It is Hartley's if the array is periodic, and otherwise the cosine transform, for which the array is
    mirrored at its edges.
    """

    _norm_bound = 1.0

    def __init__(self, shape: Shape, periodic: bool) -> None:
        self.shape_in = self.shape_out = shape
        self.periodic = periodic

    def _forward(self, x: Field) -> Field:
        if self.periodic:
            return map_tiles(_hartley, _transform(x, "fft", _complex(x)), dtype=x.dtype)
        return _transform(x, "dct", x.dtype)

    def _adjoint(self, y: Field) -> Field:
        return self._forward(y) if self.periodic else _transform(y, "idct", y.dtype)

    def diagonal(self, symbol: Symbol, like: Field) -> Field:
        """What multiplies each coefficient, for a real symbol."""
        if self.periodic:
            make = partial(_tabulate, symbol, self.shape_in, 1)
        else:
            make = partial(_tabulate, partial(_mirrored, symbol), self.shape_in, 2)
        return generate(like.executor, make, like.layout, like.dtype)


def circulate(x: Field, symbol: Symbol) -> Field:
    """The circular convolution of a whole field."""
    spectrum = map_tiles(partial(_multiply, symbol, x.shape), _transform(x, "fft", _complex(x)))
    return map_tiles(_real, _transform(spectrum, "ifft", spectrum.dtype), dtype=x.dtype)


def _complex(x: Field) -> np.dtype[Any]:
    return np.result_type(x.dtype, np.complex64)


def _real(box: Box, values: Array) -> Array:
    return values.real


def _hartley(box: Box, spectrum: Array) -> Array:
    return np.asarray(spectrum.real - spectrum.imag)


def _multiply(symbol: Symbol, shape: Shape, box: Box, spectrum: Array) -> Array:
    product = _tabulate(symbol, shape, 1, box, spectrum.dtype)
    product *= spectrum
    return product


def _tabulate(symbol: Symbol, shape: Shape, periods: int, box: Box, dtype: DTypeLike = float) -> Array:
    """A symbol on a box of the coefficients of an array that repeats after `periods` times its length."""
    out = np.empty(extent(box), dtype)
    for block in split(box, [_BLOCK] * len(box)):
        cycles = [np.arange(s.start, s.stop) / (periods * n) for s, n in zip(block, shape, strict=True)]
        out[within(block, box)] = symbol([f - (f > 0.5) for f in cycles])
    return out


def _mirrored(symbol: Symbol, frequencies: Frequencies) -> Array:
    """The mean of an even symbol over the waves that make up one product of cosines."""
    *others, last = frequencies
    waves = [
        [-f if flip else f for f, flip in zip(others, flips, strict=True)] + [last]
        for flips in np.ndindex(*[2] * len(others))
    ]
    return np.asarray(sum(symbol(wave) for wave in waves) / len(waves))


def _transform(x: Field, name: str, dtype: np.dtype[Any]) -> Field:
    """Apply the function of `scipy.fft` with this name along every axis."""
    for axis, g in enumerate(x.layout.grid):
        lines = _Lines(x.layout, axis, name)
        if g == 1:
            x = map_tiles(lines.transform_tile, x, dtype=dtype)
        elif lines.most < g:  # too few to share, as in a signal
            reach = [n if at == axis else 0 for at, n in enumerate(x.shape)]
            x = map_tiles(lines.transform_all, halo(x, reach), dtype=dtype)
        else:
            dealt = map_tiles(lines.deal, x, out=[lines.packets] * g)
            done = map_tiles(lines.transform_share, *lines.send(dealt), out=[lines.packets] * g, dtype=dtype)
            x = map_tiles(lines.assemble, *lines.send(done), out=x.layout)
    return x


@dataclass(frozen=True)
class _Lines:
    """The kernels for one axis. Each task makes g packets of one size; packet s goes s tiles further on."""

    layout: Layout
    axis: int
    name: str

    @property
    def most(self) -> int:
        """The most lines that pass through one tile."""
        return math.prod(max(sides) for axis, sides in enumerate(self.layout.chunks) if axis != self.axis)

    @property
    def packets(self) -> Layout:
        """One packet for each tile: the grid's axes, then lines, then pixels."""
        size = (-(-self.most // len(self._lengths)), max(self._lengths))
        return Layout.regular(self.layout.grid + size, (1,) * len(self.layout.grid) + size)

    def send(self, packets: Sequence[Field]) -> list[HaloInput]:
        step = np.eye(len(self.packets.shape), dtype=int)[self.axis]
        return [halo(p, (s * step).tolist(), (-s * step).tolist(), "periodic") for s, p in enumerate(packets)]

    def transform_tile(self, box: Box, pixels: Array) -> Array:
        return self._apply(pixels, self.axis)

    def transform_all(self, box: Box, window: Window) -> Array:
        lines = self._along(box, slice(0, window.shape[self.axis]))
        return self._apply(window.read(lines), self.axis)[within(box, lines)]

    def deal(self, box: Box, pixels: Array) -> list[Array]:
        lines = np.moveaxis(pixels, self.axis, -1).reshape(-1, pixels.shape[self.axis])
        share = self.packets.shape[-2]
        return self._pack(box, [lines[to * share : (to + 1) * share] for to in range(len(self._lengths))])

    def transform_share(self, box: Box, *windows: Window) -> list[Array]:
        pieces = [p[:, :n] for p, n in zip(self._unpack(box, windows), self._lengths, strict=True)]
        lines = self._apply(np.concatenate(pieces, axis=1), 1)
        return self._pack(box, np.split(lines, self.layout.edges[self.axis][1:-1], axis=1))

    def assemble(self, box: Box, *windows: Window) -> Array:
        place = [edges.index(span.start) for edges, span in zip(self.layout.edges, box, strict=True)]
        own = (*(slice(at, at + 1) for at in place), *(slice(0, n) for n in self.packets.shape[-2:]))
        others = list(extent(box))
        length = others.pop(self.axis)
        lines = np.concatenate(self._unpack(own, windows))[: math.prod(others), :length]
        return np.moveaxis(lines.reshape(*others, length), -1, self.axis)

    @property
    def _lengths(self) -> Shape:
        return self.layout.chunks[self.axis]

    def _apply(self, values: Array, axis: int) -> Array:
        import scipy.fft

        return np.asarray(getattr(scipy.fft, self.name)(values, axis=axis, norm="ortho"))

    def _along(self, box: Box, span: slice) -> Box:
        return (*box[: self.axis], span, *box[self.axis + 1 :])

    def _pack(self, box: Box, pieces: Sequence[Array]) -> list[Array]:
        """The packets of a task, from its piece for each tile of the row."""
        packets = [np.zeros(extent(box), pieces[0].dtype) for _ in pieces]
        for to, piece in enumerate(pieces):
            packets[to - box[self.axis].start][..., : piece.shape[0], : piece.shape[1]] = piece
        return packets

    def _unpack(self, box: Box, windows: Sequence[Window]) -> list[Array]:
        """What each tile of the row has sent to a task."""
        return [
            windows[box[self.axis].start - sender]
            .read(self._along(box, slice(sender, sender + 1)))
            .reshape(extent(box)[-2:])
            for sender in range(len(windows))
        ]
