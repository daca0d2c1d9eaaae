"""Show how a command is getting on, on standard error: as a bar at a terminal, and otherwise as a log."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime

from .._base.errors import InputError
from .._base.progress import POOL_THREADS, Advance, following, in_words, report
from .console import printable

PROGRESS_SECONDS = 30.0
"""The time between the log's lines of progress."""
STALL_SECONDS = 120.0
"""The time without progress before the log says so. It says so again after twice as long, and so on."""

_LONGEST_SILENCE = 1800.0  # the most seconds between two notices of a stall


def monitoring(title: str, quiet: bool) -> AbstractContextManager[None]:
    """A context in which all that a run reports is shown."""
    return nullcontext() if quiet else _bar(title) if sys.stderr.isatty() else _log()


def counting(done: int, total: int) -> None:
    """The `progress` of a function that works through images or tiles."""
    report(Advance("items", done, total, f"{done} of {total}"))


class _Pace:
    """Estimates the time that is left, from the rate since the first advance in each unit."""

    def __init__(self) -> None:
        # For each unit: the first advance and the latest, each with its time.
        self._spans: dict[str, tuple[Advance, float, Advance, float]] = {}

    def described(self, advance: Advance) -> str:
        now = time.monotonic()
        first, began, last, moved = self._spans.get(advance.unit, (advance, now, advance, now))
        if advance.done < last.done or advance.total != last.total:  # another image began, or work was lost
            first, began, moved = advance, now, now
        elif advance.done != last.done:
            moved = now
        self._spans[advance.unit] = first, began, advance, moved
        if not advance.total or advance.done <= first.done:
            return advance.note
        left = (advance.total - advance.done) * (moved - began) / (advance.done - first.done)
        return f"{advance.note}; {'at most' if advance.may_end_sooner else 'about'} {in_words(left)} left"


class _Log(logging.Handler):
    """Lines with the time. They are held back at first, so that bad input gets only its one message."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._pace, self._held = _Pace(), list[str]()
        self._holding, self._writing = True, threading.Lock()
        self._began = self._moved_at = time.monotonic()
        self._shown_at: dict[str, float] = {}
        self._last, self._patience = "the start", STALL_SECONDS

    def emit(self, record: logging.LogRecord) -> None:
        if record.threadName and record.threadName.startswith(POOL_THREADS) and "._run." in record.name:
            return  # the plan and the planes of each of many small images
        self._line(message := record.getMessage())
        if "._run." in record.name:
            self._moved(message.partition("\n")[0].rstrip(":"))

    def advance(self, advance: Advance) -> None:
        self.release_held()
        text, now = self._pace.described(advance), time.monotonic()
        self._moved(advance.note)
        if now - self._shown_at.get(advance.unit, self._began) >= PROGRESS_SECONDS:
            self._shown_at[advance.unit] = now
            self._line(text)

    def watch(self, ended: threading.Event) -> None:
        while not ended.wait(min(STALL_SECONDS / 4, 1)):
            now = time.monotonic()
            if now - self._began > PROGRESS_SECONDS:
                self.release_held()
            if (still := now - self._moved_at) > self._patience:
                self._patience = still + min(still, _LONGEST_SILENCE)
                self._line(f"Nothing has moved for {in_words(still)}. The last was: {self._last}")

    def _moved(self, what: str) -> None:
        self._moved_at, self._last, self._patience = time.monotonic(), what, STALL_SECONDS

    def _line(self, text: str) -> None:
        stamp = datetime.now().astimezone().isoformat(timespec="seconds")
        with self._writing:
            self._held += [f"{stamp} {line}" for line in printable(text).split("\n")]
        if not self._holding:
            self.release_held()

    def release_held(self) -> None:
        with self._writing:
            lines, self._held, self._holding = self._held, [], False
            if lines:
                print(*lines, sep="\n", file=sys.stderr, flush=True)

    def drop_held(self) -> None:
        self._held = []


@contextmanager
def _log() -> Iterator[None]:
    log, logger, ended = _Log(), logging.getLogger("daskrestore"), threading.Event()
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    logger.addHandler(log)
    threading.Thread(target=log.watch, args=[ended], name="daskrestore-log", daemon=True).start()
    try:
        with following(log.advance):
            yield
    except InputError:
        log.drop_held()
        raise
    finally:
        ended.set()
        logger.removeHandler(log)
        logger.setLevel(level)
        log.release_held()


@contextmanager
def _bar(title: str) -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn(title, markup=False),
        BarColumn(),
        TextColumn("{task.description}"),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        pace, task = _Pace(), bar.add_task("starting", total=None)
        outer: list[TaskID] = []  # a second bar, for the images or tasks that the steps are part of

        def show(advance: Advance) -> None:
            is_outer = advance.unit in ("tasks", "items")
            if is_outer and not outer:
                outer.append(bar.add_task("", total=None))
                bar.update(task, visible=False)
            mine = outer[0] if is_outer else task
            total = None if advance.may_end_sooner else advance.total
            bar.update(
                mine, completed=advance.done, total=total, description=pace.described(advance), visible=True
            )

        with following(show):
            yield
