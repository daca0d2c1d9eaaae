"""Find the trails of satellites in one exposure: narrow straight lines that cross it at an even brightness.

A trail is the unit normal of its line, that line's distance from the first pixel, and its half-width.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.boxes import Box, extent, whole
from ..._kernels.stacking import sums_along_lines
from ..._psf.robust import robust_sigma
from ..._tiles import Array
from .thumbnail import Thumbnail

_MOST = 8  # lines that are looked at in one exposure
_SIDES = 6  # bins of the thumbnail, from the line to the sky on either side
_CLIP = 2.5  # standard deviations; no star counts for more in a sum
_CANDIDATE = 6.5  # standard deviations of a sum along a line
_SEGMENTS, _SHORTEST = 6, 8  # in which a line is measured, and the bins of each
_EVEN = 3.0  # no segment is so many times fainter than another, as the ends of a galaxy or a star's spike are
_PLAIN = 3.0  # standard errors of a segment
_RIM = 0.02  # of a trail's peak; fainter light is not counted in its width

Trail = list[float]


def find_trails(thumbnail: Thumbnail) -> list[Trail]:
    """They are then blank in the thumbnail."""
    from scipy.ndimage import grey_opening

    means, seen = thumbnail.means, np.isfinite(thumbnail.means)
    if min(means.shape) < 2 * _SIDES:
        return []
    filled = np.where(seen, means, np.median(means[seen]))
    narrow = filled - grey_opening(filled, _SIDES + 1)
    if not (noise := robust_sigma(narrow[seen])):
        return []
    ridges = np.clip((narrow - np.median(narrow[seen])) / noise, -_CLIP, _CLIP)
    ridges, trails = np.where(seen, ridges - ridges[seen].mean(), 0), list[Trail]()
    lengths = _radon(seen)
    for _ in range(_MOST):
        if (line := _strongest_line(ridges, lengths)) is None:
            break
        trail = _measured(means, line, noise)
        ridges[covered := on_trails([trail or [*line, 1.5]], whole(means.shape))] = 0
        if trail:
            means[covered], normal = np.nan, trail[:2]
            distance, width = (thumbnail.binning * length for length in trail[2:])
            trails.append([*normal, distance + float(thumbnail.corner @ normal), width])
    return trails


def on_trails(trails: Sequence[Sequence[float]], box: Box) -> Array:
    """True at the pixels of a box that any trail covers."""
    covered, (rows, columns) = np.zeros(extent(box), bool), np.ogrid[box]
    for down, across, distance, width in trails:
        covered |= (
            abs((down * rows - distance).astype(np.float32) + (across * columns).astype(np.float32)) <= width
        )
    return covered


def _radon(image: Array) -> list[Array]:
    """For the lines that run down, and for those that run across."""
    return [sums_along_lines(np.ascontiguousarray(each, np.float32)) for each in (image, image.T)]


def _strongest_line(ridges: Array, lengths: list[Array]) -> Array | None:
    best, line = _CANDIDATE, None
    for axes, sums, counts in zip(([0, 1], [1, 0]), _radon(ridges), lengths, strict=True):
        if not (long := counts >= _SEGMENTS * _SHORTEST).any():
            continue
        scores = sums / np.sqrt(np.maximum(counts, 1)) * long
        slope, start = np.unravel_index(scores.argmax(), scores.shape)
        if (score := scores[slope, start] / max(robust_sigma(scores[long][::31]), 1)) > best:
            last = len(sums) // 2
            normal = np.array([(last - slope) / last, 1.0])
            best, line = score, np.r_[normal[axes], start - last] / np.linalg.norm(normal)
    return line


def _measured(means: Array, line: Array, noise: float) -> Trail | None:
    """A line's trail, if it is one."""
    from scipy.ndimage import map_coordinates

    normal, reach = line[:2], int(np.hypot(*means.shape))
    along, offsets = np.array([-normal[1], normal[0]]), np.arange(-_SIDES, _SIDES + 1)
    places = np.multiply.outer(along, np.arange(-reach, reach))[..., None]
    places = places + np.multiply.outer(normal, line[2] + offsets)[:, None]
    cuts = map_coordinates(means, places, order=1, cval=np.nan)
    cuts = cuts[np.isfinite(cuts).all(1)]
    if len(cuts) < _SEGMENTS * _SHORTEST:
        return None
    cuts -= cuts[:, [0, 1, -2, -1]].mean(1, keepdims=True)
    profiles = np.array([np.median(segment, 0) for segment in np.array_split(cuts, _SEGMENTS)])
    heights, error = profiles[:, _SIDES - 1 : _SIDES + 2].max(1), noise * (_SEGMENTS / len(cuts)) ** 0.5
    height = np.median(heights)
    if height < _PLAIN * error or _EVEN * heights.min() < max(height, heights.max() - _PLAIN * error):
        return None
    lit = offsets[profiles.mean(0) > max(_RIM * height, _PLAIN * error / _SEGMENTS**0.5)]
    low, high = lit.min(initial=0), lit.max(initial=0)
    return [*normal.tolist(), float(line[2] + (low + high) / 2), float(high - low) / 2 + 1]
