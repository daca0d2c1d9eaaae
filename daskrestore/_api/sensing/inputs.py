"""Which images a call of `encode` names, and what each is to be called in the archive."""

import glob
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..._errors import InputError
from ..._io import store, workspace
from ..._io.archive.index import is_archive
from ..._io.formats import SUFFIXES
from ..._io.read import split_selector
from ..._io.store import is_path

_ZARR_MARKS = {"zarr.json", ".zarray", ".zgroup"}


@dataclass(frozen=True)
class Named:
    name: str
    image: Any  # an absolute path with any selector, or an array


def is_safe(name: str) -> bool:
    """Whether a name is a relative path that stays in its folder, on any system."""
    parts = name.replace("\\", "/").split("/")
    return name[1:2] != ":" and all(part.strip(". ") and min(part) >= " " for part in parts)


def named_images(given: Any, name: str | None, archive: str) -> list[Named]:
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        images = [Named(key, _absolute(image)) for key, image in given.items()]
    elif is_path(given) or (isinstance(given, list | tuple) and given and all(map(is_path, given))):
        images = [one for path in ([given] if is_path(given) else given) for one in _at(path, archive)]
    else:
        images = [Named("image", given)]
    if not images:
        raise InputError("There is no image to encode.")
    if name is not None:
        if len(images) > 1:
            raise InputError(f"name is for one image, but there are {len(images)}. Leave it out.")
        images = [Named(name, images[0].image)]
    for image in images:
        if not isinstance(image.name, str) or not is_safe(image.name):
            raise InputError(
                f"An image cannot be called {image.name!r}. Give a name such as 'night1/frame.fits', which stays "
                "inside the folder that it is decoded to."
            )
    twice, count = Counter(image.name for image in images).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} of the images are called {twice!r}. Encode the folder above them instead.")
    return images


def _absolute(image: Any) -> Any:
    return store.absolute(image) if is_path(image) else image


def _at(given: Any, archive: str) -> list[Named]:
    """A file by its own name; the images of a folder or a pattern by their paths from where that starts."""
    path, part = split_selector(given)
    selector = f"[{part}]" if part else ""
    if (path + "/").startswith(archive + "/"):
        raise InputError(f"The image {path} is, or lies in, the archive. Choose another archive.")
    if path.startswith("http") or store.exists(path) or not glob.has_magic(path):
        if path.startswith("http") or not store.is_folder(path) or _is_zarr(path):
            if (archive + "/").startswith(path + "/"):
                raise InputError(f"The archive {archive} lies in the image {path}. Choose another archive.")
            return [Named(os.path.basename(path), path + selector)]
        root, found = path, list(_walk(path, archive))
    else:
        root = path
        while glob.has_magic(root):
            root = os.path.dirname(root)
        found = [one for one in _matches(path) if not (one + "/").startswith(archive + "/")]
        found = [one for one in found if not store.is_folder(one) or _is_zarr(one)]
    if not found:
        raise InputError(f"No image is in {given}. A folder is searched for {', '.join(SUFFIXES)}.")
    return [Named(one[len(root.rstrip("/")) + 1 :].replace(os.sep, "/"), one + selector) for one in found]


def _matches(pattern: str) -> list[str]:
    if not store.is_url(pattern):
        return sorted(glob.glob(pattern, recursive=True))
    fs, name = store.filesystem(pattern)
    return [pattern[: -len(name)] + match for match in sorted(fs.glob(name))]


def _is_zarr(folder: str) -> bool:
    return not _ZARR_MARKS.isdisjoint(store.names(folder))


def _walk(folder: str, archive: str) -> Iterator[str]:
    """Hidden files, archives, unfinished runs and links to folders are passed over."""

    for name in store.names(folder):
        path = store.join(folder, name)
        if name.startswith(".") or name.endswith(workspace.SUFFIX) or path == archive:
            continue
        if not store.is_folder(path):
            yield from [path] * name.lower().endswith(SUFFIXES)
        elif _is_zarr(path):
            yield from [path] * (not is_archive(path))
        elif not os.path.islink(path):
            yield from _walk(path, archive)
