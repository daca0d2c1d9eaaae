"""Run a function of neighbourhoods over a field, a cache-sized block at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import NDArray

from .._engine import Field, Window, even_tile, extent, grow, halo, map_tiles, memory, split, threads, within
from .._io.boxes import Box

_BLOCK = 1 << 17  # pixels


def locally(function: Callable[..., NDArray[Any]], reach: int, *fields: Field) -> Field:
    """`function(*arrays)` of the reflected fields, where a pixel's result depends only on those within reach."""
    windows = (halo(field, [reach] * len(field.shape), mode="reflect") for field in fields)
    return map_tiles(partial(_by_blocks, function, reach), *windows)


def _by_blocks(function: Callable[..., NDArray[Any]], reach: int, box: Box, *windows: Window) -> NDArray[Any]:
    out, margin = memory.empty(extent(box), windows[0].dtype), [reach] * len(box)

    def work(block: Box) -> None:
        padded = grow(block, margin, margin)
        out[within(block, box)] = function(*(window.read(padded) for window in windows))[
            within(block, padded)
        ]

    threads.each(work, split(box, even_tile(extent(box), _BLOCK, [6 * reach] * len(box))))
    return out
