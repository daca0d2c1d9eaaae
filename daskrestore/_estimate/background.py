"""A smooth sky, for `background="auto"`.

The image is cut into a mesh that depends on its shape alone. Each cell gives the mean of its source-free
pixels. A stiff surface through those levels finds the cells that a large object lifts, and a supple one
through the others is the sky. In doubt, light is left to the objects.
"""

import functools
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # it loads each subpackage on first use
from numpy.typing import NDArray

from .._base.boxes import Box, Shape, extent, split, whole, within
from .._base.masks import dilated
from .._data.exposure import Exposure
from .._io.source import ArraySource, Source
from .._operators.base import working_type
from .._tiles import even_tile, threads
from .noise import Patches

Values = NDArray[np.float64]
Flags = NDArray[np.bool_]

# By number of axes: the narrowest cell, the most cells on an axis, and the most of a cell that is read.
_MESH = {1: (64, 256, 8192), 2: (16, 32, 96), 3: (8, 10, 24)}
_BRIEF_MESH = 16, 8, 64  # for one image of many
_SAMPLE_SIZE = 1 << 18, 256  # for an exposure whose good pixels all lie between the mesh's windows
_READ_AT_ONCE = 1 << 20  # pixels
_STIFF = (0.25, 0.06)  # shares of the frame: for large objects, then for small ones on a curved sky
_BROAD = 0.1  # a swell that is above half its height over this share of the frame is sky after all
_SUPPLE = 0.5  # cells over which the final surface is smoothed
_CLIP = 3  # standard deviations by which an object stands above the sky
MOST_SUNKEN = 0.05  # of the image, for a level below zero to go unremarked


@dataclass(frozen=True, eq=False)
class Sky:
    """A source that interpolates levels at the centres of equal cells. A pixel is the same in any box."""

    mesh: Values
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def level(self) -> float:
        """The typical sky."""
        return float(np.median(self.mesh))

    @property
    def nodes(self) -> list[Values]:
        """Along each axis, the pixels at which the levels lie."""
        return [
            (np.arange(count) + 0.5) * n / count - 0.5
            for count, n in zip(self.mesh.shape, self.shape, strict=True)
        ]

    def at(self, places: Values) -> Values:
        """At places of an image, each a row and a column."""
        down, across = self._taps(*places.T)
        return np.asarray((down @ self._padded * across).sum(1)) + self.level

    def on(self, box: Box, dtype: Any) -> NDArray[Any]:
        """A box of an image. This is quicker than `read`, but its rounding depends on the box."""
        down, across = self._taps(*(np.r_[span] for span in box))
        return np.asarray((down @ (self._padded + self.level)).astype(dtype) @ across.T.astype(dtype))

    @property
    def _padded(self) -> Values:
        return np.pad(self.mesh - self.level, 2, "reflect", reflect_type="odd")

    def _taps(self, *lines: NDArray[Any]) -> list[Values]:
        return [
            _catmull_rom(np.eye(count + 4), (np.clip(line, 0, n - 1) + 0.5) / n * count + 1.5, 0)
            for line, n, count in zip(lines, self.shape, self.mesh.shape, strict=True)
        ]

    def read(self, box: Box) -> NDArray[Any]:
        values = self._padded.astype(self.dtype)
        for axis in reversed(range(values.ndim)):
            position = (np.arange(box[axis].start, box[axis].stop) + 0.5) / self.shape[axis]
            values = _catmull_rom(values, position * self.mesh.shape[axis] + 1.5, axis)
        values += self.level
        return values


def _catmull_rom(values: NDArray[Any], position: Values, axis: int) -> NDArray[Any]:
    """Cubic interpolation along one axis. Not a matrix product, whose rounding would depend on the box."""
    index = position.astype(np.intp)
    t = (position - index).astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1 - axis))
    s = 1 - t
    result = values.take(index - 1, axis) * (-0.5 * t * s * s)
    for step, weight in enumerate((s * (1 + t - 1.5 * t * t), t * (1 + s - 1.5 * s * s), -0.5 * s * t * t)):
        term = values.take(index + step, axis)
        term *= weight
        result += term
    return result


def sky_under(exposure: Exposure, brief: bool = False) -> Sky:
    """The smooth surface under an exposure's good pixels. It is flat if they all lie between the mesh's windows."""
    sky = estimate_sky(exposure.good_pixels, brief=brief)
    if sky.mesh.any():
        return sky
    patches = (np.where(w > 0, b, np.nan) for b, w in exposure.patches(*_SAMPLE_SIZE) if w.any())
    levels = [estimate_sky(ArraySource(patch)).level for patch in patches]
    return replace(sky, mesh=sky.mesh + np.median(levels or [0]))


