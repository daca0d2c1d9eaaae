"""The part of an image that is solved as one problem, and the tiles that it is solved on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base.boxes import Box, extent, overlap, within
from .._io.source import Array, Index, Source, cropped
from .executor import Executor, ThreadExecutor
from .field import Field, map_tiles
from .layout import Layout
from .transfer import load


@dataclass(frozen=True)
class Piece:
    """A whole plane, a box of one with its margin, or a plane's sample."""

    number: int  # of its plane
    index: Index
    executor: Executor
    layout: Layout
    dtype: np.dtype[Any]
    box: Box | None = None  # the part of the plane that the tiles cover, if not all of it
    kept: Box | None = None  # the part of the tiles that is not margin, if they have one
    patches: Sequence[Box] = ()  # of a sample: the boxes that its one tile holds, one below another
    plane_executor: Executor | None = None  # of a sample: where the whole plane can be read

    @classmethod
    def of_box(cls, box: Box, dtype: np.dtype[Any]) -> "Piece":
        """A box of any plane, as one tile on this thread."""
        return cls(0, (), ThreadExecutor(1), Layout.regular(extent(box)), dtype, box)

    def load(self, source: Source, dtype: Any = None) -> Field:
        """This piece of a source that has the whole plane's shape."""
        if self.patches:
            pixels = np.concatenate([source.read(box) for box in self.patches])
            return load(self.executor, pixels, self.layout, dtype or self.dtype)
        source = cropped(source, self.box) if self.box else source
        return load(self.executor, source, self.layout, dtype or self.dtype)

    def sampled(self, patches: Sequence[Box]) -> "Piece":
        """Some patches of this plane, all of one shape, as one tile in this process."""
        rows, *others = extent(patches[0])
        layout = replace(Layout.regular((rows * len(patches), *others)), patches=len(patches))
        return replace(
            self, executor=ThreadExecutor(), layout=layout, patches=patches, plane_executor=self.executor
        )

    def without_margin(self, field: Field) -> Field:
        """A field with zeros in the margin, so that a sum counts no pixel of another piece."""
        return map_tiles(partial(_only, self.kept), field) if self.kept else field


def _only(kept: Box, box: Box, pixels: Array) -> Array:
    out = np.zeros_like(pixels)
    if shared := overlap(kept, box):
        out[within(shared, box)] = pixels[within(shared, box)]
    return out
