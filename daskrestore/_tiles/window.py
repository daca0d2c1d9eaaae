"""What a tile sees of its neighbours: which strips it needs, and how it reads through them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._base.boundary import Mode, source_boxes
from .._base.boxes import Box, Shape, around, extent, grow, overlap, whole, within
from .._io.source import Array
from .layout import Layout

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

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pieces[0][1].dtype

    def read(self, box: Box, out: Array | None = None) -> Array:
        """Copy out a box within the task's halo. It may extend past the field's edges."""
        if out is None:
            out = np.empty(extent(box), self.dtype)
        if (inside := overlap(box, whole(self.shape))) == box:
            self._copy(box, out)
            return out
        if self.mode == "zero":
            for side in around(inside, box) if inside else [box]:
                out[within(side, box)] = 0
        for part, origin, flip in source_boxes(box, self.shape, self.mode):
            self._copy(origin, out[within(part, box)][flip])
        return out

    def in_parts(self, box: Box, reach: int) -> Iterator[tuple[Box, Array]]:
        """Boxes that cover the task's tile, each with its pixels and those within reach. Only rims are copied."""
        (held, pixels), margin = self.pieces[0], [reach] * len(box)
        inner = overlap(box, grow(held, [-reach] * len(box), [-reach] * len(box)))
        if inner:
            yield inner, pixels[within(grow(inner, margin, margin), held)]
        for rim in around(inner, box) if inner else [box]:
            yield rim, self.read(grow(rim, margin, margin))

    def _copy(self, box: Box, out: Array) -> None:
        """`overlap` and `within` are written out, since their calls would hold the GIL longer than a rim's copy."""
        for held, pixels in self.pieces:
            target, source = [], []
            for a, b in zip(box, held, strict=True):
                start, stop = max(a.start, b.start), min(a.stop, b.stop)
                if start >= stop:
                    break
                target.append(slice(start - a.start, stop - a.start))
                source.append(slice(start - b.start, stop - b.start))
            else:
                out[tuple(target)] = part = pixels[tuple(source)]
                if part.size == out.size:
                    return
