"""Tell which exposures show one scene, and name those that do not, or that repeat another."""

from collections.abc import Mapping

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.options import listed
from ..._tiles import Array
from .adjustment import shared
from .inspection import Inspection, Inspector
from .matching import Matches, matched
from .placed import MOST_SHIFT, PlacedExposure
from .self_calibration import FEWEST_STARS

Inspected = dict[PlacedExposure, Inspection]

_CAUSES = (
    f"or of another field, or have a WCS that is over {MOST_SHIFT} pixels off. To have it registered on its stars "
    "alone, remove its WCS."
)


def those_that_belong(
    inspections: Mapping[PlacedExposure, Inspection | None], inspector: Inspector
) -> tuple[Inspected, Matches]:
    """Without the exposures that are empty, or that show none of many sources on which more of the others agree."""
    found = {each: seen for each, seen in inspections.items() if seen}
    if not found:
        raise InputError(
            "Every pixel is NaN, inf, masked or of zero weight. Check the exposures and their masks."
        )
    if empty := [each.name for each in inspections if each not in found]:
        warn(f"No pixel is good in {listed(empty)}, which is left out. Check its mask and its weights.")
    _check_repeats(found)
    matches = _matches(found, inspector.width)
    if not (strays := _strays(found, matches, inspector.spacing)):
        return found, matches
    warn(
        f"The stars of {listed([each.name for each in strays])} do not match those of the other exposures, so "
        f"it is left out. It may be clouded, {_CAUSES}"
    )
    found = {each: seen for each, seen in found.items() if each not in strays}
    return found, _matches(found, inspector.width)


def _check_repeats(found: Inspected) -> None:
    alike: dict[str, list[str]] = {}
    for each, seen in found.items():
        alike.setdefault(repr(seen.statistics) + repr(seen.landmarks["flux"].sum()), []).append(each.name)
    if repeats := [f"{name} repeats {first}" for first, *others in alike.values() for name in others]:
        warn(
            f"Some exposures have the same pixels: {listed(repeats, 2)}. Their noise is taken to be independent, "
            "so the result seems deeper than it is. Give each once."
        )


def _matches(found: Inspected, width: float) -> Matches:
    places = [each.warp(seen.landmarks["place"]) for each, seen in found.items()]
    return matched(places, [each.warp for each in found], width, [MOST_SHIFT * each.pixel for each in found])


def _strays(found: Inspected, matches: Matches, spacing: float) -> list[PlacedExposure]:
    """Common sources join exposures into groups. A stray misses those of a group that is no smaller."""
    exposures, groups = list(found), shared(matches.sources)[0].groups()
    if not groups.any():
        return []
    owners, chances = np.zeros(len(matches.places), int), np.zeros(len(matches.places))
    for group, sources in zip(groups, matches.sources, strict=True):
        owners[sources] = group
    in_view = [_in_view(each, seen, matches.places, spacing) for each, seen in found.items()]
    for group, sources, own in zip(groups, in_view, matches.sources, strict=True):
        chances[np.union1d(sources[owners[sources] == group], own)] += 1
    sizes = np.bincount(groups)
    odds = matches.counts / chances  # that an exposure of its group shows a source
    misses = {
        (at, other)
        for at, sources in enumerate(in_view)
        for other in np.flatnonzero(np.bincount(owners[sources], odds[sources]) >= FEWEST_STARS)
        if other != groups[at] and sizes[other] >= sizes[groups[at]]
    }
    strays = {at for at, other in misses if sizes[other] > sizes[groups[at]]}
    ties = {(groups[at], other) for at, other in misses if not {at, other} & strays}
    if rivals := sorted(pair for pair in ties if pair[::-1] in ties):
        one, other = (exposures[at].name for at in rivals[0])
        raise InputError(
            f"By their WCSs {one} and {other} overlap, but their stars do not match, and nothing tells which is "
            f"right. One may be of another filter, {_CAUSES}"
        )
    return [exposures[at] for at in sorted(strays | {at for at, other in misses if other not in strays})]


def _in_view(exposure: PlacedExposure, seen: Inspection, places: Array, spacing: float) -> Array:
    """The numbers of the places on the grid that have the exposure's good pixels all around."""
    low, high = exposure.warp.bounds
    (near,) = np.nonzero(((places > low) & (places < high)).all(1))
    corners = np.floor(places[near] / spacing) @ [1, 1j]
    return near[np.isin(np.add.outer(corners, [0, 1, 1j, 1 + 1j]), seen.levels["node"] @ [1, 1j]).all(1)]
