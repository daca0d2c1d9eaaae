"""Put a whole result in the place of OUT, by steps that may be cut short anywhere without loss."""

import logging
import os

from .. import store, workspace

_log = logging.getLogger(__name__)

GROUP_KEYS = (".zmetadata", ".zgroup", "zarr.json")
"""The files that make a folder a zarr group, in the order in which they are copied."""


def publish(result: str, output: str, *, is_zarr: bool) -> None:
    """Move a result from the workspace to the output, replacing what is there."""
    folder = workspace.beside(output)
    if store.is_url(output) and (is_zarr or store.is_folder(output)):
        # A prefix cannot be renamed. OUT counts as a result only while it has its group's metadata, so
        # the old metadata is removed first, and the new is copied last.
        store.write_bytes(store.join(folder, workspace.COMMITTING), b"")
        for key in GROUP_KEYS:
            store.remove(store.join(output, key))
        store.remove(output)
    elif store.exists(output) and (os.path.isdir(output) or os.path.isdir(result)):
        store.remove(replaced := store.join(folder, workspace.REPLACED))
        store.move(output, replaced)
    if store.is_url(output) and is_zarr:
        keys = store.files(result)
        store.copy({store.join(result, k): store.join(output, k) for k in keys if k not in GROUP_KEYS})
        for key in filter(keys.__contains__, GROUP_KEYS):
            store.copy({store.join(result, key): store.join(output, key)})
    else:
        store.move(result, output)
    _log.info("Committed %s", store.redacted(output))


def undo(output: str) -> None:
    """Undo a commit that stopped between moving the old OUT away and moving the new one in."""
    folder = workspace.beside(output)
    old, new = store.join(folder, workspace.REPLACED), store.join(folder, workspace.RESULT)
    if store.exists(old) and store.exists(new) and not store.exists(output):
        store.move(old, output)
