"""The `run` command."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .console import DONE, FAILED, RESUMABLE, Host, complain, hosted, printable, progress_bar, show
from .flags import RunFlags
from .sensing import NOT_FOR_ENCODE

if TYPE_CHECKING:
    from .._api.jobfile.commands import Command
    from .._api.jobfile.run import Row, Status
    from .._api.jobfile.tasks import Task

_NOT_JOBS = ("demo", "run")
_UNUSED = {"encode": NOT_FOR_ENCODE}  # so that defaults pass it by


def run(jobs: str, /, *, running: RunFlags | None = None) -> int:
    """Run the jobs in a TOML file. Finished outputs are skipped, and unfinished ones resumed.

    Exit status: 0 all done, 2 the job file is refused and nothing ran, 75 stopped early, 1 some jobs failed.

    Parameters
    ----------
    jobs
        A file of [defaults] and [[job]] tables, each with a command, an input, an output and any of that
        command's options. Flags given here replace the file's values.
    """
    from .._api.batch import Batch
    from .._api.jobfile.read import WHOLE_RUN, read_jobs
    from .._api.jobfile.run import carry_out
    from .._api.running import Running
    from .._api.signals import deferred_signals

    given = {name: value for name, value in vars(running or RunFlags()).items() if _is_set(value)}
    Running.of(out=jobs, **RunFlags(**given).keywords())
    file = read_jobs(jobs, _commands(), given)
    settings = dict(file.settings)
    if given.keys() & {"workers", "scheduler"}:  # another place, which the file's sizes are not meant for
        settings = {
            k: v for k, v in settings.items() if k not in ("workers", "scheduler", "threads", "memory")
        }
    flags = RunFlags(**settings | {name: given[name] for name in WHOLE_RUN if name in given})

    rows: list[Row] = []
    with deferred_signals(deliver=False) as cancel, progress_bar("run", flags.quiet) as advance:

        def progress(step: Any = None) -> None:
            note = f"{len(rows)} of {file.count}"
            advance(len(rows), file.count, f"{note}, iteration {step.iteration}" if step else note)

        with Batch(Running.of(**flags.keywords(), cancel=cancel), file.count) as batch:
            for row in carry_out(file.stages, batch, _call, flags.dry_run, progress):
                rows.append(row)
                progress()
    return _conclude(sorted(rows, key=lambda row: row.task.number), flags)


def _is_set(value: Any) -> bool:
    return value is not None and value is not False


@cache
def _commands() -> dict[str, "Command"]:
    from .._api.jobfile.commands import Command
    from . import COMMANDS

    return {
        name: Command(getattr(import_module(f".{module}", __package__), name), _UNUSED.get(name, ()))
        for name, module in COMMANDS.items()
        if name not in _NOT_JOBS
    }


def _call(task: "Task", keywords: Mapping[str, Any]) -> tuple["Status", dict[str, Any]]:
    from .._api.jobfile.run import Status

    token = hosted.set(host := Host(keywords, {}))
    try:
        code = task.command(
            task.values | {name: True for name in ("json", "quiet") if name in task.command.kinds}
        )
    finally:
        hosted.reset(token)
    return {DONE: Status.DONE, RESUMABLE: Status.STOPPED}.get(code, Status.FAILED), host.facts


def _conclude(rows: Sequence["Row"], flags: RunFlags) -> int:
    from .._api.jobfile.run import Status

    paths = [path for row in rows for path in (*row.task.inputs, row.task.output) if path]
    folder = os.path.dirname(os.path.commonprefix(paths))  # noqa: RUF071  (some may be URLs)
    folder = folder if len(folder) > len("https://") else ""  # what all paths share is said once
    counts = Counter(row.status for row in rows)
    summary = ", ".join(f"{counts[status]} {status}" for status in Status if counts[status])
    warned: dict[str, list[Row]] = {}
    for row in rows:
        for warning in row.warnings:
            warned.setdefault(warning, []).append(row)
    for warning, (first, *more) in warned.items():
        complain("warning", f"{_subject(first, folder)}{f' and {len(more)} more' * bool(more)}: {warning}")
    for row in rows:
        if row.status is Status.FAILED:
            complain("error", f"{_subject(row, folder)}: {row.message}")
    if flags.json:
        show({**{str(status): counts[status] for status in Status}, "jobs": list(map(_record, rows))}, True)
    elif not flags.quiet:
        print(*_table(rows, folder), summary + f", in {printable(folder)}" * bool(folder), sep="\n")
    if counts[Status.STOPPED] or counts[Status.PENDING]:
        complain("stopped", f"{summary}. Run again with --resume to continue.")
        return RESUMABLE
    return FAILED if counts[Status.FAILED] else DONE


def _record(row: "Row") -> dict[str, Any]:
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
    return first + f" and {len(paths) - 1} more" * (len(paths) > 1)


def _subject(row: "Row", folder: str) -> str:
    return f"job {row.task.job}, {_listed(row.task.inputs or [str(row.task.output)], folder)}"


def _table(rows: Sequence["Row"], folder: str) -> Iterator[str]:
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


def _note(row: "Row") -> str:
    """How a solver fared, or the figures of a command that writes nothing."""
    facts = row.facts
    if plan := facts.get("plan"):
        words = [plan["method"], *[f"{plan['tiles']} tiles"] * (plan["tiles"] > 1)]
        return ", ".join(words + [f"{facts['iterations']} iterations"] * bool(facts.get("iterations")))
    if row.task.output:
        return ""
    figures = {name: f"{v:.4g}" if isinstance(v, float) else v for name, v in facts.items()}
    shown = [name for name in facts if isinstance(facts[name], float) or name in ("shape", "dtype", "format")]
    return ", ".join(f"{name.replace('_', ' ')} {figures[name]}" for name in shown)
