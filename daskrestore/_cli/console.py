"""What the commands print: results on standard output, and progress and complaints on standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

DONE, FAILED, BAD_INPUT, RESUMABLE = 0, 1, 2, 75


class Host(NamedTuple):
    """What a command has in place of the terminal when a job file runs it."""

    keywords: Mapping[str, Any]  # for its verb: where to run, and when to stop
    facts: dict[str, Any]  # takes what it would print


hosted: ContextVar[Host] = ContextVar("hosted")


def printable(text: object) -> str:
    """Text with any control characters spelled out, so that a file's header cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def complain(kind: str, message: object) -> None:
    print(f"daskrestore: {kind}: {printable(message)}", file=sys.stderr)


def show(facts: Mapping[str, Any], as_json: bool = False) -> None:
    """Print facts as one line of JSON, or as aligned rows."""
    from .._io.image import jsonable

    if host := hosted.get(None):
        host.facts.update(jsonable(facts))
    else:
        print(json.dumps(jsonable(facts)) if as_json else "\n".join(_rows(facts, "")))


def _rows(facts: Mapping[str, Any], indent: str) -> Iterator[str]:
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        label = printable(indent + name.replace("_", " ").ljust(width))
        if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
            yield label.rstrip()
            yield from (f"{indent}  {_word(item)}" for item in value)
        elif isinstance(value, Mapping):
            yield from [label.rstrip(), *_rows(value, indent + "  ")] if value else []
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


@contextmanager
def progress_bar(title: str, quiet: bool) -> Iterator[Callable[[int, int | None, str], None]]:
    """A function that takes how much is done, of how much, and a note.

    A terminal shows a bar. A log file gets a line every half minute.
    """

    if quiet or not sys.stderr.isatty():
        began = last = time.monotonic()

        def log(done: int, total: int | None, note: str) -> None:
            nonlocal last
            if not quiet and time.monotonic() - last > 30:
                last = time.monotonic()
                print(
                    f"{title}: {note or f'{done} of {total}'}, {last - began:.0f} s",
                    file=sys.stderr,
                    flush=True,
                )

        yield log
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn(title, markup=False),
        BarColumn(),
        TextColumn("{task.description}"),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, total, note: bar.update(task, completed=done, total=total, description=note)
