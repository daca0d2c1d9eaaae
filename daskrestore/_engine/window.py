"""What a tile sees of its neighbours: which strips it needs, and how it reads through them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._io.boxes import Box, Shape, extent, grow, overlap, whole, within
from .layout import Layout

Mode = Literal["zero", "reflect", "periodic"]
"""What lies beyond an array's edge. "reflect" repeats the edge pixel: b a | a b."""

Piece = tuple[Box, NDArray[Any]]


def runs(span: slice, n: int, mode: Mode) -> Iterator[tuple[slice, slice, int]]:
    """Split a span of an extended axis into runs: (the run, the pixels it repeats, their direction)."""
    for period in [0] if mode == "zero" else range(span.start // n, (span.stop - 1) // n + 1):
        start, stop = max(span.start, period * n), min(span.stop, (period + 1) * n)
        if start >= stop:
            continue
        if mode == "reflect" and period % 2:
            yield slice(start, stop), slice((period + 1) * n - stop, (period + 1) * n - start), -1
        else:
            yield slice(start, stop), slice(start - period * n, stop - period * n), 1


def images(box: Box, shape: Shape, mode: Mode) -> Iterator[tuple[Box, Box, Box]]:
    """`runs` in several dimensions. The direction comes as an index that flips an array."""
    for parts in itertools.product(*(runs(span, n, mode) for span, n in zip(box, shape, strict=True))):
        part, origin, steps = zip(*parts, strict=True)
        yield part, origin, tuple(slice(None, None, step) for step in steps)


@dataclass(frozen=True)
class Reach:
    """How far past its own tile of a field each task reads. With no widths, it reads the whole field."""

    layout: Layout
    widths: tuple[Shape, Shape] | None
    mode: Mode = "zero"


@dataclass(frozen=True)
class Exchange:
    """Who sends what in one halo exchange between packs, which are runs of neighbouring tiles."""

    neighbours: list[list[int]]  # for each tile, the other tiles that it reads from
    senders: list[list[int]]  # for each pack, the other packs that it reads from
    strips: list[dict[int, list[Box]]]  # for each pack, the parts of its tiles that other packs read


@lru_cache(maxsize=64)
def exchange(reach: Reach, packs: int = 1) -> Exchange:
    assert reach.widths is not None
    layout, count = reach.layout, reach.layout.count
    boxes = list(layout.boxes())
    neighbours: list[set[int]] = [set() for _ in boxes]
    senders: list[set[int]] = [set() for _ in range(packs)]
    strips: list[dict[int, list[Box]]] = [{} for _ in range(packs)]
    for reader, box in enumerate(boxes):
        for _, needed, _ in images(grow(box, *reach.widths), layout.shape, reach.mode):
            for tile in set(layout.meeting(needed)) - {reader}:
                neighbours[reader].add(tile)
                here, there = reader * packs // count, tile * packs // count
                if here != there and (strip := overlap(needed, boxes[tile])):
                    senders[here].add(there)
                    _add_strip(strips[there].setdefault(tile, []), strip)
    return Exchange([sorted(each) for each in neighbours], [sorted(each) for each in senders], strips)


def _add_strip(strips: list[Box], new: Box) -> None:
    """Keep only the strips that no other contains: a corner travels inside an edge."""
    if not any(overlap(old, new) == new for old in strips):
        strips[:] = [old for old in strips if overlap(old, new) != old] + [new]


@dataclass(frozen=True)
class Window:
    """A field as one task sees it, addressed in the whole field's coordinates."""

    shape: Shape
    mode: Mode
    pieces: Sequence[Piece]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pieces[0][1].dtype

    def read(self, box: Box, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Copy out a box within the task's reach. It may extend past the field's edges."""
        if out is None:
            out = np.empty(extent(box), self.dtype)
        if overlap(box, whole(self.shape)) == box:
            self._copy(box, out)
            return out
        if self.mode == "zero":
            out.fill(0)
        for part, origin, flip in images(box, self.shape, self.mode):
            self._copy(origin, out[within(part, box)][flip])
        return out

    def _copy(self, box: Box, out: NDArray[Any]) -> None:
        for held, pixels in self.pieces:
            if shared := overlap(box, held):
                out[within(shared, box)] = pixels[within(shared, held)]
                if shared == box:
                    return
