"""Pixels into fields and out of them, tile by tile."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import DTypeLike

from .._base.boxes import Box, Shape, grow
from .._io.source import Array, ArraySource, Sink, Source, box_in_image
from .executor import Executor, ThreadExecutor
from .field import Field, Reduction, collect, evaluate, halo, map_tiles, record_call
from .layout import Layout, even_tile
from .nodes import Call, Node
from .window import Window

_DIGEST_TILE = 1 << 22  # pixels; fixed, so that a digest does not depend on the plan


def generate(executor: Executor, make: Callable[[Box], Array], layout: Layout, dtype: DTypeLike) -> Field:
    """The field whose tiles are `make(box)`."""
    return record_call(executor, Call(make, layout, []), [layout], np.dtype(dtype))[0]


def visit(executor: Executor, function: Callable[[Box], Any], layout: Layout) -> Reduction:
    """The list of `function(box)` for each tile, worked out where the tile lives."""
    return record_call(executor, Call(function, layout, []), [None], np.dtype(float))[0]


def load(executor: Executor, source: Source | Array, layout: Layout, dtype: DTypeLike) -> Field:
    """The field of a source's pixels."""
    if isinstance(source, np.ndarray):
        source = ArraySource(source)
    if tiles := executor.ship(source, layout, np.dtype(dtype)):
        return Field(executor, Node(layout, np.dtype(dtype), None, tiles))
    return generate(executor, source.read, layout, dtype)


def astype(field: Field, dtype: DTypeLike) -> Field:
    return map_tiles(_itself, field, dtype=dtype)


def _itself(box: Box, pixels: Array) -> Array:
    return pixels


def gather(field: Field, out: Array | None = None) -> Array:
    """A whole field as one array in this process."""
    out = np.empty(field.shape, field.dtype) if out is None else out
    if isinstance(field.executor, ThreadExecutor):
        evaluate(collect(out.__setitem__, field))
    else:
        for box, pixels in zip(field.layout.boxes(), *evaluate(collect(_itself, field)), strict=True):
            out[box] = pixels
    return out


def _write(sink: Sink, index: tuple[int | None, ...], box: Box, pixels: Array) -> Any:
    return sink.write(
        box_in_image(box, index), pixels[tuple(slice(None) if i is None else None for i in index)]
    )


def store(field: Field, sink: Sink, index: tuple[int | None, ...] | None = None) -> list[Any]:
    """Have the workers write a field, as the plane `index` of a larger array if that is given.

    It returns what the sink does for each tile.
    """
    return list(evaluate(collect(partial(_write, sink, index or (None,) * len(field.shape)), field))[0])


def _read_shifted(start: Shape, box: Box, window: Window) -> Array:
    return window.read(grow(box, [-at for at in start], start))


def crop(field: Field, start: Shape, layout: Layout) -> Field:
    """The part of a field that begins at `start`, on a layout with as many tiles along each axis."""
    if layout == field.layout:
        return field
    shifts = [
        np.add(new, at) - old for new, at, old in zip(layout.edges, start, field.layout.edges, strict=True)
    ]
    before, after = [max(0, -int(s[:-1].min())) for s in shifts], [max(0, int(s[1:].max())) for s in shifts]
    return map_tiles(partial(_read_shifted, start), halo(field, before, after), out=layout)


def checksum(pixels: Array) -> int:
    """The CRC-32C of an array's bytes."""
    return int(google_crc32c.value(np.ascontiguousarray(pixels).reshape(-1).view(np.uint8)))


def _checksum_of_tile(box: Box, pixels: Array) -> int:
    return checksum(pixels)


def digest(executor: Executor, source: Source) -> Reduction:
    """A fingerprint of a source's pixels. It is the same for the same array, wherever that is stored."""
    layout = Layout.regular(source.shape, even_tile(source.shape, _DIGEST_TILE))
    executor = ThreadExecutor() if isinstance(source, ArraySource) else executor
    sums = collect(_checksum_of_tile, load(executor, source, layout, source.dtype))
    return sums.then(lambda parts: hashlib.sha256(repr((source.shape, parts)).encode()).hexdigest()[:16])
