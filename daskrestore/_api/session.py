"""A run in progress: its planes, when it checkpoints, and how it goes back after a loss."""

import gc
import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._engine import Executor, Field, Layout, Stop
from .._engine.checkpoint import Checkpoint, Checkpoints
from .._engine.driver import Course, Progress
from .._engine.executor import TilesLost
from .._engine.placement import Placement
from .._engine.planner import Plan
from .._errors import ClusterError, InputError, StorageError, warn
from .._io.image import jsonable
from .._io.source import plane as plane_of
from .job import Index, Job, Plane, Step, Suspended, plane_indices
from .running import Running

T = TypeVar("T")

_MOST_LOSSES = 20  # in a row, with no checkpoint between them
_CHECKPOINT_SHARE = 0.25  # of the time at most, when losses have shortened the interval


class Session:
    """Solves a job's planes in turn. Its `notes` and the solver's state are all that a checkpoint holds."""

    def __init__(
        self,
        job: Job,
        running: Running,
        plan: Plan,
        place: Placement,
        told_to_stop: Callable[[], Stop | None],
    ) -> None:
        self.job, self.running, self.plan, self.place = job, running, plan, place
        self.checkpoints: Checkpoints | None = None
        self.durable = False  # whether the checkpoints outlive this process
        limits = asdict(running.limits)
        self.fingerprint: dict[str, Any] = jsonable(
            {"command": job.command, **job.settings, **limits}
            | {"method": plan.method, "shape": job.image.shape, "dtype": plan.dtype, "tile": plan.tile}
        )
        self.summaries: list[dict[str, Any] | None] = []  # of the planes that are done; None if copied
        self._indices, self._done = plane_indices(job.image.shape, job.axes), 0
        self._remembered: dict[str, Any] = {}
        self._checkpoint: Checkpoint | None = None
        self._told_to_stop = told_to_stop
        self._interval = running.checkpoint_every
        self._saved_at, self._saving_takes = time.monotonic(), 0.0
        self._losses = 0

    def resume(self) -> None:
        """Go back to the newest whole checkpoint, if that is of the plane at hand or a later one."""
        self._checkpoint = None
        if self.checkpoints is None:
            return None
        checkpoints = self.checkpoints
        try:
            found = self.surviving(lambda: checkpoints.latest(self.place.executor(), self._accept))
        except StorageError as error:
            return self._do_without_checkpoints(error)
        if found and found.notes["done"] >= self._done:
            self._checkpoint, self._done = found, found.notes["done"]
            self.summaries, self._remembered = list(found.notes["summaries"]), found.notes["remembered"]
        return None

    def redo_from(self, plane: int) -> None:
        """Forget a plane that was done, and all after it."""
        del self.summaries[plane:]
        self._checkpoint, self._remembered, self._done, self._saved_at = None, {}, plane, -math.inf
        self._pause(None)  # lest a lost worker bring back the checkpoint that counts it as done

    @property
    def done(self) -> list[Index]:
        """The planes that have been delivered."""
        return self._indices[: self._done]

    def _accept(self, checkpoint: Checkpoint) -> None:
        self.refuse_if_foreign(checkpoint.notes["fingerprint"])

    def refuse_if_foreign(self, fingerprint: Mapping[str, Any]) -> None:
        if changed := differences(fingerprint, self.fingerprint):
            raise InputError(
                f"The checkpoint beside {self.running.out} is of another run: {changed}. Restore that, or start "
                "afresh by running with --overwrite and without --resume."
            )

    def _do_without_checkpoints(self, error: StorageError) -> None:
        """Those that the user did not ask for are not worth a failure."""
        if self.durable:
            raise error
        warn(f"Going on without checkpoints, so a lost worker will start its plane again. {error}")
        self.checkpoints = None

    def surviving(self, work: Callable[[], T], recover: Callable[[], None] = lambda: None) -> T:
        """Do work that may be lost with a worker, as often as it takes."""
        for attempt in itertools.count():
            try:
                value = work()
                if attempt:
                    gc.collect()  # the client may have held on to the failed round's tiles until now
                break
            except (TilesLost, ClusterError) as lost:
                if stop := self._told_to_stop():  # the cluster was told too; the last checkpoint stands
                    raise Suspended(stop) from None
                if isinstance(lost, ClusterError):
                    raise
                self._losses += 1
                if self._losses > _MOST_LOSSES:
                    raise ClusterError(
                        f"Workers were lost {self._losses} times with no progress between. If they run out of "
                        "memory, give them more or use smaller tiles; if of time, give them longer lives."
                    ) from None
            gc.collect()  # the tiles that are left make room for the checkpoint's
            # Save soon, and more often from now on, so that even short-lived workers get somewhere.
            self._interval = min(self._interval, (time.monotonic() - self._saved_at) / 4)
            self._saved_at = -math.inf
            recover()
        return value

    def solve_all(self, deliver: Callable[[Field, Index], None]) -> None:
        while self._done < len(self._indices):
            self.surviving(partial(self._solve_next, deliver), self.resume)
            self._done += 1
            self._remembered, self._checkpoint, self._losses = {}, None, 0
            if self._done < len(self._indices):
                self._pause(None)

    def _solve_next(self, deliver: Callable[[Field, Index], None]) -> None:
        image, index, executor = self.job.image, self._indices[self._done], self.place.executor()
        plane = Plane(
            number=self._done,
            index=index,
            method=self.plan.method,
            executor=executor,
            layout=Layout.regular(self.plan.shape, self.plan.tile),
            dtype=np.dtype(self.plan.dtype),
            limits=self.running.limits,
            remembered=self._remembered,
            _resumed=partial(self._restored, executor),
            _watch=self._watch,
        )
        if (
            image.alpha is not None
            and image.channel_axis is not None
            and index[image.channel_axis] == image.alpha
        ):
            deliver(plane.load(plane_of(image.source, index)), index)
            self.summaries.append(None)
            return
        solved = self.job.solve(plane)
        deliver(solved.image, index)
        stop = solved.course.stop
        assert stop is not None
        if stop in (Stop.STALLED, Stop.DIVERGED, Stop.NOT_FINITE) or (
            stop is Stop.MAX_ITERATIONS and (self.running.iterations is None or self.running.tol is not None)
        ):
            warn(f"{self.plan.method} did not converge in {solved.course.iteration} iterations. {stop.value}")
        self.summaries.append(_summary(solved.course, stop, solved.chosen))

    def _restored(self, executor: Executor) -> Course | None:
        if self._checkpoint is None or self._checkpoint.state is None:
            return None
        history = [Progress(*entry) for entry in self._checkpoint.notes["history"]]
        executor.products = history[-1].products
        return Course(self._checkpoint.restore(executor), history)

    def _watch(self, course: Course, step: Step) -> Stop | None:
        answer = None if self.running.callback is None else self.running.callback(step)
        if answer is True or answer is np.True_:
            return Stop.CALLBACK
        return None if course.stop else self._pause(course)

    def _pause(self, course: Course | None) -> Stop | None:
        """Between two steps or two planes: checkpoint if it is time, and stop if told to."""
        stop, now = self._told_to_stop(), time.monotonic()
        affordable = min(self._saving_takes / _CHECKPOINT_SHARE, self.running.checkpoint_every)
        due = now - self._saved_at >= max(self._interval, affordable)
        if self.checkpoints and (due or (stop and self.durable)):
            notes = {
                "fingerprint": self.fingerprint,
                "done": self._done,
                "summaries": self.summaries,
                "remembered": self._remembered,
                "history": [astuple(entry) for entry in course.history] if course else [],
            }
            try:
                self.checkpoints.save(course and course.state, notes)
            except StorageError as error:
                self._do_without_checkpoints(error)
            self._saved_at, self._losses = time.monotonic(), 0
            self._saving_takes = self._saved_at - now
        if stop and self.durable:
            if course:
                self.summaries.append(_summary(course, stop, {}))
            raise Suspended(stop)
        return stop


