"""The one way to validate an option. Each function returns the value in its plain type, or raises."""

import difflib
import math
import numbers
from collections.abc import Iterable

from ._errors import InputError


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence naming the choice nearest to a mistyped word, or nothing."""
    near = difflib.get_close_matches(str(word).lower(), list(choices), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def choice(name: str, value: object, choices: Iterable[str]) -> str:
    """One of a few words."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"Unknown {name} {value!r}.{suggestion(value, choices)} Choose from: {', '.join(choices)}."
        )
    return value


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> float:
    """A finite real number within bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, but is {value!r}.")
    real = float(value)
    if above is not None and real <= above:
        raise InputError(f"{name} must be above {above:g}, but is {real:g}.")
    if least is not None and real < least:
        raise InputError(f"{name} must be at least {least:g}, but is {real:g}.")
    if most is not None and real > most:
        raise InputError(f"{name} must be at most {most:g}, but is {real:g}.")
    return real


def integer(name: str, value: object, *, least: int = 0, most: int | None = None) -> int:
    """A whole number within bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, but is {value!r}.")
    number(name, value, least=least, most=most)
    return int(value)


def auto_or_number(
    name: str, value: object, *, above: float | None = None, least: float | None = None
) -> float | None:
    """A number, or None for the word "auto"."""
    if isinstance(value, str):
        if value != "auto":
            raise InputError(f"{name} must be a number or 'auto', but is {value!r}.")
        return None
    return number(name, value, above=above, least=least)
