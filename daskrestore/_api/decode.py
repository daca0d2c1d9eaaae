"""Restore images from the measurements in an archive."""

import fnmatch
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Unpack

from .._decoders import DECODERS
from .._engine import Shape
from .._errors import InputError, StorageError, collecting, warn
from .._io import formats, store
from .._io.archive.entry import Listed
from .._io.archive.index import locate, read_index
from .._io.boxes import Box
from .._io.formats import PICTURES, SUFFIXES
from .._io.labelled import label, lazy
from .._io.read import read_image
from .._options import as_options, choice, flag, suggestion
from .batch import Batch, Outcome
from .result import Result
from .running import Path, RunKeywords, Running
from .sensing.decoding import Decoding, Request
from .sensing.failures import failure
from .sensing.inputs import is_safe
from .signals import deferred_signals

_ALONE_PIXELS = 1 << 24  # a larger image is worth all the workers


def decode(
    archive: Path,
    method: str = "auto",
    independent: bool = False,
    region: Any = None,
    *,
    name: str | Sequence[str] | None = None,
    suffix: str | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    dtype: Any = None,
    tile: int | Shape | None = None,
    client: Any = None,
    out: Path | None = None,
    resume: bool = False,
    callback: Callable[[Any], Any] | None = None,
    progress: Callable[[int, int], Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **running: Unpack[RunKeywords],
) -> Any:
    """Find the image that has an archive's measurements, and looks most like an image.

    Parameters
    ----------
    archive : path or URL
    method : str
        "auto", "dct", "nonlocal", "tv", "pocs", "spl", or a first-order method of `lasso`. `options` holds
        any keywords of the method.
    independent : bool
        Solve each block alone. By default neighbours are solved together, which leaves no block edges.
    region : slices, (start, stop) pairs, or text such as "0:512,1024:1536"
        Read and decode only this part: one span for each axis that is cut into blocks, or for every axis.
    name : str, pattern or list, optional
        The images to decode. By default all.
    out : path or URL, optional
        A file, whose suffix picks the format; or a folder, where each image is written under its name.
    suffix : str, optional
        The format of the files in such a folder, as in ".fits". By default that of each original.
    iterations, tol : optional
        Run so many steps, or to this relative change. By default each method takes a fixed number of steps.
    dtype : {"float32", "float64"}, optional
        By default that of the measurements.
    progress : function, optional
        Called with how many of several images are done, and of how many. `callback` is for one image.
    tile, client, resume, callback, **running
        How to run. The reference page of the manual describes them, for all functions.

    Returns
    -------
    Result, or a dict of them by name
        A dict if several images are decoded, if `name` is a list or a pattern, or if `out` is a folder. If
        some of the images are damaged, the others are written, and then the error names them. A run that is
        cut short has None for those that it did not begin.

    Examples
    --------
    >>> import tempfile, numpy as np, daskrestore as dr
    >>> square = np.pad(np.ones((30, 40)), 17)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = dr.encode(square, f"{folder}/archive.zarr", rate=0.3)
    ...     result = decode(f"{folder}/archive.zarr", "tv", iterations=100)
    >>> bool(abs(result.image - square).max() < 0.01)
    True
    """
    how = Running.of(
        iterations=iterations,
        tol=tol,
        dtype=dtype,
        tile=tile,
        client=client,
        out=out,
        resume=resume,
        callback=callback,
        **running,
    )
    choice("method", method, ["auto", *DECODERS])
    request = Request(method, flag("independent", independent), region, as_options(options))
    path = locate(archive)
    index = read_index(path)
    images = _selected(index, name, path)
    is_file = out is not None and names_a_file(out)
    if is_file and (len(images) > 1 or suffix):
        cause = (
            "suffix is for a folder"
            if suffix
            else f"There are {len(images)} images, {images[0].name!r} the first"
        )
        raise InputError(
            f"{cause}, but {out} names one file. Give a folder, or choose one image with --name."
        )
    if is_file or (out is None and len(images) == 1 and (name is None or name == images[0].name)):
        return Decoding(images[0].open(), request).run(how)

    folder = None if out is None else store.absolute(out)
    if folder and (
        (folder + "/").startswith(path + "/") or (store.exists(folder) and not store.is_folder(folder))
    ):
        raise InputError(f"The output {folder} is a file, or lies in the archive. Choose another folder.")
    files = _file_names(list(index), suffix)
    tasks = [
        _Task(
            image, request, replace(how, client=None, callback=None, cancel=None), folder, files[image.name]
        )
        for image in images
    ]
    return _decode_all(tasks, how, progress or (lambda done, total: None))


def names_a_file(out: Path) -> bool:
    """Whether an output is one image, and not a folder of them."""
    return os.fspath(out).rstrip("/").lower().endswith(SUFFIXES)


def _selected(index: Mapping[str, Listed], name: Any, path: str) -> list[Listed]:
    if not index:
        raise InputError(f"The archive {path} holds no image. If `encode` was cut short, run it again.")
    chosen: dict[str, Listed] = {}
    for pattern in ["*"] if name is None else name if isinstance(name, list | tuple) and name else [name]:
        pattern = str(pattern)
        matches = (
            [pattern] if pattern in index else [each for each in index if fnmatch.fnmatchcase(each, pattern)]
        )
        if not matches:
            raise InputError(
                f"The archive has no image {pattern!r}.{suggestion(pattern, index)} "
                f"`daskrestore info {path}` lists them."
            )
        chosen |= {each: index[each] for each in matches}
    return list(chosen.values())


def _file_names(names: list[str], suffix: str | None) -> dict[str, str]:
    """A file for each image. Names that would meet, even on a disk that ignores case, are kept apart."""
    suffix = suffix and "." + suffix.lstrip(".")
    formats.of_output(f"NAME{suffix or '.zarr'}")

    def parts(name: str) -> tuple[str, str]:
        own = max((each for each in SUFFIXES if name.lower().endswith(each)), key=len, default="")
        stem, own = name[: len(name) - len(own)], name[len(name) - len(own) :]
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


@dataclass(frozen=True)
class _Task:
    image: Listed
    request: Request
    how: Running
    folder: str | None
    file: str

    @property
    def out(self) -> str | None:
        if self.folder is None:
            return None
        if is_safe(self.image.name):
            out = store.join(self.folder, *self.file.split("/"))
            inside = os.path.join(os.path.realpath(self.folder), "")
            if store.is_url(out) or os.path.realpath(out).startswith(inside):
                return out
        raise InputError(
            f"Its name would put it outside {self.folder}. Choose it with --name, and give a file as the output."
        )

    def run(self, **place: Any) -> tuple[Result, list[str]]:
        """The result, and its warnings."""
        elsewhere: dict[str, Any] = dict.fromkeys(("workers", "threads", "scheduler", "memory", "time_limit"))
        how = replace(self.how, out=self.out, **elsewhere | place)
        with collecting() as messages:
            decoding = Decoding(self.image.open(), self.request)
            result = decoding.run(how)
        if self.out and self.out.lower().endswith(".png") and result.image is not None:
            # A PNG is read in one piece, and thousands of them must not all be held.
            later = lazy(_Later(self.out, result.image.shape, result.image.dtype))
            result = replace(
                result, image=later if decoding.image.given is not None else label(decoding.image, later)
            )
        return replace(result, chosen={**result.chosen, "file": self.out}), messages


@dataclass(frozen=True)
class _Later:
    """A source that opens its file only to read it."""

    path: str
    shape: Shape
    dtype: Any

    def read(self, box: Box) -> Any:
        return read_image(self.path).source.read(box)


def _decode_all(
    tasks: list[_Task], how: Running, progress: Callable[[int, int], Any]
) -> dict[str, Result | None]:
    results: dict[str, Result | None] = dict.fromkeys(task.image.name for task in tasks)
    failures: dict[str, BaseException] = {}
    warnings: dict[str, list[str]] = {}
    with ExitStack() as stack:
        if how.cancel is None:
            how = replace(how, cancel=stack.enter_context(deferred_signals(deliver=True)))
        batch = stack.enter_context(Batch(how, 0 if how.dry_run else len(tasks)))
        for done, outcome in enumerate(_outcomes(batch, tasks), 1):
            name = outcome.item.image.name
            if outcome.error:
                failures[name] = outcome.error
            elif outcome.value:
                results[name], messages = outcome.value
                warnings |= {name: messages} if messages else {}
            progress(done, len(tasks))
    if warnings:
        name, messages = min(warnings.items())
        others = f" {len(warnings) - 1} more images gave warnings." if len(warnings) > 1 else ""
        warn(f"{name!r}: {' '.join(messages)}{others}")
    if failures:
        raise failure(failures, len(tasks), "decoded")
    return results


def _outcomes(batch: Batch, tasks: list[_Task]) -> Iterator[Outcome[_Task, tuple[Result, list[str]]]]:
    """Small images go side by side, and then each large one over all the workers."""
    large: list[_Task] = []

    def small() -> Iterator[_Task]:
        for task in tasks:
            try:
                demand = Decoding(task.image.open(), task.request).demand(task.how)
                fits = (
                    demand.state_bytes <= batch.room
                    and demand.field_bytes <= _ALONE_PIXELS * demand.dtype.itemsize
                )
            except (InputError, StorageError):
                fits = True  # it will fail again, as an outcome
            if fits and len(tasks) > 1:
                yield task
            else:
                large.append(task)

    yield from batch.map(_Task.run, small())
    for task in large:
        if batch.stop:
            return
        try:
            yield Outcome(task, task.run(**batch.tiled()))
        except (InputError, StorageError) as error:
            yield Outcome(task, error=error)
