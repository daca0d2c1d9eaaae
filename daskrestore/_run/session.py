"""A run in progress: it solves the pieces that are left, checkpoints, and outlives its workers.

Pieces run side by side, one to a task, or in turn. The finished ones are listed in a ledger, which with the state
of any plane that is under way is all that a checkpoint holds.
"""

import gc
import itertools
import logging
import math
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._base.boxes import extent, whole
from .._base.cancellation import polling
from .._base.errors import ClusterError, InputError, StorageError, collecting, warn
from .._base.progress import Advance, in_words, report
from .._estimate.choices import Stored
from .._io.image import jsonable, without
from .._io.region import in_text
from .._io.source import Index, plane_indices
from .._psf import PSF
from .._solvers.state import Stop
from .._solvers.stopping import RunState, Verdict
from .._tiles import Layout
from .._tiles.executor import TilesLost
from .._tiles.piece import Piece
from .._tiles.resources import Resources
from . import fingerprint
from .checkpoint import Checkpoint, Checkpoints
from .destination import Destination, InMemory
from .fitted_psf import psf_image
from .in_turn import InTurn, Suspended
from .job import Job
from .ledger import Key, Ledger, PlaneLedger, TileLedger
from .options import RunOptions
from .placement import Placement
from .planner import Plan, tile_of_one_process
from .pool import TaskPool
from .receipts import Receipts
from .region import CHOICES, Region
from .restore import restore
from .summary import Summary, joined_choices
from .tasks import PieceTask, PieceWork, SolvedPiece, remark_on_stop, solve_piece, solve_pieces
from .verify import checksums_of, faults_in

T = TypeVar("T")

_MOST_LOSSES = 20  # in a row, with no checkpoint between them
_CHECKPOINT_SHARE = 0.25  # of the time at most, when losses have shortened the interval
_STREAMED_SHARE = 0.02  # the same for a streamed run, whose checkpoints are small and have no interval

_log = logging.getLogger(__name__)


