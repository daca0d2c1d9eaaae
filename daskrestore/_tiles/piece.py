"""One plane of an image, and the tiles that it is solved on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._base.boxes import Box, extent, overlap, within
from .._io.source import Array, Index, Source, cropped
from .executor import Executor, ThreadExecutor
from .field import Field, map_tiles
from .layout import Layout
from .transfer import load

T = TypeVar("T")


@dataclass
class Piece:
    """Where a plane lies in its image, how it is tiled, and what has been estimated for it so far.

    To solve parts of a plane by themselves, a job is first posed on a `stand_in`, which is made of the plane's
    sample. Each part is then given what that has remembered, and so makes the whole plane's choices.
    """

    number: int
    index: Index
    executor: Executor
    layout: Layout
    dtype: np.dtype[Any]
    remembered: dict[str, Any]  # kept in checkpoints
    box: Box | None = None  # the part of the plane that the tiles cover, if not all of it
    kept: Box | None = None  # the part of the tiles that is not margin, if they have one
    stand_in: Executor | None = None  # if it is posed only for what it remembers: where all of it can be read
    patches: Sequence[Box] = ()  # of a stand-in: the boxes that its tile holds, one below another

    def load(self, source: Source, dtype: Any = None) -> Field:
        """The field of a source of the whole plane's shape."""
        if self.patches:
            pixels = np.concatenate([source.read(box) for box in self.patches])
            return load(self.executor, pixels, self.layout, dtype or self.dtype)
        source = cropped(source, self.box) if self.box else source
        return load(self.executor, source, self.layout, dtype or self.dtype)

    def remember(self, name: str, work_out: Callable[[], T]) -> T:
        """A costly JSON value, such as an automatic strength, that a resumed run need not find again."""
        if name not in self.remembered:
            self.remembered[name] = work_out()
        value: T = self.remembered[name]
        return value

    def made_of(self, patches: Sequence[Box]) -> "Piece":
        """A stand-in's sample, in this process. The patches have one shape."""
        rows, *others = extent(patches[0])
        layout = replace(Layout.regular((rows * len(patches), *others)), patches=len(patches))
        return replace(self, executor=ThreadExecutor(), layout=layout, patches=patches)

    def without_margin(self, field: Field) -> Field:
        """A field with zeros in the margin, so that a sum counts no pixel of another part."""
        return map_tiles(partial(_only, self.kept), field) if self.kept else field


def _only(kept: Box, box: Box, pixels: Array) -> Array:
    out = np.zeros_like(pixels)
    if shared := overlap(kept, box):
        out[within(shared, box)] = pixels[within(shared, box)]
    return out
