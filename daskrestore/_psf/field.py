"""A PSF that varies over the field: stamps at the nodes of a rectangular grid, blended linearly between them."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._base.boxes import Shape
from .._base.errors import InputError, warn
from .._base.options import number
from .models import Stamp, check_size

Nodes = tuple[tuple[float, ...], ...]
"""For each axis of the image, the increasing 0-based positions at which a grid has stamps."""

_TOLERANCE = 4e-4  # the error allowed in blending along one axis, relative to the PSF's peak
_WARNING_ERROR = 0.02  # a blend that still errs by this part of the peak draws a warning
_MOST_NODES = 65


def as_nodes(given: Sequence[Sequence[float]], cells: Shape) -> Nodes:
    """A user's nodes for a grid of so many cells."""
    nodes = tuple(tuple(number("nodes", at) for at in np.ravel(line).tolist()) for line in given)
    if nodes and (tuple(map(len, nodes)) != cells or any((np.diff(line) <= 0).any() for line in nodes)):
        raise InputError(
            f"A grid of {cells} stamps needs as many increasing rows and columns as its nodes: {nodes}."
        )
    return nodes


def cell_centres(cells: Shape, shape: Shape) -> Nodes:
    """The nodes of a grid whose equal cells cover an image."""
    return tuple(
        tuple((k + 0.5) * n / count - 0.5 for k in range(count))
        for count, n in zip(cells, shape, strict=True)
    )


def moved(nodes: Nodes, origin: Sequence[float]) -> Nodes:
    """The nodes as an image sees them whose first pixel lies at `origin`."""
    return tuple(tuple(at - start for at in line) for line, start in zip(nodes, origin, strict=True))


def weights(nodes: Sequence[float], positions: ArrayLike, blend: str = "linear") -> Stamp:
    """The share of each node (columns) at each position (rows). Beyond the outer nodes, they alone count."""
    order = np.arange(len(nodes))
    at = np.interp(np.atleast_1d(positions), nodes, order)
    if blend == "nearest":
        at = np.floor(at + 0.5)
    return np.maximum(1 - np.abs(at[:, None] - order), 0)


def blended(stamps: Stamp, nodes: Nodes, positions: Nodes, blend: str) -> Stamp:
    """A grid's stamps at the nodes of another."""
    for axis, (own, wanted) in enumerate(zip(nodes, positions, strict=True)):
        stamps = np.moveaxis(np.tensordot(weights(own, wanted, blend), stamps, (1, axis)), 0, axis)
    return stamps


def tabulate(
    stamps_at: Callable[[list[tuple[float, float]]], Stamp], shape: Shape, tolerance: float = _TOLERANCE
) -> tuple[Stamp, Nodes]:
    """A model's stamps on a grid from edge to edge of an image, as fine as linear blending needs.

    `stamps_at` gives a stamp of unit sum for each (row, column). The nodes of an axis are doubled until the
    blend matches the stamps halfway between them to within `tolerance` of the peak.
    """

    @functools.cache
    def table(counts: Shape) -> tuple[Stamp, Nodes]:
        rows, columns = (
            np.linspace(0, max(n - 1, 1), k).tolist() for n, k in zip(shape, counts, strict=True)
        )
        check_size((*counts, *stamps_at([(0.0, 0.0)]).shape[1:]))
        stamps = stamps_at([(row, column) for row in rows for column in columns])
        return stamps.reshape(*counts, *stamps.shape[1:]), (tuple(rows), tuple(columns))

    def error(axis: int, count: int) -> float:
        """The error of blending `count` nodes along an axis, seen on five lines across the image."""
        fine = max(2 * count - 1, 5)
        stamps, nodes = table((5, fine) if axis else (fine, 5))
        step = (fine - 1) // (count - 1) if count > 1 else fine
        lines = np.moveaxis(stamps, axis, 0)
        blend = np.tensordot(weights(nodes[axis][::step], nodes[axis]), lines[::step], 1)
        return float((np.abs(blend - lines).max((-2, -1)) / lines.max((-2, -1))).max())

    counts = [1, 1]
    for axis in (0, 1):
        while (left := error(axis, counts[axis])) > tolerance and counts[axis] < _MOST_NODES:
            counts[axis] = max(2 * counts[axis] - 1, 2)
        if left > _WARNING_ERROR:
            warn(
                f"The PSF changes by {left:.0%} of its peak between {_MOST_NODES} places along the image's "
                f"{('rows', 'columns')[axis]}, and is smoothed there. Restore each chip by itself."
            )
    return table(tuple(counts))
