"""The geometry of boxes within arrays."""

import itertools
from collections.abc import Iterator, Sequence

Shape = tuple[int, ...]

Box = tuple[slice, ...]
"""One slice for each axis, each with a start and a stop and no step."""


def whole(shape: Shape) -> Box:
    """The box that covers an array."""
    return tuple(slice(0, n) for n in shape)


def extent(box: Box) -> Shape:
    """The shape of a box."""
    return tuple(span.stop - span.start for span in box)


def corner_of(box: Box) -> Shape:
    """The index of a box's first pixel."""
    return tuple(span.start for span in box)


def grow(box: Box, before: Sequence[int], after: Sequence[int]) -> Box:
    return tuple(slice(s.start - b, s.stop + a) for s, b, a in zip(box, before, after, strict=True))


def scaled_box(box: Box, factors: Sequence[int]) -> Box:
    """The same part of an array whose pixels are so many times finer along each axis."""
    return tuple(slice(s.start * k, s.stop * k) for s, k in zip(box, factors, strict=True))


def overlap(first: Box, second: Box) -> Box | None:
    """The box that two boxes share, if any."""
    shared = []
    for a, b in zip(first, second, strict=True):
        start, stop = max(a.start, b.start), min(a.stop, b.stop)
        if start >= stop:
            return None
        shared.append(slice(start, stop))
    return tuple(shared)


def within(box: Box, outer: Box) -> Box:
    """The index that picks `box` from an array holding `outer`."""
    return tuple(slice(s.start - o.start, s.stop - o.start) for s, o in zip(box, outer, strict=True))


def placed(box: Box, outer: Box) -> Box:
    """The inverse of `within`: where a box of an array holding `outer` lies."""
    return tuple(slice(o.start + s.start, o.start + s.stop) for s, o in zip(box, outer, strict=True))


def around(box: Box, outer: Box) -> Iterator[Box]:
    """Boxes that together cover what `outer` has beyond a box within it."""
    for axis, (inner, span) in enumerate(zip(box, outer, strict=True)):
        for side in (slice(span.start, inner.start), slice(inner.stop, span.stop)):
            if side.start < side.stop:
                yield *box[:axis], side, *outer[axis + 1 :]


def centred(place: Shape, sides: Shape, shape: Shape) -> Box:
    """A box with these sides, as nearly centred on a place as the array allows."""
    starts = (max(min(at - side // 2, n - side), 0) for at, side, n in zip(place, sides, shape, strict=True))
    return tuple(
        slice(start, min(start + side, n)) for start, side, n in zip(starts, sides, shape, strict=True)
    )


def clipped(box: Box, shape: Shape) -> Box:
    """A box with explicit bounds that lie within an array."""
    spans = [span.indices(n)[:2] for span, n in zip(box, shape, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop in spans)


def split(box: Box, step: Sequence[int]) -> list[Box]:
    """Cut a box into blocks of one size, except the last on each axis."""
    spans = (
        [slice(at, min(at + n, s.stop)) for at in range(s.start, s.stop, n)]
        for s, n in zip(box, step, strict=True)
    )
    return list(itertools.product(*spans))


def grid(shape: Shape, block: Shape) -> Shape:
    """The number of blocks along each axis. The last may be cut short by the edge."""
    return tuple(-(-n // side) for n, side in zip(shape, block, strict=True))


def cells(box: Box, block: Shape) -> Box:
    """The range of block indices, on each axis, that a box of pixels meets."""
    return tuple(slice(s.start // side, -(-s.stop // side)) for s, side in zip(box, block, strict=True))


def blocks_met(box: Box, block: Shape) -> Iterator[tuple[tuple[int, ...], Box]]:
    """The index and the uncut box of each of a box's `cells`, in C order."""
    for index in itertools.product(*(range(span.start, span.stop) for span in cells(box, block))):
        yield index, tuple(slice(at * side, (at + 1) * side) for at, side in zip(index, block, strict=True))
