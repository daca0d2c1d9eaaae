"""Find the pixels that stand further above their neighbours than a PSF allows. See `_estimate/outliers.py`."""

import math

import numpy as np

from .._base.jit import kernel
from .._io.source import Array

_SPAN = 2  # pixels, from one that is judged to the neighbours that it is compared with
_AROUND = (
    7  # pixels, within which the local floor and noise are taken: a thick track fills under half of that
)
_CLEAR = 5.0  # standard deviations, which noise passes once in a few megapixels
_RIMS = (2.5, 2.5, 2.5, 1.0)  # the same beside a hit, in each round of growth; the last would spread in noise
_TIE = 0.02  # standard deviations; equal counts differ by less once a smooth sky is taken off
_EDGE = _AROUND + 1  # pixels that one judgement reads on each side
_RUN = 64  # pixels of a row; on a sky, most such runs have none that is bright
_MEDIAN_DETAIL = 6 * 0.6745  # of a second difference along both axes, in unit noise

OFFSETS = np.array([(i, j) for i in range(_SPAN + 1) for j in range(-_SPAN, _SPAN + 1) if (i, j) > (0, 0)])
"""One of each pair of opposite neighbours."""

REACH = _EDGE + _SPAN * len(_RIMS)
"""The distance in pixels beyond which the data has no part in whether a pixel is flagged."""


@kernel
def flag_hits(light: Array, weight: Array, limits: Array, photon: float, flags: Array) -> None:
    """Set `flags` to 1 at the bright outliers. Those within `REACH` of the arrays' edges are not to be used.

    `limits` holds for each of `OFFSETS` the most that a pixel may be, over the mean of that pair of neighbours.
    """
    found = _seeds(light, weight, limits, photon)
    if not found:
        return
    cleaned, hit, judged = light.copy(), np.zeros(light.shape, np.bool_), np.zeros(light.shape, np.uint8)
    around = {(0, 0): (0.0, 0.0, 0.0)}  # what is slow to find, and the same in every round
    for turn, least in enumerate(_RIMS):
        # All pixels of a round are judged by the round before, so that their order does not matter.
        for i, j, allowed in found:
            cleaned[i, j], hit[i, j] = allowed, True
        before, found = found, found[:0]
        for row, column, _ in before:
            for i in range(max(row - 1, _EDGE), min(row + 2, light.shape[0] - _EDGE)):
                for j in range(max(column - 1, _EDGE), min(column + 2, light.shape[1] - _EDGE)):
                    if judged[i, j] <= turn and light[i, j] * math.sqrt(weight[i, j]) > least:
                        judged[i, j] = turn + 1
                        if (i, j) not in around:
                            around[i, j] = _surroundings(light, weight, photon, i, j)
                        sigmas, allowed = _excess(light, cleaned, weight, limits, around[i, j], i, j)
                        if hit[i, j] or sigmas > least:
                            found.append((i, j, allowed))
    for i, j, _ in found:
        flags[i, j] = 1


@kernel
def _seeds(light: Array, weight: Array, limits: Array, photon: float) -> list[tuple[int, int, float]]:
    """The pixels that are clearly outliers: the row and the column of each, and the most light that can be real."""
    found, halves = [], (limits / 2).astype(light.dtype)
    zero, least, end = np.zeros(_RUN, light.dtype), np.empty(_RUN, light.dtype), light.shape[1] - _EDGE
    for i in range(_EDGE, light.shape[0] - _EDGE):
        for start in range(_EDGE, end, _RUN):
            # A quick test, of a run of pixels at a time, that all outliers pass and hardly any other pixel.
            row, weights = light[i, start : min(start + _RUN, end)], weight[i, start:]
            if not _count_above(row, weights, zero):
                continue
            least[:] = np.inf
            for k, (down, across) in enumerate(OFFSETS):
                one, other, half = (
                    light[i + down, start + across :],
                    light[i - down, start - across :],
                    halves[k],
                )
                for j in range(len(row)):
                    least[j] = min(least[j], max(half * (one[j] + other[j]), one[j], other[j]))
            if not _count_above(row, weights, least):
                continue
            for j in range(start, start + len(row)):
                if min(light[i, j] - least[j - start], light[i, j]) * math.sqrt(weight[i, j]) > _CLEAR:
                    around = _surroundings(light, weight, photon, i, j)
                    sigmas, allowed = _excess(light, light, weight, limits, around, i, j)
                    stated = math.sqrt(1 / weight[i, j] + photon * abs(allowed))
                    if sigmas > _CLEAR and _is_quiet(light, weight, i, j, stated * sigmas / _CLEAR):
                        found.append((i, j, allowed))
    return found


