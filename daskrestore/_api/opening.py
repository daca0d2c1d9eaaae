"""The context in which a verb opens its inputs, and looks at their pixels."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .._io.chunk_memo import keeping_chunks
from .._io.image import package
from .._run.options import PlaceOptions
from .._tiles import hasty


@contextmanager
def opening(call: PlaceOptions) -> Iterator[None]:
    """A dry run looks only briefly. A Dask array is read through the given client, which may hold it."""
    with hasty(call.dry_run), keeping_chunks(getattr(call, "lazy", False)), ExitStack() as stack:
        if hasattr(call.client, "as_current") and any(map(_is_lazy, vars(call).values())):
            import dask

            # Not as the current client, since a result stays on that one's cluster.
            stack.enter_context(dask.config.set(scheduler=call.client))
        yield


def _is_lazy(given: object) -> bool:
    return package(given) in ("dask", "xarray") and bool(getattr(given, "chunks", None))
