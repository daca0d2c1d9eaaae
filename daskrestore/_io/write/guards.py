"""The checks by which an output never replaces an input, or anything that the user did not mean it to."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from ..._base.errors import InputError
from ..._base.urls import is_web
from .. import formats, store, workspace
from ..image import Image
from ..read.inputs import split_selector
from ..read.patterns import is_pattern, matching
from .commit import GROUP_KEYS


def check_inputs(output: str, inputs: Iterable[Any]) -> None:
    """Refuse an output that would touch one of the paths or `Image`s among `inputs`."""
    for given in inputs:
        for path in _paths_of(given):
            if _overlap(path, output) or _overlap(path, workspace.beside(output)):
                raise InputError(
                    f"The output {output} is, holds or lies in the input {path}, "
                    "and an input is never overwritten. Choose another output."
                )


def _paths_of(given: Any) -> Sequence[str]:
    if isinstance(given, Image):
        return [found for path in given.paths for found in _paths_of(path)]
    if not store.is_path(given) or not os.fspath(given):
        return []
    path = split_selector(given)[0]
    return matching(path)[1] if is_pattern(path) else [path]


def _overlap(first: str, second: str) -> bool:
    """Whether two places are one, or one lies in the other, through any links."""
    if store.is_url(first) or store.is_url(second):
        first, second = (path.replace("s3a://", "s3://") + "/" for path in (first, second))
        return first.startswith(second) or second.startswith(first)
    with suppress(OSError):
        if os.path.samefile(first, second):
            return True
    first, second = (os.path.join(os.path.realpath(path), "") for path in (first, second))
    return first.startswith(second) or second.startswith(first)


def check_place(output: str) -> None:
    """Refuse a place at which the output or its workspace cannot be made."""
    if is_web(output):
        raise InputError(f"Cannot write {output}: a web server is read-only. Choose another output.")
    if not store.is_url(output):
        folder = store.nearest_existing(os.path.dirname(output))
        if not os.path.isdir(folder) or not os.access(folder, os.W_OK | os.X_OK):
            cause = "is not writable" if os.path.isdir(folder) else "is not a folder"
            raise InputError(f"Cannot write {output}: {folder} {cause}. Choose another output.")
    if store.exists(partial := workspace.beside(output)) and not workspace.is_ours(partial):
        raise InputError(f"{partial} is in the way, and daskrestore did not make it. Move it.")


def check_existing(output: str, *, is_zarr: bool, may_replace: bool) -> None:
    """Refuse to replace what is there, unless that is allowed and it is a plain file or a folder of ours."""
    if not store.exists(output):
        return
    if store.is_folder(output):
        if is_zarr and not store.names(output):
            return
        if not _is_our_group(output):
            if store.exists(store.join(workspace.beside(output), workspace.COMMITTING)):
                return  # the folder is our own copy, cut short
            raise InputError(
                f"The output {output} is a folder that daskrestore did not write, or that holds other "
                "files too, so not even --overwrite replaces it. Remove it, or choose another output."
            )
    elif not store.is_url(output) and not os.path.isfile(output):
        raise InputError(f"The output {output} exists and is not a plain file. Choose another output.")
    if not may_replace:
        raise InputError(f"The output {output} exists. Pass --overwrite to replace it, or choose another.")


def _is_our_group(output: str) -> bool:
    about = formats.module("zarr").stored_record(output)
    strangers = set(store.names(output)) - {*GROUP_KEYS, ".zattrs", ".DS_Store"}
    return about is not None and strangers <= set(about.get("members", ()))