def _summary(course: Course, stop: Stop, chosen: dict[str, Any]) -> dict[str, Any]:
    return {
        "stop": stop.name,
        "chosen": jsonable(chosen),
        "history": [vars(entry) for entry in course.history],
    }


def summarise(summaries: Sequence[Mapping[str, Any] | None]) -> dict[str, Any]:
    """The figures of a whole run, from those of its planes."""
    planes = [summary for summary in summaries if summary]
    ends = [plane["history"][-1] for plane in planes]
    chosen = {
        name: [plane["chosen"].get(name) for plane in planes] for plane in planes for name in plane["chosen"]
    }
    return {
        "stop": max(
            (plane["stop"] for plane in planes), key=list(Stop.__members__).index, default="CONVERGED"
        ),
        "iterations": max((end["iteration"] for end in ends), default=0),
        "products": sum(end["products"] for end in ends),
        "residual_norm": math.hypot(*(end["residual_norm"] for end in ends)),
        "seconds": sum(end["seconds"] for end in ends),
        "chosen": {
            name: each if any(v != each[0] for v in each) else each[0] for name, each in chosen.items()
        },
        "history": [entry for plane in planes for entry in plane["history"][1:]],
    }


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """What differs between two fingerprints, in words; empty if nothing does."""
    return "; ".join(
        f"the {name} differ"
        if name.endswith(" pixels")
        else "the PSF differs"
        if name == "psf"
        else f"{name} was {old.get(name)!r} and is now {new.get(name)!r}"
        for name in {**old, **new}
        if old.get(name) != new.get(name)
    )
