"""A field on pixels so many times finer along each of its axes."""

from functools import cache, partial

import numpy as np
from numpy.polynomial import polynomial

from .._base.boxes import Box, grow
from .._tiles import Array, Field, Layout, Window, halo, map_tiles

_REACH = 2  # pixels

# From five neighbouring pixels: the middle one's mean, then the value and the slope at each of its edges.
_CONDITIONS = np.array(
    [[0, 0, 12, 0, 0], [-1, 7, 7, -1, 0], [0, -1, 7, 7, -1], [1, -15, 15, -1, 0], [0, 1, -15, 15, -1]]
)


def finer_layout(layout: Layout, factor: int) -> Layout:
    """The same cuts, through the finer pixels."""
    return Layout(tuple(tuple(factor * cut for cut in edges) for edges in layout.edges))


def finer(x: Field, factor: int, keeps_sign: bool = False) -> Field:
    """Share each pixel's flux smoothly among its parts, whose sum it remains.

    This is the piecewise quartic method (White and Adcroft 2008) without its limiter. The curve and its slope are
    continuous, and cubics are kept exactly, but a point rings. If it `keeps_sign`, the parts of a pixel are drawn
    towards their mean until none has the other sign (Zhang and Shu 2010). Edges reflect.
    """
    if factor == 1:
        return x
    window = halo(x, [_REACH] * len(x.shape), mode="reflect")
    return map_tiles(partial(_interpolated, factor, keeps_sign), window, out=finer_layout(x.layout, factor))


def repeated_pixels(x: Field, factor: int) -> Field:
    """Give each pixel's value to all its parts, as suits a mask."""
    return x if factor == 1 else map_tiles(partial(_repeated, factor), x, out=finer_layout(x.layout, factor))


def _repeated(factor: int, box: Box, pixels: Array) -> Array:
    for axis in range(pixels.ndim):
        pixels = pixels.repeat(factor, axis)
    return pixels


def _interpolated(factor: int, keeps_sign: bool, box: Box, window: Window) -> Array:
    from scipy.ndimage import correlate1d

    coarse, reach = tuple(slice(s.start // factor, s.stop // factor) for s in box), [_REACH] * len(box)
    pixels = window.read(grow(coarse, reach, reach))
    for axis in range(pixels.ndim):
        inner = (*[slice(None)] * axis, slice(_REACH, -_REACH))
        parts = np.stack([correlate1d(pixels, taps, axis)[inner] for taps in _taps(factor)], axis + 1)
        if keeps_sign:
            mean = np.expand_dims(pixels[inner], axis + 1) / factor
            deepest = np.max((mean - parts) * np.sign(mean), axis + 1, keepdims=True)
            parts = mean + (parts - mean) * (
                abs(mean) / np.maximum(np.maximum(deepest, abs(mean)), np.finfo(mean.dtype).tiny)
            )
        pixels = parts.reshape(*pixels.shape[:axis], -1, *pixels.shape[axis + 1 :])
    return pixels


@cache
def _taps(factor: int) -> Array:
    """For each part of a pixel, the weights of the five pixels around it."""
    powers, ends = np.eye(5), [0, 1]
    integrals = polynomial.polyval(np.linspace(0, 1, factor + 1), polynomial.polyint(powers))
    values, slopes = (polynomial.polyval(ends, each) for each in (powers, polynomial.polyder(powers)))
    quartic = np.linalg.solve(np.c_[integrals[:, -1], values, slopes].T, _CONDITIONS / 12)
    return np.asarray(np.diff(integrals).T @ quartic)
