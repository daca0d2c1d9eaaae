"""A run that solves whole planes: when it checkpoints their state, and how it goes back after a loss."""

import itertools
import logging
import math
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._base.cancellation import polling
from .._base.errors import StorageError, warn
from .._base.progress import Advance, in_words, report
from .._io.source import Source
from .._io.source import plane as plane_of
from .._solvers.state import Progress, Stop
from .._solvers.stopping import RunState, Verdict, steps_allowed
from .._tiles import Array, Field, evaluate, gather, visit
from .._tiles.piece import Piece
from .._tiles.resources import Resources
from . import fingerprint
from .checkpoint import Checkpoint
from .job import Job, PieceProblem
from .options import RunOptions
from .pieces import PieceTask, solve_pieces
from .placement import Placement
from .planner import Plan
from .pool import TaskPool
from .session import Destination, Session, Suspended, fault_in
from .solve import solve
from .summary import Summary

_CHECKPOINT_SHARE = 0.25  # of the time at most, when losses have shortened the interval
_SPARE_ROUNDS = (
    40  # of sums, that an estimate may take after the run is told to stop; a search takes hundreds
)
_CUT_SHORT = "estimate cut short at"  # remembers the time limit that was too short for a plane's estimate

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Step(Progress):
    """What a callback is given."""

    _image: Callable[[], Field] = field(repr=False)

    def image(self) -> Array:
        """The current plane as it now stands, gathered into one array. Call it within the callback."""
        return gather(self._image())


