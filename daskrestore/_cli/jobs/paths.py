"""A job file's paths: relative to the file, with wildcards in inputs and {placeholders} anywhere else."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ..._base.errors import InputError
from ..._base.options import suggestion
from ..._base.urls import is_web, split_query
from ..._io import store, workspace

_SELECTED = re.compile(r"(.*?)(\[[^\[\]]+\])?", re.DOTALL)
_SUFFIX = re.compile(r"(\.ome)?\.[a-z]\w*(\.(gz|bz2|xz|fz))?$", re.IGNORECASE)
_INSIDE = re.compile(rf"\.zarr/|{re.escape(workspace.SUFFIX)}(/|$)", re.IGNORECASE)


class Match(NamedTuple):
    """A file that an input names."""

    path: str
    selector: str = ""  # as in "[SCI]"
    subfolder: str = "."  # its folder, from where the wildcards begin

    def placeholders(self) -> dict[str, str]:
        folder, name = os.path.split(split_query(self.path)[0])
        return {
            "input": self.path,
            "folder": folder,
            "name": name,
            "stem": _SUFFIX.sub("", name) or name,
            "parent": os.path.basename(folder),
            "subfolder": self.subfolder,
        }


def unselected(path: str) -> tuple[str, str]:
    """A path, and the `[part]` at its end or nothing."""
    match = _SELECTED.fullmatch(path)
    assert match
    return match[1], match[2] or ""


def resolve(path: str, folder: str) -> str:
    """The absolute form of a path that a job file in `folder` gives."""
    path = os.path.expanduser(path.removeprefix("file://"))
    if not store.is_url(path):
        path = path if os.path.isabs(path) else store.join(folder, path)
    return store.absolute(re.sub(r"/\.(?=/)", "", path))


def identity(path: str) -> str:
    """What is equal for two names of one file, whether it exists yet or not."""
    return path if store.is_url(path) else os.path.normcase(os.path.realpath(path))


def upwards(path: str) -> Iterator[str]:
    """A path, and each folder around it."""
    yield path
    while path != (path := os.path.dirname(path)):
        yield path


def is_path(text: str, folder: str) -> bool:
    """Whether an option's value names a file, as "psf.fits" does and "auto", "1.e3" and "moffat:3,2" do not."""
    path = unselected(text)[0]
    if re.fullmatch(r"[-+.,\de ]+|auto|stars", path, re.IGNORECASE):
        return False
    return bool(re.search(r"[/\\]", path) or _SUFFIX.search(path) or os.path.isfile(store.join(folder, path)))


def fill(name: str, template: str, values: Mapping[str, str]) -> str:
    """Text with its {placeholders} replaced. Doubled braces stand for themselves."""

    def one(match: re.Match[str]) -> str:
        if match[0] in ("{{", "}}"):
            return match[0][0]
        if match[1] in values:
            return values[match[1]]
        if not values:
            raise InputError(f"{name} has {match[0]}, but this job has no input to take it from.")
        raise InputError(
            f"{name} has the unknown placeholder {match[0]}.{suggestion(match[1], values)} "
            f"Choose from: {', '.join(f'{{{key}}}' for key in values)}."
        )

    if re.search(r"\$\{?[A-Za-z_]|%[A-Za-z_]{3,}%", template):
        raise InputError(f"{name} is {template!r}, but environment variables are not expanded. Spell it out.")
    return re.sub(r"\{\{|\}\}|\{([^{}]*)\}|[{}]", one, template.replace("\\", "/"))


def matches(pattern: str, folder: str, planned: Iterable[str]) -> tuple[list[Match], bool]:
    """The files that exist or are `planned` and fit a pattern, and whether the pattern has wildcards."""
    from fsspec.utils import glob_translate

    pattern, selector = unselected(pattern.replace("\\", "/"))
    parts = pattern.rstrip("/").split("/")
    wild = [at for at, part in enumerate(parts) if re.search(r"[*?]|\[.+\]", part)]
    planned = list(planned)
    if is_web(pattern):
        wild = []
    while wild and _is_there(resolve("/".join(parts[: wild[0] + 1]), folder), planned):
        del wild[0]  # what exists as typed, or is going to, is no pattern
    if not wild:
        return [Match(resolve(pattern, folder), selector)], False
    root = resolve("/".join([*parts[: wild[0]], ""]) or ".", folder)
    rest = "/".join(parts[wild[0] :])
    if any("**" in part and part != "**" for part in parts[wild[0] :]):
        raise InputError(f"In {pattern!r}, ** must stand alone between slashes, as in 'raw/**/*.fits'.")
    fits, prefix = re.compile(glob_translate(rest)).fullmatch, store.join(root, "")
    if store.is_url(root):
        depth = None if "**" in rest else len(parts) - wild[0]
        found = [name for name in store.below(root, depth) if name and fits(name)]
    else:
        found = [name.replace(os.sep, "/") for name in glob.glob(rest, root_dir=root, recursive=True)]
        found = [name for name in found if not _is_plain_folder(prefix + name)]
    found += [
        path[len(prefix) :] for path in planned if path.startswith(prefix) and fits(path[len(prefix) :])
    ]
    names = sorted({name for name in found if not _INSIDE.search(name)})
    files = [Match(store.absolute(prefix + name), selector, os.path.dirname(name) or ".") for name in names]
    return files, True


def _is_there(path: str, planned: list[str]) -> bool:
    return store.exists(path) or any(
        each == path or each.startswith(store.join(path, "")) for each in planned
    )


def _is_plain_folder(path: str) -> bool:
    return (
        os.path.isdir(path) and not _SUFFIX.search(path) and not store.exists(store.join(path, "zarr.json"))
    )
