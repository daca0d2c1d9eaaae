"""Restore images from the measurements in an archive."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, cells, corner_of, extent, grow, overlap, whole
from .._base.caching import cached_property
from .._base.declare import public
from .._base.errors import InputError, StorageError, collecting, warn
from .._base.method import Configured, Workload
from .._base.options import as_options
from .._base.scaling import power_of_two
from .._estimate.choices import Stored
from .._io import store
from .._io.archive.entry import IMAGES, Entry, IndexEntry
from .._io.archive.index import Index, locate
from .._io.formats import SUFFIXES
from .._io.image import Image, label
from .._io.metadata.labelled import lazy
from .._io.read.inputs import read_image
from .._io.region import as_box, cut_out, in_text
from .._io.write.proof import Places
from .._operators.base import output_layout
from .._operators.sensing import Sensing
from .._operators.sensing_adaptive import Mixing
from .._operators.sensing_patterns import whitening
from .._run.batch import Batch, combined_error
from .._run.job import Job, PieceProblem
from .._run.options import RunOptions
from .._run.original_type import in_type
from .._run.result import Result
from .._run.run import run
from .._sensing.decoders.base import Decoder, InverseDecoder, Measurements, Setup
from .._sensing.names import file_names, is_safe, namesakes, select_images
from .._sensing.region import MeasurementReader, marked_pixels
from .._solvers.stopping import Limits, RunState, rules_for
from .._tiles import Field, Layout, crop, generate, largest, norm, where
from .._tiles.piece import Piece
from .arguments import DecodeArguments
from .catalogue import LASSO, SOLVERS, choose_decoder, configure

_MARGIN = 64  # pixels decoded around a region; those further off hardly affect it
_MOST_PIXELS_PER_THREAD = 1 << 24  # a larger image is tiled over all the workers


@public(DecodeArguments)
def decode(call: DecodeArguments) -> Any:
    """Find the image that has an archive's measurements, and looks most like an image.

    For an image that was encoded with `error`, the method "auto" inverts the transform, which leaves the error
    that `info` states; a named method also smooths what the quantiser left. By default a method takes a fixed
    number of steps, in the precision of the measurements; `tol` is a relative change. A `region` has a span for
    each axis that is cut into blocks, or for every axis. `callback` is for one image, and `progress` for several.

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
    call, run_options = call.checked(), RunOptions.among(call)
    job_for = partial(
        Decoding,
        method=call.method,
        independent=call.independent,
        given_region=call.region,
        options=as_options(call.options),
        limits=call.limits,
        dtype=call.dtype,
        original_type=call.original_type,
    )
    path, name, out, suffix = locate(call.archive), call.name, call.out, call.suffix
    index = Index(path)
    images = select_images(index, name, path)
    is_file = out is not None and os.fspath(out).rstrip("/").lower().endswith(SUFFIXES)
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
        return run(job_for(images[0].open()), run_options)

    folder = None if out is None else store.absolute(out)
    if folder and (
        (folder + "/").startswith(path + "/") or (store.exists(folder) and not store.is_folder(folder))
    ):
        raise InputError(f"The output {folder} is a file, or lies in the archive. Choose another folder.")
    files = file_names(namesakes(index, [image.name for image in images]), suffix)
    picklable = replace(run_options, client=None, callback=None, cancel=None)
    tasks = [_ImageTask(image, job_for, picklable, folder, files[image.name]) for image in images]
    return _decode_all(tasks, run_options, call.progress or (lambda done, total: None))


