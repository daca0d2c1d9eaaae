"""Keep a fraction of the measurements of images, in an archive."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from .._decoders import SENSINGS
from .._engine import Shape, Stop
from .._errors import InputError, StorageError
from .._io import formats, store
from .._io.archive.entry import Listed
from .._io.archive.index import Writer, describe, index_for_writing, locate
from .._io.read import read_array, split_selector
from .._io.store import is_path
from .._options import choice, flag, integer, known_keywords, number, options_of
from .batch import Batch, Outcome
from .running import Path, RunKeywords, Running
from .sensing.encoding import Encoding, Settings, encode_whole, write_piece
from .sensing.failures import failure
from .sensing.inputs import Named, named_images
from .signals import deferred_signals

_RUNNING = ("workers", "threads", "scheduler", "memory", "time_limit", "overwrite", "dry_run", "cancel")


def encode(
    image: Any,
    archive: Path,
    rate: float = 0.3,
    block: int | Shape | None = None,
    sensing: Any = "scrambled",
    seed: int = 0,
    bits: int | None = None,
    *,
    name: str | None = None,
    measured: bool = False,
    sigma: float = 0.0,
    hdu: int | str | None = None,
    channel_axis: int | None = None,
    dtype: Any = None,
    tile: int | Shape | None = None,
    client: Any = None,
    resume: bool = False,
    progress: Callable[[int, int], Any] | None = None,
    **running: Unpack[RunKeywords],
) -> dict[str, Any]:
    """Measure each block of an image, and add the measurements to an archive.

    Parameters
    ----------
    image : array, path, URL, folder, pattern, list of paths, or mapping from names to images
        The last two axes that are not channels are cut into blocks, and the others count planes.
    archive : path or URL
        A zarr folder, which is made if it does not exist.
    rate : float
        Measurements for each pixel, up to 1.
    block : int or (rows, columns)
        By default 32.
    sensing : "scrambled", "gaussian", or a matrix or its path
        A matrix has the shape (measurements, pixels of a block) or (measurements, rows, columns), and sets
        the rate and the block.
    seed : int
        Draws the operator, which is then stored.
    bits : int, optional
        Quantise each measurement to 1 to 16 bits. By default they are kept as floats.
    name : str, optional
        What the archive calls the image. By default the file's name, or "image" for an array.
    measured : bool
        `image` holds what an instrument measured with the matrix `sensing`, in the shape (rows of blocks,
        columns of blocks, measurements), or (blocks, measurements) for a signal.
    sigma : float
        The standard deviation of the noise in those measurements.
    dtype : {"float32", "float64"}, optional
        Of the measurements. By default float64 for float64 input, and float32 for any other.
    resume, overwrite : bool
        Pass over the images that are there already, unchanged; replace those of the same name.
    progress : function, optional
        Called with how many images, or tiles of one image, are done, and of how many.
    tile, client, **running
        How to run, as for `decode`.

    Returns
    -------
    dict
        The names that were `added` and `kept`; `stop`, which is None unless the run was cut short; and the
        whole archive's `image_count`, `bytes` and `bits_per_pixel`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     encode(np.eye(100), f"{folder}/archive.zarr", rate=0.3, name="eye")["added"]
    ['eye']
    """
    known_keywords("encode", running, {*_RUNNING, *options_of(encode)})
    how = Running.of(dtype=dtype, tile=tile, client=client, out=archive, resume=resume, **running)
    matrix = _matrix(sensing)
    if flag("measured", measured) and matrix is None:
        raise InputError("measured needs the matrix that made the measurements. Give it as sensing.")
    if number("sigma", sigma, least=0) and not measured:
        raise InputError(
            "sigma is the noise of an instrument's measurements. Give it with measured=True only."
        )
    sides = block if isinstance(block, list | tuple) else () if block is None else (block,)
    settings = Settings(
        archive=locate(archive),
        kind="custom" if matrix is not None else sensing,
        matrix=matrix,
        rate=number("rate", rate, above=0, most=1),
        block=tuple(integer("block", side, least=2) for side in sides) or None,
        seed=integer("seed", seed),
        bits=None if bits is None else integer("bits", bits, least=1, most=16),
        measured=measured,
        sigma=float(sigma),
        dtype=how.dtype,
        hdu=hdu,
        channel_axis=channel_axis,
        tile=how.tile,
    )
    place = settings.archive.lower()
    if (
        place.endswith(formats.SUFFIXES)
        and not place.endswith(".zarr")
        and not store.exists(settings.archive)
    ):
        raise InputError(
            f"An archive is a zarr folder, but {settings.archive} is named like an image file. End it with .zarr."
        )
    images = named_images(image, name, settings.archive)
    kept = _already_there(settings, how, images, index_for_writing(settings.archive))
    images = [each for each in images if each.name not in kept]
    if len(images) == 1:
        Encoding.of(settings, images[0])
    outcome: dict[str, Any] = {"archive": settings.archive, "added": [], "kept": sorted(kept), "stop": None}
    if how.dry_run:
        return outcome | {"added": [each.name for each in images], "stop": Stop.DRY_RUN}
    if images:
        outcome |= _run(settings, how, images, progress or (lambda done, total: None))
    about = describe(settings.archive)
    return outcome | {key: about[key] for key in ("image_count", "bytes", "bits_per_pixel")}


def _matrix(sensing: Any) -> Any:
    if isinstance(sensing, str) and not set(sensing) & set("./"):
        choice("sensing", sensing, SENSINGS)
        return None
    matrix = np.asarray(read_array(sensing, name="sensing matrix"), np.float64)
    if matrix.ndim not in (2, 3) or not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(
            f"The sensing matrix has shape {matrix.shape}. It needs finite values, not all zero, in the shape "
            "(measurements, pixels of a block) or (measurements, rows, columns)."
        )
    return matrix


def _already_there(
    settings: Settings, how: Running, images: list[Named], index: Mapping[str, Listed]
) -> set[str]:
    """The images that a resumed run need not measure again."""
    taken = [image for image in images if image.name in index]
    if taken and not (how.resume or how.overwrite):
        others = f" and {len(taken) - 1} more of these images" if len(taken) > 1 else ""
        raise InputError(
            f"The archive already has {taken[0].name!r}{others}. Pass --resume to add only what is new, "
            "--overwrite to replace, or another name."
        )

    def unchanged(image: Named) -> bool:
        try:
            path = split_selector(image.image)[0] if is_path(image.image) else None
            return bool(path and index[image.name].open().about["stamp"] == settings.stamp(path))
        except OSError:
            return False

    return {image.name for image in taken if how.resume and unchanged(image)}


def _run(
    settings: Settings, how: Running, images: list[Named], progress: Callable[[int, int], Any]
) -> dict[str, Any]:
    added, failures = [], {}
    with ExitStack() as stack:
        if how.cancel is None:
            how = replace(how, cancel=stack.enter_context(deferred_signals(deliver=True)))
        batch, writer = stack.enter_context(Batch(how)), stack.enter_context(Writer(settings.archive))
        if batch.client and not all(batch.client.run(store.exists, writer.path, on_error="ignore").values()):
            raise InputError(
                f"The workers cannot see {writer.path}. Put it on a file system that they share, or at a URL."
            )
        files = [image for image in images if is_path(image.image)] if len(images) >= 2 * batch.slots else []
        apart = [image for image in images if not (files and is_path(image.image))]

        def outcomes() -> Iterator[Outcome[Named, Listed | None]]:
            yield from batch.map(partial(encode_whole, settings), files)
            for image in apart:
                try:
                    yield Outcome(
                        image, _tile_by_tile(batch, settings, image, progress if len(images) == 1 else None)
                    )
                except (InputError, StorageError) as error:
                    yield Outcome(image, error=error)

        for done, outcome in enumerate(outcomes(), 1):
            name, new = outcome.item.name, outcome.value
            if outcome.error:
                failures[name] = outcome.error
            elif (
                new
                and name in writer.index
                and not how.overwrite
                and _digest(new) != _digest(writer.index[name])
            ):
                failures[name] = InputError(
                    "The archive has other measurements under this name. Pass --overwrite to replace them."
                )
            elif new:
                writer.add(new)
                added.append(name)
            if len(images) > 1:
                progress(done, len(images))
        stop = batch.stop if len(added) + len(failures) < len(images) else None
    if failures:
        raise failure(failures, len(images), "encoded")
    return {"added": sorted(added), "stop": stop}


def _digest(image: Listed) -> str | None:
    try:
        return str(image.open().about["digest"])
    except StorageError:
        return None


def _tile_by_tile(
    batch: Batch, settings: Settings, image: Named, progress: Callable[[int, int], Any] | None
) -> Listed | None:
    """One image on all the threads; or None, if the run was told to stop."""
    if batch.stop:
        return None
    encoding = Encoding.of(settings, image).begin()
    chunks, done, total = [], 0, encoding.entry.planes * len(encoding.boxes)
    for done, outcome in enumerate(batch.map(write_piece, encoding.pieces()), 1):
        if outcome.error:
            raise outcome.error
        chunks += outcome.value or []
        if progress:
            progress(done, total)
    return encoding.finish(chunks) if done == total else None
