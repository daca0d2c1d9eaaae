"""Notice a pattern that was typed without quotes, so that the shell has put its files in its place."""

import os
from collections.abc import Sequence
from contextlib import suppress

from .._base.errors import InputError, collecting
from .._base.options import listed

_REMEDY = "Put a pattern in quotes, as in 'night/*.fits'"


def left_over(words: Sequence[str]) -> str:
    """The message for words of a command line that nothing takes."""
    return f"Nothing takes {listed(words)}. {_REMEDY}, and repeat a flag for each of several values."


def check_output(given: str, out: str) -> None:
    """Refuse an output that is a frame like the input, and beside it: the second of two that a pattern fits."""
    if not (os.path.isfile(given) and os.path.isfile(out) and os.path.dirname(given) == os.path.dirname(out)):
        return
    from .._io.read.inputs import read_image

    is_a_frame = False
    with suppress(InputError), collecting():
        first, second = read_image(given), read_image(out)
        is_raw = (second.provenance or {}).get("command") in (None, "simulate", "convert")
        is_a_frame = is_raw and given != out and first.shape == second.shape
    if is_a_frame:
        raise InputError(
            f"The output {out} looks like another exposure, so not even --overwrite replaces it. {_REMEDY}, "
            "and name an output after it."
        )