@dataclass(frozen=True)
class Decoding(Job):
    """One image of an archive, or a region of it."""

    command = "decode"

    entry: Entry
    method: str
    independent: bool
    given_region: Any
    options: Mapping[str, Any]
    limits: Limits
    dtype: np.dtype[Any] | None
    original_type: bool

    @property
    def precision(self) -> np.dtype[Any]:
        """The type that is worked in. The plan's is that of the result."""
        return self.dtype or self.entry.precision

    @property
    def inverts(self) -> bool:
        """Whether the coefficients of an entropy-coded image are taken as they are."""
        return self.entry.kind == "dct" and self.method == "auto"

    @cached_property
    def region(self) -> Box:
        return as_box(self.given_region, self.entry.shape, self.entry.axes)

    @cached_property
    def plane_region(self) -> Box:
        """The region, on the axes that are cut into blocks."""
        return tuple(self.region[axis] for axis in self.entry.axes)

    @cached_property
    def align(self) -> int:
        return math.lcm(*self.entry.block, self._decoder(self.entry.plane_shape).footprint.align)

    @cached_property
    def domain(self) -> Box:
        """The pixels that are decoded: the region and its margin, in whole blocks."""
        margin = [0 if self.independent or self.inverts else _MARGIN] * len(self.plane_region)
        around = cells(grow(self.plane_region, margin, margin), (self.align,) * len(margin))
        pixels = tuple(slice(span.start * self.align, span.stop * self.align) for span in around)
        return overlap(pixels, whole(self.entry.plane_shape)) or pixels

    @cached_property
    def methods(self) -> list[Configured]:
        """The decoder, and then any solver that it leaves the work to."""
        if self.inverts:
            return configure({"inverse": [InverseDecoder]}, self.options)["inverse"]
        entry = choose_decoder(self.method, len(self.entry.axes))
        kinds = [entry.load(), *([SOLVERS[entry.name].load()] if entry.name in LASSO else [])]
        return configure({entry.name: kinds}, self.options)[entry.name]

    def _decoder(self, shape: Shape) -> Decoder:
        entry, (make, *solver) = self.entry, self.methods
        rate = min(entry.count / math.prod(entry.block), 1)
        setup = Setup(shape, entry.block, rate, self.independent, entry.kind, self.limits.iterations, *solver)
        decoder: Decoder = make(setup)
        return decoder

    @property
    def axes(self) -> tuple[int, ...]:
        return self.entry.axes

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "name": self.entry.about["name"],
            "measurements": self.entry.about["digest"],
            "independent": self.independent,
            "region": in_text(self.region),
            "options": self.options,
            **({"original_type": True, "precision": self.precision.name} if self.original_type else {}),
        }

    @property
    def files(self) -> Sequence[Any]:
        return [self.entry.archive]

    @property
    def worker_reads(self) -> Sequence[str]:
        return [self.entry.folder]

    @property
    def notes(self) -> dict[str, Any]:
        return {"input": self.entry.archive}

    def workloads(self) -> dict[str, Workload]:
        own, shape = self._decoder(extent(self.domain)).footprint, extent(self.plane_region)
        more = math.prod(extent(self.domain)) / math.prod(shape)
        footprint = replace(own, peak_arrays=own.peak_arrays * min(more, 2), align=self.align)
        dtype = self.image.dtype if self.original_type else self.precision
        footprint *= self.precision.itemsize / dtype.itemsize
        return {self.methods[0].name: Workload(shape, dtype, footprint)}

    @cached_property
    def image(self) -> Image:
        """The result's shape and metadata. A region's coordinates and WCS follow it."""
        return cut_out(self.entry.image(), self.region)

    def build_problem(self, piece: Piece, method: str, stored: Stored) -> PieceProblem:
        entry, domain = self.entry, self.domain
        places = [
            (span.start + at, n)
            for span, at, n in zip(self.region, piece.index, entry.shape, strict=True)
            if at is not None
        ]
        number = int(np.ravel_multi_index(*zip(*places, strict=True))) if places else 0
        start = tuple(
            span.start - around.start for span, around in zip(self.plane_region, domain, strict=True)
        )
        # The domain is tiled as the region is, with each tile edge moved back to a block edge.
        layout = Layout(
            tuple(
                (0, *(cut + at - at % self.align for cut in edges[1:-1]), n)
                for edges, at, n in zip(piece.layout.edges, start, extent(domain), strict=True)
            )
        )
        data, unit = self._measured(piece, number, layout)
        decoder = self._decoder(layout.shape)
        if decoder.setup.rate == 1 and data.A.rate == 1 and data.noise is None:
            decoder = InverseDecoder(decoder.setup)
        solver, decoded = decoder.build_solver(data), decoder.image

        def to_image(x: Field) -> Field:
            x = crop(decoded(x) * unit, start, piece.layout)
            for name, value in entry.fills.items():
                if name in entry.arrays:
                    read = partial(marked_pixels, entry.arrays[name], number, self.plane_region)
                    x = where(generate(piece.executor, read, x.layout, x.dtype), value, x)
            return in_type(x, piece.dtype)

        def polish(run: RunState) -> dict[str, Any]:
            """Report the residual of the final image. A decoder's own is from before its last projection."""
            residual = float(norm(data.y - data.uncounted @ decoded(run.solution()))) * unit
            run.history[-1] = replace(run.history[-1], residual_norm=residual)
            return {}

        return PieceProblem(solver, rules_for(solver, self.limits), to_image, (unit, 1.0), polish=polish)

    def _measured(self, piece: Piece, number: int, layout: Layout) -> tuple[Measurements, float]:
        """The domain's measurements, and the unit that they are in."""
        entry, design, dtype = self.entry, self.entry.design(), self.precision
        stored = Sensing(design, entry.plane_shape, entry.precision if entry.bits else dtype)
        white = whitening(design) if design.kind == "custom" else None
        reader = MeasurementReader(
            entry, number, cells(self.domain, entry.block), stored, white.matrix if white else None
        )
        A = Sensing(white.design if white else design, layout.shape, dtype)
        y = generate(piece.executor, reader.measurements, output_layout(A, layout), dtype)
        unit = max(
            power_of_two(float(largest(abs(y)))), float(np.finfo(dtype).tiny)
        )  # so that 1 / unit is finite
        blocks, noise = A.layout_of_blocks(layout), None
        # Whitening leaves as many measurements as the matrix has rank.
        counts = generate(piece.executor, A.counts if white else reader.counts, blocks, dtype)
        if entry.bits or entry.about["sigma"] or entry.about.get("error_reached"):
            noise = generate(piece.executor, reader.noise, blocks, dtype)
            noise = noise * (1 / (unit * (white.typical if white else 1)))
        origin = corner_of(self.domain)
        gains = white.gains if white and noise is not None else None
        mixing = Mixing(design, A, counts) if design.kind == "adaptive" else None
        return Measurements(A, y * (1 / unit), counts, noise, gains, self.independent, origin, mixing), unit


