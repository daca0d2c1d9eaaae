"""Carry out a job file's tasks: each waits only for the outputs that it reads."""

import math
import os
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import partial
from itertools import chain
from typing import Any

from ..._base.errors import InputError, StorageError, StoreUnavailable, collecting
from ..._io import remote, store
from ..._io.image import jsonable
from ..._io.read.inputs import split_selector
from ..._io.write.proof import Places, stamp_if_seen
from ..._run.batch import Batch
from ..console import DONE, RESUMABLE
from .tasks import Task


class Status(StrEnum):
    DONE = auto()
    SKIPPED = auto()  # it was finished already
    PLANNED = auto()  # in a dry run
    STOPPED = auto()  # with a checkpoint
    PENDING = auto()  # the run stopped before it began
    FAILED = auto()
    BLOCKED = auto()  # a task whose output it reads has failed


@dataclass(frozen=True)
class TaskOutcome:
    """What became of a task."""

    task: Task
    status: Status
    message: str = ""
    seconds: float = 0.0
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    host: str = ""  # the host on which it ran
    stamp: str | None = None  # its output's stamp, as that host sees it


def carry_out(stages: Iterable[list[Task]], batch: Batch, dry_run: bool) -> Iterator[TaskOutcome]:
    """The outcome of each task, as it ends."""
    ended: dict[int, TaskOutcome] = {}
    for wave in chain.from_iterable(map(_waves, stages)):
        held = [row for task in wave if (row := _held_back(task, [ended[n] for n in task.needs], dry_run))]
        ended |= {row.task.number: row for row in held}
        yield from held
        ready = [task for task in wave if task.number not in ended]
        for row in _run_wave(ready, batch, dry_run):
            ended[row.task.number] = row
            yield row
        for task in ready:
            if task.number not in ended:
                yield ended.setdefault(task.number, TaskOutcome(task, Status.PENDING))


def _waves(tasks: Sequence[Task]) -> list[list[Task]]:
    """The tasks in groups, each of which reads only what earlier groups write."""
    depths: dict[int, int] = {}
    waves: dict[int, list[Task]] = {}
    for task in tasks:
        depths[task.number] = max((depths.get(number, -1) + 1 for number in task.needs), default=0)
        waves.setdefault(depths[task.number], []).append(task)
    return list(waves.values())


def _held_back(task: Task, needs: list[TaskOutcome], dry_run: bool) -> TaskOutcome | None:
    """The outcome of a task that cannot run, given those of the tasks that it needs."""
    for row in needs:
        if row.status in (Status.FAILED, Status.BLOCKED):
            return TaskOutcome(task, Status.BLOCKED, f"Job {row.task.job} did not make {row.task.output}.")
    if any(row.status in (Status.STOPPED, Status.PENDING) for row in needs):
        return TaskOutcome(task, Status.PENDING)
    if dry_run and not (
        task.command.takes_run_flags and all(store.exists(str(row.task.output)) for row in needs)
    ):
        return TaskOutcome(task, Status.PLANNED)
    return None


def _run_wave(tasks: list[Task], batch: Batch, dry_run: bool) -> Iterator[TaskOutcome]:
    if not tasks or batch.stop:
        return
    alone = len(tasks) == 1 and batch.client is None and not dry_run
    many = not alone and len(tasks) >= 2 * batch.slots
    on_one_thread = partial(_run_if_small, batch.room, many, dry_run=dry_run)
    on_all = partial(_run_task, dry_run=dry_run)
    for outcome in batch.each(tasks, on_one_thread, on_all, lambda task: not alone, _places):
        row = outcome.value or _failure(outcome.item, outcome.error)
        yield _confirmed(row) if batch.client else row


def _places(task: Task) -> Places:
    if task.command.gathers:  # it shares out its images itself
        return Places()
    reads = [split_selector(path)[0] for path in task.reads]
    return Places(reads, [os.path.dirname(task.output)] if task.output else [])


def _confirmed(row: TaskOutcome) -> TaskOutcome:
    """A task counts as done only once this process sees the output that its worker saw."""
    if row.status not in (Status.DONE, Status.SKIPPED) or row.stamp is None:
        return row
    deadline = time.monotonic() + store.SETTLING_SECONDS
    try:
        while stamp_if_seen(str(row.task.output)) != row.stamp:
            if time.monotonic() > deadline:
                raise StorageError(
                    f"A worker on {row.host} made the output, but it is not to be seen from here. Put it on a file "
                    "system that all workers share, or at a URL."
                )
            time.sleep(0.1)
    except StorageError as error:
        return _failure(row.task, error)
    return row


def _failure(task: Task, error: BaseException | None) -> TaskOutcome:
    """A task whose store is away has not failed: the next run can do it."""
    status = Status.STOPPED if isinstance(error, StoreUnavailable) else Status.FAILED
    return TaskOutcome(task, status, _described(error))


@remote.remembering()
def _run_if_small(room: int, many: bool, task: Task, dry_run: bool, **how: Any) -> TaskOutcome | None:
    """Run a task on this thread, unless it needs more than `room`, or has tiles and is not one of `many`."""
    if task.command.takes_run_flags:
        planned = _run_task(task, dry_run=True, **how)
        if planned.status is Status.FAILED:  # perhaps only too large for one thread
            return None
        if planned.status is Status.STOPPED:
            return planned
        # With no plan, it is a task of many images or tiles that the command shares out itself.
        plan = planned.facts.get("plan") or {"memory_needed": 0, "tiles": math.inf}
        if plan["memory_needed"] > room or (plan["tiles"] > 1 and not many):
            return None
        if dry_run:
            return planned
    return _run_task(task, **how)


def _run_task(task: Task, **how: Any) -> TaskOutcome:
    """Call the task's function. Keywords in `how` that it takes replace those of the job."""
    began, message, after = time.monotonic(), "", None
    try:
        with collecting() as warnings:
            before = None if how.get("dry_run") else _stamp(task)
            reply = task.command.call(task.values, how)
        facts = jsonable(reply.facts)
        if reply.status == RESUMABLE:
            status = Status.STOPPED
        elif reply.status != DONE:
            status, message = Status.FAILED, facts.get("message", "The method failed on some of its images.")
        elif how.get("dry_run"):
            status = Status.PLANNED
        else:
            after = _stamp(task)
            status = Status.SKIPPED if before and before == after else Status.DONE
        row = TaskOutcome(task, status, message, facts=facts, host=socket.gethostname(), stamp=after)
    except Exception as error:  # whatever one file does, the others are still to be restored
        row = _failure(task, error)
    return replace(row, seconds=time.monotonic() - began, warnings=tuple(dict.fromkeys(warnings)))


def _stamp(task: Task) -> str | None:
    return stamp_if_seen(task.output) if task.output else None


def _described(error: BaseException | None) -> str:
    if type(error).__name__ == "KilledWorker":
        return "Its worker died each time that it ran. If that was for want of memory, give the workers more."
    return str(error) if isinstance(error, InputError | StorageError) else f"{type(error).__name__}: {error}"
