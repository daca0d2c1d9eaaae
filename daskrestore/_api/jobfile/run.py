"""Carry out a job file's tasks: the small side by side, the large one after another, tiled."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import partial
from itertools import chain
from typing import Any

from ..._errors import InputError, StorageError, collecting
from ..._io import store
from ..batch import Batch
from .tasks import Task

Call = Callable[[Task, Mapping[str, Any]], tuple["Status", dict[str, Any]]]
"""Runs a task's command, with more keywords for its verb, and returns how it ended and what it would print."""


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


@dataclass(frozen=True)
class _Runner:
    """What travels to the workers."""

    call: Call
    dry_run: bool

    def piece(self, room: int, many: bool, task: Task, **how: Any) -> Row | None:
        """Run a task on this thread, unless it is one for the whole cluster."""
        if task.command.plans:
            planned = self.attempt(task, {**how, "dry_run": True})
            # A refusal may only mean that the task is too large for this machine. The cluster has the last word.
            if planned.status is Status.FAILED:
                return None
            # With no plan, it is a task of many images or tiles that the command shares out itself.
            plan = planned.facts.get("plan") or {"memory_needed": 0, "tiles": math.inf}
            if plan["memory_needed"] > room or (plan["tiles"] > 1 and not many):
                return None
            if self.dry_run:
                return planned
        return self.attempt(task, how)

    def attempt(self, task: Task, keywords: Mapping[str, Any]) -> Row:
        began, message = time.monotonic(), ""
        try:
            with collecting() as warnings:
                before = _stamp(task)
                status, facts = self.call(task, keywords)
            if status is Status.FAILED:
                message = facts.get("message", "The method failed on some of its images.")
            elif status is Status.DONE and keywords.get("dry_run"):
                status = Status.PLANNED
            elif status is Status.DONE and before and before == _stamp(task):
                status = Status.SKIPPED
        except Exception as error:  # whatever one file does, the others are still to be restored
            status, message, facts = Status.FAILED, _described(error), {}
        return Row(task, status, message, time.monotonic() - began, facts, tuple(dict.fromkeys(warnings)))


def carry_out(
    stages: Iterable[list[Task]], batch: Batch, call: Call, dry_run: bool, callback: Callable[[Any], Any]
) -> Iterator[Row]:
    """One row for each task, as each ends. `callback` follows the steps of the large ones."""
    ended: dict[int, Row] = {}
    for wave in chain.from_iterable(map(_waves, stages)):
        held = [row for task in wave if (row := _held_back(task, [ended[n] for n in task.needs], dry_run))]
        ended |= {row.task.number: row for row in held}
        yield from held
        ready = [task for task in wave if task.number not in ended]
        for row in _run_wave(ready, batch, _Runner(call, dry_run), callback):
            ended[row.task.number] = row
            yield row
        for task in ready:
            if task.number not in ended:
                yield ended.setdefault(task.number, Row(task, Status.PENDING))


def _waves(tasks: Sequence[Task]) -> list[list[Task]]:
    """The tasks in groups, each of which reads only what earlier groups write."""
    depths: dict[int, int] = {}
    waves: dict[int, list[Task]] = {}
    for task in tasks:
        depths[task.number] = max((depths.get(number, -1) + 1 for number in task.needs), default=0)
        waves.setdefault(depths[task.number], []).append(task)
    return list(waves.values())


def _held_back(task: Task, needs: list[Row], dry_run: bool) -> Row | None:
    for row in needs:
        if row.status in (Status.FAILED, Status.BLOCKED):
            return Row(task, Status.BLOCKED, f"Job {row.task.job} did not make {row.task.output}.")
    if any(row.status in (Status.STOPPED, Status.PENDING) for row in needs):
        return Row(task, Status.PENDING)
    if dry_run and not (task.command.plans and all(store.exists(str(row.task.output)) for row in needs)):
        return Row(task, Status.PLANNED)
    return None


def _run_wave(
    tasks: list[Task], batch: Batch, runner: _Runner, callback: Callable[[Any], Any]
) -> Iterator[Row]:
    if not tasks or batch.stop:
        return
    large = []
    if len(tasks) == 1 and batch.client is None and not runner.dry_run:
        large = tasks
    else:
        # Whole images on single threads exchange nothing, which is best if there are enough to go round.
        for outcome in batch.map(partial(runner.piece, batch.room, len(tasks) >= 2 * batch.slots), tasks):
            if outcome.error:
                yield Row(outcome.item, Status.FAILED, _described(outcome.error))
            elif outcome.value:
                yield outcome.value
            else:
                large.append(outcome.item)
    for task in sorted(large, key=lambda task: task.number):
        if not batch.stop:
            watch = {} if task.command.gathers else {"callback": callback}
            yield runner.attempt(task, {**batch.tiled(), "dry_run": runner.dry_run, **watch})


def _stamp(task: Task) -> str | None:
    try:
        return store.stamp(task.output) if task.output and store.exists(task.output) else None
    except Exception:  # the command will say what is wrong with the place
        return None


def _described(error: BaseException) -> str:
    if type(error).__name__ == "KilledWorker":
        return "Its worker died each time that it ran. If that was for want of memory, give the workers more."
    return str(error) if isinstance(error, InputError | StorageError) else f"{type(error).__name__}: {error}"
