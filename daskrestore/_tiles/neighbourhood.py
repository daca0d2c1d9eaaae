"""Run a function of neighbourhoods over a field, a cache-sized block at a time."""

from collections.abc import Callable
from functools import partial

from .._base.boundary import Mode
from .._base.boxes import Box, extent, grow, split, within
from .._io.source import Array
from . import memory, threads
from .field import Field, halo, map_tiles
from .layout import even_tile
from .window import Window

_BLOCK = 1 << 17  # pixels


def locally(function: Callable[..., Array], reach: int, *fields: Field, mode: Mode = "reflect") -> Field:
    """`function(*arrays)` of the extended fields, where a pixel's result depends only on those within reach."""
    windows = (halo(field, [reach] * len(field.shape), mode=mode) for field in fields)
    return map_tiles(partial(_by_blocks, function, reach), *windows)


def _by_blocks(function: Callable[..., Array], reach: int, box: Box, *windows: Window) -> Array:
    out, margin = memory.empty(extent(box), windows[0].dtype), [reach] * len(box)

    def work(block: Box) -> None:
        padded = grow(block, margin, margin)
        result = function(*(window.read(padded) for window in windows))
        out[within(block, box)] = result[within(block, padded)]

    threads.each(work, split(box, even_tile(extent(box), _BLOCK, [6 * reach] * len(box))))
    return out
