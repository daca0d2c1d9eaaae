"""The one way to sample a plane: patches spread over it, from where it has good pixels.

The patches follow from the plane's shape and its mask alone, so whatever is estimated from them is the same
for any tiling.
"""

import itertools
import math
import random
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, extent, overlap, split, whole, within
from .._base.context import holding
from .._io.source import Array
from .field import Field, Reduction, Value, collect, evaluate
from .layout import Layout, even_tile

Coverage = Callable[[list[Box]], Sequence[float]]
"""The share of good pixels in each box."""

_BATCH = 8  # times the patches wanted, looked at in each round of a search for covered ones
_ROUNDS = 32  # of that search, once it has found any
_HASTY_ROUNDS = 4  # whether it has or not

_is_hasty = ContextVar("hasty", default=False)


def hasty(is_wanted: bool) -> AbstractContextManager[object]:
    """A context in which the search of a nearly blank plane is given up soon, as suits a run that only plans."""
    return holding(_is_hasty, is_wanted)


def sample(good: Value, *values: Value, pixels: int = 1 << 20, side: int = 256) -> list[list[Array]]:
    """The same patches of each value, from where `good` is not zero. The first value must be a field."""
    first = values[0]
    assert isinstance(first, Field)
    if count := first.layout.patches:
        boxes = split(whole(first.shape), (first.shape[0] // count, *first.shape[1:]))
    else:
        coverage = partial(_means, good) if isinstance(good, Field) else None
        boxes = sample_boxes(first.shape, pixels, side, coverage)
    found = evaluate(*(_patches(value, boxes) if isinstance(value, Field) else value for value in values))
    return [
        each if isinstance(each, list) else [np.full_like(patch, each) for patch in found[0]]
        for each in found
    ]


def sample_boxes(shape: Shape, pixels: int, side: int, coverage: Coverage | None = None) -> list[Box]:
    """Boxes of about `pixels` in all, each with as many as a square of that side; or one, of a smaller plane.

    A box with under half the coverage of the best one seen gives way to another, drawn at random.
    """
    if math.prod(shape) <= pixels:
        return [whole(shape)]
    patch = even_tile(shape, side**2)
    grid = Layout.regular([n - n % k for n, k in zip(shape, patch, strict=True)], patch)
    # Stratified: one patch from each of `count` equal runs, so that no part of the plane is left out.
    count, draws = min(-(-pixels // math.prod(patch)), grid.count), random.Random(0)
    drawn = [int((run + draws.random()) * grid.count / count) for run in range(count)]
    if coverage is None:
        return [grid.box(cell) for cell in drawn]

    order, shares = list(drawn), list[float]()
    for search in itertools.count():
        if search == 1:  # a huge plane has millions of cells, and seldom needs them
            others = sorted(set(range(grid.count)) - set(drawn))
            order += draws.sample(others, len(others))
        batch = order[len(shares) : (1 + search * _BATCH) * count]
        shares += coverage([grid.box(cell) for cell in batch])
        best = max(shares)
        covered = [cell for cell, share in zip(order, shares, strict=False) if share >= best / 2]
        is_over = len(shares) >= grid.count or (search >= _HASTY_ROUNDS and _is_hasty.get())
        if is_over or (best and (len(covered) >= count or search >= _ROUNDS)):
            break
    return [grid.box(cell) for cell in sorted(covered[:count])]


def _means(field: Field, boxes: list[Box]) -> list[float]:
    return [float(patch.mean()) for patch in evaluate(_patches(field, boxes))[0]]


def _patches(field: Field, boxes: list[Box]) -> Reduction:
    def assemble(by_tile: list[Any]) -> list[Array]:
        patches = [np.empty(extent(box), dtype) for box in boxes]
        for at, part, values in itertools.chain(*by_tile):
            patches[at][within(part, boxes[at])] = values
        return patches

    dtype = field.dtype
    return collect(partial(_cut_out, boxes), field).then(assemble)


def _cut_out(boxes: list[Box], box: Box, pixels: Array) -> list[tuple[int, Box, Array]]:
    parts = ((at, overlap(wanted, box)) for at, wanted in enumerate(boxes))
    return [(at, part, pixels[within(part, box)].copy()) for at, part in parts if part]