class PlaneSession(Session):
    """Solves a job's planes, in turn or side by side. A checkpoint holds its notes and the `RunState`."""

    def __init__(
        self, job: Job, options: RunOptions, plan: Plan, place: Placement, resources: Resources
    ) -> None:
        super().__init__(job, options, plan, place, resources)
        self._finished: dict[int, Summary | None] = {}  # by plane; None if it was copied
        self._current = 0  # the first plane that is not finished
        self._remembered: dict[str, Any] = {}  # of that plane, as is the checkpoint's state
        self._checkpoint: Checkpoint | None = None
        self._saved_history: list[Progress] = []  # of that plane, up to its last checkpoint
        self._confirm: Callable[[], None] = lambda: None

    @property
    def summary(self) -> Summary:
        """Of the finished planes, and of the current one as far as it is saved."""
        planes = dict(self._finished)
        if self._saved_history:
            planes[self._current] = Summary(Stop.INTERRUPTED, None, {}, self._saved_history)
        return Summary.of_planes([plane for _, plane in sorted(planes.items()) if plane])

    def solve_all(self, destination: Destination) -> None:
        self._confirm = destination.confirm
        while self._current < len(self._indices):
            started = self._remembered or (self._checkpoint and self._checkpoint.state is not None)
            before = len(self._finished)
            if self.plan.side_by_side and not started and not self.place.told_to_stop():
                self.surviving(partial(self._solve_side_by_side, destination))
            if len(self._finished) == before:  # in turn, even the shortest time limit gets somewhere
                self.surviving(partial(self._solve_next, destination), self.resume)
            if self._current < len(self._indices):
                self._pause(None)

    def _finish(self, number: int, summary: Summary | None) -> None:
        self._finished[number], self._losses = summary, 0
        if number == self._current:
            self._move_on()
        if summary is None:
            return
        _log.log(
            logging.DEBUG if self.plan.side_by_side else logging.INFO,
            "Plane %d of %d ended after %d iterations: %s",
            *(number + 1, len(self._indices), summary.history[-1].iteration, summary.stop.name),
        )
        self._warn_unless_converged(summary)

    def _move_on(self) -> None:
        """Make the first plane that is not finished the current one."""
        self._current = next(n for n in itertools.count(self._current) if n not in self._finished)
        self._remembered, self._checkpoint, self._saved_history = {}, None, []

    def _solve_side_by_side(self, destination: Destination) -> None:
        """Solve each plane that is left on one thread, until all are finished or the run is told to stop."""
        total = len(self._indices)
        pieces = [
            PieceTask(n, index, self._layout)
            for n, index in enumerate(self._indices)
            if n not in self._finished
        ]
        pool, work = TaskPool(self.place, self._resources), self._piece_work(destination)
        for solved in solve_pieces(pool, self.job, work, pieces):
            for message in solved.warnings:
                warn(message)
            destination.receive(solved.piece.written, solved.pixels)
            self._finish(solved.piece.number, self._as_told(solved.summary))
            report(Advance("planes", len(self._finished), total, f"{len(self._finished)} of {total} planes"))
            if self.durable and self._is_due() and len(self._finished) < total:
                self._save(None)

    def _solve_next(self, destination: Destination) -> None:
        number, index, dtype = self._current, self._indices[self._current], np.dtype(self.plan.dtype)
        plane = Piece(number, index, self.place.executor(), self._layout, dtype)
        restored, summary = self.job.copied(plane), None
        if restored is None:
            restored, summary = self._solve(plane, self._pose(plane))
        destination.write(restored, index)
        self._finish(number, summary)

    def _pose(self, plane: Piece) -> PieceProblem:
        """Read and estimate. A long estimate is abandoned if the run is told to stop and can be resumed.

        An estimate has no checkpoints. So it outlasts a time limit that has proved too short for it before.
        """
        rounds, limit = itertools.count(), self.options.time_limit
        outlasts = limit is not None and limit <= self._remembered.get(_CUT_SHORT, -1)
        if outlasts:
            _log.info("The estimate needs more than the time limit, so this run finishes it first")

        def abandon_if_told() -> None:
            stop = self.place.told_to_stop()
            if stop and not (outlasts and stop is Stop.TIME_LIMIT) and next(rounds) >= _SPARE_ROUNDS:
                raise Suspended(stop)

        try:
            # With a state to go on from, the costly estimates are remembered, and this only loads.
            with polling(abandon_if_told if self.durable and not self._saved_history else lambda: None):
                stored = self._remembered if self._saved_history else {}
                problem = self.job.build_problem(plane, self.plan.method, stored)
                self._remembered = dict(problem.choices)
                return problem
        except Suspended as suspended:
            if suspended.stop is Stop.TIME_LIMIT:
                self._remembered[_CUT_SHORT] = limit
                self._save(None)
            raise

    def _solve(self, plane: Piece, problem: PieceProblem) -> tuple[Field, Summary]:
        run, callback = RunState(problem.solver, None, units=problem.units), self.options.callback
        if self._checkpoint and self._checkpoint.state is not None:
            run.history = list(self._saved_history)
            run.state, run.memory = self._checkpoint.restore(plane.executor)
            plane.executor.products = run.history[-1].products
        most, may_end_sooner = steps_allowed(problem.rules)

        def image() -> Field:
            return problem.to_image(run.solution())

        def after_step() -> Verdict | None:
            report(self._advance(run.history[-1], most, may_end_sooner))
            answer = callback is not None and callback(Step(**vars(run.history[-1]), _image=image))
            if answer is True or answer is np.True_:
                return Verdict.of(Stop.CALLBACK)
            return run.verdict or self._pause(run)

        return solve(problem, run, plane.number, after_step)

    def _advance(self, step: Progress, most: int | None, may_end_sooner: bool) -> Advance:
        """Until a plane is finished, only the limit on its steps says how much is left."""
        planes, finished = len(self._indices), len(self._finished)
        of_most = f" of {'at most ' * may_end_sooner}{most}" if most else ""
        note = f"iteration {step.iteration}{of_most}, residual {step.residual_norm:.6g}"
        note = f"plane {step.plane + 1} of {planes}, {note}" if planes > 1 else note
        if finished and (may_end_sooner or not most):
            return Advance("planes", finished, planes, note)
        return Advance(
            "steps", finished * (most or 0) + step.iteration, most and planes * most, note, may_end_sooner
        )

    def _pause(self, run: RunState | None) -> Verdict | None:
        """Between two steps or two planes: checkpoint if it is time, and stop if told to."""
        stop = self.place.told_to_stop()
        if self._is_due() or (stop and self.durable):
            self._save(run)
        if stop and self.durable:
            raise Suspended(stop)
        return stop and Verdict.of(stop)

    def _is_due(self) -> bool:
        affordable = min(self._saving_takes / _CHECKPOINT_SHARE, self.options.checkpoint_every)
        return time.monotonic() - self._saved_at >= max(self._interval, affordable)

    def _save(self, run: RunState | None) -> None:
        if not self.checkpoints:
            return
        began = time.monotonic()
        self._confirm()
        summaries = {number: plane and plane.to_json() for number, plane in self._finished.items()}
        notes = {
            "fingerprint": self.fingerprint,
            "done": self._current,
            "summaries": [summaries.pop(number) for number in range(self._current)],
            "ahead": summaries,
            "remembered": self._remembered,
            "history": [astuple(entry) for entry in run.history] if run else [],
        }
        try:
            self.checkpoints.save(
                run and (run.state if run.memory is None else (run.state, run.memory)), notes
            )
            self._saved_history = list(run.history) if run else []
            _log.info("Checkpoint at %s, written in %s", self._position(), in_words(time.monotonic() - began))
        except StorageError as error:
            self._do_without_checkpoints(error)
        self._saved_at, self._losses = time.monotonic(), 0
        self._saving_takes = self._saved_at - began

    def _position(self) -> str:
        planes = [f"{len(self._finished)} of {len(self._indices)} planes"] * (len(self._indices) > 1)
        steps = [f"iteration {len(self._saved_history) - 1}"] * bool(self._saved_history)
        return " and ".join(planes + steps) or "the start"

    def resume(self) -> None:
        """Go back to the newest whole checkpoint, unless more planes have been finished since."""
        self._checkpoint = None
        if (checkpoints := self.checkpoints) is None:
            return
        try:
            found = self._latest(checkpoints)
        except StorageError as error:
            self._do_without_checkpoints(error)
            found = None
        self._saved_history = []
        if found and (notes := found.notes)["done"] >= self._current:
            stored = dict(enumerate(notes["summaries"])) | {
                int(n): s for n, s in notes.get("ahead", {}).items()
            }
            self._finished |= {number: plane and Summary.from_json(plane) for number, plane in stored.items()}
            self._checkpoint, self._current, self._remembered = found, notes["done"], notes["remembered"]
            self._saved_history = [Progress(*entry) for entry in notes["history"]]
            _log.info("Resuming at %s, from the checkpoint %s", self._position(), found.name)

    def fingerprint_pixels(self, finished: bool) -> None:
        self.fingerprint |= self.surviving(
            lambda: fingerprint.of_pixels(self.job, self.plan.method, self.place.executor())
        )

    def verify(self, staged: Source) -> None:
        executor, done = self.place.executor(), sorted(self._finished)
        checks = [
            visit(executor, partial(fault_in, plane_of(staged, self._indices[n])), self._layout) for n in done
        ]
        faults = {
            n: fault for n, found in zip(done, evaluate(*checks), strict=True) for fault in found if fault
        }
        if not faults:
            return
        first, more = min(faults), f", as are {len(faults) - 1} more" * (len(faults) > 1)
        warn(
            f"Plane {first + 1} of the unfinished result is damaged{more}, and is made again. {faults[first]}"
        )
        for number in faults:
            del self._finished[number]
        self._current, self._saved_at = 0, -math.inf
        self._move_on()
        self._pause(None)  # lest a lost worker bring back the checkpoint that counts them as done

    def _do_without_checkpoints(self, error: StorageError) -> None:
        """Those that the user did not ask for are not worth a failure."""
        if self.durable:
            raise error
        warn(f"Going on without checkpoints, so a lost worker will start its plane again. {error}")
        self.checkpoints, self._saved_history = None, []
