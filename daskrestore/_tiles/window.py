"""What a tile sees of its neighbours: which strips it needs, and how it reads through them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, repeat
from typing import Any

import numpy as np

from .._base.boundary import Mode, source_boxes
from .._base.boxes import Box, Shape, around, corner_of, extent, grow, overlap, placed, whole
from .._io.source import Array
from .layout import Layout
from .parts import ZEROS, Parts, tabulated

Fragment = tuple[Box, Array]


@dataclass(frozen=True)
class Halo:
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
def exchange(halo: Halo, packs: int = 1) -> Exchange:
    assert halo.widths is not None
    layout, count = halo.layout, halo.layout.count
    boxes = list(layout.boxes())
    neighbours: list[set[int]] = [set() for _ in boxes]
    senders: list[set[int]] = [set() for _ in range(packs)]
    strips: list[dict[int, list[Box]]] = [{} for _ in range(packs)]
    for reader, box in enumerate(boxes):
        for _, needed, _ in source_boxes(grow(box, *halo.widths), layout.shape, halo.mode):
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
    pieces: Sequence[Fragment]

    @classmethod
    def on(cls, pixels: Array) -> "Window":
        """An array with zeros around it."""
        return cls(pixels.shape, "zero", [(whole(pixels.shape), pixels)])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pieces[0][1].dtype

    def read(self, box: Box, out: Array | None = None) -> Array:
        """Copy out a box within the task's halo. It may extend past the field's edges."""
        if out is None:
            out = np.empty(extent(box), self.dtype)
        for target, pixels in _cut_to(box, chain(self.pieces, self._beyond_edges(box))):
            out[target] = pixels
        return out

    def parts(self, box: Box) -> Parts:
        """The same box for a kernel to read, which counts from the box's corner."""
        return tabulated(chain(self.pieces, self._beyond_edges(box)), corner_of(box))

    def _beyond_edges(self, box: Box) -> Iterator[Fragment]:
        if (inside := overlap(box, whole(self.shape))) == box:
            return
        if self.mode == "zero":
            yield from zip(around(inside, box) if inside else [box], repeat(ZEROS))
            return
        for part, origin, flip in source_boxes(box, self.shape, self.mode):
            for piece, pixels in _cut_to(origin, self.pieces) if part != inside else ():
                spans = zip(piece, extent(origin), flip, strict=True)
                turned = tuple(s if way.step > 0 else slice(n - s.stop, n - s.start) for s, n, way in spans)
                yield placed(turned, part), pixels[flip]


def _cut_to(box: Box, fragments: Iterable[Fragment]) -> Iterator[Fragment]:
    """What lies in a box, counted from its corner.

    `overlap` and `within` are written out, since their calls would hold the GIL longer than a rim's copy.
    """
    shape = extent(box)
    for held, pixels in fragments:
        target, source = [], []
        for a, b in zip(box, held, strict=True):
            start, stop = max(a.start, b.start), min(a.stop, b.stop)
            if start >= stop:
                break
            target.append(slice(start - a.start, stop - a.start))
            source.append(slice(start - b.start, stop - b.start))
        else:
            part = pixels if pixels is ZEROS else pixels[tuple(source)]
            yield tuple(target), part
            if part.shape == shape and part is not ZEROS:
                return
