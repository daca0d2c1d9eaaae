"""The one way to validate an option. Each function returns the value in its plain type, or raises."""

import difflib
import inspect
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from .errors import InputError


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence naming the choice nearest to a mistyped word, or nothing."""
    near = difflib.get_close_matches(str(word).lower(), list(choices), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def listed(names: Sequence[str], most: int = 4) -> str:
    """The first few, for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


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


def flag(name: str, value: object) -> bool:
    """True or False, and nothing that merely counts as one."""
    if isinstance(value, str) or getattr(value, "shape", None) or value not in (True, False):
        raise InputError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def quantity(name: str, value: object, units: Mapping[str, float], example: str) -> float:
    """A number that is not negative, or text such as "4GB" that gives one with a unit."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([a-z]*)\s*", value.lower())
        if not match or match[2] not in units:
            raise InputError(f"Cannot read {name} {value!r}. Write it as in {example}.")
        value = float(match[1]) * units[match[2]]
    return number(name, value, least=0)


def byte_size(name: str, value: object) -> int:
    units = {"": 1.0, "b": 1.0}
    for power, prefix in enumerate("kmgtp", 1):
        units |= {prefix: 1e3**power, f"{prefix}b": 1e3**power, f"{prefix}ib": 1024.0**power}
    return int(quantity(name, value, units, "4GB or 512MiB"))


def duration(name: str, value: object) -> float:
    """Seconds, from a number, "90s", "15m", "2h", "1d" or "HH:MM:SS"."""
    if isinstance(value, str) and (clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", value.strip())):
        return 3600.0 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    units = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    return quantity(name, value, units, "90, 15m, 2h or 01:30:00")


def as_options(given: Any) -> dict[str, Any]:
    """A copy of the user's `options`."""
    try:
        return {} if given is None else dict(given)
    except (TypeError, ValueError):
        raise InputError(f"options must be a dict of names and values, but is {given!r}.") from None


def options_of(kind: Callable[..., Any]) -> set[str]:
    """The options that a class or function takes: its parameters that have a default."""
    parameters = inspect.signature(kind).parameters
    return {name for name, parameter in parameters.items() if parameter.default is not parameter.empty}


def known_keywords(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that nothing would read."""
    known = sorted(known)
    for name in given:
        if name not in known:
            takes = f"It takes: {', '.join(known)}." if known else "It takes none."
            raise InputError(f"{owner} has no option {name!r}.{suggestion(name, known)} {takes}")


def auto_or_number(
    name: str, value: object, *, above: float | None = None, least: float | None = None
) -> float | None:
    """A number, or None for the word "auto"."""
    if isinstance(value, str):
        if value != "auto":
            raise InputError(f"{name} must be a number or 'auto', but is {value!r}.")
        return None
    return number(name, value, above=above, least=least)
