"""An image as a sum of positive atoms of several widths, each width on a lattice of its own."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.boxes import Box, Shape, extent, whole, within
from ..._base.caching import cached_property
from ..._kernels import pyramid
from ..._kernels.pyramid import Halved
from ..._tiles import Array, Field, Layout, Window, halo, map_tiles

Levels = tuple[Field, ...]
"""A value for each atom: a field for each level, the finest first."""

_SHORTEST = 8  # pixels; an axis is halved only while it has so many, before any margin


class Pyramid:
    """The map from the atoms' fluxes to an image, and its exact adjoint.

    The atoms of level 0 are pixels. Those of level s lie 2^s pixels apart, and are cubic B-splines of unit
    sum and variance (4^s - 1) / 3. Each lattice goes on as far as its atoms reach into the image. Along a short
    axis the atoms stop growing. Cuts between tiles must lie at multiples of `align`.

    `frame` is the shape that decides which axes are short, so that a part of an image has the whole one's atoms.
    """

    def __init__(self, shape: Shape, levels: int, frame: Shape | None = None) -> None:
        halved = ([a for a, n in enumerate(frame or shape) if n >= _SHORTEST << s] for s in range(levels))
        self.halved = tuple(tuple(axes) for axes in halved if axes)
        self.shapes = [extent(box) for box in pyramid.lattices(whole(shape), self.halved)]
        self.spacings = [(1,) * len(shape)]
        for axes in self.halved:
            self.spacings.append(tuple(k << (a in axes) for a, k in enumerate(self.spacings[-1])))
        self.align = 1 << len(self.halved)

    def __len__(self) -> int:
        return len(self.shapes)

    def layouts(self, finest: Layout) -> list[Layout]:
        """The tiles of each level. Tile i of all of them lies on one worker."""
        assert not any(cut % self.align for edges in finest.edges for cut in edges[:-1])
        return [
            Layout(
                tuple(
                    (*(cut // k for cut in e[:-1]), n)
                    for e, k, n in zip(finest.edges, spacing, shape, strict=True)
                )
            )
            for shape, spacing in zip(self.shapes, self.spacings, strict=True)
        ]

    def synthesise(self, fluxes: Levels) -> Field:
        """The image of the atoms."""
        if len(self) == 1:
            return fluxes[0]
        ndim = len(self.shapes[0])
        windows = (
            halo(level, [0] * ndim, [4 * (k > 1) for k in spacing])
            for level, spacing in zip(fluxes[1:], self.spacings[1:], strict=True)
        )
        return map_tiles(partial(_synthesise, self.halved), fluxes[0], *windows)

    def analyse(self, image: Field) -> Levels:
        """The adjoint: the mean of the image under each atom."""
        if len(self) == 1:
            return (image,)
        layouts, reach = self.layouts(image.layout), [4 * (k - 1) for k in self.spacings[-1]]
        window = halo(image, reach, [0] * len(reach))
        coarse = map_tiles(partial(_analyse, self.halved, layouts), window, out=layouts[1:])
        return image, *coarse

    @cached_property
    def profiles(self) -> list[list[NDArray[np.float64]]]:
        """For each level, its atom's profile along each axis."""
        lines = [np.ones(1)]
        for _ in self.halved:
            lines.append(pyramid.doubled(lines[-1]))
        return [[lines[k.bit_length() - 1] for k in spacing] for spacing in self.spacings]

    def gains(self, stamp: Array) -> list[float]:
        """For each level, the norm of an atom that is blurred by a stamp: the noise of its matched filter."""
        from scipy import fft

        sizes = [2 * fft.next_fast_len(n, real=True) for n in stamp.shape]
        lags = fft.fftshift(fft.irfftn(np.abs(fft.rfftn(stamp, sizes)) ** 2, sizes))

        def weigh(lags: Array, line: Array) -> Array:
            own = np.pad(np.correlate(line, line, "full"), len(lags))
            return np.tensordot(own[len(own) // 2 - len(lags) // 2 :][: len(lags)], lags, 1)

        return [float(reduce(weigh, lines, lags)) ** 0.5 for lines in self.profiles]


def _synthesise(halved: Halved, box: Box, pixels: Array, *coarse: Window) -> Array:
    """The fluxes in a box of the finest level, plus what all coarser levels add to them."""
    nodes = pyramid.lattices(box, halved)[1:]
    return pyramid.expand(pixels, halved, lambda level, out: coarse[level].read(nodes[level], out))


def _analyse(halved: Halved, layouts: Sequence[Layout], box: Box, image: Window) -> Any:
    (tile,) = layouts[1].meeting(box)
    own = [layout.box(tile) for layout in layouts]
    needed = own[-1:]
    for axes in reversed(halved):
        needed.insert(
            0, tuple(slice(2 * s.start - 4, 2 * s.stop) if a in axes else s for a, s in enumerate(needed[0]))
        )
    wanted = list(map(within, own[1:], needed[1:]))
    levels = pyramid.reduce(image.parts(needed[0]), extent(needed[0]), image.dtype, halved, wanted)
    return levels if levels[1:] else levels[0]
