"""A bank of small filters, whose outputs' magnitudes add up to filtered variation (Kose, Cevher and Cetin 2012)."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, extent, grow, overlap, within
from .._base.errors import InputError
from .._tiles import Array, Field, Window, halo, map_tiles, memory, where
from .base import Operator

_MOST_TAPS = 1024  # the limit for all filters together, since each tap costs a pass over the image

Bank = Sequence[Array]


def as_bank(filters: Any, shape: Shape) -> list[Array]:
    """A user's filters, each with the image's axes. One with a single axis is applied along every axis."""
    try:
        single = isinstance(filters, np.ndarray) or all(np.ndim(each) == 0 for each in filters)
        given = [np.array(each, float) for each in ([filters] if single else filters)]
    except (TypeError, ValueError):
        given = []
    if not given or not all(h.ndim in (1, len(shape)) and np.isfinite(h).all() and h.any() for h in given):
        raise InputError(
            f"filters must be a list of arrays of finite taps, not all zero, each with 1 axis or the image's "
            f"{len(shape)}, such as [[1, -2, 1]], but is {filters!r}."
        )
    bank = []
    for h in given:
        axes = range(len(shape))
        turned = [h.reshape([-1 if k == a else 1 for k in axes]) for a in axes] if h.ndim == 1 else [h]
        if not (fitting := [each for each in turned if np.less_equal(each.shape, shape).all()]):
            raise InputError(f"A filter of shape {h.shape} does not fit in the image {shape}. Shorten it.")
        bank += fitting
    if (taps := sum(map(np.count_nonzero, bank))) > _MOST_TAPS:
        raise InputError(f"The filters have {taps} taps, and the limit is {_MOST_TAPS}. Use smaller ones.")
    return bank


class Filters(Operator):
    """Each filter's convolution on a new leading axis; zero wherever the filter does not fit in the image."""

    def __init__(self, bank: Bank, shape: Shape) -> None:
        self.bank = bank
        self.shape_in, self.shape_out = shape, (len(bank), *shape)
        self.reach = [max(sides) - 1 for sides in zip(*(h.shape for h in bank), strict=True)]
        self._norm_bound = math.hypot(*(np.abs(h).sum() for h in bank))

    def _forward(self, x: Field) -> Field:
        reads = halo(x, [0] * len(self.reach), self.reach)
        return map_tiles(partial(_analyse, self.bank), reads, out=self._layout_out(x.layout))

    def _adjoint(self, y: Field) -> Field:
        reads = halo(y, [0, *self.reach], [0] * len(y.shape))
        return map_tiles(partial(_synthesise, self.bank), reads, out=self._layout_in(y.layout))

    def dual_steps(self, primal_steps: Field) -> Field:
        """The dual step length for each output: diagonal preconditioning (Pock and Chambolle 2011)."""
        taps = sum(float(np.abs(h).sum()) for h in self.bank)
        rows = Filters([np.abs(h) for h in self.bank], self.shape_in) @ primal_steps
        return where(rows, 1 / (taps * rows), 0)


def _fits(h: Array, shape: Shape) -> Box:
    return tuple(slice(0, n - k + 1) for n, k in zip(shape, h.shape, strict=True))


def _taps(h: Array) -> list[tuple[list[int], float]]:
    """Each tap that is not zero, with how far ahead it reads."""
    flipped = np.flip(h)
    return [(at, float(flipped[tuple(at)])) for at in np.argwhere(flipped).tolist()]


def _shifted(box: Box, by: Sequence[int]) -> Box:
    return grow(box, [-k for k in by], by)


def _analyse(bank: Bank, box: Box, x: Window) -> Array:
    out = memory.empty(extent(box), x.dtype)
    out.fill(0)
    for h, band in zip(bank, out, strict=True):
        if part := overlap(box[1:], _fits(h, x.shape)):
            for ahead, tap in _taps(h):
                band[within(part, box[1:])] += tap * x.read(_shifted(part, ahead))
    return out


def _synthesise(bank: Bank, box: Box, y: Window) -> Array:
    out = memory.empty(extent(box), y.dtype)
    out.fill(0)
    for k, h in enumerate(bank):
        for ahead, tap in _taps(h):
            if part := overlap(box, _shifted(_fits(h, y.shape[1:]), ahead)):
                band = y.read((slice(k, k + 1), *_shifted(part, [-at for at in ahead])))[0]
                out[within(part, box)] += tap * band
    return out
