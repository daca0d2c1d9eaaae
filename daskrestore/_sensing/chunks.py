"""What a worker does with one tile of an image: measure its chunks, quantise them and store them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .._base.boxes import Box, cells, split, whole, within
from .._base.errors import InputError
from .._denoisers.repair import nearest_filled
from .._io.archive.entry import Entry, SensingDesign
from .._io.source import Source
from .._operators.sensing import Sensing
from .._operators.sensing_adaptive import allot, mixed
from .._tiles import Array
from .fidelity import Quantiser, coded, histogram_of

# The best uniform step for N(0, 1) values, by the number of bits (Max 1960).
_OPTIMAL_STEPS = {1: 1.596, 2: 0.996, 3: 0.586, 4: 0.335}


@dataclass(frozen=True)
class InputTile:
    """One tile to encode. `source` holds its pixels or, if `measured`, its measurements."""

    entry: Entry
    plane: int
    box: Box
    source: Source
    measured: bool
    quantiser: Quantiser | None


@dataclass(frozen=True)
class WrittenChunk:
    """One chunk's place, its checksums, and how many of its pixels each mask marks."""

    index: tuple[int, ...]
    checksums: dict[str, int]  # by the name of the array
    marked: dict[str, int]
    error: float = 0.0  # the norm of its good pixels' errors, if it is entropy-coded
    allowed: float = 0.0  # the RMS error that it was allowed
    norm: float = 0.0  # the norm of its pixels


def _measured_chunks(tile: InputTile, A: Sensing) -> Iterator[tuple[Box, Array, Array, dict[str, Array]]]:
    """Each chunk of a tile: its box, what A makes of it, which pixels hold no data, and which each mask marks."""
    given, fills = tile.source.read(whole(tile.source.shape)), tile.entry.fills
    for box in split(tile.box, tile.entry.chunk_pixels):
        part = within(box, tile.box)
        with np.errstate(over="ignore", invalid="ignore"):
            if tile.measured:
                y, bad = given[cells(part, A.block)].astype(A.dtype), np.zeros(0, bool)
                masks = {"missing": bad}
            else:
                masks = {"missing": ~np.isfinite(given[part])}
                if "padding" in fills:
                    masks["padding"] = given[part] == fills["padding"]
                bad = reduce(np.logical_or, masks.values())
                y = A.measure(box, nearest_filled(given[part], ~bad).astype(A.dtype, copy=False))
        if tile.quantiser and bad.any():  # a block without data keeps only its mean, which costs least
            y[A.sums_by_block(1.0 * ~bad).reshape(y.shape[:-1]) == 0, 1:] = 0
        if not np.isfinite(y).all():
            first = np.argwhere(~np.isfinite(y))[0]
            block = tuple(int(at + s.start) for at, s in zip(first, cells(box, A.block), strict=False))
            remedy = "Give finite ones" if tile.measured else "Give dtype float64, or mark huge pixels as NaN"
            raise InputError(f"The measurements of the block {block} are not finite in {A.dtype}. {remedy}.")
        yield box, y, bad, masks


def tile_histogram(tile: InputTile, **_: Any) -> Array:
    """The histogram of a tile's DCT coefficients."""
    assert tile.quantiser is not None
    A = Sensing(tile.entry.design(), tile.entry.plane_shape, np.dtype(np.float64))
    return np.sum(
        [histogram_of(A, *chunk[:3], tile.quantiser.error) for chunk in _measured_chunks(tile, A)], axis=0
    )


def write_tile(tile: InputTile, **_: Any) -> list[WrittenChunk]:
    """Measure a tile, and store its chunks."""
    entry, design, written = tile.entry, tile.entry.design(), []
    A = Sensing(design, entry.plane_shape, np.dtype(np.float64) if tile.quantiser else entry.precision)
    for box, y, bad, masks in _measured_chunks(tile, A):
        index = (tile.plane, *(span.start // n for span, n in zip(box, entry.chunk_pixels, strict=True)))
        marked, figures = {name: int(np.count_nonzero(mask)) for name, mask in masks.items()}, {}
        sums = {name: entry.mask(name).write(index, mask) for name, mask in masks.items() if marked[name]}
        if tile.quantiser:
            step, stream, error = coded(A, box, y, bad, tile.quantiser)
            sums["streams"] = entry.streams.write(index, step, stream)
            norm = step * math.sqrt(np.einsum("i,i", *[y.ravel() / step] * 2))
            figures = {"error": error, "allowed": tile.quantiser.error, "norm": norm}
        else:
            stored = _stored(design, A, cells(box, A.block), y, entry.bits)
            sums |= {name: entry.arrays[name].write((*index, 0), values) for name, values in stored.items()}
        written.append(WrittenChunk(index, sums, marked, **figures))
    return written


def _stored(design: SensingDesign, A: Sensing, blocks: Box, y: Array, bits: int | None) -> dict[str, Array]:
    """What each of an image's arrays holds of a chunk."""
    arrays, counts = {}, A.counts(blocks)
    if design.kind == "adaptive":
        counts = allot(design, y, sizes := A.sizes(blocks))
        y, arrays["counts"] = mixed(design, y, counts, sizes), counts[..., None]
    if bits:
        y, arrays["scales"] = _quantised(A, blocks, y, counts, bits, clip=not design.is_cosine)
    return arrays | {"measurements": y}


def _quantised(
    A: Sensing, blocks: Box, y: Array, counts: Array, bits: int, clip: bool
) -> tuple[Array, Array]:
    """Codes, and each block's mean and step: y = mean A 1 + step (code - (2^bits - 1) / 2), to half a step."""
    mean = A.means(blocks, y)[..., None]
    rest = (y - mean * A.flat_response(blocks)).astype(np.float64)
    step = np.abs(rest).max(axis=-1, keepdims=True) / 2 ** (bits - 1)
    if clip and bits in _OPTIMAL_STEPS:  # with so few levels, it pays to clip the largest of Gaussian values
        rms = np.sqrt(np.square(rest).sum(axis=-1) / counts)[..., None]
        step = np.minimum(step, _OPTIMAL_STEPS[bits] * rms)
    step = step.astype(y.dtype)
    codes = np.floor(rest / np.where(step > 0, step, 1)) + 2 ** (bits - 1)
    codes *= np.arange(A.count) < counts[..., None]
    return codes.clip(0, 2**bits - 1), np.concatenate([mean, step], axis=-1)
