"""Independent pieces of one job, each of which one task reads, solves and writes.

A piece is a plane, or a box of one. Nothing passes between pieces, so a lost worker costs only those that it
held, and the finished ones are all that a checkpoint needs. A piece has the same bits wherever it runs.
"""

import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from .._base.boxes import Box, extent, whole
from .._base.cancellation import polling
from .._base.errors import ClusterError, collecting, warn
from .._base.method import Limits
from .._io.region import in_text
from .._io.source import ArraySource, DaskSource, Excerpt, Index, Sink, Source, box_in_image
from .._solvers.state import Stop
from .._solvers.stopping import RunState, Verdict
from .._tiles import Field, Layout, ThreadExecutor, gather
from .._tiles.dask import pickling
from .._tiles.piece import Piece
from .._tiles.transfer import checksum
from .destination import Delivery
from .job import Job, PieceProblem
from .pool import TaskPool
from .restore import Supervisor, restore
from .sheets import restore_together
from .summary import Summary


@dataclass(frozen=True)
class PieceTask:
    """A piece, as it is sent to wherever it will run."""

    number: int  # of its plane
    index: Index
    layout: Layout
    tile: int = 0  # its number in the plane
    box: Box | None = None  # the part of the plane that it is, if not all of it
    choices: Mapping[str, Any] = field(default_factory=dict)  # estimates that were made for it
    others: tuple["PieceTask", ...] = ()  # the later planes of its sheet

    @property
    def written(self) -> Box:
        """Where it goes in the whole image."""
        first = box_in_image(self.box or whole(self.layout.shape), self.index)
        last = self.others[-1].written if self.others else first
        return tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))


@dataclass(frozen=True)
class SolvedPiece:
    task: PieceTask
    summary: Summary | None  # None if its pixels were copied
    parts: list[Delivery]
    warnings: tuple[str, ...]
    checksums: list[int]  # of what it read of each input, if it is a part of a plane


@dataclass(frozen=True)
class PieceWork:
    """What all the pieces of a job share."""

    method: str
    limits: Limits
    dtype: np.dtype[Any]
    sinks: Mapping[str, Sink]  # of the run's arrays; without them, the pixels come back to the driver
    keeps_unfinished: bool  # whether a piece that is told to stop ends as it stands, or is abandoned
    at_once: int = sys.maxsize  # in one process, for want of memory
    threads: int = 1  # for each


def solve_pieces(
    pool: TaskPool, job: Job, work: PieceWork, tasks: Iterable[PieceTask]
) -> Iterator[SolvedPiece]:
    """The pieces as they are finished, until all are or the run is told to stop. The first error is raised."""
    parcel = Parcel(job, work.method) if pool.is_remote else None
    sent = ((task, parcel.for_piece(task) if parcel else job) for task in tasks)
    with closing(pool.map(partial(solve_piece, work), sent)) as outcomes:
        for outcome in outcomes:
            if outcome.killed_its_worker:
                raise ClusterError(
                    f"Each worker that took the pixels {in_text(outcome.item[0].written)} died. If that was for "
                    "want of memory, give the workers more or fewer threads, and run again with --resume."
                )
            if outcome.error:
                raise outcome.error
            yield from outcome.value or ()


class _Abandoned(Exception):
    pass


@dataclass(frozen=True)
class _Cancellable(Supervisor):
    """Once `cancel` is set, the piece ends as it stands if `keeps_unfinished`, and is otherwise abandoned."""

    cancel: threading.Event
    keeps_unfinished: bool

    def poll(self) -> None:
        if self.cancel.is_set() and not self.keeps_unfinished:
            raise _Abandoned

    def after_step(self, problem: PieceProblem, run: RunState) -> Verdict | None:
        return Verdict.of(Stop.INTERRUPTED) if self.cancel.is_set() and self.keeps_unfinished else None


