"""Carry out a job file's tasks: the small side by side, the large one after another, tiled."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import partial
from typing import Any

from .._engine import Stop
from .._errors import InputError, StorageError, collected
from .._io import store
from .batch import Batch
from .jobfile import Task

Call = Callable[[Task, Mapping[str, Any]], dict[str, Any]]
"""Runs a task's command, with more keywords for its verb, and returns the facts that it would print."""


class Status(StrEnum):
    DONE = auto()
    SKIPPED = auto()  # it was finished already
    PLANNED = auto()  # in a dry run
    STOPPED = auto()  # with a checkpoint
    PENDING = auto()  # the run stopped before it began
    FAILED = auto()
    BLOCKED = auto()  # a task whose output it reads has failed


@dataclass(frozen=True)
class Row:
    """What became of a task."""

    task: Task
    status: Status
    message: str = ""
    seconds: float = 0.0
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def carry_out(
    tasks: Sequence[Task], batch: Batch, call: Call, verbs: Sequence[str], dry_run: bool, callback: Any = None
) -> Iterator[Row]:
    """One row for each task, as each ends. `verbs` are the commands that can plan, and run tiled."""
    ended: dict[int, Status] = {}
    for wave in _waves(tasks):
        ready = []
        for task in wave:
            if row := _held_back(task, [(tasks[n], ended[n]) for n in task.needs], verbs, dry_run):
                ended[task.number] = row.status
                yield row
            else:
                ready.append(task)
        for row in _run_wave(ready, batch, call, verbs, dry_run, callback):
            ended[row.task.number] = row.status
            yield row
        for task in ready:
            if task.number not in ended:
                ended[task.number] = Status.PENDING
                yield Row(task, Status.PENDING)


def _waves(tasks: Sequence[Task]) -> list[list[Task]]:
    """The tasks in groups, each of which reads only what earlier groups write."""
    depths: list[int] = []
    waves: dict[int, list[Task]] = {}
    for task in tasks:
        depths.append(max((depths[number] + 1 for number in task.needs), default=0))
        waves.setdefault(depths[-1], []).append(task)
    return list(waves.values())


def _held_back(
    task: Task, needs: list[tuple[Task, Status]], verbs: Sequence[str], dry_run: bool
) -> Row | None:
    for other, status in needs:
        if status in (Status.FAILED, Status.BLOCKED):
            return Row(task, Status.BLOCKED, f"It reads {other.output}, which job {other.job} did not make.")
    if any(status in (Status.STOPPED, Status.PENDING) for _, status in needs):
        return Row(task, Status.PENDING)
    if dry_run and (
        task.command not in verbs or not all(store.exists(str(other.output)) for other, _ in needs)
    ):
        return Row(task, Status.PLANNED)
    return None


def _run_wave(
    tasks: list[Task], batch: Batch, call: Call, verbs: Sequence[str], dry_run: bool, callback: Any
) -> Iterator[Row]:
    if not tasks or batch.stop:
        return
    # Whole images on single threads exchange nothing, which is best as long as there are enough to go round.
    piece = partial(_piece, call, verbs, batch.room, len(tasks) >= 2 * batch.slots, dry_run)
    large = []
    if len(tasks) == 1 and batch.client is None and not dry_run:
        large = tasks
    else:
        for outcome in batch.map(piece, tasks):
            if outcome.error:
                yield Row(outcome.item, Status.FAILED, _described(outcome.error))
            elif outcome.value:
                yield outcome.value
            else:
                large.append(outcome.item)
    for task in sorted(large, key=lambda task: task.number):
        if not batch.stop:
            yield _attempt(call, task, {**batch.tiled(), "dry_run": dry_run, "callback": callback})


def _piece(
    call: Call, verbs: Sequence[str], room: int, many: bool, dry_run: bool, task: Task, **how: Any
) -> Row | None:
    """Run a task on this thread, unless it is one for the whole cluster."""
    if task.command in verbs:
        planned = _attempt(call, task, {**how, "dry_run": True})
        # A refusal may only mean that the task is too large for this machine. The cluster has the last word.
        if planned.status is Status.FAILED:
            return None
        plan = planned.facts.get("plan")
        if plan and (plan["memory_needed"] > room or (plan["tiles"] > 1 and not many)):
            return None
        if dry_run:
            return planned
    return _attempt(call, task, how)


def _attempt(call: Call, task: Task, keywords: Mapping[str, Any]) -> Row:
    began, warnings = time.monotonic(), list[str]()
    token = collected.set(warnings)
    try:
        before = _stamp(task)
        facts = call(task, keywords)
        stop = Stop.__members__.get(facts.get("stop", ""))
        if stop is Stop.DRY_RUN:
            status = Status.PLANNED
        elif stop and (stop.resumable or stop.failed):
            status = Status.STOPPED if stop.resumable else Status.FAILED
        else:
            status = Status.SKIPPED if before and before == _stamp(task) else Status.DONE
        message = stop.value if stop and stop.failed else ""
    except Exception as error:  # whatever one file does, the others are still to be restored
        status, message, facts = Status.FAILED, _described(error), {}
    finally:
        collected.reset(token)
    return Row(task, status, message, time.monotonic() - began, facts, tuple(dict.fromkeys(warnings)))


def _stamp(task: Task) -> str | None:
    try:
        return store.stamp(task.output) if task.output and store.exists(task.output) else None
    except Exception:  # the command will say what is wrong with the place
        return None


def _described(error: BaseException) -> str:
    if type(error).__name__ == "KilledWorker":
        return "Its worker died each time that it ran. If that was for want of memory, give the workers more."
    return str(error) if isinstance(error, InputError | StorageError) else f"{type(error).__name__}: {error}"
