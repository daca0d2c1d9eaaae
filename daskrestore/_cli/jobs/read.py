"""Read a job file into tasks, one for each input of each job. All that is wrong with it is found here."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..._base.errors import InputError, StoreUnavailable
from ..._base.options import choice, known_keywords, suggestion
from ..._io import store
from ..._io.formats.text import marked_encoding
from ..._io.limits import in_bytes
from ..._run.options import RunOptions
from ..commands import FUNCTION_COMMANDS
from .paths import resolve
from .schema import CommandSchema, texts
from .tasks import JobEntry, Task, expand, within

WHOLE_RUN = ("workers", "threads", "scheduler", "memory", "time_limit", "dry_run", "json", "quiet")
"""The options that hold for the whole run, and not for one job."""

SCHEMAS = {name: CommandSchema(command) for name, command in FUNCTION_COMMANDS.items()}

_MOST_BYTES = 16 << 20


@dataclass(frozen=True)
class JobFile:
    settings: dict[str, Any]  # the file's values for the WHOLE_RUN options
    count: int  # the number of tasks, as far as can be told beforehand
    stages: Iterator[list[Task]]  # run each before taking the next, whose wildcards match its outputs


def read_jobs(path: str, overrides: Mapping[str, Any]) -> JobFile:
    """The tasks of a job file. `overrides` are options that replace those of every job that takes them."""
    path = store.absolute(path)
    folder = os.path.dirname(path)
    with within(path):
        tables, defaults = _sections(_parsed(_text_of(path)))
        own = {name: defaults.pop(name) for name in SCHEMAS if isinstance(defaults.get(name), dict)}
        shared = _spelled(defaults, {})
        with within("[defaults]"):
            settings = _settings({key: shared.pop(key) for key in WHOLE_RUN if key in shared}, folder)
            known_keywords("It", shared, {*WHOLE_RUN, *_keys(SCHEMAS.values(), aliases=True), *SCHEMAS})
            for name, table in own.items():
                own[name] = _checked(table, SCHEMAS[name])
        jobs = [_job(n, table, shared, own, overrides) for n, table in enumerate(tables, 1)]
        if unused := shared.keys() - _keys([job.command for job in jobs], aliases=True):
            raise InputError(
                f"[defaults] has {unused.pop()!r}, which none of these jobs' commands takes. Remove it."
            )
        return JobFile(settings, sum(map(len, expand(jobs, folder))), expand(jobs, folder))


def _text_of(path: str) -> str:
    """A job file's text, whichever editor saved it."""
    if not store.exists(path) or store.is_folder(path):
        near = suggestion(os.path.basename(path), store.names(os.path.dirname(path)))
        raise InputError("It is a folder." if store.is_folder(path) else f"It does not exist.{near}")
    try:
        with store.open_file(path) as file:
            data = file.read(_MOST_BYTES + 1)
    except StoreUnavailable:
        raise
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror or error}.") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"It is larger than a job file may be ({in_bytes(_MOST_BYTES)}). Use wildcards.")
    try:
        text = data.decode(marked_encoding(data) or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not UTF-8 text. Save the job file as TOML, in UTF-8.") from None
    if "\0" in text:
        raise InputError("It is not UTF-8 text. Save the job file as TOML, in UTF-8.")
    return re.sub("\r+\n?", "\n", text).removesuffix("\x1a")


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("Its lists are nested too deeply.") from None
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        quoted = text.split("\n")[int(at[1]) - 1].strip()[:200] if at else ""
        cause = f"{error}: {quoted!r}" if at else error
        raise InputError(f"It is not valid TOML. {cause}. {_advice(quoted)}") from None


def _advice(line: str) -> str:
    """The likeliest remedy for a line that is not TOML."""
    if "\\" in line:
        return "Write paths with forward slashes."
    if "\xa0" in line:
        return "Replace the no-break space with a plain one."
    return (
        'Write key = "text" in straight quotes, 1.5 with a point, and true or false in lower case; '
        "start each job with [[job]], and give each key once."
    )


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


def _keys(commands: Iterable[CommandSchema], aliases: bool = False) -> set[str]:
    keys = {"command", "name"}
    for command in commands:
        keys |= {*command.paths, *command.kinds}
        if "input" in command.paths:
            keys.add("exclude")
        if aliases:
            keys |= {alias for alias, key in command.aliases.items() if key in keys}
    return keys - set(WHOLE_RUN)


def _spelled(table: Mapping[str, Any], aliases: Mapping[str, str]) -> dict[str, Any]:
    """A table under the keys' main spellings."""
    given: dict[str, str] = {}
    for key in table:
        name = aliases.get(key.replace("-", "_"), key.replace("-", "_"))
        if given.setdefault(name, key) != key:
            raise InputError(f"{given[name]!r} and {key!r} are the same key. Give only one.")
    return {name: table[key] for name, key in given.items()}


def _settings(given: Mapping[str, Any], folder: str) -> dict[str, Any]:
    command = SCHEMAS["deconvolve"]  # any that takes the run flags would do
    settings = {key: command.convert(key, value) for key, value in given.items()}
    if ":" not in settings.get("scheduler", ":"):
        settings["scheduler"] = resolve(settings["scheduler"], folder)
    RunOptions.of(**{key: value for key, value in settings.items() if key not in ("json", "quiet")})
    return settings


def _checked(table: Mapping[str, Any], command: CommandSchema) -> dict[str, Any]:
    table = _spelled(table, command.aliases)
    if misplaced := table.keys() & WHOLE_RUN:
        raise InputError(
            f"{misplaced.pop()} holds for the whole run. Put it under [defaults], or on the command line."
        )
    known_keywords(command.name, table, _keys([command]))
    return table


def _job(
    number: int,
    table: Mapping[str, Any],
    shared: Mapping[str, Any],
    own: Mapping[str, Mapping[str, Any]],
    overrides: Mapping[str, Any],
) -> JobEntry:
    name = table.get("command", shared.get("command"))
    names_an_image = isinstance(name, str) and name in SCHEMAS and "name" in SCHEMAS[name].kinds
    label = str(number if names_an_image else table.get("name", number))
    with within(f"job {label}"):
        if name is None:
            known_keywords("It", _spelled(table, {}), {*WHOLE_RUN, *_keys(SCHEMAS.values(), aliases=True)})
            raise InputError(f'It has no command. Add command = "NAME", one of: {", ".join(SCHEMAS)}.')
        command = SCHEMAS[choice("command", name, SCHEMAS)]
        keys = _keys([command])
        given = {key: value for key, value in _spelled(shared, command.aliases).items() if key in keys}
        given |= {**own.get(name, {}), **_checked(table, command)}
        given |= {key: value for key, value in overrides.items() if key in keys}
        for key in command.required:
            if key not in given:
                raise InputError(f"{name} needs {key}. Add {key} = ... to the job, or to [defaults].")
        job = JobEntry(label, command, {})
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
        if command.takes_run_flags:
            shared_names = {one.name for one in fields(RunOptions)} - {"tile", "resume"}
            RunOptions.of(**{key: value for key, value in job.values.items() if key in shared_names})
    return job