def solve_piece(
    work: PieceWork, sent: "tuple[PieceTask, Job | PackedJob]", cancel: threading.Event, **_: Any
) -> list[SolvedPiece]:
    """The piece, or each plane of its sheet; or nothing, if it was abandoned."""
    task, job = sent
    job = job.unpacked() if isinstance(job, PackedJob) else job
    tasks, executor = [replace(task, others=()), *task.others], ThreadExecutor(work.threads)
    pieces = [Piece(each.number, each.index, executor, each.layout, work.dtype, each.box) for each in tasks]
    supervisor, parts = _Cancellable(cancel, work.keeps_unfinished), [list[Delivery]() for _ in tasks]
    deliveries = [partial(_deliver, work, job, *each) for each in zip(tasks, parts, strict=True)]
    try:
        with _turns(work.at_once), collecting() as warnings, polling(supervisor.poll):
            sums = input_checksums(job, work.method, task.written) if task.box else []
            if task.others:
                summaries = restore_together(job, pieces, work.method, supervisor, deliveries)
            else:
                summaries = [restore(job, pieces[0], work.method, task.choices, supervisor, deliveries[0])]
    except _Abandoned:
        return []
    solved = enumerate(zip(tasks, summaries, parts, strict=True))
    return [SolvedPiece(*each, () if k else tuple(warnings), sums) for k, each in solved]


def _deliver(
    work: PieceWork,
    job: Job,
    task: PieceTask,
    parts: list[Delivery],
    name: str,
    made: Any,
    sample: int | None,
) -> None:
    """`made` is a field, an array or a table's rows."""
    box = job.products.box(name, task.written, job.axes, sample)
    pixels = gather(made) if isinstance(made, Field) else made
    pixels = pixels if job.products.rows else pixels.reshape(extent(box))
    if work.sinks:
        parts.append(Delivery(name, box, None, work.sinks[name].write(box, pixels)))
    else:
        parts.append(Delivery(name, box, pixels))


def remark_on_stop(summary: Summary, method: str, limits: Limits) -> None:
    """Warn of a fit that ended otherwise than it was meant to."""
    stop, count = summary.stop, summary.history[-1].iteration
    ran_out = stop is Stop.MAX_ITERATIONS and (limits.iterations is None or limits.tol is not None)
    if ran_out or stop is Stop.STALLED or stop.failed:
        warn(f"{method} did not converge in {count} iterations. {stop.value}")


def input_checksums(job: Job, method: str, box: Box) -> list[int]:
    """Of the pixels that a box of the result is made from: one for each of the job's groups of inputs."""
    inputs, parts = job.inputs, job.parts(job.needed(box, method))
    groups = (
        [checksum(inputs[name].source.read(parts[name])) for name in names if name in parts]
        for names in job.input_groups.values()
    )
    return [sums[0] if len(sums) == 1 else checksum(np.array(sums, np.uint32)) for sums in groups]


@cache
def _turns(at_once: int) -> threading.Semaphore:
    return threading.Semaphore(at_once)


@dataclass(frozen=True)
class PackedJob:
    pickled: bytes
    excerpts: list[Excerpt]

    def unpacked(self) -> Job:
        job: Job = pickling.loads(self.pickled, [*self.excerpts, None].__getitem__)
        return job


class Parcel:
    """A job for workers. It is pickled once, without the pixels that only the driver has."""

    def __init__(self, job: Job, method: str) -> None:
        self._job, self._method = job, method
        images = job.inputs or {"image": job.image}
        held = {
            id(image.source): (name, image)
            for name, image in images.items()
            if isinstance(image.source, ArraySource | DaskSource)
        }
        places = {
            id(each.given): -1 for each in images.values() if each.given is not None
        }  # left out for good
        places |= {identity: at for at, identity in enumerate(held)}
        self.pickled = pickling.dumps(job, lambda thing: places.get(id(thing)))
        self.held = list(held.values())  # the inputs that are left out, with their names

    def parts(self, task: PieceTask) -> Mapping[str, Box]:
        """The box that a piece reads of each input that it touches."""
        return self._job.parts(self._job.needed(task.written, self._method))

    def for_piece(self, task: PieceTask) -> PackedJob:
        parts = self.parts(task)
        return PackedJob(self.pickled, [excerpt(image.source, parts.get(name)) for name, image in self.held])


def excerpt(source: Source, box: Box | None) -> Excerpt:
    if box is None:
        return Excerpt(source.shape, whole((0,) * len(source.shape)), np.empty(0, source.dtype))
    return Excerpt(source.shape, box, source.read(box))
