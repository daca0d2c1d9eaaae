"""Random pixels that depend on a seed and on their place alone.

An unbounded array is cut into fixed blocks, each with its own random stream. Any box is cropped from whole
blocks, so a pixel has the same bits however the array is tiled, and whatever its size.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, Shape, blocks_met, extent, overlap, within

Pixels = NDArray[np.float32]

SOURCES, NOISE, OFFSETS, SAMPLES, EXPOSURES = range(5)
"""The purposes of the streams. Those of one seed are independent."""

_NOISE_PIXELS = 1 << 15  # in a block


def generator(seed: int, purpose: int, *index: int) -> np.random.Generator:
    return np.random.default_rng([purpose, *(at % 2**32 for at in index), seed])


def assemble(box: Box, sides: Shape, render: Callable[[tuple[int, ...], Box], Pixels]) -> Pixels:
    """A box, from what `render` gives for the index and the box of each block."""
    pixels = np.empty(extent(box), np.float32)
    for index, block in blocks_met(box, sides):
        if shared := overlap(box, block):
            pixels[within(shared, box)] = render(index, block)[within(shared, block)]
    return pixels


def white_noise(seed: int, stream: Sequence[int], shape: Shape, box: Box) -> Pixels:
    """A box of one stream of standard normal noise for a plane of this shape. It goes on beyond the plane."""
    side = round(_NOISE_PIXELS ** (1 / max(sum(n > 1 for n in shape), 1)))
    sides = tuple(side if n > 1 else 1 for n in shape)

    def render(index: tuple[int, ...], block: Box) -> Pixels:
        return generator(seed, SAMPLES, *stream, *index).standard_normal(sides, np.float32)

    return assemble(box, sides, render)
