"""Read a job file into tasks, one for each input of each job. All that is wrong with it is found here."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

from .._errors import InputError
from .._io import store
from .._io.limits import in_bytes
from .._options import choice, known_keywords, suggestion
from .jobfile_commands import Command, texts
from .jobfile_paths import Match, fill, identity, is_path, matches, resolve, unselected
from .running import Running

WHOLE_RUN = ("workers", "threads", "scheduler", "memory", "time_limit", "dry_run", "json", "quiet")
"""The options that no single job has."""

_MOST_BYTES = 16 << 20
_MOST_TASKS = 1_000_000
_NEVER_PATHS = ("hdu", "options")  # a zarr variable's name may hold slashes
_MARKS = {  # the longer first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


@dataclass(frozen=True)
class Task:
    """One call of a command. `values` holds its paths and its options."""

    number: int
    job: str
    command: str
    values: dict[str, Any]
    needs: tuple[int, ...]  # the earlier tasks whose outputs it reads

    @property
    def output(self) -> str | None:
        return self.values.get("output")


@dataclass(frozen=True)
class JobFile:
    settings: dict[str, Any]  # of WHOLE_RUN
    tasks: list[Task]


@dataclass
class _Job:
    label: str
    command: Command
    values: dict[str, Any]
    inputs: list[str] = field(default_factory=list)
    excluded: list[str] = field(default_factory=list)


def read_jobs(path: str, commands: Mapping[str, Command], overrides: Mapping[str, Any]) -> JobFile:
    """The tasks of a job file. `overrides` are options that replace those of every job that takes them."""
    path = store.absolute(path)
    folder = os.path.dirname(path)
    with _within(path):
        tables, defaults = _sections(_parsed(path))
        own = {name: defaults.pop(name) for name in commands if isinstance(defaults.get(name), dict)}
        shared = _spelled(defaults, {})
        with _within("[defaults]"):
            settings = _settings(
                {key: shared.pop(key) for key in WHOLE_RUN if key in shared}, commands, folder
            )
            known_keywords("It", shared, {*WHOLE_RUN, *_keys(commands.values(), aliases=True), *commands})
            for name, table in own.items():
                own[name] = _checked(table, commands[name])
        jobs = [_job(n, table, shared, own, overrides, commands) for n, table in enumerate(tables, 1)]
        for key in shared.keys() - _keys([job.command for job in jobs], aliases=True):
            raise InputError(f"[defaults] has {key!r}, which none of these jobs' commands takes. Remove it.")
        return JobFile(settings, _tasks(jobs, folder))


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _parsed(path: str) -> dict[str, Any]:
    if not store.exists(path) or store.is_folder(path):
        near = suggestion(os.path.basename(path), store.names(os.path.dirname(path)))
        raise InputError("It is a folder." if store.is_folder(path) else f"It does not exist.{near}")
    try:
        with store.open_file(path) as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror or error}.") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"It is larger than a job file may be ({in_bytes(_MOST_BYTES)}). Use wildcards.")
    try:
        text = data.decode(
            next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8-sig")
        )
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not UTF-8 text. Save the job file as TOML, in UTF-8.") from None
    if "\0" in text:
        raise InputError("It is not UTF-8 text. Save the job file as TOML, in UTF-8.")
    text = re.sub("\r+\n?", "\n", text).removesuffix("\x1a")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("Its lists are nested too deeply.") from None
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line_text = text.split("\n")[int(at[1]) - 1].strip()[:200] if at else ""
        advice = (
            "Write paths with forward slashes."
            if "\\" in line_text
            else 'Write key = "text" in straight quotes, 1.5 with a point, and true or false in lower case; '
            "start each job with [[job]], and give each key once."
        )
        quoted = f": {line_text!r}" if at else ""
        raise InputError(f"It is not valid TOML. {error}{quoted}. {advice}") from None


def _sections(document: dict[str, Any]) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    for key, value in document.items():
        if key not in ("defaults", "job", "jobs"):
            near = suggestion(key, ("defaults", "job")) if isinstance(value, dict | list) else ""
            raise InputError(f"Unknown key {key!r}.{near} Options go under [defaults] or under a [[job]].")
    if "job" in document and "jobs" in document:
        raise InputError("It has both [[job]] and [[jobs]], which leaves their order open. Write [[job]].")
    tables, defaults = document.get("job", document.get("jobs")), document.get("defaults", {})
    tables = [tables] if isinstance(tables, dict) else tables
    if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("It has no jobs. Start each with a line [[job]].")
    if not isinstance(defaults, dict):
        raise InputError("defaults must be one table. Start it with a line [defaults].")
    return tables, defaults


def _keys(commands: Iterable[Command], aliases: bool = False) -> set[str]:
    keys = {"command", "name"}
    for command in commands:
        keys |= {*command.paths, *command.kinds, *["exclude"] * ("input" in command.paths)}
        keys |= {alias for alias, key in command.aliases.items() if aliases and key in keys}
    return keys - set(WHOLE_RUN)


def _spelled(table: Mapping[str, Any], aliases: Mapping[str, str]) -> dict[str, Any]:
    """A table under the keys' main spellings."""
    given: dict[str, str] = {}
    for key in table:
        name = aliases.get(key.replace("-", "_"), key.replace("-", "_"))
        if given.setdefault(name, key) != key:
            raise InputError(f"{given[name]!r} and {key!r} are the same key. Give only one.")
    return {name: table[key] for name, key in given.items()}


def _settings(given: Mapping[str, Any], commands: Mapping[str, Command], folder: str) -> dict[str, Any]:
    command = next(command for command in commands.values() if set(WHOLE_RUN) <= set(command.kinds))
    settings = {key: command.convert(key, value) for key, value in given.items()}
    if ":" not in settings.get("scheduler", ":"):
        settings["scheduler"] = resolve(settings["scheduler"], folder)
    Running.of(**{key: value for key, value in settings.items() if key not in ("json", "quiet")})
    return settings


