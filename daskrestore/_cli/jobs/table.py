"""What `run` prints when its tasks have ended."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from ..console import DONE, FAILED, RESUMABLE, complain, printable, show
from .run import Status, TaskOutcome


def conclude(rows: Sequence[TaskOutcome], as_json: bool, quiet: bool) -> int:
    """Print the warnings, the errors and the table, and return the exit status."""
    paths = [path for row in rows for path in (*row.task.inputs, row.task.output) if path]
    folder = os.path.dirname(os.path.commonprefix(paths))  # noqa: RUF071  (some may be URLs)
    folder = folder if len(folder) > len("https://") else ""  # what all paths share is said once
    counts = Counter(row.status for row in rows)
    summary = ", ".join(f"{counts[status]} {status}" for status in Status if counts[status])
    warned: dict[str, list[TaskOutcome]] = {}
    for row in rows:
        for warning in row.warnings:
            warned.setdefault(warning, []).append(row)
    for warning, (first, *more) in warned.items():
        complain("warning", f"{_and_more(_subject(first, folder), len(more))}: {warning}")
    for row in rows:
        if row.status is Status.FAILED or (row.status is Status.STOPPED and row.message):
            complain("error", f"{_subject(row, folder)}: {row.message}")
    if as_json:
        show({**{str(status): counts[status] for status in Status}, "jobs": list(map(_record, rows))}, True)
    elif not quiet:
        print(*_table(rows, folder), f"{summary}, in {printable(folder)}" if folder else summary, sep="\n")
    if counts[Status.STOPPED] or counts[Status.PENDING]:
        complain("stopped", f"{summary}. Run again with --resume to continue.")
        return RESUMABLE
    return FAILED if counts[Status.FAILED] else DONE


def _record(row: TaskOutcome) -> dict[str, Any]:
    task = row.task
    return {
        "job": task.job,
        "command": task.command.name,
        "input": task.values.get("input"),
        "output": task.output,
        "status": str(row.status),
        "message": row.message or None,
        "warnings": row.warnings,
        "seconds": row.seconds,
        "result": row.facts,
    }


def _listed(paths: Sequence[str], folder: str) -> str:
    first = paths[0].removeprefix(os.path.join(folder, "")) if paths else "-"
    return _and_more(first, len(paths) - 1)


def _and_more(first: str, others: int) -> str:
    return f"{first} and {others} more" if others > 0 else first


def _subject(row: TaskOutcome, folder: str) -> str:
    return f"job {row.task.job}, {_listed(row.task.inputs or [str(row.task.output)], folder)}"


def _table(rows: Sequence[TaskOutcome], folder: str) -> Iterator[str]:
    cells = [("job", "command", "input", "output", "status", "seconds", "note")]
    for row in rows:
        task, seconds = row.task, f"{row.seconds:7.1f}" if row.seconds else ""
        paths = _listed(task.inputs, folder), _listed([task.output] if task.output else [], folder)
        note = (row.message or _note(row)).replace(os.path.join(folder, ""), "")
        cells.append((task.job, task.command.name, *paths, row.status, seconds, note))
    lines = [[printable(cell).replace("\n", " ") for cell in line] for line in cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        yield "  ".join(map(str.ljust, line, widths)).rstrip()


def _note(row: TaskOutcome) -> str:
    """How a solver fared, or the figures of a command that writes nothing."""
    facts = row.facts
    if plan := facts.get("plan"):
        words = [plan["method"]]
        if plan["tiles"] > 1:
            words.append(f"{plan['tiles']} tiles")
        if facts.get("iterations"):
            words.append(f"{facts['iterations']} iterations")
        return ", ".join(words)
    if row.task.output:
        return ""
    figures = {name: f"{v:.4g}" if isinstance(v, float) else v for name, v in facts.items()}
    shown = [name for name in facts if isinstance(facts[name], float) or name in ("shape", "dtype", "format")]
    return ", ".join(f"{name.replace('_', ' ')} {figures[name]}" for name in shown)
