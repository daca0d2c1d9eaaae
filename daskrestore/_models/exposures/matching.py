"""Tell which landmarks of several exposures are the same source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..._data.warp import Warp
from ..._tiles import Array

_CHANCE = 1e-3  # that unrelated landmarks pass for a match
_FEW_TRIALS = 0.05  # what a shift near zero counts as in a sparse field, where one pair must do
_FEWEST_FOR_AFFINE = 8  # pairs
_REFITS = 4
_BRIGHTEST, _NEIGHBOURS = 60, 6  # landmarks that make triangles, and the nearest with which each does
_SAME_SHAPE = 0.015  # in the ratios of a triangle's sides
_MOST_TRIED = 2000  # pairs of triangles
_FEWEST_IN_A_PATTERN = 5  # pairs, of which any three fit


@dataclass(frozen=True)
class Matches:
    sources: list[Array]  # for each exposure, the number of each landmark's source
    places: Array  # of the sources, as the first exposure that shows each has it

    @property
    def counts(self) -> Array:
        """How many exposures show each source."""
        return np.bincount(np.concatenate(self.sources), minlength=len(self.places))


def matched(
    places: Sequence[Array], warps: Sequence[Warp], tolerance: float, most_shift: Sequence[float]
) -> Matches:
    """From the places of each exposure's landmarks on the grid. Each is compared with all before it."""
    sources, known = [np.zeros(0, int)] * len(places), np.zeros((0, 2))
    for number in _by_overlap(warps):
        own, shift = places[number], most_shift[number]
        low, high = warps[number].bounds
        (near,) = np.nonzero(((known > low - shift) & (known < high + shift)).all(1))
        moved, pairs = aligned(own, known[near], tolerance, shift)
        is_new = ~np.isin(np.arange(len(own)), pairs[:, 0])
        sources[number] = len(known) + np.cumsum(is_new) - 1
        sources[number][pairs[:, 0]] = near[pairs[:, 1]]
        known = np.r_[known, moved[is_new]]
    return Matches(sources, known)


def _by_overlap(warps: Sequence[Warp]) -> list[int]:
    """An order in which each exposure overlaps an earlier one, if it can."""
    low, high = np.array([warp.bounds for warp in warps]).transpose(1, 0, 2)
    shared, order = np.zeros(len(warps)), []
    for _ in warps:
        order.append(number := int(shared.argmax()))
        sides = np.minimum(high, high[number]) - np.maximum(low, low[number])
        shared = np.where(shared < 0, shared, np.maximum(shared, np.maximum(sides, 0).prod(1)))
        shared[number] = -1
    return order


def aligned(own: Array, known: Array, tolerance: float, most_shift: float) -> tuple[Array, Array]:
    """Places that lie a little off the known ones: where they belong, and the pairs of their indices.

    All pairs vote for a shift, and the least that is beyond chance wins. Fewer votes will do for one near zero.
    """
    from scipy.spatial import KDTree

    if len(own) and len(known):
        found = KDTree(own).sparse_distance_matrix(KDTree(known), most_shift, output_type="ndarray")
        shifts = (known[found["j"]] - own[found["i"]])[np.argsort(found, order=["v", "i", "j"])]
        votes = KDTree(shifts).query_ball_point(shifts, tolerance, return_length=True)
        by_chance = len(shifts) * (tolerance / most_shift) ** 2
        is_small = np.linalg.norm(shifts, axis=1) < 2 * tolerance
        wins = _is_beyond_chance(votes - 1, by_chance, len(shifts))
        wins |= is_small & _is_beyond_chance(votes, by_chance, max(by_chance, _FEW_TRIALS))
        if wins.any():
            wins &= votes >= votes[wins].max() / 2  # stars in rows give some votes to other shifts
            agreeing = np.linalg.norm(shifts - shifts[wins.argmax()], axis=1) < 2 * tolerance
            return _refitted(own, own + shifts[agreeing][votes[agreeing].argmax()], known, tolerance)
    return own, np.zeros((0, 2), int)