@kernel(inline="always")
def _count_above(row: Array, weights: Array, level: Array) -> int:
    """How many pixels lie clearly above a level."""
    count = 0
    for j in range(len(row)):
        excess = row[j] - level[j]
        count += excess * abs(excess) * weights[j] > np.float32(_CLEAR**2)
    return count


@kernel
def _surroundings(light: Array, weight: Array, photon: float, i: int, j: int) -> tuple[float, float, float]:
    """The ground that a pixel stands on, the floor, and the variance of a unit of light."""
    step = _least_step(light, weight, i, j)
    return _opening(light, weight, i, j), _floor(light, weight, i, j), max(photon, step)


@kernel
def _excess(
    light: Array,
    cleaned: Array,
    weight: Array,
    limits: Array,
    around: tuple[float, float, float],
    i: int,
    j: int,
) -> tuple[float, float]:
    """By how many standard deviations a pixel exceeds what its `cleaned` neighbours allow, and what they allow."""
    value, (ground, floor, photon) = float(light[i, j]), around
    most, tightest, least_allowed = 0.0, math.inf, value
    for k, (down, across) in enumerate(OFFSETS):
        one, other = (i + down, j + across), (i - down, j - across)
        if weight[one] > 0 and weight[other] > 0:
            a, b = float(cleaned[one]), float(cleaned[other])
            allowed = max(floor + limits[k] * ((a + b) / 2 - floor), a, b, ground)
            # Photon noise is taken halfway to the pixel's own light, as few photons have a long tail.
            own = 1 / weight[i, j] + photon * (abs(value) + abs(allowed)) / 2
            pair = 1 / weight[one] + 1 / weight[other] + photon * (abs(a) + abs(b))
            sigma = math.sqrt(own + (limits[k] / 2) ** 2 * pair)
            most = max(most, (value - allowed) / sigma)
            if allowed + _RIMS[0] * sigma < tightest:  # the plain least would be that of the noisiest pair
                tightest, least_allowed = allowed + _RIMS[0] * sigma, allowed
    return most, least_allowed


@kernel
def _floor(light: Array, weight: Array, i: int, j: int) -> float:
    """The level above which the scene is nonnegative: zero, or that of the light nearby that is below zero."""
    floor = 0.0
    for row in range(i - _AROUND, i + _AROUND + 1):
        for column in range(j - _AROUND, j + _AROUND + 1):
            if light[row, column] < floor and weight[row, column] > 0:
                floor = min(floor, light[row, column] + _RIMS[0] / math.sqrt(weight[row, column]))
    return floor


@kernel
def _least_step(light: Array, weight: Array, i: int, j: int) -> float:
    """The least difference between unequal neighbours nearby: a photon if there are few, or else almost 0."""
    tie, least = _TIE / math.sqrt(weight[i, j]), abs(float(light[i, j]))
    for row in range(i - _AROUND, i + _AROUND + 1):
        for column in range(j - _AROUND, j + _AROUND):
            step = abs(light[row, column + 1] - light[row, column])
            if tie < step < least and weight[row, column] > 0 and weight[row, column + 1] > 0:
                least = step
    return least


@kernel
def _opening(light: Array, weight: Array, i: int, j: int) -> float:
    """The highest level that a square which holds the pixel, and is wider than a hit, reaches throughout."""
    side, highest = 2 * _SPAN + 1, -math.inf
    for top in range(i - side + 1, i + 1):
        for left in range(j - side + 1, j + 1):
            lowest = math.inf
            for row in range(top, top + side):
                for column in range(left, left + side):
                    if weight[row, column] > 0:
                        lowest = min(lowest, light[row, column])
                if lowest <= highest:
                    break
            highest = max(highest, lowest)
    return highest


@kernel
def _is_quiet(light: Array, weight: Array, i: int, j: int, sigma: float) -> bool:
    """Whether the noise around a pixel is under `sigma`, by the median of its second differences."""
    votes = 0
    for row in range(i - _AROUND, i + _AROUND + 1):
        for column in range(j - _AROUND, j + _AROUND + 1):
            detail, good = 0.0, True
            for down in range(-1, 2):
                for across in range(-1, 2):
                    detail += (3 * abs(down) - 2) * (3 * abs(across) - 2) * light[row + down, column + across]
                    good &= weight[row + down, column + across] > 0
            if good:
                votes += 1 if abs(detail) < _MEDIAN_DETAIL * sigma else -1
    return votes > 0
