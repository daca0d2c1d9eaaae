"""Choose the tile size and the executor from the problem and from the resources at hand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._base.boxes import Shape, grid
from .._base.errors import InputError, warn
from .._base.method import Workload
from .._io.limits import in_bytes
from .._tiles.dask.budget import TASK_FILL
from .._tiles.layout import even_tile
from .._tiles.resources import Resources

MOST_TILES = 200_000
FEWEST_PIXELS = 1 << 16  # that are worth a thread of their own

_TILE_PIXELS = 1 << 20  # a tile's temporaries then pass from kernel to kernel through the cache
_USUAL_TILES = 1 << 14  # at most; each is a file of the output, and one for each field of a checkpoint
_MOST_TASK_FILL = 0.6
_MOST_PIXELS_PER_THREAD = 1 << 22  # of a plane that one thread solves, with no checkpoint on the way
_FEWEST_PLANES = 4  # side by side; the channels of a picture would leave most threads idle
MOST_OVERHEAD = 3.0  # for the tiles that the user asks for to go unremarked


class Sheets(NamedTuple):
    """Small planes that are solved together: so many neighbours along an axis of the image."""

    axis: int
    planes: int
    pixels: int  # of a sheet, with its gutters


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
    side_by_side: bool = False  # whether each plane is solved by one thread, several at once
    streaming: bool = False  # whether each tile is solved by itself, with a margin, and written once
    at_once: int = 0  # the streamed tiles that one worker holds
    sheets: Sheets | None = None

    def __str__(self) -> str:
        def sides(shape: Shape) -> str:
            return " x ".join(map(str, shape))

        planes = f", {self.planes} planes" if self.planes > 1 else ""
        planes += " side by side" if self.side_by_side else ""
        planes += f", {self.sheets.planes} to a sheet" if self.sheets else ""
        workers = "" if self.executor == "embedded" else f"{self.workers} workers of "
        spill = f"; {in_bytes(self.spill)} spills to disk" if self.spill else ""
        overhead = "streamed, margin" if self.streaming else "halo"
        rows = {
            "image": f"{sides(self.shape)} {self.dtype}{planes}",
            "method": self.method,
            "executor": f"{self.executor}, {workers}{self.threads} thread{'s' if self.threads > 1 else ''}",
            "tiles": f"{self.tiles} of {sides(self.tile)}, {overhead} overhead {self.halo_overhead:.1%}",
            "memory": f"{in_bytes(self.memory_needed)} of {in_bytes(self.memory_available)}{spill}",
            "checkpoint": "the finished tiles" if self.streaming else in_bytes(self.checkpoint),
        }
        return "\n".join(f"{name:<11} {value}" for name, value in rows.items())


def choose_method(workloads: Mapping[str, Workload], resources: Resources) -> str:
    """The first method whose state fits in memory; if none does, the leanest."""
    fitting = (method for method, workload in workloads.items() if workload.peak_bytes <= resources.room)
    return next(fitting, min(workloads, key=lambda method: workloads[method].peak_bytes))


def plan(
    method: str,
    workload: Workload,
    resources: Resources,
    tile: Shape | None,
    planes: int = 1,
    in_turn: bool = True,
) -> Plan:
    """The plan, or an `InputError` if it cannot fit in memory and disk. Planes may have to go `in_turn`."""
    shape, align = workload.shape, workload.footprint.align
    side_by_side = not in_turn and _gains_side_by_side(workload, resources, planes)
    at_once = min(planes, resources.workers * resources.threads) if side_by_side else 1
    tile = tuple(
        min(n, align * math.ceil(side / align))
        for n, side in zip(shape, tile or _tile(workload, resources, side_by_side), strict=True)
    )
    tiles = count_tiles(shape, tile)
    spill = max(workload.peak_bytes - resources.room, 0)
    if spill and resources.disk is not None and spill > resources.disk:
        raise InputError(
            f"The run needs {in_bytes(workload.peak_bytes)} for {method}'s state, but there is room for "
            f"{in_bytes(resources.room + resources.disk)}: {in_bytes(resources.room)} in memory and "
            f"{in_bytes(resources.disk)} on disk. Add workers, or set DASK_TEMPORARY_DIRECTORY to a larger disk."
        )
    padded = math.prod(side + h for side, h in zip(tile, workload.halo, strict=True))
    task = math.ceil(padded * workload.dtype.itemsize * workload.footprint.peak_arrays)
    if resources.kind != "embedded" and task > _MOST_TASK_FILL * resources.memory:
        raise InputError(
            f"One tile of {tile} needs {in_bytes(task)} for {method}, but each worker has only "
            f"{in_bytes(resources.memory)}. Use smaller tiles, or workers with more memory."
        )
    exchanged = math.prod(
        side + h * (side < n) for n, side, h in zip(shape, tile, workload.halo, strict=True)
    )
    return Plan(
        method=method,
        executor=resources.kind,
        workers=resources.workers,
        threads=resources.threads,
        shape=shape,
        planes=planes,
        dtype=workload.dtype.name,
        tile=tile,
        tiles=tiles,
        halo_overhead=exchanged / math.prod(tile) - 1,
        memory_needed=at_once * workload.peak_bytes,
        memory_available=resources.workers * resources.memory,
        spill=spill,
        checkpoint=math.ceil(workload.footprint.state_arrays * workload.array_bytes),
        side_by_side=side_by_side,
    )


def on_sheets(planned: Plan, workload: Workload, sheets: Sheets) -> Plan:
    """The same planes, with a sheet of them to a thread."""
    at_once = min(planned.workers * planned.threads, math.ceil(planned.planes / sheets.planes))
    needed = at_once * workload.peak_bytes * sheets.pixels // math.prod(workload.shape)
    return replace(planned, side_by_side=True, sheets=sheets, memory_needed=needed)


def count_tiles(shape: Shape, tile: Shape) -> int:
    if (tiles := math.prod(grid(shape, tile))) > MOST_TILES:
        raise InputError(
            f"Tiles of {tile} cut the image into {tiles} pieces, and the limit is {MOST_TILES}. Use larger "
            "tiles, or workers with more memory."
        )
    return tiles


def tile_of_one_process(workload: Workload) -> Shape:
    """It is the same on any machine, and so is the result. Cores that get no tile work inside the others."""
    return even_tile(workload.shape, _TILE_PIXELS, [8 * h for h in workload.halo], workload.footprint.align)


def remark_on_tiles(planned: Plan, workload: Workload) -> None:
    """Warn of tiles that were asked for and are so small that most of the work goes on their halos."""
    if planned.halo_overhead > MOST_OVERHEAD and math.prod(planned.shape) >= FEWEST_PIXELS:
        warn(
            f"Tiles of {planned.tile} are small for a halo of {workload.halo} pixels, so each step reads "
            f"{planned.halo_overhead + 1:.0f} times the image. Use larger tiles, or leave tile out."
        )


def _gains_side_by_side(workload: Workload, resources: Resources, planes: int) -> bool:
    """Whether the planes are small, fit in memory together, and keep more threads busy than their tiles would."""
    slots, pixels = resources.workers * resources.threads, math.prod(workload.shape)
    return (
        (slots > 1 or resources.kind != "embedded")
        and pixels <= _MOST_PIXELS_PER_THREAD
        and planes >= max(_FEWEST_PLANES, min(2 * slots, pixels / FEWEST_PIXELS))
        and slots * workload.peak_bytes <= resources.room
    )


def _tile(workload: Workload, resources: Resources, side_by_side: bool) -> Shape:
    shape, least = workload.shape, [8 * h for h in workload.halo]
    if resources.kind == "embedded" or side_by_side:
        return tile_of_one_process(workload)
    size = math.prod(shape)
    best = max(math.prod(even_tile(shape, _TILE_PIXELS, least)), _TILE_PIXELS, size / _USUAL_TILES)
    held = (
        TASK_FILL
        * resources.memory
        / (resources.threads * workload.footprint.peak_arrays * workload.dtype.itemsize)
    )
    rounds = math.ceil(size / min(best, held) / resources.workers)  # as many tiles for every worker
    return even_tile(
        shape,
        max(size / (rounds * resources.workers), FEWEST_PIXELS),
        workload.halo,
        workload.footprint.align,
    )
