"""The images whose paths fit a pattern such as night/*.fits."""

import glob
import os
import re

from ..._base.urls import is_web
from .. import store


def is_pattern(path: str) -> bool:
    """What exists as it is typed is none."""
    return glob.has_magic(path) and not is_web(path) and not store.exists(path)


def matching(pattern: str) -> tuple[str, list[str]]:
    """The folder in which an absolute pattern starts, and the files and zarr stores that fit it, by name."""
    root = pattern
    while glob.has_magic(root) and not _is_there(root):  # a folder that exists as typed is no pattern
        root = os.path.dirname(root)
    found = _matches(root, pattern[len(root) :])
    return root, [one for one in found if not store.is_folder(one) or is_zarr(one)]


def _is_there(folder: str) -> bool:
    return store.exists(folder) and store.is_folder(folder)


def _matches(root: str, pattern: str) -> list[str]:
    """The paths that are a folder, as typed, followed by what fits a pattern."""
    if not store.is_url(root):
        return sorted(glob.glob(glob.escape(root) + pattern, recursive=True))
    from fsspec.utils import glob_translate

    fits = re.compile(glob_translate(pattern.lstrip("/"))).fullmatch
    below = store.below(root, None if "**" in pattern else pattern.count("/") or 1)
    return [store.join(root, each) for each in sorted(below) if each and fits(each)]


def is_zarr(folder: str) -> bool:
    return not set(store.ZARR_KEYS).isdisjoint(store.names(folder))