@dataclass(frozen=True)
class _ImageTask:
    """One of several images to decode. It is sent to a worker, which opens the image."""

    image: IndexEntry
    job_for: Callable[[Entry], Decoding]
    run_options: RunOptions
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

    def fits(self, room: int) -> bool:
        """Whether one thread, with so many bytes, should decode it."""
        try:
            (workload,) = self.job_for(self.image.open()).workloads().values()
        except (InputError, StorageError):
            return True  # `run` fails in the same way, and that is reported
        pixels = workload.array_bytes // workload.dtype.itemsize
        return workload.peak_bytes <= room and pixels <= _MOST_PIXELS_PER_THREAD

    def run(self, **place: Any) -> tuple[Result, list[str]]:
        """The result, and its warnings."""
        unset: dict[str, Any] = dict.fromkeys(("workers", "threads", "scheduler", "memory", "time_limit"))
        run_options = replace(self.run_options, out=self.out, **unset | place)
        with collecting() as messages:
            decoding = self.job_for(self.image.open())
            result = run(decoding, run_options)
        if self.out and self.out.lower().endswith(".png") and result.image is not None:
            # A PNG is read in one piece, and thousands of them must not all be held.
            pixels = lazy(_UnopenedFile(self.out, result.image.shape, result.image.dtype))
            result = replace(
                result, image=pixels if decoding.image.given is not None else label(decoding.image, pixels)
            )
        return replace(result, chosen={**result.chosen, "file": self.out}), messages


@dataclass(frozen=True)
class _UnopenedFile:
    """A source that opens its file only to read it."""

    path: str
    shape: Shape
    dtype: Any

    def read(self, box: Box) -> Any:
        return read_image(self.path).source.read(box)


def _decode_all(
    tasks: list[_ImageTask], run_options: RunOptions, progress: Callable[[int, int], Any]
) -> dict[str, Result | None]:
    results: dict[str, Result | None] = dict.fromkeys(task.image.name for task in tasks)
    failures: dict[str, BaseException] = {}
    warnings: dict[str, list[str]] = {}
    with Batch(run_options, 0 if run_options.dry_run else len(tasks), "decode") as batch:
        batch.require(Places(writes=[task.folder for task in tasks[:1] if task.folder]))
        outcomes = batch.each(
            tasks,
            _ImageTask.run,
            _ImageTask.run,
            lambda task: len(tasks) > 1 and task.fits(batch.room),
            lambda task: Places([store.join(task.image.archive, IMAGES, task.image.group)]),
        )
        for done, outcome in enumerate(outcomes, 1):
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
        raise combined_error(failures, len(tasks), "decoded")
    return results
