"""What a tile sees of its neighbours: which strips it needs, and how it reads through them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._base.boundary import Mode, source_boxes
from .._base.boxes import Box, Shape, extent, grow, overlap, whole
from .._io.source import Array
from .copying import read_all
from .layout import Layout
from .parts import Parts, cut_to, tabulated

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


class Window:
    """A field as one task sees it, addressed in the whole field's coordinates.

    Tasks that share pieces may be given their `table`, so that each need not make it.
    """

    def __init__(
        self, shape: Shape, mode: Mode, pieces: Sequence[Fragment], table: Parts | None = None
    ) -> None:
        self.shape, self.mode, self.pieces = shape, mode, pieces
        self.dtype: np.dtype[Any] = pieces[0][1].dtype
        self._table = tabulated(pieces) if table is None else table

    @classmethod
    def on(cls, pixels: Array) -> "Window":
        """An array with zeros around it."""
        return cls(pixels.shape, "zero", [(whole(pixels.shape), pixels)])

    def read(self, box: Box, out: Array | None = None) -> Array:
        """Copy out a box within the task's halo. It may extend past the field's edges."""
        if out is None:
            out = np.empty(extent(box), self.dtype)
        assert out.shape == extent(box)
        if out.dtype == self.dtype and (out.flags.c_contiguous or out.strides[-1] == out.itemsize):
            read_all(self.parts(box), out)
        else:
            out[...] = self.read(box)
        return out

    def parts(self, box: Box) -> Parts:
        """The same box for a kernel to read, which counts from the box's corner."""
        return cut_to(box, self._table, self.shape, self.mode)
