"""Check the finished pieces of a resumed run: their results, and for a streamed run the inputs beneath them."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from .._base.boxes import Box
from .._base.errors import InputError, StorageError, StoreUnavailable
from .._io.source import Index, box_in_image
from .._tiles import Executor, Layout, ThreadExecutor, evaluate, visit
from .job import Job
from .ledger import Key
from .tasks import input_checksums

Tiles = Mapping[int, tuple[Index, Collection[int]]]
"""By the number of a plane: its index, and the numbers of some of its tiles."""


def faults_in(read: Callable[[Box], Any], executor: Executor, layout: Layout, tiles: Tiles) -> dict[Key, str]:
    """Why each of these tiles of a staged result cannot be read, if so."""
    found = _on_tiles(partial(_fault, read), executor, layout, tiles)
    return {key: fault for key, fault in found.items() if fault}


def checksums_of(
    job: Job, method: str, executor: Executor, layout: Layout, tiles: Tiles
) -> dict[Key, list[int]]:
    """For each of these tiles, those of the inputs that it is made from, taken wherever the inputs can be read."""
    reader = executor if job.inputs_are_files else ThreadExecutor()
    return _on_tiles(partial(input_checksums, job, method), reader, layout, tiles)


def _on_tiles(
    function: Callable[[Box], Any], executor: Executor, layout: Layout, tiles: Tiles
) -> dict[Key, Any]:
    """A function of each tile's box in the whole image."""
    visits = (
        visit(executor, partial(_if_wanted, function, layout, *plane), layout) for plane in tiles.values()
    )
    found = zip(tiles.items(), evaluate(*visits), strict=True)
    return {(plane, tile): values[tile] for (plane, (_, wanted)), values in found for tile in sorted(wanted)}


def _if_wanted(
    function: Callable[[Box], Any], layout: Layout, index: Index, wanted: Collection[int], box: Box
) -> Any:
    return function(box_in_image(box, index)) if layout.meeting(box)[0] in wanted else None


def _fault(read: Callable[[Box], Any], box: Box) -> str | None:
    try:
        read(box)
    except StoreUnavailable:
        raise
    except (InputError, StorageError) as error:
        return str(error)
    return None
