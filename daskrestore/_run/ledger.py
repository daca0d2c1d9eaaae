"""What a run has finished, and the notes in which a checkpoint says so. See docs/checkpoints.md."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from .._estimate.choices import Stored
from .._solvers.state import Progress, Stop
from .summary import Summary, total_counts

E = TypeVar("E")

Key = tuple[int, int]
"""The number of a piece's plane, and its own number in that plane."""

_CUT_SHORT = "estimate cut short at"


class Ledger(ABC, Generic[E]):
    """It has an entry for each finished piece."""

    unit: ClassVar[str]  # what its pieces are called

    def __init__(self, planes: int, per_plane: int = 1) -> None:
        self.per_plane, self.total, self.done = per_plane, planes * per_plane, 0
        self.entries: list[dict[int, E]] = [{} for _ in range(planes)]
        self.current = 0  # the first plane that is not finished
        self.choices: dict[int, Stored] = {}  # of the planes that are under way
        self.history: list[Progress] = []  # of the current plane, up to the checkpoint of its state

    def left(self) -> Iterator[Key]:
        planes = range(self.current, len(self.entries))
        return ((n, k) for n in planes for k in range(self.per_plane) if k not in self.entries[n])

    def is_finished(self, plane: int) -> bool:
        return len(self.entries[plane]) == self.per_plane

    def forget(self, key: Key) -> None:
        del self.entries[key[0]][key[1]]
        self.done -= 1
        self._move_to(min(self.current, key[0]))

    @property
    def position(self) -> str:
        return f"{self.done} of {self.total} {self.unit}"

    @property
    def summary(self) -> Summary:
        """Of all that is finished or saved."""
        return Summary.of_planes(list(filter(None, map(self.summary_of, range(len(self.entries))))))

    @abstractmethod
    def summary_of(self, plane: int) -> Summary | None:
        """None if nothing of it is solved."""

    @abstractmethod
    def record(self, key: Key, summary: Summary | None, checksums: list[int]) -> None:
        """A piece that was copied has no summary. The checksums are of what a streamed tile has read."""

    @abstractmethod
    def to_notes(self, history: Sequence[Progress]) -> dict[str, Any]:
        """`history` is that of the state that is stored with them."""

    @abstractmethod
    def take_in(self, notes: Mapping[str, Any]) -> None:
        """Add what a checkpoint has finished. Nothing that has been finished since is forgotten."""

    @abstractmethod
    def damage(self, keys: Sequence[Key]) -> str:
        """A sentence on the pieces that must be made again."""

    def _enter(self, key: Key, entry: E) -> None:
        plane, piece = key
        self.done += piece not in self.entries[plane]
        self.entries[plane][piece] = entry
        if self.is_finished(plane):
            self.choices.pop(plane, None)
        while self.current < len(self.entries) and self.is_finished(self.current):
            self._move_to(self.current + 1)

    def _move_to(self, plane: int) -> None:
        if plane != self.current:
            self.current, self.history = plane, []


class PlaneLedger(Ledger[Summary | None]):
    """Its pieces are whole planes. The current one may have a state in the checkpoint."""

    unit = "planes"
    cut_short_at: float | None = None  # the time limit that was too short for the current plane's estimate

    @property
    def position(self) -> str:
        planes = super().position if self.total > 1 else ""
        steps = f"iteration {len(self.history) - 1}" if self.history else ""
        return " and ".join(filter(None, (planes, steps))) or "the start"

    def summary_of(self, plane: int) -> Summary | None:
        if plane == self.current and self.history:
            return Summary(Stop.INTERRUPTED, None, {}, self.history)
        return self.entries[plane].get(0)

    def record(self, key: Key, summary: Summary | None, checksums: list[int]) -> None:
        self._enter(key, summary)

    def to_notes(self, history: Sequence[Progress]) -> dict[str, Any]:
        summaries = {n: each[0] and each[0].to_json() for n, each in enumerate(self.entries) if each}
        cut_short = {} if self.cut_short_at is None else {_CUT_SHORT: self.cut_short_at}
        return {
            "done": self.current,
            "summaries": [summaries.pop(plane) for plane in range(self.current)],
            "ahead": summaries,
            "remembered": {**self.choices.get(self.current, {}), **cut_short},
            "history": [astuple(entry) for entry in history],
        }

    def take_in(self, notes: Mapping[str, Any]) -> None:
        for plane, stored in [*enumerate(notes["summaries"]), *notes.get("ahead", {}).items()]:
            self._enter((int(plane), 0), stored and Summary.from_json(stored))
        if notes["done"] == self.current:
            choices = dict(notes["remembered"])
            self.cut_short_at = choices.pop(_CUT_SHORT, None)
            self.history = [Progress(*entry) for entry in notes["history"]]
            if self.history:  # otherwise a release may have stored a part of an estimate
                self.choices[self.current] = choices

    def damage(self, keys: Sequence[Key]) -> str:
        more = f", as are {len(keys) - 1} more" if keys[1:] else ""
        return f"Plane {keys[0][0] + 1} of the unfinished result is damaged{more}, and is made again."

    def _move_to(self, plane: int) -> None:
        self.cut_short_at = self.cut_short_at if plane == self.current else None
        super()._move_to(plane)


