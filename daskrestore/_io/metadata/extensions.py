"""What the HDUs of a FITS file are to each other: the chips of a camera, and each one's errors and flags."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..image import Chips

UNCERTAINTIES = {
    "StdDevUncertainty": "sigma",
    "VarianceUncertainty": "variance",
    "InverseVariance": "inverse_variance",
}
"""The keyword that takes each of astropy's kinds of uncertainty."""

_ROLES = {
    "science": "SCI|SCIENCE",
    "sigma": "ERR|ERRS|ERRORS?|SIGMA|STDD?EV|RMS|UNCERT(AINTY)?",
    "variance": "VAR|VARIANCE|STAT",
    "inverse_variance": "IVAR|INV_?VAR|INVERSE_?VARIANCE",
    "weight": "WHT|WGT|WEIGHTS?|WTMAP",  # a weight may be an exposure time, and no inverse variance
    "mask": "DQ|DQMASK|MASK|MSK|FLAGS?|BPM|QUALITY",
}
_PLAIN = ("", "PRIMARY", "IMAGE", "DATA", "FLUX", "COMPRESSED_IMAGE")


@dataclass(frozen=True)
class Extension:
    """An HDU that holds an image."""

    index: int
    name: str
    version: Any
    shape: tuple[int, ...]
    role: str | None  # a key of _ROLES, if the HDU's name or header gives one
    chip: str  # the HDU's name without the word for its role

    @classmethod
    def of(cls, index: int, name: str, header: Any, shape: tuple[int, ...]) -> "Extension":
        name, role = name.upper(), None
        chip = "" if name in _PLAIN else name
        stated = str(header.get("EXTTYPE") or header.get("IMAGETYP") or "").strip().upper()
        for kind, words in _ROLES.items():
            if match := re.fullmatch(rf"(?:(?P<a>.+)[._ -])?(?:{words})(?:[._ -]?(?P<b>\D?\d+))?", name):
                role, chip = kind, match["a"] or match["b"] or ""
                break
            role = kind if re.fullmatch(words, stated) else role
        if "UTYPE" in header and role == "sigma":
            role = UNCERTAINTIES.get(header["UTYPE"], "weight")
        return cls(index, name, header.get("EXTVER", 1), shape, role, chip)


def science(extensions: Sequence[Extension]) -> list[Extension]:
    """The HDUs named SCI; or else the first image, and those of its shape with its name or a numbered one."""
    if named := [each for each in extensions if each.role == "science"]:
        return named
    first, *rest = [each for each in extensions if each.role is None] or extensions[:1]
    numbered = (each for each in rest if each.chip == first.chip or re.search(r"\d", each.chip))
    return [first, *(each for each in numbered if each.shape == first.shape)]


def selector(one: Extension, extensions: Sequence[Extension]) -> str:
    """The plainest part in brackets that selects an HDU."""
    namesakes = [each.version for each in extensions if each.name == one.name]
    if not re.fullmatch(r"[A-Z][\w.-]*", one.name) or namesakes.count(one.version) > 1:
        return str(one.index)
    return one.name if len(namesakes) == 1 else f"{one.name},{one.version}"


def chips(extensions: Sequence[Extension], index: int, part: str | None) -> Chips | None:
    """The HDUs that are like the one that `part` has selected, if there are several."""
    own = next(each for each in extensions if each.index == index)
    if own not in (peers := science(extensions)):
        peers = [each for each in extensions if each.name == own.name]
    if len(peers) == 1:
        return None
    by_default = part is None or sum(each.name == part.strip().upper() for each in peers) > 1
    return Chips(tuple(selector(each, extensions) for each in peers), peers.index(own), by_default)


def companions(extensions: Sequence[Extension], index: int) -> dict[str, str]:
    """The parts that hold a science HDU's errors and flags, by their roles."""
    own = next(each for each in extensions if each.index == index)
    if own not in (peers := science(extensions)):
        return {}

    def same_chip(each: Extension) -> bool:
        return (each.chip, each.version, each.shape) == (own.chip, own.version, own.shape)

    others = [each for each in extensions if same_chip(each) and each.role not in (None, "science")]
    if len(twins := [each.index for each in peers if same_chip(each)]) > 1:
        # Chips of one name own the HDUs that follow them, provided that as many follow each chip.
        owners = [max((at for at in twins if at < each.index), default=None) for each in others]
        regular = len({owners.count(at) for at in twins}) == 1 and None not in owners
        others = [each for each, owner in zip(others, owners, strict=True) if regular and owner == index]
    roles = [each.role for each in others]
    return {
        each.role: selector(each, extensions) for each in others if each.role and roles.count(each.role) == 1
    }
