"""The folder beside an output in which a run keeps its lock, its checkpoints and its staged result."""

from . import store

SUFFIX = ".partial"
LOCK = "daskrestore.lock"
"""The lock file is created first and removed last, so it also marks the folder as ours."""
CHECKPOINTS = "checkpoints"
RESULT = "result"
FILE = "file"
REPLACED = "replaced"
COMMITTING = "committing"


def beside(output: str) -> str:
    return output + SUFFIX


def is_workspace(path: str) -> bool:
    return path.endswith(SUFFIX) and store.exists(store.join(path, LOCK))


def is_ours(path: str) -> bool:
    """Whether a folder is a workspace, is empty, or holds only what a late worker wrote after its run."""
    names = {name for name in store.names(path) if not store.is_scrap(name)}
    return store.is_folder(path) and (LOCK in names or names <= {CHECKPOINTS, RESULT})


def has_checkpoints(path: str) -> bool:
    return not all(map(store.is_scrap, store.files(store.join(path, CHECKPOINTS))))


def clear(path: str) -> None:
    """Remove all but the lock."""
    for name in store.names(path):
        if name != LOCK:
            store.remove(store.join(path, name))