class TileEntry(NamedTuple):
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
    counts: Mapping[str, Any] = {}


class TileLedger(Ledger[TileEntry]):
    """Its pieces are the tiles of a streamed run. There may be very many, so each keeps only its last figures."""

    unit = "tiles"

    def __init__(self, planes: int, per_plane: int) -> None:
        super().__init__(planes, per_plane)
        self._chosen: dict[int, dict[str, Any]] = {}  # as each plane's first tile reported it
        self._kept: dict[int, Stored] = {}  # likewise, any choices that outlast the plane
        self._began, self._earlier = time.monotonic(), 0.0  # the seconds of the runs that this one resumes

    @property
    def summary(self) -> Summary:
        return replace(super().summary, seconds=self._seconds)

    def summary_of(self, plane: int) -> Summary | None:
        """Its history has one record, of where its tiles ended."""
        tiles = [tile for _, tile in sorted(self.entries[plane].items()) if tile.stop]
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
            plane=plane,
        )
        chosen = self._chosen[plane] | {"masked": sum(tile.masked for tile in tiles)}
        chosen |= total_counts([tile.counts for tile in tiles])
        return Summary(Stop[worst.stop], worst.stop_rule, chosen, [end, end], choices=self._kept[plane])

    def record(self, key: Key, summary: Summary | None, checksums: list[int]) -> None:
        entry = TileEntry(checksums)
        if summary:
            end = summary.history[-1]
            figures = (end.iteration, end.products, end.residual_norm, end.objective, end.optimality)
            masked = int(np.max(summary.chosen.get("masked", 0)))  # of the worst colour, if they are joined
            entry = TileEntry(checksums, summary.stop.name, summary.stop_rule, masked, *figures)
            entry = entry._replace(counts=total_counts([summary.chosen]))
            self._chosen.setdefault(key[0], summary.chosen)
            self._kept.setdefault(key[0], summary.choices)
        self._enter(key, entry)

    def to_notes(self, history: Sequence[Progress]) -> dict[str, Any]:
        planes = {
            n: {"choices": self.choices.get(n), "chosen": self._chosen.get(n, {}), "tiles": tiles}
            | ({"kept": self._kept[n]} if self._kept.get(n) else {})
            for n, tiles in enumerate(self.entries)
            if tiles
        }
        return {"planes": planes, "seconds": self._seconds}

    def take_in(self, notes: Mapping[str, Any]) -> None:
        self._earlier = self._earlier or notes["seconds"]
        for number, plane in notes["planes"].items():
            self._chosen[int(number)], self._kept[int(number)] = plane["chosen"], plane.get("kept", {})
            if plane["choices"] is not None:
                self.choices[int(number)] = plane["choices"]
            for tile, entry in plane["tiles"].items():
                self._enter((int(number), int(tile)), TileEntry(*entry))

    def damage(self, keys: Sequence[Key]) -> str:
        return f"{len(keys)} tiles of the unfinished result are damaged, and are made again."

    @property
    def _seconds(self) -> float:
        return self._earlier + time.monotonic() - self._began
