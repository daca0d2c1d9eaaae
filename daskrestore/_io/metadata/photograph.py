"""A picture's colour profile and EXIF, as the attributes `icc_profile` and `exif`, both in base64."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..._base.errors import ignoring, warn
from ..derived import taken, transposed
from ..image import Image
from ..source import Source

_SPACES = {b"GRAY": 1, b"RGB ": 3}  # the colours in a profile, by the signature in its header
_WORTH_KEEPING = {271, 272, 306, 315, 33432, 34853}  # make, model, date, artist, copyright and place
_ORIENTATION, _DETAILS = 0x112, 0x8769
_MAKER_NOTE = 0x927C  # the maker's note is bulky, and points into the file that it came from


def attributes(profile: bytes | None, exif: bytes | None = None) -> dict[str, str]:
    found = {"icc_profile": profile, "exif": exif and _portable(exif)}
    return {name: base64.b64encode(data).decode() for name, data in found.items() if data}


def orientation(exif: bytes) -> int:
    from PIL.Image import Exif

    with ignoring(module="PIL"), suppress(Exception):  # as in `_portable`
        (tags := Exif()).load(exif)
        return int(tags.get(_ORIENTATION, 1))
    return 1


def upright(source: Source, orientation: int, rows: int = 0) -> Source:
    """A picture as it is meant to be seen. `rows` is an axis, and the next one counts columns."""
    flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (0,), 7: (0, 1), 8: (1,)}  # of the stored rows and columns
    for axis in flips.get(orientation, ()):
        source = taken(source, rows + axis, np.arange(source.shape[rows + axis])[::-1])
    swapped = (*range(rows), rows + 1, rows, *range(rows + 2, len(source.shape)))
    return transposed(source, swapped) if 5 <= orientation <= 8 else source


def _portable(data: bytes) -> bytes | None:
    """EXIF without its thumbnail and its maker's note, if it says more than how to show the picture."""
    from PIL.Image import Exif

    with ignoring(module="PIL"), suppress(Exception):  # damaged EXIF is common, and leaves the pixels sound
        (exif := Exif()).load(data)
        if _WORTH_KEEPING & set(exif):
            exif.pop(_ORIENTATION, None)  # the picture is turned upright as it is read
            exif.get_ifd(_DETAILS).pop(_MAKER_NOTE, None)
            return exif.tobytes().removeprefix(b"Exif\0\0")
    return None


def decoded(attrs: Mapping[str, Any], name: str) -> bytes:
    """The bytes of `icc_profile` or `exif`. They are empty if it is absent, or is a user's own attribute."""
    with suppress(KeyError, TypeError, ValueError):
        return base64.b64decode(attrs[name], validate=True)
    return b""


def profile_for(image: Image, samples: int) -> bytes | None:
    """The colour profile of a file with so many samples in a pixel, if the image's suits them."""
    if not (profile := decoded(image.attrs, "icc_profile")):
        return None
    if samples - _SPACES.get(profile[16:20], samples + 1) in (0, 1):  # one more sample is alpha
        return profile
    warn("The colour profile is left out, since it describes other channels than the output's.")
    return None
