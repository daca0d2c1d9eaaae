"""A small copy of a problem, on which trial runs are cheap. It does not depend on the tiling."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ...._base.boxes import extent, split, whole
from ...._objectives.problem import Problem
from ...._operators.forward_model import ForwardModel
from ...._tiles import Array, Field, Layout, ThreadExecutor, even_tile, gather, load, sample

_PIECE = 96**2  # pixels, unless the PSF needs more
_FEWEST, _MOST = 1 << 16, 1 << 18  # pixels in the sample, which is otherwise an eighth of the image


def small_copy(problem: Problem[Any], model: ForwardModel) -> Problem[Any]:
    """The problem in this process, on one tile.

    A small image is its own sample. From a larger one come pieces of all kinds, from the busiest to the
    blankest. They are set in a row, with gaps of bad pixels that the PSF does not bridge.
    """
    loss, psf = problem.loss, model.psf
    values = {field.name: getattr(loss, field.name) for field in fields(loss)}
    given = {name: value for name, value in values.items() if isinstance(value, Field)}
    piece = max(_PIECE, 2**psf.ndim * math.prod(psf.shape))
    if loss.b.size <= max(_FEWEST, piece):
        arrays = {name: gather(value) for name, value in given.items()}
    else:
        side = math.isqrt(4 * piece)
        names = [*given, *({"good", "weight"} - set(given))]
        drawn = sample(
            loss.good, *(values[name] for name in names), pixels=max(4 * _MOST, side**2), side=side
        )
        patches = dict(zip(names, drawn, strict=True))
        picked = _pieces(patches["b"], piece, min(max(loss.b.size // 8, _FEWEST), _MOST))
        gap = psf.shape[0] - 1
        after = [(0, gap)] + [(0, 0)] * (psf.ndim - 1)
        arrays = {
            name: np.concatenate([np.pad(parts[at][box], after) for at, box in picked])[: -gap or None]
            for name, parts in patches.items()
        }
        model = model.averaged(arrays["b"].shape, "unknown")
    executor, layout = ThreadExecutor(), Layout.regular(model.shape_out)
    loaded = {name: load(executor, array, layout, loss.b.dtype) for name, array in arrays.items()}
    return replace(problem, A=model, loss=replace(loss, **loaded))


def _pieces(patches: list[Array], piece: int, pixels: int) -> list[tuple[int, Any]]:
    """Which patch each piece is from, and its box there."""
    size = even_tile(patches[0].shape, piece)
    size = tuple(n // -(-n // k) for n, k in zip(patches[0].shape, size, strict=True))  # none is short
    boxes = [box for box in split(whole(patches[0].shape), size) if extent(box) == size]
    places = [(at, box) for at in range(len(patches)) for box in boxes]
    busy = np.array([np.var(patches[at][box], dtype=float) for at, box in places])
    order = np.argsort(-busy, kind="stable")
    count = min(max(pixels // math.prod(size), 1), len(places))
    return [places[order[k * len(places) // count]] for k in range(count)]
