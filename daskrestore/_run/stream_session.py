"""A streamed run: each tile is read with its margin, solved to the end by one task, and written once.

Every automatic choice is made once for a plane, so tiles exchange nothing. The finished tiles are the checkpoint:
its notes only list them, with the choices and with the checksums of the pixels that each was made from.
"""

import logging
import math
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.boxes import Box, extent
from .._base.cancellation import polling
from .._base.errors import InputError, StorageError, warn
from .._base.progress import Advance, in_words, report
from .._io.image import is_file
from .._io.region import in_text
from .._io.source import Index, Source, box_in_image
from .._solvers.state import Progress, Stop
from .._tiles import Layout, ThreadExecutor, evaluate, visit
from .._tiles.piece import Piece
from .._tiles.resources import Resources
from . import fingerprint
from .job import Job
from .options import RunOptions
from .pieces import PieceTask, PieceWork, SolvedPiece, input_checksums, solve_piece, solve_pieces
from .placement import Placement
from .planner import Plan, tile_of_one_process
from .pool import TaskPool
from .region import CHOICES, Region
from .session import Destination, Session, Suspended, fault_in
from .summary import Summary

_CHECKPOINT_SHARE = 0.02  # of the driver's time; the notes are small, so they are saved this often

_log = logging.getLogger(__name__)


class _Tile(NamedTuple):
    """What is kept of a finished tile. A copied one has only its checksums."""

    checksums: list[int]
    stop: str = ""
    stop_rule: str | None = None
    masked: int = 0
    iterations: int = 0
    products: int = 0
    residual_norm: float = 0.0
    objective: float = 0.0  # with its margin
    optimality: float = 0.0

    @classmethod
    def of(cls, checksums: list[int], summary: Summary | None) -> "_Tile":
        if summary is None:
            return cls(checksums)
        end = summary.history[-1]
        figures = (end.iteration, end.products, end.residual_norm, end.objective, end.optimality)
        masked = int(np.max(summary.chosen.get("masked", 0)))  # of the worst colour, if they are joined
        return cls(checksums, summary.stop.name, summary.stop_rule, masked, *figures)


@dataclass
class _PlaneProgress:
    choices: dict[str, Any] | None = None  # as `Region.estimate` gives them, until the plane is finished
    chosen: dict[str, Any] = field(default_factory=dict)  # as they are reported
    tiles: dict[int, _Tile] = field(default_factory=dict)

    def summary(self, number: int) -> Summary | None:
        """Its history has one record, of where its tiles ended."""
        tiles = [tile for _, tile in sorted(self.tiles.items()) if tile.stop]
        if not tiles:
            return None
        worst = max(tiles, key=lambda tile: (Stop[tile.stop].severity, tile.iterations))
        end = Progress(
            iteration=max(tile.iterations for tile in tiles),
            residual_norm=math.hypot(*(tile.residual_norm for tile in tiles)),
            objective=sum(tile.objective for tile in tiles),
            optimality=max(tile.optimality for tile in tiles),
            products=max(tile.products for tile in tiles),
            seconds=0.0,
            plane=number,
        )
        chosen = self.chosen | {"masked": sum(tile.masked for tile in tiles)}
        return Summary(Stop[worst.stop], worst.stop_rule, chosen, [end, end])


