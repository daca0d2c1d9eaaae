"""Pixels into fields and out of them, tile by tile."""

import hashlib
import itertools
import math
import random
from collections.abc import Callable
from functools import partial
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._io.boxes import Box, Shape, extent, grow, overlap, whole, within
from .._io.source import ArraySource, Sink, Source, lift
from .executor import Embedded, Executor
from .field import Field, Report, collect, evaluate, halo, map_tiles, record_call
from .layout import Layout, even_tile
from .nodes import Call, Node
from .window import Window

_DIGEST_TILE = 1 << 22  # pixels; fixed, so that a digest does not depend on the plan


def generate(
    executor: Executor, make: Callable[[Box], NDArray[Any]], layout: Layout, dtype: DTypeLike
) -> Field:
    """The field whose tiles are `make(box)`."""
    field: Field = record_call(executor, Call(make, layout, []), [layout], np.dtype(dtype))[0]
    return field


def visit(executor: Executor, function: Callable[[Box], Any], layout: Layout) -> Report:
    """The list of `function(box)` for each tile, worked out where the tile lives."""
    report: Report = record_call(executor, Call(function, layout, []), [None], np.dtype(float))[0]
    return report


def load(executor: Executor, source: Source | NDArray[Any], layout: Layout, dtype: DTypeLike) -> Field:
    """The field of a source's pixels."""
    if isinstance(source, np.ndarray):
        source = ArraySource(source)
    if tiles := executor.ship(source, layout, np.dtype(dtype)):
        return Field(executor, Node(layout, np.dtype(dtype), None, tiles))
    return generate(executor, source.read, layout, dtype)


def _itself(box: Box, pixels: NDArray[Any]) -> NDArray[Any]:
    return pixels


def gather(field: Field, out: NDArray[Any] | None = None) -> NDArray[Any]:
    """A whole field as one array in this process."""
    out = np.empty(field.shape, field.dtype) if out is None else out
    if isinstance(field.executor, Embedded):
        evaluate(collect(out.__setitem__, field))
    else:
        for box, pixels in zip(field.layout.boxes(), *evaluate(collect(_itself, field)), strict=True):
            out[box] = pixels
    return out


def _cut_out(boxes: list[Box], box: Box, pixels: NDArray[Any]) -> list[tuple[int, Box, NDArray[Any]]]:
    parts = ((at, overlap(wanted, box)) for at, wanted in enumerate(boxes))
    return [(at, part, pixels[within(part, box)].copy()) for at, part in parts if part]


def sample(field: Field, pixels: int = 1 << 20, side: int = 256) -> Report:
    """A list of patches of about `pixels` in all; the whole field, as one patch, if it has no more.

    They are drawn with a fixed seed from the field's shape alone, so they are the same for any tiling.
    In two dimensions they are `side` pixels wide, and in others they hold as many pixels.
    """
    boxes = [whole(field.shape)]
    if field.size > pixels:
        patch = even_tile(field.shape, side**2)
        grid = Layout.regular([n - n % k for n, k in zip(field.shape, patch, strict=True)], patch)
        # One from each of equal runs of patches, so that no part of the field is left out.
        count = min(-(-pixels // math.prod(patch)), grid.count)
        draws = random.Random(0)
        boxes = [grid.box(int((run + draws.random()) * grid.count / count)) for run in range(count)]

    def assemble(by_tile: list[Any]) -> list[NDArray[Any]]:
        patches = [np.empty(extent(box), dtype) for box in boxes]
        for at, part, values in itertools.chain(*by_tile):
            patches[at][within(part, boxes[at])] = values
        return patches

    dtype = field.dtype
    return collect(partial(_cut_out, boxes), field).then(assemble)


def _write(sink: Sink, index: tuple[int | None, ...], box: Box, pixels: NDArray[Any]) -> None:
    sink.write(lift(box, index), pixels[tuple(slice(None) if i is None else None for i in index)])


def store(field: Field, sink: Sink, index: tuple[int | None, ...] | None = None) -> None:
    """Have the workers write a field, as the plane `index` of a larger array if that is given."""
    evaluate(collect(partial(_write, sink, index or (None,) * len(field.shape)), field))


def _read_shifted(start: Shape, box: Box, window: Window) -> NDArray[Any]:
    return window.read(grow(box, [-at for at in start], start))


def crop(field: Field, start: Shape, layout: Layout) -> Field:
    """The part of a field that begins at `start`, on a layout with the same cuts."""
    if layout == field.layout:
        return field
    return map_tiles(partial(_read_shifted, start), halo(field, [0] * len(start), start), out=layout)


def checksum(pixels: NDArray[Any]) -> int:
    """The CRC-32C of an array's bytes."""
    return int(google_crc32c.value(np.ascontiguousarray(pixels).reshape(-1).view(np.uint8)))


def _checksum_of_tile(box: Box, pixels: NDArray[Any]) -> int:
    return checksum(pixels)


def digest(executor: Executor, source: Source) -> Report:
    """A fingerprint of a source's pixels. It is the same for the same array, wherever that is stored."""
    layout = Layout.regular(source.shape, even_tile(source.shape, _DIGEST_TILE))
    executor = Embedded() if isinstance(source, ArraySource) else executor
    sums = collect(_checksum_of_tile, load(executor, source, layout, source.dtype))
    return sums.then(lambda parts: hashlib.sha256(repr((source.shape, parts)).encode()).hexdigest()[:16])
