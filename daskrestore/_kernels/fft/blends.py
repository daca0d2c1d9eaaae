"""Convolution of an image with a blend of PSFs, whose terms are summed in the spectrum.

A PSF's weight is the product of one for the row and one for the column. So a pair of blocks, one above the
other, has its columns transformed once for each row of PSFs, and only its strips once for each PSF. All terms
share the way back. The adjoint takes the same steps in reverse.
"""

from typing import Any

import numpy as np

from ..._base.boxes import Shape
from ..._base.jit import kernel
from ..._tiles import Array, memory
from ..._tiles.copying import copy
from . import planes
from .planes import from_strip, to_strip, transform_columns, transform_strip
from .simd import load, scaled, store, width_of

MOST_TERMS = 12


def convolve(
    x: Array, down: Array, across: Array, spectra: list[Array], shape: Shape, out: Array, transposed: bool
) -> None:
    """Fill `out` with the valid part of the blend's convolution of `x`, which two blocks of a shape cover.

    Each row of `down` holds weights for the rows of `x`, and each of `across` for a block's columns. `spectra`
    has one entry for every pair of them. If transposed, the weights are the results', each at the last pixel that
    it reads.
    """
    pair, plan = planes.pair_buffer(shape, x.dtype), planes.plan(shape, x.dtype)
    held = memory.scratch("blend spectrum", (len(spectra[0]) + len(plan[4]),), x.dtype)
    terms = (*spectra, *spectra[:1] * (MOST_TERMS - len(spectra)))  # of one length, to be compiled once
    (_correlate if transposed else _convolve)(x, down, across, terms, pair, held, out, plan)


@kernel
def _convolve(
    x: Array, down: Array, across: Array, spectra: Any, pair: Array, held: Array, out: Array, plan: Any
) -> None:
    flat, im, pitch, strip, width = pair.reshape(-1), pair.size // 2, pair.shape[2], plan[4], width_of(x)
    height, step = plan[1].size // 2, plan[1].size // 2 - (len(x) - len(out))
    forward, inverse, plain = np.bool_(True), np.bool_(False), held[-strip.size :]
    held[:] = 0
    for i in range(len(down)):
        _enter(x, down[i], step, pair)
        transform_columns(flat, im, pitch, plan, forward)
        for row in range(0, height, width):
            to_strip(flat, im, pitch, row, plain)
            first = row // width * strip.size
            for j in range(len(across)):
                weights, spectrum = across[j], spectra[i * len(across) + j]
                for column in range(weights.size):
                    at = 2 * width * column
                    store(strip, at, at + width, scaled(load(plain, at, at + width), weights, column))
                transform_strip(plan, forward)
                for at in range(0, strip.size, 2 * width):
                    re = first + at
                    term = load(strip, at, at + width) * load(spectrum, re, re + width)
                    store(held, re, re + width, load(held, re, re + width) + term)
    for row in range(0, height, width):
        copy(held[row // width * strip.size :][: strip.size], strip)
        transform_strip(plan, inverse)
        from_strip(flat, im, pitch, row, strip)
    transform_columns(flat, im, pitch, plan, inverse)
    for row in range(len(out)):
        line = pair[row // step, height - step + row % step]
        copy(line[x.shape[1] - out.shape[1] : x.shape[1]], out[row])


@kernel
def _correlate(
    x: Array, down: Array, across: Array, spectra: Any, pair: Array, held: Array, out: Array, plan: Any
) -> None:
    flat, im, pitch, strip, width = pair.reshape(-1), pair.size // 2, pair.shape[2], plan[4], width_of(x)
    height, step = plan[1].size // 2, plan[1].size // 2 - (len(x) - len(out))
    forward, inverse, blend = np.bool_(True), np.bool_(False), held[-strip.size :]
    _enter(x, np.ones(len(x), x.dtype), step, pair)
    transform_columns(flat, im, pitch, plan, forward)
    for row in range(0, height, width):
        to_strip(flat, im, pitch, row, strip)
        transform_strip(plan, forward)
        copy(strip, held[row // width * strip.size :])
    out[:] = 0
    for i in range(len(down)):
        for row in range(0, height, width):
            first = row // width * strip.size
            blend[:] = 0
            for j in range(len(across)):
                weights, spectrum = across[j], spectra[i * len(across) + j]
                for at in range(0, strip.size, 2 * width):
                    re = first + at
                    store(strip, at, at + width, load(held, re, re + width) * load(spectrum, re, re + width))
                transform_strip(plan, inverse)
                for column in range(weights.size):
                    at = 2 * width * column
                    term = scaled(load(strip, at, at + width), weights, column)
                    store(blend, at, at + width, load(blend, at, at + width) + term)
            from_strip(flat, im, pitch, row, blend)
        transform_columns(flat, im, pitch, plan, inverse)
        for row in range(len(out)):
            line = pair[row // step, height - step + row % step, x.shape[1] - out.shape[1] :]
            weight, target = down[i, height - step + row], out[row]
            for column in range(target.size):
                target[column] += weight * line[column]


@kernel
def _enter(x: Array, weights: Array, step: int, pair: Array) -> None:
    """Fill the blocks with weighted rows. The second begins `step` rows down."""
    for part in range(2):
        rows = x[part * step :][: pair.shape[1]]
        for row in range(len(rows)):
            weight, source, line = weights[part * step + row], rows[row], pair[part, row]
            for column in range(source.size):
                line[column] = weight * source[column]
            line[source.size :] = 0
        pair[part, len(rows) :] = 0
