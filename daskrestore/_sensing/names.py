"""The names of an archive's images: those that files get on the way in, and the files on the way out."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from .._base.errors import InputError
from .._base.urls import is_web
from .._io import formats, store, workspace
from .._io.archive.entry import IndexEntry
from .._io.archive.index import Index, is_archive
from .._io.formats import PICTURES, SUFFIXES
from .._io.read.inputs import split_selector
from .._io.read.patterns import is_pattern, is_zarr, matching
from .._io.store import is_path


@dataclass(frozen=True)
class NamedImage:
    name: str
    image: Any  # an absolute path with any selector, or an array


def is_safe(name: str) -> bool:
    """Whether a name is a relative path that stays in its folder, on any system."""
    parts = name.replace("\\", "/").split("/")
    return name[1:2] != ":" and all(part.strip(". ") and min(part) >= " " for part in parts)


def named_images(given: Any, name: str | None, archive: str) -> list[NamedImage]:
    """The images that `encode` was given, each under a name of its own."""
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        images = [NamedImage(key, store.absolute(one) if is_path(one) else one) for key, one in given.items()]
    elif is_path(given) or (isinstance(given, list | tuple) and given and all(map(is_path, given))):
        images = [one for path in ([given] if is_path(given) else given) for one in _images_at(path, archive)]
    else:
        images = [NamedImage("image", given)]
    if not images:
        raise InputError("There is no image to encode.")
    if name is not None:
        if len(images) > 1:
            raise InputError(f"name is for one image, but there are {len(images)}. Leave it out.")
        images = [NamedImage(name, images[0].image)]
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


def _images_at(given: Any, archive: str) -> list[NamedImage]:
    """A file keeps its name. An image in a folder, or matching a pattern, is named by its relative path."""
    path, part = split_selector(given)
    selector = f"[{part}]" if part else ""
    if _lies_in(path, archive):
        raise InputError(f"The image {path} is, or lies in, the archive. Choose another archive.")
    if not is_pattern(path):
        if is_web(path) or not store.is_folder(path) or is_zarr(path):
            if _lies_in(archive, path):
                raise InputError(f"The archive {archive} lies in the image {path}. Choose another archive.")
            return [NamedImage(os.path.basename(store.redacted(path)), path + selector)]
        root, found = path, list(_walk(path, archive))
    else:
        root, found = matching(path)
        found = [one for one in found if not _lies_in(one, archive)]
    if not found:
        raise InputError(f"No image is in {given}. A folder is searched for {', '.join(SUFFIXES)}.")
    return [
        NamedImage(one[len(root.rstrip("/")) + 1 :].replace(os.sep, "/"), one + selector) for one in found
    ]


def _lies_in(path: str, folder: str) -> bool:
    """Whether a path is the folder, or below it."""
    return (path + "/").startswith(folder + "/")


def _walk(folder: str, archive: str) -> Iterator[str]:
    """The images in a folder, without hidden files, archives, unfinished runs and links to folders."""
    for name in store.names(folder):
        path = store.join(folder, name)
        if name.startswith(".") or name.endswith(workspace.SUFFIX) or path == archive:
            continue
        if not store.is_folder(path):
            if name.lower().endswith(SUFFIXES):
                yield path
        elif is_zarr(path):
            if not is_archive(path):
                yield path
        elif not os.path.islink(path):
            yield from _walk(path, archive)


def select_images(index: Index, name: Any, path: str) -> list[IndexEntry]:
    """The images that a name, a pattern or a list of them picks from the archive at `path`."""
    if not index:
        raise InputError(f"The archive {path} holds no image. If `encode` was cut short, run it again.")
    patterns = ["*"] if name is None else name if isinstance(name, list | tuple) and name else [name]
    return list({image.name: image for pattern in patterns for image in index.select(str(pattern))}.values())


def namesakes(index: Index, names: list[str]) -> list[str]:
    """Some names, and all others of the archive that could want the same files."""
    if len(names) == len(index):
        return sorted(names)
    stems = {_stem_and_suffix(name)[0] for name in names}
    return sorted({*names, *(image.name for stem in stems for image in index.with_stem(stem))})


def _stem_and_suffix(name: str) -> tuple[str, str]:
    """A name, cut before the longest suffix of a known format that it ends in."""
    cut = len(name) - max((len(each) for each in SUFFIXES if name.lower().endswith(each)), default=0)
    return name[:cut], name[cut:]


def file_names(names: list[str], suffix: str | None) -> dict[str, str]:
    """A file for each image. No two collide, even on a disk that ignores case."""
    suffix = suffix and "." + suffix.lstrip(".")
    formats.of_output(f"NAME{suffix or '.zarr'}")

    def parts(name: str) -> tuple[str, str]:
        stem, own = _stem_and_suffix(name)
        try:
            formats.of_output(own)
        except InputError:
            own = ".png" if own.lower() in PICTURES else ".fits" if own.lower().startswith(".f") else ".zarr"
        return stem, suffix or own

    usual = {name: parts(name) for name in names}
    counts = Counter("".join(each).casefold() for each in usual.values())
    files, taken = {}, {file for file, count in counts.items() if count == 1}
    for name, (stem, end) in usual.items():
        if counts[(stem + end).casefold()] > 1:
            stem = name
            while (stem + end).casefold() in taken:
                stem += "_"
            taken.add((stem + end).casefold())
        files[name] = stem + end
    return files