class StreamSession(Session):
    job: Region

    def __init__(
        self, job: Job, options: RunOptions, plan: Plan, place: Placement, resources: Resources
    ) -> None:
        super().__init__(Region.of(job), options, plan, place, resources)
        self._planes = [_PlaneProgress() for _ in self._indices]
        self._total, self._done, self._saved = plan.planes * plan.tiles, 0, 0
        self._began = time.monotonic()  # less the time of the runs that this one resumes
        self._warnings: dict[str, list[str]] = {}  # by their wording, without its numbers

    @property
    def summary(self) -> Summary:
        planes = (plane.summary(number) for number, plane in enumerate(self._planes))
        return replace(Summary.of_planes(list(filter(None, planes))), seconds=time.monotonic() - self._began)

    def fingerprint_pixels(self, finished: bool) -> None:
        """Otherwise each tile adds its own, and no pass over the input delays the first."""
        if finished:
            read = partial(_checksums, self.job, self.plan.method)
            found = self.surviving(lambda: [self._on_tiles(partial(read, index)) for index in self._indices])
            self.fingerprint |= fingerprint.of_tiles(self.job, [sums for plane in found for sums in plane])

    def resume(self) -> None:
        self.fingerprint = fingerprint.without_pixels(self.fingerprint)
        assert self.checkpoints
        if found := self._latest(self.checkpoints):
            for number, plane in found.notes["planes"].items():
                tiles = {int(at): _Tile(*tile) for at, tile in plane["tiles"].items()}
                self._planes[int(number)] = _PlaneProgress(**plane | {"tiles": tiles})
            self._began -= found.notes["seconds"]
            self._done = self._saved = sum(len(plane.tiles) for plane in self._planes)
            _log.info("Resuming at %s, from the checkpoint %s", self._position(), found.name)

    def verify(self, staged: Source) -> None:
        """The input must not have changed under the finished tiles, either."""
        faults = []
        for index, plane in zip(self._indices, self._planes, strict=True):
            if not plane.tiles:
                continue
            done = frozenset(in_text(self._layout.box(tile)) for tile in plane.tiles)
            found = self._on_tiles(partial(_checked, self.job, self.plan.method, staged, index, done))
            for tile in list(plane.tiles):
                checksums, fault = found[tile]
                for name, old, new in zip(
                    self.job.inputs, plane.tiles[tile].checksums, checksums, strict=True
                ):
                    self.refuse_if_foreign(self.fingerprint | ({} if old == new else {f"{name} pixels": old}))
                if fault:
                    faults.append(fault)
                    del plane.tiles[tile]
        if faults:
            warn(f"{len(faults)} tiles of the unfinished result are damaged, and are made again. {faults[0]}")
            self._done = self._saved = self._done - len(faults)

    def solve_all(self, destination: Destination) -> None:
        work = replace(self._piece_work(destination), at_once=self.plan.at_once, threads=self._threads_each())
        try:
            self._solve_all(destination, work)
        except BaseException:
            with suppress(StorageError, InputError):  # never hide the reason
                self._save(destination)
            raise
        finally:
            for first, *others in self._warnings.values():
                warn(first + f" {len(others)} more tiles gave such a warning." * bool(others))
        self._save(destination)  # a commit may be cut short too
        for number, plane in enumerate(self._planes):
            if summary := plane.summary(number):
                self._warn_unless_converged(summary)
        checksums = [tile.checksums for plane in self._planes for _, tile in sorted(plane.tiles.items())]
        self.fingerprint |= fingerprint.of_tiles(self.job, checksums)

    def _solve_all(self, destination: Destination, work: PieceWork) -> None:
        def on_all_threads() -> None:
            for solved in solve_pieces(TaskPool(self.place, self._resources), self.job, work, self._pieces()):
                self._receive(destination, solved)

        before = self._done
        self.surviving(on_all_threads)
        if self._done == self._total:
            return
        stop = self.place.told_to_stop()
        assert stop
        # A result in memory gets one step of each tile that is left. The shortest time limit still gets a tile.
        if not self.durable:
            (told := threading.Event()).set()
        elif stop is Stop.TIME_LIMIT and self._done == before:
            told = self.place.cancel or threading.Event()
        else:
            raise Suspended(stop)
        for piece in self._pieces():
            if solved := solve_piece(work, (piece, self.job), told):
                self._receive(destination, solved)
            if self.durable and self._done < self._total:
                raise Suspended(self.place.told_to_stop() or stop)

    def _pieces(self) -> Iterator[PieceTask]:
        """The tiles that are left. A plane's choices are made when its first tile is drawn."""
        own = self.job.workload(self.plan.method, self.plan.tile)
        for number, (index, plane) in enumerate(zip(self._indices, self._planes, strict=True)):
            for tile in [tile for tile in range(self.plan.tiles) if tile not in plane.tiles]:
                if plane.choices is None:
                    plane.choices = self._choose(number, index)
                box = self._layout.box(tile)
                layout = Layout.regular(extent(box), tile_of_one_process(replace(own, shape=extent(box))))
                yield PieceTask(number, index, layout, tile, box, {CHOICES: plane.choices})

    def _choose(self, number: int, index: Index) -> dict[str, Any]:
        def abandon_if_interrupted() -> None:
            if self.durable and self.place.told_to_stop() is Stop.INTERRUPTED:
                raise Suspended(Stop.INTERRUPTED)

        began = time.monotonic()
        plane = Piece(number, index, self.place.executor(), self._layout, np.dtype(self.plan.dtype))
        with polling(abandon_if_interrupted):
            choices = dict(self.job.estimate(plane, self.plan.method))
        _log.info("Made the choices for plane %d in %s", number + 1, in_words(time.monotonic() - began))
        return choices

    def _receive(self, destination: Destination, solved: SolvedPiece) -> None:
        piece, summary = solved.piece, self._as_told(solved.summary)
        destination.receive(piece.written, solved.pixels)
        plane = self._planes[piece.number]
        plane.tiles[piece.tile] = _Tile.of(solved.checksums, summary)
        plane.chosen = plane.chosen or (summary.chosen if summary else {})
        plane.choices = plane.choices if len(plane.tiles) < self.plan.tiles else None
        for message in solved.warnings:
            alike = self._warnings.setdefault(re.sub(r"[-+\d.,e]*\d", "", message), [])
            alike.append(f"In the tile {in_text(piece.written)}: {message}")
        self._done, self._losses = self._done + 1, 0
        report(Advance("tiles", self._done, self._total, self._position()))
        interval = min(self._saving_takes / _CHECKPOINT_SHARE, self.options.checkpoint_every)
        if time.monotonic() - self._saved_at >= interval:
            self._save(destination)

    def _save(self, destination: Destination) -> None:
        if not (self.durable and self.checkpoints) or self._saved == self._done:
            return
        began = time.monotonic()
        destination.confirm()
        planes = {number: vars(plane) for number, plane in enumerate(self._planes) if plane.tiles}
        notes = {"fingerprint": self.fingerprint, "planes": planes, "seconds": began - self._began}
        self.checkpoints.save(None, notes)
        self._saved, self._saved_at = self._done, time.monotonic()
        self._saving_takes = self._saved_at - began
        _log.debug("Checkpoint at %s, written in %s", self._position(), in_words(self._saving_takes))

    def _position(self) -> str:
        return f"{self._done} of {self._total} tiles"

    def _threads_each(self) -> int:
        """Threads that have no tile of their own work inside the others."""
        busy = min(self.plan.at_once, math.ceil(self._total / self.plan.workers))
        return max(self.plan.threads // busy, 1)

    def _on_tiles(self, function: Callable[[Box], Any]) -> Sequence[Any]:
        """Its value for each tile of a plane, from wherever the inputs can be read."""
        anywhere = all(map(is_file, self.job.inputs.values()))
        executor = self.place.executor() if anywhere else ThreadExecutor()
        found: Sequence[Any] = evaluate(visit(executor, function, self._layout))[0]
        return found


def _checksums(job: Job, method: str, index: Index, box: Box) -> list[int]:
    return input_checksums(job, method, box_in_image(box, index))


def _checked(
    job: Job, method: str, staged: Source, index: Index, done: frozenset[str], box: Box
) -> tuple[list[int], str | None] | None:
    """For a tile that is done: the checksums of its inputs, and any fault of its result."""
    if in_text(box) not in done:
        return None
    return _checksums(job, method, index, box), fault_in(staged, box_in_image(box, index))