def registered(own: Array, known: Array, tolerance: float) -> Array | None:
    """The affine map, as a 3 x 2 matrix, that takes some places onto others; or None. Both go from the brightest.

    Triangles of like shape propose it, so any rotation, scale or flip will do (Valdes et al. 1995).
    """
    from scipy.spatial import KDTree

    if min(len(own), len(known)) < _FEWEST_IN_A_PATTERN:
        return None
    (corners, shapes), (others, known_shapes) = _triangles(own), _triangles(known)
    found = KDTree(shapes).sparse_distance_matrix(KDTree(known_shapes), _SAME_SHAPE, output_type="ndarray")
    found, tree = np.sort(found, order=["v", "i", "j"])[:_MOST_TRIED], KDTree(known)
    if not len(found):
        return None
    maps = np.linalg.pinv(_homogeneous(own[corners[found["i"]]])) @ known[others[found["j"]]]
    distances, nearest = tree.query(_homogeneous(own[:_BRIGHTEST]) @ maps, distance_upper_bound=tolerance)
    votes = np.array(
        [len(set(each[np.isfinite(apart)])) for each, apart in zip(nearest, distances, strict=True)]
    )
    by_chance = min(len(own), _BRIGHTEST) * len(known) * math.pi * tolerance**2 / np.ptp(known, axis=0).prod()
    if votes.max() < _FEWEST_IN_A_PATTERN or not _is_beyond_chance(votes.max() - 3, by_chance, len(found)):
        return None
    _, pairs = _refitted(own, _homogeneous(own) @ maps[votes.argmax()], known, tolerance)
    return _affine(own[pairs[:, 0]], known[pairs[:, 1]])


def _is_beyond_chance(counts: Array, expected: float, trials: float) -> Array:
    from scipy.special import gammainc  # Poisson's tail

    return np.asarray((counts > 0) & (trials * gammainc(np.maximum(counts, 1), expected) < _CHANCE))


def _refitted(own: Array, moved: Array, known: Array, tolerance: float) -> tuple[Array, Array]:
    """Each affine fit reaches further pairs, if the pattern is a little turned."""
    pairs = _pairs(moved, known, tolerance)
    moved = moved + np.median(known[pairs[:, 1]] - moved[pairs[:, 0]], 0)
    pairs = _pairs(moved, known, tolerance)
    for _ in range(_REFITS if len(pairs) >= _FEWEST_FOR_AFFINE else 0):
        fitted = _homogeneous(own) @ _affine(own[pairs[:, 0]], known[pairs[:, 1]])
        if len(more := _pairs(fitted, known, tolerance)) <= len(pairs):
            break
        moved, pairs = fitted, more
    return moved, pairs


def _pairs(own: Array, known: Array, tolerance: float) -> Array:
    """Those that are each other's nearest."""
    from scipy.spatial import KDTree

    distances, nearest = KDTree(known).query(own)
    (mutual,) = np.nonzero(
        (distances < tolerance) & (KDTree(own).query(known[nearest])[1] == np.arange(len(own)))
    )
    return np.c_[mutual, nearest[mutual]]


def _affine(own: Array, known: Array) -> Array:
    return np.asarray(np.linalg.lstsq(_homogeneous(own), known)[0])


def _homogeneous(places: Array) -> Array:
    return np.concatenate([places, np.ones((*places.shape[:-1], 1))], -1)


def _triangles(places: Array) -> tuple[Array, Array]:
    """Their corners, in the order of the opposite sides; and the two shorter sides over the longest."""
    from scipy.spatial import KDTree

    listed = set[tuple[int, ...]]()
    for count in (_BRIGHTEST // 5, _BRIGHTEST):  # the two exposures may not be equally deep
        bright = places[:count]
        for group in KDTree(bright).query(bright, min(_NEIGHBOURS, len(bright)))[1]:
            listed.update(combinations(sorted(group), 3))
    corners = np.array(sorted(listed))
    sides = np.linalg.norm(places[corners[:, [1, 2, 0]]] - places[corners[:, [2, 0, 1]]], axis=-1)
    corners, sides = np.take_along_axis(corners, sides.argsort(1), 1), np.sort(sides, 1)
    return corners, sides[:, :2] / sides[:, 2:]
