"""Expand jobs into tasks, and find which of those wait for which."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ..._base.errors import InputError
from .paths import Match, fill, identity, is_path, matches, resolve, unselected, upwards
from .schema import CommandSchema

Arguments = tuple[dict[str, Any], list[str]]
"""A command's values, and the paths among them that it reads."""

_MOST_TASKS = 1_000_000
_BEADS = "beads:"  # the prefix of the path of a PSF that is measured from beads
_NEVER_PATHS = ("hdu", "name", "suffix", "extras")  # keys whose values may look like paths


@dataclass
class JobEntry:
    """One [[job]], with its defaults."""

    label: str
    command: CommandSchema
    values: dict[str, Any]
    inputs: list[str] = field(default_factory=list)
    excluded: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Task:
    """One call of a command. `values` holds its paths and its options."""

    number: int
    job: str
    command: CommandSchema
    values: dict[str, Any]
    needs: tuple[int, ...]  # the earlier tasks whose outputs it reads
    reads: tuple[str, ...] = ()  # the paths among its values, but for its output

    @property
    def inputs(self) -> list[str]:
        given = self.values.get("input", [])
        return [given] if isinstance(given, str) else given

    @property
    def output(self) -> str | None:
        return self.values.get("output")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say in which part of the job file an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except UnicodeEncodeError as error:
        raise InputError(
            f"{place}: The path {error.object!a} cannot be written in this locale's {error.encoding}. "
            "Set LANG=C.UTF-8."
        ) from None


def expand(jobs: list[JobEntry], folder: str) -> Iterator[list[Task]]:
    """The tasks, with a break before each job whose wildcards look into a folder that an earlier one fills."""
    written = _written(jobs, folder)
    tasks: list[Task] = []
    writers: dict[str, Task] = {}
    readers: dict[str, Task] = {}
    yielded = 0

    def writers_of(paths: Iterable[str]) -> set[int]:
        return {writers[place].number for path in paths for place in upwards(path) if place in writers}

    for at, job in enumerate(jobs):
        patterns = [Match(resolve(unselected(pattern)[0], folder)) for pattern in job.inputs]
        if unknown := [each for each in patterns if writers_of([identity(os.path.dirname(each.path))])]:
            yield tasks[yielded:]
            yielded = len(tasks)
        with within(f"job {job.label}"):
            planned = [task.output for task in tasks if task.output]
            found = _inputs(job, folder, planned, {path for path, last in written.items() if last >= at})
            if not found and not unknown:
                raise InputError(f"No file fits {', '.join(map(repr, job.inputs))}, looking from {folder}.")
            if len(tasks) + len(found) > _MOST_TASKS:
                raise InputError(f"A job file may have at most {_MOST_TASKS} inputs in all. Split it.")
            for values, paths in _calls(job, found or unknown[:1], folder):
                reads = [identity(unselected(path)[0]) for path in paths]
                needs = tuple(sorted(writers_of(reads)))
                task = Task(len(tasks), job.label, job.command, values, needs, tuple(paths))
                tasks.append(task)
                readers.update(dict.fromkeys(reads, task))
                if task.output:
                    output = identity(task.output)
                    _refuse_a_clash(task, writers.get(output), readers.get(output))
                    writers[output] = task
    yield tasks[yielded:]


def _refuse_a_clash(task: Task, writer: Task | None, reader: Task | None) -> None:
    def origin(task: Task) -> str:
        return f"by job {task.job}" + (f" from {task.inputs[0]}" if task.inputs else "")

    if writer:
        raise InputError(
            f"{task.output} would be written twice: {origin(writer)} and {origin(task)}. Give each its own "
            "output, with {stem}, {name} or {subfolder} in the name."
        )
    if reader:
        raise InputError(
            f"job {reader.job} reads {task.output}, which job {task.job} would then overwrite. Choose another "
            "output, or put the job that writes it first."
        )


def _written(jobs: list[JobEntry], folder: str) -> dict[str, int]:
    """Each output, and the last job that has it. On a second run these files would fit wildcards too."""
    written, planned = {}, list[str]()
    for at, job in enumerate(jobs):
        with within(f"job {job.label}"):
            for match in _inputs(job, folder, planned, set()):
                if output := _values(job, match, folder)[0].get("output"):
                    planned.append(output)
                    if not match or identity(output) != identity(match.path):
                        written[identity(output)] = at
    return written


def _inputs(job: JobEntry, folder: str, planned: list[str], outputs: set[str]) -> Sequence[Match | None]:
    if not job.inputs:
        return [None]
    unwanted = {match.path for pattern in job.excluded for match in matches(pattern, folder, planned)[0]}
    found: dict[tuple[str, str], Match] = {}
    for pattern in job.inputs:
        some, wild = matches(pattern, folder, planned)
        for match in some:
            if match.path not in unwanted and not (wild and identity(match.path) in outputs):
                found.setdefault((match.path, match.selector), match)
    return list(found.values())


def _calls(job: JobEntry, found: Sequence[Match | None], folder: str) -> list[Arguments]:
    """One call for each input; or, where the command gathers, for all that differ in nothing else."""
    calls = [_values(job, match, folder) for match in found]
    if not job.command.gathers:
        return calls
    alike: dict[str, list[Arguments]] = {}
    for call in calls:
        shared = call[0]["output"] if job.command.joins else call[0] | {"input": None}
        alike.setdefault(repr(shared), []).append(call)
    return [_gathered(group) if len(group) > 1 else group[0] for group in alike.values()]


def _gathered(calls: list[Arguments]) -> Arguments:
    """One call with a list of the inputs of several, and of whatever else differs between them."""
    gathered = dict(calls[0][0])
    for key, first in gathered.items():
        if any(values[key] != first for values, _ in calls):
            each = [values[key] for values, _ in calls]
            gathered[key] = [item for items in each for item in items] if isinstance(first, list) else each
    return gathered, [path for _, paths in calls for path in paths]


def _values(job: JobEntry, match: Match | None, folder: str) -> Arguments:
    placeholders = match.placeholders() if match else {}
    values = {"input": match.path + match.selector} if match else {}
    paths = list(values.values())

    def one(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [one(key, item) for item in value]
        if not isinstance(value, str) or key == "options":
            return value
        value = fill(key, value, placeholders)
        if key == "psf" and value.lower().startswith(_BEADS):
            paths.append(resolve(value[len(_BEADS) :], folder))
            return _BEADS + paths[-1]
        if key in job.command.paths or (key not in _NEVER_PATHS and is_path(value, folder)):
            value = resolve(value, folder)
            if key != "output":
                paths.append(value)
        return value

    return values | {key: one(key, value) for key, value in job.values.items()}, paths
