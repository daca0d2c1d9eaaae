"""The loop over many images: small ones side by side, one to a thread, and large ones in turn, tiled."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

from .._base.errors import InputError, StorageError, StoreUnavailable
from .._io.write.proof import Places
from .._solvers.state import Stop
from .._tiles.dask.local_cluster import local_cluster
from .options import RunOptions
from .placement import Placement
from .pool import Outcome, TaskPool

T = TypeVar("T")
R = TypeVar("R")

_ITEMS_FOR_CLUSTER = 50  # so many repay starting processes, since small problems mostly hold the GIL
_WORKER_BYTES = 1 << 30
_MOST_NAMED = 10  # failures in one message


class Batch(ExitStack):
    """Runs independent tasks on the cluster that `options` names, or else on this process's threads.

    Enter it, and call `each` or `map` any number of times. If `options` says nothing of where to run and
    the `expected` items are many, it starts a local cluster. Without `options.cancel`, signals stop it.
    `title` names its tasks on Dask's dashboard.
    """

    def __init__(self, options: RunOptions, expected: int = 0, title: str = "daskrestore") -> None:
        super().__init__()
        self._options, self._expected, self._place = options, expected, Placement(options, title)

    def __enter__(self) -> "Batch":
        options = self._options
        with ExitStack() as stack:
            place = stack.enter_context(self._place)
            place.heed_signals()
            self.resources = place.survey(wait=not options.dry_run)
            sized = options.workers or options.threads or options.memory
            automatic = not (sized or place.client or options.client is False)
            workers = min(self.resources.threads, self.resources.memory // _WORKER_BYTES - 1, self._expected)
            if automatic and self._expected >= _ITEMS_FOR_CLUSTER and workers > 1:
                self.resources = Placement(RunOptions(workers=workers)).survey()
            if self.resources.kind == "local cluster" and not options.dry_run:
                place.client = stack.enter_context(local_cluster(self.resources))
            self.client = place.client
            self._pool = TaskPool(place, self.resources, here=options.dry_run)
            self.push(stack.pop_all())
        return self

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return self._pool.slots

    @property
    def room(self) -> int:
        """The bytes that one task may hold. Compare a dry run's `plan.memory_needed`."""
        return self.resources.room // (self.resources.workers * self.resources.threads)

    @property
    def stop(self) -> Stop | None:
        """Why no more work is started, if that is so."""
        return self._place.told_to_stop()

    def require(self, places: Places) -> None:
        """Give tasks only to workers that see these places as this process does."""
        if self._pool.is_remote:
            self._place.require(places)

    def map(
        self, work: Callable[..., R], items: Iterable[T], places: Callable[[T], Places] | None = None
    ) -> Iterator[Outcome[T, R]]:
        """See `TaskPool.map`."""
        return self._pool.map(work, items, places)

    def each(
        self,
        items: Sequence[T],
        on_one_thread: Callable[..., R | None],
        on_all: Callable[..., R],
        is_small: Callable[[T], bool],
        places: Callable[[T], Places] | None = None,
    ) -> Iterator[Outcome[T, R]]:
        """Process the small items side by side, and then each of the others over all the workers.

        Both functions take an item, and the keywords that say where to run and when to stop. By returning
        None, `on_one_thread` leaves its item to `on_all`. Items not begun by a `stop` have no outcome.
        """
        left = {id(item): item for item in items}
        for outcome in self.map(on_one_thread, filter(is_small, items), places):
            if outcome.error or outcome.value is not None:
                yield Outcome(left.pop(id(outcome.item)), outcome.value, outcome.error)
        for item in left.values():
            if self.stop:
                return
            try:
                yield Outcome(item, on_all(item, **self._all_workers()))
            except (InputError, StorageError) as error:
                yield Outcome(item, error=error)

    def _all_workers(self) -> dict[str, Any]:
        """The keywords that give one run all the workers, and the time that is left."""
        sizes = {name: getattr(self._options, name) for name in ("workers", "threads", "memory")}
        place = {"client": self.client} if self.client else {"client": False, **sizes}
        left = None if self._options.time_limit is None else max(self._place.deadline - time.monotonic(), 0)
        return {**place, "time_limit": left, "cancel": self._place.cancel}


def combined_error(errors: Mapping[str, BaseException], total: int, verb: str) -> BaseException:
    """One error that names the images that failed. An unexpected kind of error is returned as it is."""
    first = next((e for e in errors.values() if not isinstance(e, InputError | StorageError)), None)
    if first or total == 1:
        return first or next(iter(errors.values()))
    lines = [f"  {name!r}: {error}" for name, error in sorted(errors.items())[:_MOST_NAMED]]
    if len(errors) > _MOST_NAMED:
        lines.append(f"  and {len(errors) - _MOST_NAMED} more")
    kinds = (StoreUnavailable, StorageError, InputError)
    kind = next(kind for kind in kinds if any(isinstance(error, kind) for error in errors.values()))
    return kind(
        "\n".join(
            [f"{len(errors)} of {total} images could not be {verb}; the run went on with the rest.", *lines]
        )
    )
