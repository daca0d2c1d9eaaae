"""What the commands print: results on standard output, and complaints on standard error."""

import json
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from .._base.urls import without_secrets

DONE, FAILED, BAD_INPUT, RESUMABLE = 0, 1, 2, 75


def printable(text: object) -> str:
    """Text with any control characters spelled out, so that a file's header cannot steer the terminal.

    URLs lose their secrets.
    """
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in without_secrets(str(text)))


def complain(kind: str, message: object) -> None:
    print(f"daskrestore: {kind}: {printable(message)}", file=sys.stderr)


def show(facts: Mapping[str, Any] | str, as_json: bool = False) -> None:
    """Print facts as one line of JSON, or as aligned rows. Text is printed as it is."""
    from .._io.image import jsonable

    if as_json:
        print(json.dumps(without_secrets(jsonable(facts))))
    else:
        print(without_secrets(facts) if isinstance(facts, str) else "\n".join(_rows(facts, "")))


def _rows(facts: Mapping[str, Any], indent: str) -> Iterator[str]:
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        label = printable(indent + name.replace("_", " ").ljust(width))
        if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
            yield label.rstrip()
            yield from (f"{indent}  {_word(item)}" for item in value)
        elif isinstance(value, Mapping):
            if value:
                yield label.rstrip()
                yield from _rows(value, indent + "  ")
        elif value is not None:
            yield f"{label}  {_word(value)}"


def _word(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(
            f"{printable(name)} {_word(item)}" for name, item in value.items() if item is not None
        )
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_word, value))})"
    return f"{value:.6g}" if isinstance(value, float) else printable(value)