def _checked(table: Mapping[str, Any], command: Command) -> dict[str, Any]:
    table = _spelled(table, command.aliases)
    for key in table.keys() & WHOLE_RUN:
        raise InputError(f"{key} holds for the whole run. Put it under [defaults], or on the command line.")
    known_keywords(command.name, table, _keys([command]))
    return dict(table)


def _job(
    number: int,
    table: Mapping[str, Any],
    shared: Mapping[str, Any],
    own: Mapping[str, Mapping[str, Any]],
    overrides: Mapping[str, Any],
    commands: Mapping[str, Command],
) -> _Job:
    label = str(table.get("name", number))
    with _within(f"job {label}"):
        if (name := table.get("command", shared.get("command"))) is None:
            known_keywords("It", _spelled(table, {}), {*WHOLE_RUN, *_keys(commands.values(), aliases=True)})
            raise InputError(f'It has no command. Add command = "NAME", one of: {", ".join(commands)}.')
        command = commands[choice("command", name, commands)]
        keys = _keys([command])
        given = {key: value for key, value in _spelled(shared, command.aliases).items() if key in keys}
        given |= {**own.get(name, {}), **_checked(table, command)}
        given |= {key: value for key, value in overrides.items() if key in keys}
        for key in command.required:
            if key not in given:
                raise InputError(f"{name} needs {key}. Add {key} = ... to the job, or to [defaults].")
        job = _Job(label, command, {})
        for key, value in given.items():
            if key in command.kinds:
                job.values[key] = command.convert(key, value)
            elif key in ("input", "exclude"):
                (job.inputs if key == "input" else job.excluded).extend(texts(key, value))
            elif key in command.paths:
                job.values[key], *more = texts(key, value)
                if more:
                    raise InputError(f"{key} must be one path. For one of each input, write {{stem}} in it.")
        if "resume" in command.kinds:
            job.values.setdefault("resume", not job.values.get("overwrite"))
        if "dry_run" in command.kinds:
            shared_names = {one.name for one in fields(Running)} - {"tile", "resume"}
            Running.of(**{key: value for key, value in job.values.items() if key in shared_names})
    return job


def _tasks(jobs: list[_Job], folder: str) -> list[Task]:
    # On a second run, wildcards also fit what the job itself or a later one wrote. A first pass finds those.
    written: dict[str, int] = {}  # each output, and the last job that has it
    planned: list[str] = []
    for at, job in enumerate(jobs):
        with _within(f"job {job.label}"):
            for match in _inputs(job, folder, planned, lambda path: False):
                if output := _values(job, match, folder)[0].get("output"):
                    planned.append(output)
                    if not match or identity(output) != identity(match.path):
                        written[identity(output)] = at

    tasks: list[Task] = []
    reads: list[list[str]] = []
    makers: dict[str, Task] = {}
    for at, job in enumerate(jobs):
        with _within(f"job {job.label}"):
            planned = [task.output for task in tasks if task.output]
            found = _inputs(job, folder, planned, lambda path: written.get(identity(path), -1) >= at)  # noqa: B023
            if not found:
                raise InputError(f"No file fits {', '.join(map(repr, job.inputs))}, looking from {folder}.")
            if len(tasks) + len(found) > _MOST_TASKS:
                raise InputError(f"A job file may have at most {_MOST_TASKS} inputs in all. Split it.")
            for match in found:
                values, paths = _values(job, match, folder)
                reads.append([identity(unselected(path)[0]) for path in paths])
                needs = tuple(makers[path].number for path in reads[-1] if path in makers)
                tasks.append(task := Task(len(tasks), job.label, job.command.name, values, needs))
                if task.output and (other := makers.setdefault(identity(task.output), task)) is not task:
                    raise InputError(
                        f"{task.output} would be written twice: {_origin(other)} and {_origin(task)}. Give "
                        "each its own output, with {stem}, {name} or {subfolder} in the name."
                    )
    for task, paths in zip(tasks, reads, strict=True):
        for path in paths:
            if path in makers and makers[path].number >= task.number:
                raise InputError(
                    f"job {task.job} reads {path}, which job {makers[path].job} would then overwrite. Choose "
                    "another output, or put the job that writes it first."
                )
    return tasks


def _origin(task: Task) -> str:
    return f"by job {task.job}" + (f" from {task.values['input']}" if "input" in task.values else "")


def _inputs(job: _Job, folder: str, planned: list[str], is_output: Any) -> list[Match | None]:
    if not job.inputs:
        return [None]
    unwanted = {match.path for pattern in job.excluded for match in matches(pattern, folder, planned)[0]}
    found: dict[tuple[str, str], Match | None] = {}
    for pattern in job.inputs:
        some, wild = matches(pattern, folder, planned)
        for match in some:
            if match.path not in unwanted and not (wild and is_output(match.path)):
                found.setdefault((match.path, match.selector), match)
    return list(found.values())


def _values(job: _Job, match: Match | None, folder: str) -> tuple[dict[str, Any], list[str]]:
    """The job's values for one input, and the paths among them that it reads."""
    placeholders = match.placeholders() if match else {}
    values = {"input": match.path + match.selector} if match else {}
    paths = list(values.values())

    def one(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [one(key, item) for item in value]
        if not isinstance(value, str) or key in _NEVER_PATHS:
            return value
        value = fill(key, value, placeholders)
        if key in job.command.paths or is_path(value, folder):
            value = resolve(value, folder)
            paths.extend([value] * (key != "output"))
        return value

    return values | {key: one(key, value) for key, value in job.values.items()}, paths
