"""Fields of one layout, stacked along a new axis that is not cut, and taken apart again."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._base.boxes import Box
from .._tiles import Array, Field, Layout, map_tiles


def stacked(fields: Sequence[Field], axis: int) -> Field:
    edges = fields[0].layout.edges
    layout = Layout((*edges[:axis], (0, len(fields)), *edges[axis:]))
    return map_tiles(partial(_stack, axis), *fields, out=layout)


def unstacked(field: Field) -> list[Field]:
    """The fields that lie along the first axis of one."""
    layout = Layout(field.layout.edges[1:])
    return list(map_tiles(_unstack, field, out=[layout] * field.shape[0]))


def _stack(axis: int, box: Box, *tiles: Array) -> Array:
    return np.stack(tiles, axis)


def _unstack(box: Box, tile: Array) -> list[Array]:
    return [channel.copy() for channel in tile]
