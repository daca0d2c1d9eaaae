"""How an array is cut into tiles."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from .._base.boxes import Box, Shape, extent
from .._base.caching import cached_property


@dataclass(frozen=True)
class Layout:
    """The tile edges along each axis, from 0 to the axis's length. Tiles are numbered in C order."""

    edges: tuple[tuple[int, ...], ...]
    patches: int = field(default=0, compare=False)  # if the array is a sample: so many, one below another

    @classmethod
    def regular(cls, shape: Sequence[int], tile: Sequence[int] | None = None) -> "Layout":
        """Tiles of one size, except the last on each axis. By default, one tile."""
        return cls(tuple((*range(0, n, t), n) for n, t in zip(shape, tile or shape, strict=True)))

    @cached_property
    def shape(self) -> Shape:
        return tuple(edges[-1] for edges in self.edges)

    @cached_property
    def grid(self) -> Shape:
        """The number of tiles along each axis."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @cached_property
    def count(self) -> int:
        return math.prod(self.grid)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def chunks(self) -> tuple[Shape, ...]:
        """The tiles' lengths, as Dask writes them."""
        return tuple(tuple(b - a for a, b in itertools.pairwise(edges)) for edges in self.edges)

    def box(self, tile: int) -> Box:
        return _tile(self.edges, tile)[0]

    def shape_of(self, tile: int) -> Shape:
        return _tile(self.edges, tile)[1]

    def boxes(self) -> Iterator[Box]:
        return itertools.product(*(itertools.starmap(slice, itertools.pairwise(e)) for e in self.edges))

    def meeting(self, box: Box) -> list[int]:
        """The tiles that share a pixel with a box inside the array."""
        tiles = [0]
        for edges, span in zip(self.edges, box, strict=True):
            along = range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
            tiles = [tile * (len(edges) - 1) + at for tile in tiles for at in along]
        return tiles

    def resized(self, shape: Sequence[int]) -> "Layout":
        """The same cuts through an array of another shape, so that tile i of both lies on one worker.

        The last tile on each axis takes up the difference. Axes are matched from the right; a leading
        axis that is added or dropped, such as a gradient's components, is not cut.
        """
        cuts = ([()] * len(shape) + [edges[1:-1] for edges in self.edges])[-len(shape) :]
        layout = Layout(tuple((0, *inner, n) for inner, n in zip(cuts, shape, strict=True)))
        if layout.count != self.count or any(edges[-2] >= edges[-1] for edges in layout.edges):
            raise ValueError(f"The cuts {self.edges} do not fit an array of shape {tuple(shape)}.")
        return layout

    def stretched(self, shape: Sequence[int], align: int) -> "Layout":
        """As many tiles through a larger array. They share the difference, as cuts move by multiples of `align`."""

        def moved(edges: Shape, n: int) -> Shape:
            step = (n - edges[-1]) / (len(edges) - 1) / align
            return *(cut + align * int(k * step) for k, cut in enumerate(edges[:-1])), n

        return Layout(tuple(map(moved, self.edges, shape)))


@lru_cache(maxsize=1 << 12)
def _tile(cuts: tuple[Shape, ...], tile: int) -> tuple[Box, Shape]:
    box: Box = ()
    for edges in reversed(cuts):
        tile, at = divmod(tile, len(edges) - 1)
        box = slice(edges[at], edges[at + 1]), *box
    return box, extent(box)


def even_tile(
    shape: Sequence[int], pixels: float, least: Sequence[int] | None = None, align: int = 1
) -> Shape:
    """A tile shape of about `pixels` at most that cuts `shape` evenly, with sides as alike as they can be.

    No side is cut below `least`, and cut sides are multiples of `align`.
    """
    least = [max(side, align) for side in least or [1] * len(shape)]
    counts = [1] * len(shape)
    while math.prod(n / k for n, k in zip(shape, counts, strict=True)) > pixels:
        cuttable = [axis for axis, n in enumerate(shape) if n / (counts[axis] + 1) >= least[axis]]
        if not cuttable:
            break
        counts[max(cuttable, key=lambda axis: shape[axis] / counts[axis])] += 1
    return tuple(min(n, align * math.ceil(n / k / align)) for n, k in zip(shape, counts, strict=True))
