"""The multilevel orthogonal wavelet transform (Mallat 1989), with each coefficient at its own place."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, Shape, extent
from .._base.errors import InputError
from .._base.options import integer, suggestion
from .._kernels.filter_bank import Level, Segment, polyphase, segments
from .._tiles import Array, Field, Layout, Window, generate, halo, map_tiles, memory
from .base import Operator, as_shape, coarsened

_USUAL_LEVELS = 4  # the most levels by default, since tiles are cut at multiples of 2^levels
_FAMILIES = ("haar", "db", "sym", "coif")


@dataclass(frozen=True)
class Band:
    """A subband. Level 1 is the finest; `kind` has "a" or "d" for each transformed axis, as in PyWavelets."""

    level: int
    kind: str
    index: Box


class Wavelet(Operator):
    """An orthogonal wavelet transform: `W @ image` gives the coefficients, and `W.T` inverts it.

    The coefficients have the image's shape, and each lies where its wavelet does, so those of a tile stay
    on that tile. `subbands` sorts them as PyWavelets does. Where each length is a multiple of 2^levels,
    they equal those of its mode "periodization". Any other shape is transformed orthogonally too.

    Parameters
    ----------
    wavelet : str or pywt.Wavelet
        "haar", "db1" to "db38", "sym2" to "sym20" or "coif1" to "coif17".
    shape : tuple of int
        The shape of the image, and so of the coefficients.
    levels : int, optional
        Each halves the approximation again. By default as many as the filter has room for, up to 4.
    axes : int or tuple of int, optional
        The axes to transform; by default all.

    Examples
    --------
    >>> W = Wavelet("db2", (64, 48), levels=2)
    >>> coarse, middle, fine = W.subbands(W @ np.ones((64, 48)))
    >>> coarse.shape, fine[0].shape
    ((16, 12), (32, 24))
    """

    _norm_bound = 1.0

    def __init__(self, wavelet: Any, shape: Any, levels: int | None = None, *, axes: Any = None) -> None:
        if _names_a_wavelet(shape) and not _names_a_wavelet(wavelet):
            wavelet, shape = shape, wavelet
        self._given = wavelet
        self.wavelet, low = scaling_filter(wavelet)
        self.shape_in = self.shape_out = as_shape(shape)
        self.axes = _as_axes(axes, len(self.shape_in))
        lengths = [self.shape_in[axis] for axis in self.axes]
        if levels is None:
            room = min((n for n in lengths if n >= 2 * len(low)), default=0) // (len(low) - 1)
            levels = min(max(room.bit_length() - 1, 1), _USUAL_LEVELS)
        self.levels = integer("levels", levels, least=1)
        if self.levels > (most := _most_levels(lengths)):
            raise InputError(
                f"levels is {levels}, but shape {self.shape_in} can be halved only {most} times. Use fewer."
            )
        self._align = 1 << self.levels
        self._analysis = [self._level(level, _matrices(low)) for level in range(self.levels)]
        self._synthesis = [level.inverse() for level in self._analysis]

    def _level(self, level: int, matrices: NDArray[np.float64]) -> Level:
        axes = tuple(
            segments(n, level, matrices) if axis in self.axes else (Segment(slice(0, n)),)
            for axis, n in enumerate(self.shape_in)
        )
        return Level(axes, tuple(2 if axis in self.axes else 1 for axis in range(len(axes))))

    def _forward(self, x: Field) -> Field:
        self._check_cuts(x.layout)
        finer = []
        for level in self._analysis[:-1]:
            details, x = map_tiles(
                partial(_analyse, level),
                _periodic_halo(x, level),
                out=[x.layout, coarsened(x.layout, level.steps)],
            )
            finer.append((level, details))
        x = map_tiles(self._analysis[-1], _periodic_halo(x, self._analysis[-1]))
        for level, details in reversed(finer):
            x = map_tiles(partial(_interleave, level.low), details, x)
        return x

    def _adjoint(self, y: Field) -> Field:
        self._check_cuts(y.layout)
        finer = []
        for level in self._synthesis[:-1]:
            finer.append((level, y))
            y = map_tiles(partial(_pick, level.low), y, out=coarsened(y.layout, level.steps))
        y = map_tiles(self._synthesis[-1], _periodic_halo(y, self._synthesis[-1]))
        for level, details in reversed(finer):
            y = map_tiles(level, _periodic_halo(details, level), _periodic_halo(y, level))
        return y

    def _check_cuts(self, layout: Layout) -> None:
        if any(cut % self._align for axis in self.axes for cut in layout.edges[axis][:-1]):
            raise ValueError(f"{self!r} needs cuts at multiples of {self._align}, not at {layout.edges}.")

    def subbands(self, coefficients: Any) -> list[Any]:
        """Returns the approximation in `W @ image`, and then each level's details from the coarsest to the finest.

        The list is that of PyWavelets' `wavedec` for one axis, `wavedec2` for two and `wavedecn` for more.
        Its arrays are views: changing one changes `coefficients`.
        """
        if np.shape(coefficients) != self.shape_out:
            raise InputError(
                f"{self!r} has coefficients of shape {self.shape_out}, but was given {np.shape(coefficients)}."
            )
        smooth, *details = bands_of(self)
        listed = [coefficients[smooth.index]]
        for _, bands in itertools.groupby(details, key=lambda band: band.level):
            parts = {band.kind: coefficients[band.index] for band in bands}
            if len(self.axes) == 2:
                listed.append((parts["da"], parts["ad"], parts["dd"]))
            else:
                listed.append(parts["d"] if len(self.axes) == 1 else parts)
        return listed

    def from_subbands(self, subbands: Sequence[Any]) -> Array:
        """Returns the array of coefficients that `W.T` takes, from a list such as `subbands` gives."""
        given = _arrays(subbands)
        coefficients = np.empty(self.shape_out, np.result_type(np.float32, *given))
        places = _arrays(self.subbands(coefficients))
        if (shapes := [part.shape for part in given]) != (needed := [place.shape for place in places]):
            raise InputError(
                f"{self!r} has subbands of shapes {needed}, but was given {shapes}. With PyWavelets, use "
                f"mode='periodization' and level={self.levels}."
            )
        for place, part in zip(places, given, strict=True):
            place[...] = part
        return coefficients

    def __repr__(self) -> str:
        return f"Wavelet({self.wavelet!r}, {self.shape_in}, levels={self.levels})"


def resized(W: Wavelet, shape: Shape) -> Wavelet:
    """The same transform of a smaller array, with as many of the levels as fit."""
    return Wavelet(W._given, shape, min(W.levels, _most_levels(shape)), axes=W.axes)


def bands_of(W: Wavelet) -> list[Band]:
    """The approximation, and then the details from the coarsest to the finest."""

    def band(level: int, kind: str) -> Band:
        index = [slice(0, None, 1)] * len(W.shape_in)
        for axis, letter in zip(W.axes, kind, strict=True):
            index[axis] = slice((letter == "d") << level - 1, None, 1 << level)
        return Band(level, kind, tuple(index))

    smooth, *kinds = map("".join, itertools.product("ad", repeat=len(W.axes)))
    return [band(W.levels, smooth), *(band(j, k) for j in range(W.levels, 0, -1) for k in kinds)]


def by_band(W: Wavelet, values: Sequence[float], like: Field) -> Field:
    """The field of coefficients that has one value in each band, tiled as `like` is."""
    fill = partial(_fill, [band.index for band in bands_of(W)], list(values), like.dtype)
    return generate(like.executor, fill, like.layout.resized(W.shape_out), like.dtype)


def _most_levels(lengths: Sequence[int]) -> int:
    return max((max(lengths) - 1).bit_length(), 1)


def _names_a_wavelet(value: object) -> bool:
    return isinstance(value, str) or hasattr(value, "rec_lo")


def scaling_filter(wavelet: Any) -> tuple[str, tuple[float, ...]]:
    """The name and the low-pass taps of a user's wavelet, which must be orthogonal."""
    import pywt

    names = [name for family in _FAMILIES for name in pywt.wavelist(family)]
    if isinstance(wavelet, str) and wavelet.lower() in names:
        wavelet = pywt.Wavelet(wavelet.lower())
    name = getattr(wavelet, "name", wavelet)
    if isinstance(wavelet, pywt.Wavelet) and wavelet.orthogonal and name != "dmey":
        return name, tuple(wavelet.rec_lo)
    raise InputError(
        f"{name!r} is not an orthogonal wavelet.{suggestion(name, names)} Choose from: haar, db1 to db38, "
        "sym2 to sym20, coif1 to coif17."
    )


