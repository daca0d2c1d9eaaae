"""Choose the tile size and the executor from the problem and from the resources at hand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._io.boxes import Shape
from .._io.limits import in_bytes
from .layout import even_tile

MOST_TILES = 200_000
PROCESS_BYTES = 300 << 20  # the interpreter, the libraries and the work arrays

_TILE_PIXELS = 1 << 20  # a tile's temporaries then pass from kernel to kernel through the cache
_USUAL_TILES = 1 << 14  # at most; each is a file of the output, and one for each field of a checkpoint
_FEWEST_PIXELS = 1 << 16
_EMBEDDED_FILL = 0.75  # of the memory; there is no spilling to fall back on
_CLUSTER_FILL = 0.6  # where Dask starts to spill
_TASK_FILL = 0.2  # of a worker's memory, for what its running tasks hold
_MOST_TASK_FILL = 0.6
_ONE_TASK_FILL = 0.4  # up to which all of a worker's tiles may be in one task
_RESIDENT_FILL = 0.55
_BUNDLED_FILL = 0.1
_SPARE_FILL = 0.05  # for dead tiles awaiting reuse, however full a worker is


@dataclass(frozen=True)
class Demand:
    """What a method needs for one plane."""

    shape: Shape
    dtype: np.dtype[Any]
    halo: Shape  # by how much a tile with its halo is longer, along each axis
    fields: float  # arrays of this shape held at the peak of a step, the data among them
    saved: float  # how many of those a checkpoint holds
    align: int = 1  # cuts must lie at multiples of this

    @property
    def field_bytes(self) -> int:
        return math.prod(n + h for n, h in zip(self.shape, self.halo, strict=True)) * self.dtype.itemsize

    @property
    def state_bytes(self) -> int:
        return math.ceil(self.fields * self.field_bytes)


@dataclass(frozen=True)
class Resources:
    """A set of like workers. An embedded run is one worker."""

    kind: str  # "embedded", "local cluster" or "cluster"
    workers: int
    threads: int
    memory: int  # of each worker
    disk: int | None = None  # free for spilling, in all; None if unknown

    @property
    def room(self) -> int:
        """The bytes of tiles that fit in memory."""
        fill = _EMBEDDED_FILL if self.kind == "embedded" else _CLUSTER_FILL
        return self.workers * int(fill * max(self.memory - PROCESS_BYTES, 0))


@dataclass(frozen=True)
class Plan:
    """How a run is cut up, and where it runs."""

    method: str
    executor: str
    workers: int
    threads: int
    shape: Shape
    planes: int
    dtype: str
    tile: Shape
    tiles: int
    halo_overhead: float  # the pixels read from neighbours, over those of the tile
    memory_needed: int
    memory_available: int
    spill: int  # the bytes that will lie on disk
    checkpoint: int  # the bytes of one checkpoint

    def __str__(self) -> str:
        def sides(shape: Shape) -> str:
            return " x ".join(map(str, shape))

        planes = f", {self.planes} planes" if self.planes > 1 else ""
        workers = "" if self.executor == "embedded" else f"{self.workers} workers of "
        spill = f"; {in_bytes(self.spill)} spills to disk" if self.spill else ""
        rows = {
            "image": f"{sides(self.shape)} {self.dtype}{planes}",
            "method": self.method,
            "executor": f"{self.executor}, {workers}{self.threads} thread{'s' * (self.threads > 1)}",
            "tiles": f"{self.tiles} of {sides(self.tile)}, halo overhead {self.halo_overhead:.1%}",
            "memory": f"{in_bytes(self.memory_needed)} of {in_bytes(self.memory_available)}{spill}",
            "checkpoint": in_bytes(self.checkpoint),
        }
        return "\n".join(f"{name:<11} {value}" for name, value in rows.items())


def choose_method(demands: Mapping[str, Demand], resources: Resources) -> str:
    """The first method whose state fits in memory; if none does, the leanest."""
    fitting = (method for method, demand in demands.items() if demand.state_bytes <= resources.room)
    return next(fitting, min(demands, key=lambda method: demands[method].state_bytes))


def plan(method: str, demand: Demand, resources: Resources, tile: Shape | None, planes: int = 1) -> Plan:
    """The plan, or an `InputError` if it cannot fit in memory and disk."""
    shape, align = demand.shape, demand.align
    tile = tuple(
        min(n, align * math.ceil(side / align))
        for n, side in zip(shape, tile or _tile(demand, resources), strict=True)
    )
    tiles = math.prod(-(-n // side) for n, side in zip(shape, tile, strict=True))
    if tiles > MOST_TILES:
        raise InputError(
            f"Tiles of {tile} cut the image into {tiles} pieces, and the limit is {MOST_TILES}. Use larger "
            "tiles, or workers with more memory."
        )
    spill = max(demand.state_bytes - resources.room, 0)
    if spill and resources.disk is not None and spill > resources.disk:
        raise InputError(
            f"The run needs {in_bytes(demand.state_bytes)} for {method}'s state, but there is room for "
            f"{in_bytes(resources.room + resources.disk)}: {in_bytes(resources.room)} in memory and "
            f"{in_bytes(resources.disk)} on disk. Add workers, or set DASK_TEMPORARY_DIRECTORY to a larger disk."
        )
    padded = math.prod(side + h for side, h in zip(tile, demand.halo, strict=True))
    task = math.ceil(padded * demand.dtype.itemsize * demand.fields)
    if resources.kind != "embedded" and task > _MOST_TASK_FILL * resources.memory:
        raise InputError(
            f"One tile of {tile} needs {in_bytes(task)} for {method}, but each worker has only "
            f"{in_bytes(resources.memory)}. Use smaller tiles, or workers with more memory."
        )
    exchanged = math.prod(side + h * (side < n) for n, side, h in zip(shape, tile, demand.halo, strict=True))
    return Plan(
        method=method,
        executor=resources.kind,
        workers=resources.workers,
        threads=resources.threads,
        shape=shape,
        planes=planes,
        dtype=demand.dtype.name,
        tile=tile,
        tiles=tiles,
        halo_overhead=exchanged / math.prod(tile) - 1,
        memory_needed=demand.state_bytes,
        memory_available=resources.workers * resources.memory,
        spill=spill,
        checkpoint=math.ceil(demand.saved * demand.field_bytes),
    )


def _tile(demand: Demand, resources: Resources) -> Shape:
    shape, least = demand.shape, [8 * h for h in demand.halo]
    if resources.kind == "embedded":
        # The same on any machine, and so is the result. Cores that get no tile work inside the others.
        return even_tile(shape, _TILE_PIXELS, least, demand.align)
    size = math.prod(shape)
    best = max(math.prod(even_tile(shape, _TILE_PIXELS, least)), _TILE_PIXELS, size / _USUAL_TILES)
    held = _TASK_FILL * resources.memory / (resources.threads * demand.fields * demand.dtype.itemsize)
    rounds = math.ceil(size / min(best, held) / resources.workers)  # as many tiles for every worker
    return even_tile(
        shape, max(size / (rounds * resources.workers), _FEWEST_PIXELS), demand.halo, demand.align
    )


def shelf_bytes(memory: int) -> tuple[int, int]:
    """What a worker of our own keeps in memory: tiles to stay, and results fresh from its tasks."""
    return max(int(_RESIDENT_FILL * memory) - PROCESS_BYTES, 0), int(_TASK_FILL * memory)


@dataclass(frozen=True)
class Share:
    """How a worker holds its part of the state."""

    packs: int  # tasks for each stage. One is cheapest, and uses all threads; but a running task cannot spill
    bundled: bool  # whether there is room for dead fields to stay beside the live ones made with them
    spare: int  # the bytes of dead tiles that it may keep for reuse

    @classmethod
    def of(cls, nbytes: int, memory: int, threads: int) -> "Share":
        free = max(memory - PROCESS_BYTES, 0)
        return cls(
            packs=1
            if nbytes <= _ONE_TASK_FILL * free
            else threads * math.ceil(nbytes / (_TASK_FILL * memory)),
            bundled=nbytes <= _BUNDLED_FILL * free,
            spare=int(max(min(nbytes, _CLUSTER_FILL * free - nbytes), _SPARE_FILL * memory)),
        )
