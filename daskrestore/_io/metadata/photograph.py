"""A picture's colour profile and EXIF, as the attributes `icc_profile` and `exif`, both in base64."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..._base.errors import ignoring, warn
from ..image import Image

_SPACES = {b"GRAY": 1, b"RGB ": 3}  # the colours in a profile, by the signature in its header
_WORTH_KEEPING = {271, 272, 306, 315, 33432, 34853}  # make, model, date, artist, copyright and place
_DETAILS = 0x8769
_MAKER_NOTE = 0x927C  # the maker's note is bulky, and points into the file that it came from


def attributes(profile: bytes | None, exif: bytes | None = None) -> dict[str, str]:
    found = {"icc_profile": profile, "exif": exif and _portable(exif)}
    return {name: base64.b64encode(data).decode() for name, data in found.items() if data}


def _portable(data: bytes) -> bytes | None:
    """EXIF without its thumbnail and its maker's note, if it says more than how to show the picture."""
    from PIL.Image import Exif

    with ignoring(module="PIL"), suppress(Exception):  # damaged EXIF is common, and leaves the pixels sound
        (exif := Exif()).load(data)
        if _WORTH_KEEPING & set(exif):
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
