"""Flag images, in which each bit has a meaning: read their names, and select the bad ones."""

import numbers
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._base.options import suggestion
from ..derived import mapped
from ..image import Image
from ..source import Array

_ALL = (1 << 64) - 1
# The names that pipelines give to pixels whose values are wrong. Others, such as DETECTED, only describe them.
_BAD = re.compile(
    r"BAD\w*|SAT(UR\w*)?(_\w)?|CR|COSMIC\w*|NO_?DATA|UNMASKEDNAN|DO_NOT_USE|DEAD|HOT|BLEED|TRAIL"
)


class _Convention(NamedTuple):
    """The flags of an instrument that marks sound pixels too, and names no bits in the header."""

    cards: Mapping[str, str]  # by which it is known
    names: Mapping[str, int]  # among them DO_NOT_USE, which has all the bad bits


_WEBB = """
    DO_NOT_USE SATURATED JUMP_DET DROPOUT OUTLIER PERSISTENCE AD_FLOOR CHARGELOSS RESERVED NON_SCIENCE DEAD HOT WARM
    LOW_QE RC TELEGRAPH NONLINEAR BAD_REF_PIXEL NO_FLAT_FIELD NO_GAIN_VALUE NO_LIN_CORR NO_SAT_CHECK UNRELIABLE_BIAS
    UNRELIABLE_DARK UNRELIABLE_SLOPE UNRELIABLE_FLAT OPEN ADJ_OPEN FLUX_ESTIMATED MSA_FAILED_OPEN OTHER_BAD_PIXEL
    REFERENCE_PIXEL
"""  # from bit 0 up, as in STScI's package stdatamodels
_CONVENTIONS = (
    _Convention(
        {"TELESCOP": "JWST"}, {name: 1 << k for k, name in enumerate(_WEBB.split())} | {"SATURATED_GROUP": 2}
    ),
    _Convention(
        {"INSTRUME": "NICMOS"},
        {"DO_NOT_USE": 0xFFFF - 1024 - 2048, "SOURCE": 1024, "ZEROTH_READ_SIGNAL": 2048},
    ),
    _Convention(
        {"INSTRUME": "WFC3", "DETECTOR": "IR"}, {"DO_NOT_USE": 0xFFFF - 2048, "ZEROTH_READ_SIGNAL": 2048}
    ),
)


def bit_names(flags: Image) -> Mapping[str, int]:
    """Each named bit's value."""
    return _stated_names(flags) or _customary_names(flags.header)


def _stated_names(flags: Image) -> dict[str, int]:
    """From `MP_name = bit`, `MBIT_bit = name`, `BITNMbit = name`, or CF's attributes."""
    names, header = {}, flags.header
    for key in header:
        value = header[key]
        if key.startswith("MP_") and type(value) is int and 0 <= value < 64:
            names[key[3:].upper()] = 1 << value
        elif (match := re.fullmatch(r"(?:MBIT_|BITNM)(\d\d?)", key)) and isinstance(value, str):
            names[value.strip().upper()] = 1 << int(match[1])
    meanings = str(flags.attrs.get("flag_meanings", "")).upper().split()
    masks = np.ravel(flags.attrs.get("flag_masks", [])).tolist()
    return names | {name: mask for name, mask in zip(meanings, masks, strict=False) if type(mask) is int}


def _customary_names(header: Any) -> Mapping[str, int]:
    for cards, names in _CONVENTIONS:
        if all(str(header.get(key, "")).strip().upper() == value for key, value in cards.items()):
            return names
    return {}


def with_bit_names(flags: Image, bits: Mapping[str, int]) -> Image:
    """The image with these names for its bits, and no others: both in CF's attributes and in FITS cards."""
    from ..metadata.fits_header import with_cards

    cards = {f"MBIT_{bit.bit_length() - 1}": name.upper() for name, bit in bits.items()}
    attrs = with_cards(flags.attrs, cards, removed=r"MP_\w+|(MBIT_|BITNM)\d+")
    return replace(flags, attrs=attrs | {"flag_masks": list(bits.values()), "flag_meanings": " ".join(bits)})


def usual_bits(flags: Image) -> int | None:
    """The bits whose names say that they are bad, or None if the bits have no names."""
    if names := _stated_names(flags):
        return sum({bit for name, bit in names.items() if _BAD.fullmatch(name)})
    return _customary_names(flags.header).get("DO_NOT_USE")


def bits_of(wanted: Any, flags: Image) -> int:
    """The value of `mask_bits`: numbers and names, in a list or between commas. After `~`, all other bits."""
    if isinstance(wanted, str):
        if wanted.strip().startswith("~"):
            return _ALL ^ bits_of(wanted.strip()[1:], flags)
        wanted = re.split(r"\s*[,+|\s]\s*", wanted.strip().strip("()"))
    bits, names = 0, bit_names(flags)
    for each in wanted if isinstance(wanted, list | tuple | set | frozenset | np.ndarray) else [wanted]:
        if isinstance(each, str) and re.fullmatch(r"\d{1,20}|0[xX][\da-fA-F]+|0[bB][01]+", each):
            each = int(each, 10 if each.isdecimal() else 0)
        if isinstance(each, str) and each:
            if (name := each.upper().removeprefix("MP_")) not in names:
                known = f"It names: {', '.join(names)}." if names else "It names none, so give a number."
                hint = suggestion(name, map(str.lower, names))
                raise InputError(f"The mask has no bit named {each!r}.{hint} {known}")
            each = names[name]
        if isinstance(each, bool) or not isinstance(each, numbers.Integral) or abs(int(each)) > _ALL:
            raise InputError(
                f"mask_bits takes the bits' values or names, as in 5, '1,4' or 'BAD,SAT', but has {each!r}."
            )
        bits |= int(each) & _ALL
    return bits


def selected(flags: Image, bits: int) -> Image:
    """A mask that is true where any of these bits is set, or the flags are missing."""
    return replace(flags, source=mapped(flags.source, partial(_any_set, bits), bool))


def _any_set(bits: int, flags: Array) -> Array:
    if flags.dtype.kind == "f":
        return ~np.isfinite(flags) | _any_set(bits, np.nan_to_num(flags, posinf=0, neginf=0).astype(np.int64))
    size = flags.dtype.itemsize  # the sign of a narrow integer must not spread to higher bits
    return np.asarray((flags.astype(f"u{size}") & (bits & (1 << 8 * size) - 1)) != 0)