class Session:
    _destination: Destination

    def __init__(
        self, job: Job, options: RunOptions, plan: Plan, place: Placement, resources: Resources
    ) -> None:
        self.job = Region.of(job) if plan.streaming else job
        self.options, self.plan, self.place, self._resources = options, plan, place, resources
        self.ledger: Ledger[Any] = (
            TileLedger(plan.planes, plan.tiles) if plan.streaming else PlaneLedger(plan.planes)
        )
        self.receipts: Receipts = {}  # of what is staged
        self.checkpoints: Checkpoints | None = None
        self.suspends = (
            False  # whether a run that is told to stop ends with no result, as one with an output does
        )
        self.fingerprint = fingerprint.of_settings(self.job, options.limits, plan)
        self._indices = plane_indices(job.image.shape, job.axes)
        self._layout = Layout.regular(plan.shape, plan.tile)
        self._checkpoint: Checkpoint | None = None  # the one that was last gone back to
        self._interval = 0.0 if plan.streaming else options.checkpoint_every
        self._saved_at, self._saving_takes, self._losses = time.monotonic(), 0.0, 0
        self._saved = 0  # the pieces that the last checkpoint lists
        self._warnings: dict[str, list[str]] = {}  # of streamed tiles, by their wording without its numbers

    # Solving.

    def solve_into(self, destination: Destination) -> None:
        """Solve all that is left, or raise `Suspended`."""
        self._destination, ledger = destination, self.ledger
        self.surviving(self._verify)
        # A plane that is resumed among its samples has staged some of its arrays already.
        half_staged = bool(ledger.history and self.job.products.samples)
        try:
            while (before := ledger.done) < ledger.total:
                if self._may_run_side_by_side():
                    self.surviving(self._solve_side_by_side)
                if ledger.done == before:  # in turn, even the shortest time limit gets somewhere
                    self.surviving(self._solve_in_turn, self.resume)
                if half_staged:
                    self.surviving(self._verify)
                    half_staged = False
                if ledger.done < ledger.total:
                    self._pause(None)
        except BaseException:
            if self.plan.streaming:
                with suppress(StorageError, InputError):  # never hide the reason
                    self._save(None)
            raise
        finally:
            for first, *others in self._warnings.values():
                warn(f"{first} {len(others)} more tiles gave such a warning." if others else first)
        summaries = map(ledger.summary_of, range(len(self._indices)))
        self._put_psfs(summary.choices if summary else {} for summary in summaries)
        if self.plan.streaming:
            self._save(None)  # a commit may be cut short too
            checksums = [tile.checksums for plane in ledger.entries for _, tile in sorted(plane.items())]
            self.fingerprint |= fingerprint.of_tiles(self.job, checksums)

    def defer_into(self, destination: InMemory) -> Summary:
        """Make every plane's choices, and leave its tiles to Dask."""
        from .lazy import lazy_arrays

        self._destination, planes = destination, range(len(self._indices))
        tasks = self.surviving(lambda: list(self._tasks()))
        destination.hold(lazy_arrays(self.job, self.plan, self._work(), tasks))
        self._put_psfs({CHOICES: self.ledger.choices[number]} for number in planes)
        chosen = [self._chosen_for(number) for number in planes if self.ledger.choices[number]]
        return Summary(Stop.LAZY, None, joined_choices(chosen), [])

    def _chosen_for(self, number: int) -> dict[str, Any]:
        """A plane's choices as a result reports them, from the problem of one pixel, which takes no step."""
        corner, choices = (1,) * len(self.plan.shape), {CHOICES: self.ledger.choices[number]}
        pixel = replace(Piece.of_box(whole(corner), np.dtype(self.plan.dtype)), index=self._indices[number])
        with collecting():
            chosen = self.job.build_problem(pixel, self.plan.method, choices).chosen
        return without(jsonable(chosen), "masked")

    def _put_psfs(self, choices: Iterable[Stored]) -> None:
        """If they are asked for. Each plane has its choices."""
        if not self.job.products.psfs:
            return
        psfs: dict[Index, PSF] = {}
        for index, stored in zip(self._indices, choices, strict=True):
            psfs |= self.job.fitted_psfs(index, self.plan.method, stored)
        image = psf_image(psfs, self.job.image)
        for name in self.job.products.psfs:
            self._destination.put(name, image)

    def _may_run_side_by_side(self) -> bool:
        """A plane that has been started in turn is finished so."""
        started = self.ledger.current in self.ledger.choices
        able = self.plan.streaming or (self.plan.side_by_side and not started)
        return able and not self.place.told_to_stop()

    def _solve_side_by_side(self) -> None:
        """Until all pieces are finished, or the run is told to stop."""
        pool = TaskPool(self.place, self._resources)
        for solved in solve_pieces(pool, self.job, self._work(), self._tasks()):
            self._receive(solved)
            if self.suspends and self._is_due() and self.ledger.done < self.ledger.total:
                self._save(None)

    def _solve_in_turn(self) -> None:
        """The first piece that is left."""
        task, ledger = next(self._tasks()), self.ledger
        if self.plan.sheets or not isinstance(ledger, PlaneLedger):
            # A streamed tile or a sheet comes here once the run is told to stop, and has no checkpoint of its own.
            # So it is finished unless there is a signal; or, for a result in memory, it gets one step.
            cancel = (self.suspends and self.place.cancel) or threading.Event()
            if not self.suspends:
                cancel.set()
            for solved in solve_piece(self._work(), (task, self.job), cancel):
                self._receive(solved)
            return
        piece = self._plane(task.number)
        supervisor = InTurn(
            ledger, self.options, piece.executor, self._checkpoint, self._told_to_suspend, self._pause
        )
        deliver = partial(self._destination.write, task.index)
        summary = restore(self.job, piece, self.plan.method, task.choices, supervisor, deliver)
        self._record((task.number, 0), summary, [])

    def _tasks(self) -> Iterator[PieceTask]:
        """The pieces that are left. A streamed plane's choices are made when its first tile is drawn."""
        job, choices = self.job, self.ledger.choices
        if self.plan.sheets:
            yield from self._sheets(self.plan.sheets.axis, self.plan.sheets.planes)
            return
        for number, tile in self.ledger.left():
            index = self._indices[number]
            if not (self.plan.streaming and isinstance(job, Region)):
                yield PieceTask(number, index, self._layout, choices=choices.get(number, {}))
                continue
            if number not in choices:
                choices[number] = self._estimate(number)
            box = self._layout.box(tile)
            workload = replace(job.workload(self.plan.method, self.plan.tile), shape=extent(box))
            layout = Layout.regular(extent(box), tile_of_one_process(workload))
            yield PieceTask(number, index, layout, tile, box, {CHOICES: choices[number]})

    def _sheets(self, axis: int, planes: int) -> Iterator[PieceTask]:
        """Those of which any plane is left."""
        sheets: dict[Index, list[PieceTask]] = {}
        for number, index in enumerate(self._indices):
            key = (*index[:axis], (index[axis] or 0) // planes, *index[axis + 1 :])
            sheets.setdefault(key, []).append(PieceTask(number, index, self._layout))
        for first, *others in sheets.values():
            if not all(self.ledger.is_finished(each.number) for each in (first, *others)):
                yield replace(first, others=tuple(others))

    def _plane(self, number: int) -> Piece:
        return Piece(
            number, self._indices[number], self.place.executor(), self._layout, np.dtype(self.plan.dtype)
        )

    def _estimate(self, number: int) -> Stored:
        def abandon_if_interrupted() -> None:
            if self._told_to_suspend() is Stop.INTERRUPTED:
                raise Suspended(Stop.INTERRUPTED)

        began = time.monotonic()
        with polling(abandon_if_interrupted):
            choices = self.job.estimate(self._plane(number), self.plan.method)
        _log.info("Made the choices for plane %d in %s", number + 1, in_words(time.monotonic() - began))
        return choices

    def _work(self) -> PieceWork:
        plan, sinks = self.plan, self._destination.sinks
        work = PieceWork(plan.method, self.options.limits, np.dtype(plan.dtype), sinks, not self.suspends)
        if not plan.streaming:
            return work
        # Threads that have no tile of their own work inside the others.
        busy = min(plan.at_once, math.ceil(self.ledger.total / plan.workers))
        return replace(work, at_once=plan.at_once, threads=max(plan.threads // busy, 1))

    def _receive(self, solved: SolvedPiece) -> None:
        task, summary, ledger = solved.task, solved.summary, self.ledger
        for message in solved.warnings:
            if task.box:
                alike = self._warnings.setdefault(re.sub(r"[-+\d.,e]*\d", "", message), [])
                alike.append(f"In the tile {in_text(task.written)}: {message}")
            else:
                warn(message)
        if summary and summary.stop is Stop.INTERRUPTED and (stop := self.place.told_to_stop()):
            summary = replace(
                summary, stop=stop, stop_rule=Verdict.of(stop).rule
            )  # the task did not know why
        for part in solved.parts:
            self._destination.receive(part)
        self._record((task.number, task.tile), summary, solved.checksums)
        report(Advance(ledger.unit, ledger.done, ledger.total, ledger.position))

    def _record(self, key: Key, summary: Summary | None, checksums: list[int]) -> None:
        self.ledger.record(key, summary, checksums)
        self._losses, plane = 0, key[0]
        if not (self.ledger.is_finished(plane) and (summary := self.ledger.summary_of(plane))):
            return
        _log.log(
            logging.DEBUG if self.plan.side_by_side or self.plan.streaming else logging.INFO,
            "Plane %d of %d ended after %d iterations: %s",
            *(plane + 1, len(self._indices), summary.history[-1].iteration, summary.stop.name),
        )
        remark_on_stop(summary, self.plan.method, self.options.limits)

    # Checkpoints.

    def _told_to_suspend(self) -> Stop | None:
        return self.place.told_to_stop() if self.suspends else None

    def _pause(self, run: RunState | None) -> Verdict | None:
        """Between two steps or two pieces: checkpoint if it is time, and stop if told to."""
        stop = self.place.told_to_stop()
        if self._is_due() or (stop and self.suspends):
            self._save(run)
        if stop and self.suspends:
            raise Suspended(stop)
        return stop and Verdict.of(stop)

    def _is_due(self) -> bool:
        share = _STREAMED_SHARE if self.plan.streaming else _CHECKPOINT_SHARE
        affordable = min(self._saving_takes / share, self.options.checkpoint_every)
        return time.monotonic() - self._saved_at >= max(self._interval, affordable)

    def _save(self, run: RunState | None) -> None:
        if not self.checkpoints or (self.plan.streaming and self.ledger.done == self._saved):
            return
        began, history = time.monotonic(), list(run.history) if run else []
        self._destination.confirm()
        notes = {"fingerprint": self.fingerprint, "receipts": self.receipts, **self.ledger.to_notes(history)}
        try:
            self.checkpoints.save(
                run and (run.state if run.memory is None else (run.state, run.memory)), notes
            )
            self.ledger.history, self._saved = history, self.ledger.done
            level, took = logging.DEBUG if self.plan.streaming else logging.INFO, time.monotonic() - began
            _log.log(level, "Checkpoint at %s, written in %s", self.ledger.position, in_words(took))
        except StorageError as error:
            self._do_without_checkpoints(error)
        self._saved_at, self._losses = time.monotonic(), 0
        self._saving_takes = self._saved_at - began

    def _do_without_checkpoints(self, error: StorageError) -> None:
        """Those that the user did not ask for are not worth a failure."""
        if self.suspends:
            raise error
        warn(f"Going on without checkpoints, so a lost worker will start its plane again. {error}")
        self.checkpoints = None

    # Resuming.

    def resume(self) -> None:
        """Go back to the newest whole checkpoint, unless more pieces have been finished since."""
        self._checkpoint = self._latest_checkpoint()
        self.ledger.history = []  # not sooner: a run that is stopped in that search reports what it had saved
        if self._checkpoint:
            self.ledger.take_in(self._checkpoint.notes)
            self.receipts |= self._checkpoint.notes.get("receipts", {}) | self.receipts  # the later stand
            self._saved = self.ledger.done
            _log.info("Resuming at %s, from the checkpoint %s", self.ledger.position, self._checkpoint.name)

    def _latest_checkpoint(self) -> Checkpoint | None:
        if (checkpoints := self.checkpoints) is None:
            return None
        if self.plan.streaming:
            self.fingerprint = fingerprint.without_pixels(self.fingerprint)

        def accept(checkpoint: Checkpoint) -> None:
            self.refuse_if_foreign(checkpoint.notes["fingerprint"])

        try:
            return self.surviving(lambda: checkpoints.latest(self.place.executor(), accept))
        except StorageError as error:
            self._do_without_checkpoints(error)
            return None

    def refuse_if_foreign(self, stored: Mapping[str, Any]) -> None:
        if changed := fingerprint.differences(stored, self.fingerprint):
            raise InputError(
                f"The checkpoint beside {self.options.out} is of another run: {changed}. Restore that, or start "
                "afresh by running with --overwrite and without --resume."
            )

    def fingerprint_pixels(self, finished: bool) -> None:
        """Unless a `finished` output is compared, streamed tiles add their own, and no pass delays the first."""
        job, method = self.job, self.plan.method
        if not self.plan.streaming:
            self.fingerprint |= self.surviving(
                lambda: fingerprint.of_pixels(job, method, self.place.executor())
            )
        elif finished:
            tiles = {n: (index, range(self.plan.tiles)) for n, index in enumerate(self._indices)}
            found = self.surviving(
                lambda: checksums_of(job, method, self.place.executor(), self._layout, tiles)
            )
            self.fingerprint |= fingerprint.of_tiles(job, list(found.values()))

    def _verify(self) -> None:
        """Have a resumed run do again whatever is no longer whole in its staged result."""
        if (staged := self._destination.read_staged) is None:
            return
        ledger, streaming, executor = self.ledger, self.plan.streaming, self.place.executor()
        tiles = {
            n: (self._indices[n], set(entries) if streaming else range(self.plan.tiles))
            for n, entries in enumerate(ledger.entries)
            if entries
        }
        if streaming:  # the inputs must not have changed under the finished tiles, either
            found = checksums_of(self.job, self.plan.method, executor, self._layout, tiles)
            for (n, tile), checksums in found.items():
                by_input = zip(
                    self.job.input_groups, ledger.entries[n][tile].checksums, checksums, strict=True
                )
                changed = {f"{name} pixels": old for name, old, new in by_input if old != new}
                self.refuse_if_foreign(self.fingerprint | changed)
        faults = faults_in(staged, executor, self._layout, tiles)
        if damaged := sorted({(n, tile if streaming else 0) for n, tile in faults}):
            warn(f"{ledger.damage(damaged)} {faults[min(faults)]}")
            for key in damaged:
                ledger.forget(key)
            self._save(None)  # lest a lost worker bring back the checkpoint that counts them as done

    def surviving(self, work: Callable[[], T], recover: Callable[[], None] = lambda: None) -> T:
        """Do work that may be lost with a worker, as often as it takes."""
        for attempt in itertools.count():
            try:
                value = work()
                if attempt:
                    gc.collect()  # the client may have held on to the failed round's tiles until now
                break
            except (TilesLost, ClusterError) as lost:
                if stop := self.place.told_to_stop():  # the cluster was told too; the last checkpoint stands
                    raise Suspended(stop) from None
                if isinstance(lost, ClusterError):
                    raise
                self._losses += 1
                if self._losses > _MOST_LOSSES:
                    raise ClusterError(
                        f"Workers were lost {self._losses} times with no progress between. If they run out of "
                        "memory, give them more or use smaller tiles; if of time, give them longer lives."
                    ) from None
            _log.warning("Tiles were lost with a worker; going back to the last checkpoint")
            gc.collect()  # the tiles that are left make room for the checkpoint's
            # Save soon, and more often from now on, so that even short-lived workers get somewhere.
            self._interval = min(self._interval, (time.monotonic() - self._saved_at) / 4)
            self._saved_at = -math.inf
            recover()
        return value
