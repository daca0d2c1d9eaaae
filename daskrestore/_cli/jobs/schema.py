"""The keys that a job may have, read from its command's flags."""

import datetime
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, get_origin

from ..._base.errors import InputError
from ..._base.options import integer, number
from ..commands.base import Command, Reply


class CommandSchema:
    """A command's flags as the keys of a job. Its positional arguments are paths, and the others are options.

    If it has `overwrite`, its last positional argument is the job's `output`. The last of the rest is the
    job's `input`. A command whose output is an `archive` gathers all of a job's inputs there, and so does one that
    joins them, for which any other value may differ between them.
    """

    def __init__(self, command: Command) -> None:
        self.name, self._command = command.name, command
        flags = {name: flag for name, flag in command.flags.items() if name not in command.paths}
        self.kinds = {name: flag.kind for name, flag in flags.items()}
        self.takes_run_flags = "dry_run" in flags
        output = ["output"] if "overwrite" in flags else []
        self.joins = command.joins
        self.gathers = self.joins or (bool(output) and command.paths[-1] == "archive")
        reads = command.paths[: len(command.paths) - len(output)]
        self.paths = [*reads[:-1], "input", *output] if reads else output
        self.required = self.paths + [name for name, flag in flags.items() if flag.is_required]
        self.aliases = dict(zip(command.paths, self.paths, strict=True)) | {
            "out": "output",
            "inputs": "input",
        }
        self.aliases |= {
            other: name for name, flag in flags.items() for other in flag.argument.declared.spellings
        }

    def convert(self, name: str, value: Any) -> Any:
        """A TOML value as the command line would have given it."""
        kind = self.kinds[name]
        if kind is bool:
            if not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, without quotes, but is {value!r}.")
            return value
        if kind == float | str:
            # Several are given as a list, since the comma in a text may be a decimal mark.
            if isinstance(value, list):
                return _text(name, value)
            kind = float
        if kind in (int, float):
            with suppress(ValueError):
                value = kind(value) if isinstance(value, str) else value
            return number(name, value) if kind is float else integer(name, value, least=-(2**63))
        if get_origin(kind) is not list:
            return _text(name, value)
        if isinstance(value, Mapping) and name == "options":
            return [f"{key}={json.dumps(item, default=str)}" for key, item in value.items()]
        return texts(name, value)

    def call(self, values: Mapping[str, Any], running: Mapping[str, Any]) -> Reply:
        """Run the command with a task's paths and options. Only one that takes the run flags gets `running`."""
        names = dict(zip(self.paths, self._command.paths, strict=True))
        given = {names.get(key, key): value for key, value in values.items()}
        return self._command.call(given, **running if self.takes_run_flags else {})


def texts(name: str, value: Any) -> list[str]:
    """One string or several, as a list."""
    values = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(item, str) for item in values):
        raise InputError(f"{name} must be text in quotes, or a list of such, but is {value!r}.")
    return [_text(name, item) for item in values]


def _text(name: str, value: Any) -> str:
    if isinstance(value, str):
        if not (text := value.strip()):
            raise InputError(f"{name} is empty. Give it a value, or leave it out.")
        if re.search("[\0-\x1f]", value):
            raise InputError(
                f"{name} is {value!r}, with a control character. Between double quotes a backslash starts "
                "an escape: write paths with forward slashes."
            )
        return text
    if isinstance(value, datetime.time):  # 01:30:00 without quotes
        return value.isoformat()
    numbers = value if isinstance(value, Sequence) else [value]
    if not numbers or any(isinstance(n, bool) or not isinstance(n, int | float) for n in numbers):
        raise InputError(f"{name} must be text in quotes, a number or a list of numbers, but is {value!r}.")
    return ",".join(map(repr, numbers))