def with_background(exposure: Exposure, mesh: Any = None) -> Exposure:
    """An exposure with any automatic background in place. That is estimated, unless its `mesh` is known."""
    if not exposure.automatic_background:
        return exposure
    mesh = sky_under(replace(exposure, saturation=None)).mesh if mesh is None else np.array(mesh)
    return replace(exposure, background=Sky(mesh, exposure.shape, working_type(exposure.pixels.dtype)))


def estimate_sky(source: Source, mask: Source | None = None, brief: bool = False) -> Sky:
    """The sky of a signal, image or volume, from a bounded sample of it. `mask` is True at bad pixels.

    NaN and inf are ignored. Where no pixel at all is usable, the sky is zero. A `brief` one has a coarser mesh.
    """
    narrowest, most, widest = _BRIEF_MESH if brief else _MESH[len(source.shape)]
    spans = [_windows(n, narrowest, most, widest) for n in source.shape]
    levels, weights = np.empty((2, *map(len, spans)))

    def measure(cells: Box) -> None:
        """Neighbouring cells are read at once, lest each decode the same chunk of the file."""
        around = tuple(slice(s[c.start].start, s[c.stop - 1].stop) for s, c in zip(spans, cells, strict=True))
        held = source.read(around)
        good = np.isfinite(held) if mask is None else np.isfinite(held) & (mask.read(around) == 0)
        alike: dict[Shape, dict[Shape, Box]] = defaultdict(dict)
        for cell in itertools.product(*(range(c.start, c.stop) for c in cells)):
            box = within(tuple(s[i] for s, i in zip(spans, cell, strict=True)), around)
            alike[extent(box)][cell] = box
        for boxes in alike.values():
            pixels, usable = (np.array([each[box] for box in boxes.values()]) for each in (held, good))
            at = tuple(zip(*boxes, strict=True))
            levels[at] = _cell_levels(pixels.astype(np.float64), usable)
            weights[at] = usable.reshape(len(boxes), -1).mean(1)

    block = even_tile(source.shape, _READ_AT_ONCE)
    together = [max(len(s) * side // n, 1) for s, side, n in zip(spans, block, source.shape, strict=True)]
    if brief and source.shape[0] > 2 * widest * len(spans[0]):  # most rows lie between the windows
        together = [1, len(spans[1])]
    threads.each(measure, split(whole(levels.shape), together))
    return Sky(_surface(levels, weights), tuple(source.shape), working_type(source.dtype))


def _windows(n: int, narrowest: int, most: int, widest: int) -> list[slice]:
    """The middle part of each cell along an axis. Cells grow to four times the narrowest, then multiply."""
    count = min(most, max(1, n // (4 * narrowest), min(n // narrowest, most // 2)))
    half = min(n / count, widest) / 2
    return [slice(round(c - half), round(c + half)) for c in (np.arange(count) + 0.5) * n / count]


def _middles_and_spreads(stack: Values, counted: Flags) -> tuple[Values, Values]:
    """Each item's median, and a standard deviation from its values below that, which no source disturbs."""
    shape = len(stack), math.prod(stack.shape[1:])
    ordered, counts = np.where(counted, stack, np.inf).reshape(shape), counted.reshape(shape).sum(1)
    ordered.sort()
    middle, low = (
        np.where(counts, ordered[range(len(stack)), at], 0)
        for at in (counts // 2, (0.1587 * counts).astype(int))
    )
    return middle, middle - low


def cell_level(pixels: Values, good: Flags) -> float:
    """The mean away from sources and defects. A median would be biased by crowding, and by low counts."""
    return float(_cell_levels(pixels[None], good[None])[0])


def _cell_levels(pixels: Values, good: Flags) -> Values:
    """For a stack of cells at once, since each is too small to be worth NumPy's calls."""
    axes, each = tuple(range(1, pixels.ndim)), (slice(None), *[None] * (pixels.ndim - 1))
    middles, _ = _middles_and_spreads(pixels, good)
    pixels = np.where(good, pixels - middles[each], 0)
    smooth = scipy.ndimage.uniform_filter(pixels, (1, *[9 if len(axes) == 1 else 3] * len(axes)), mode="wrap")
    clear, least, crowded = good.copy(), 0.05 * good.sum(axes), np.full(len(pixels), np.nan)
    unsettled = np.flatnonzero(least)
    for _ in range(3):
        values = smooth[unsettled]
        level, spread = _middles_and_spreads(values, clear[unsettled])
        # Few counts are skewed upwards, and would tie with a limit that was a whole multiple.
        outlying = (values > (level + 4.6 * spread)[each]) | (values < (level - 6.1 * spread)[each])
        remaining = good[unsettled] & ~dilated(outlying, 2, axes)
        covered = np.count_nonzero(remaining, axes) <= least[unsettled]
        crowded[unsettled[covered]] = level[covered]
        changed = ~covered & (remaining != clear[unsettled]).any(axes)
        clear[unsettled := unsettled[changed]] = remaining[changed]
    means = np.where(clear, pixels, 0).sum(axes) / np.maximum(np.count_nonzero(clear, axes), 1)
    return np.where(least > 0, middles + np.where(np.isnan(crowded), means, crowded), np.nan)


def _surface(levels: Values, weights: Values) -> Values:
    """A smooth mesh under the objects. `weights` is the share of each cell that holds data."""
    known = weights > 0
    if not known.any():
        return np.zeros_like(levels)
    weights = weights / weights.max()
    offset = np.median(levels[known])
    levels = np.where(known, levels - offset, 0)
    clear = known
    for share in _STIFF:
        clear = _under_objects(levels, weights, clear, share)
    # An object that covers several cells has wings in the next ones too.
    block = np.ones((3,) * levels.ndim, bool)
    wings = dilated(scipy.ndimage.binary_opening(known & ~clear, block))
    if (clear & ~wings).sum() >= 0.25 * known.sum():
        clear = clear & ~wings
    surface = _fit(levels, weights * clear, _roughness(levels.shape, (_SUPPLE,) * levels.ndim))
    seen = surface[dilated(known)]  # beyond these, a slope would run on without end
    return offset + np.clip(surface, seen.min(), seen.max())


def _under_objects(levels: Values, weights: Values, usable: Flags, share: float) -> Flags:
    """The usable cells, less those that stand above a surface that is stiff over a share of the frame."""
    stiff = _roughness(levels.shape, tuple(share * n for n in levels.shape))
    clear = usable
    for _ in range(20):
        excess = levels - _fit(levels, weights * clear, stiff)
        (middle,), (spread,) = _middles_and_spreads(excess[None], clear[None])
        remaining = clear & (excess <= middle + _CLIP * spread + 1e-6 * np.ptp(levels))
        if np.array_equal(remaining, clear) or remaining.sum() < 0.3 * usable.sum():
            break
        clear = remaining
    regions, count = scipy.ndimage.label(usable & ~clear)
    swell = scipy.ndimage.median_filter(excess, 3)
    on_swell = excess - swell > 0.2 * swell  # small objects stay objects
    for region in (regions == k for k in range(1, count + 1)):
        if (swell[region] > swell[region].max() / 2).sum() > max(_BROAD * levels.size, 3**levels.ndim):
            clear = clear | (region & ~on_swell)
    return clear


@functools.lru_cache(maxsize=12)
def _roughness(shape: tuple[int, ...], lengths: tuple[float, ...]) -> Any:
    """The thin-plate energy that smooths over `lengths` cells, with some tension for where data end."""

    def energy(orders: NDArray[np.intp]) -> Any:
        factors = (
            scipy.sparse.csr_array(np.diff(np.eye(n), k, axis=0) * length**k)
            for n, k, length in zip(shape, orders, lengths, strict=True)
        )
        D = functools.reduce(scipy.sparse.kron, factors)
        return D.T @ D

    axes = np.eye(len(shape), dtype=np.intp)
    return sum(energy(a + b) for a in axes for b in axes) + 1e-3 * sum(energy(a) for a in axes)


def _fit(levels: Values, weights: Values, roughness: Any) -> Values:
    """Minimise the weighted squared misfit, plus the roughness."""
    from scipy.sparse.linalg import spsolve

    w = weights.ravel()
    return np.reshape(
        spsolve((scipy.sparse.diags_array(w) + roughness).tocsc(), w * levels.ravel()), levels.shape
    )


def sky_level(patches: Patches, sigma: float) -> float | None:
    """The level about which most pixels lie within the noise, or None for an image with no such sky."""
    values = np.concatenate([pixels[weights > 0] for pixels, weights in patches])
    if values.size < 100 or sigma == 0:
        return None
    low, median = np.percentile(values, [16, 50]).tolist()
    return median if median - low < 4 * sigma else None


def sunken_part(patches: Patches, sigma: float) -> float:
    """The part of the image whose local mean lies more than one sigma below zero."""
    from scipy.ndimage import uniform_filter

    means = [uniform_filter(b * np.sqrt(w), round(64 ** (1 / b.ndim))).ravel() for b, w in patches]
    return float(np.mean(np.concatenate(means) < -sigma))
