"""Whether a run may be streamed, and its tiles, which depend on a worker's memory but not on how many there are."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._base.boxes import Shape, grid
from .._base.errors import InputError, warn
from .._io.limits import in_bytes
from .._tiles.layout import even_tile
from .._tiles.resources import Resources
from .job import Job
from .options import RunOptions
from .planner import FEWEST_PIXELS, MOST_OVERHEAD, Plan, count_tiles
from .region import Region

_TILE_PIXELS = 1 << 23  # some seconds of work, which is all that a lost worker costs
_MARGINS = 8  # along the side of such a tile at least, memory allowing
_SHRINK = 0.8  # of a tile's pixels, at each try
_NOT_LAZY = {
    "out": "Leave out one of the two, or write Result.image with convert",
    **dict.fromkeys(("workers", "scheduler"), "Start a Client, and compute Result.image on that"),
    **dict.fromkeys(("callback", "time_limit"), "Leave out one of the two"),
}


@dataclass(frozen=True)
class Streaming:
    asked: bool | None  # the user's keyword
    automatic: bool = False  # whether the call leaves its model open
    able: Callable[[], str] = str  # the methods that can be streamed, in words
    tile_pixels: int = _TILE_PIXELS
    lazy: bool = False  # whether the tiles are left to the user's own Dask program

    def for_run(self, options: RunOptions) -> "Streaming":
        """A lazy run is a streamed one, which ends before any tile is solved."""
        if not self.lazy:
            return self
        if self.asked is False:
            raise InputError("A lazy result is solved tile by tile, which is streaming. Leave streaming out.")
        for name, remedy in _NOT_LAZY.items():
            if getattr(options, name) is not None:
                raise InputError(f"A lazy call solves nothing itself, so it takes no {name}. {remedy}.")
        return replace(self, asked=True)

    def may(self, job: Job, method: str, options: RunOptions) -> bool:
        """Whether a run whose state does not fit may be streamed unasked."""
        return self.asked is None and self.automatic and not self._obstacle(job, method, options)

    def check(self, job: Job, method: str, options: RunOptions) -> None:
        if obstacle := self._obstacle(job, method, options):
            raise InputError(obstacle)

    def _obstacle(self, job: Job, method: str, options: RunOptions) -> str | None:
        if options.callback is not None:
            return "A streamed run has no iterations of the whole image for a callback. Leave out one of the two."
        if not job.reach(method).local:
            return (
                f"This run of {method!r} depends on sums over the whole image, so it cannot be "
                f"{'lazy' if self.lazy else 'streamed'}. These can: {self.able()}."
            )
        return None


NEVER = Streaming(False)


def plan_stream(
    job: Region, method: str, resources: Resources, tile: Shape | None, planes: int, most_pixels: int
) -> Plan:
    """The plan, or an `InputError` if not even one tile fits in a worker's memory."""
    whole, reach = job.workloads()[method], job.reach(method)
    shape, asked = whole.shape, tile
    room = replace(resources, kind="cluster", workers=1).room  # the same for threads as for workers

    def needed(tile: Shape) -> int:
        return job.workload(method, tile).peak_bytes

    if tile is None:
        margins = round(_MARGINS * math.sqrt(most_pixels / _TILE_PIXELS))
        tile = even_tile(shape, most_pixels, [margins * margin for margin in reach.margin], reach.lattice)
        pixels = float(math.prod(tile))
        while needed(tile) > room and pixels > FEWEST_PIXELS:
            pixels *= _SHRINK
            tile = even_tile(shape, pixels, reach.margin, reach.lattice)
    tile = tuple(map(min, shape, tile))
    if needed(tile) > resources.memory:
        raise InputError(
            f"One tile of {tile} with its margin of {reach.margin} needs {in_bytes(needed(tile))} for {method}, "
            f"but there is only {in_bytes(resources.memory)}. Give more memory, or smaller tiles."
        )
    at_once = min(max(resources.room // resources.workers // needed(tile), 1), resources.threads)
    cuts = zip(shape, grid(shape, tile), reach.margin, strict=True)
    overhead = math.prod(1 + 2 * margin * (count - 1) / n for n, count, margin in cuts) - 1
    if asked and overhead > MOST_OVERHEAD and math.prod(shape) >= FEWEST_PIXELS:
        warn(
            f"Tiles of {tile} are small for a margin of {reach.margin} pixels, so the run solves up to "
            f"{overhead + 1:.0f} times the image. Use larger tiles, or leave tile out."
        )
    tiles = count_tiles(shape, tile)
    return Plan(
        method=method,
        executor=resources.kind,
        workers=resources.workers,
        threads=resources.threads,
        shape=shape,
        planes=planes,
        dtype=whole.dtype.name,
        tile=tile,
        tiles=tiles,
        halo_overhead=overhead,
        memory_needed=min(resources.workers * at_once, planes * tiles) * needed(tile),
        memory_available=resources.workers * resources.memory,
        spill=0,
        checkpoint=0,
        streaming=True,
        at_once=at_once,
    )