@cache
def _matrices(low: tuple[float, ...]) -> NDArray[np.float64]:
    return polyphase(np.array(low))


def _as_axes(axes: Any, ndim: int) -> Shape:
    given = range(ndim) if axes is None else axes if np.ndim(axes) else [axes]
    found = tuple(integer("Each of axes", axis, least=-ndim, most=ndim - 1) % ndim for axis in given)
    if not found or len(set(found)) < len(found):
        raise InputError(f"axes must name one or more different axes, but is {axes!r}.")
    return found


def _arrays(subbands: Sequence[Any]) -> list[Array]:
    """The arrays in a list of subbands, in a fixed order."""
    levels = ([level[k] for k in sorted(level)] if isinstance(level, dict) else level for level in subbands)
    nested = (level if isinstance(level, list | tuple) else [level] for level in levels)
    return [np.asarray(part) for level in nested for part in level]


def _periodic_halo(field: Field, level: Level) -> Any:
    return halo(field, level.reach, mode="periodic")


def _analyse(level: Level, box: Box, window: Window) -> tuple[Array, Array]:
    out = level(box, window)
    return out, _pick(level.low, box, out)


def _pick(low: Box, box: Box, pixels: Array) -> Array:
    out = memory.empty(pixels[low].shape, pixels.dtype)
    out[...] = pixels[low]
    return out


def _interleave(low: Box, box: Box, details: Array, coarser: Array) -> Array:
    out = memory.empty(details.shape, details.dtype)
    out[...] = details
    out[low] = coarser
    return out


def _fill(indices: list[Box], values: list[float], dtype: np.dtype[Any], box: Box) -> Array:
    out = memory.empty(extent(box), dtype)
    for index, value in zip(indices, values, strict=True):
        out[index] = value
    return out
