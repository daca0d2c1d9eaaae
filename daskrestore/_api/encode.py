"""Keep a fraction of the measurements of images, in an archive."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from .._base.declare import public
from .._base.errors import InputError, StorageError, StoreUnavailable
from .._base.options import choice, integer
from .._estimate.noise_pca import white_noise
from .._estimate.padding import padding_value
from .._io import formats, store
from .._io.archive.entry import IndexEntry
from .._io.archive.index import index_for_writing, locate
from .._io.archive.summary import totals
from .._io.archive.writer import Writer
from .._io.read.inputs import split_selector
from .._io.store import is_path
from .._io.write.proof import Places
from .._run.batch import Batch, combined_error
from .._run.options import RunOptions
from .._sensing.encoding import Encoding, InputTile, Settings, Stopped, encode_whole
from .._sensing.fidelity import AllowedError
from .._sensing.instrument import read_matrix
from .._sensing.names import NamedImage, named_images
from .._solvers.state import Stop
from .arguments import EncodeArguments
from .catalogue import SENSINGS

_RATE = 0.3
_AS_GIVEN = ("seed", "bits", "measured", "sigma", "dtype", "hdu", "channel_axis", "tile")  # in the settings


class PartlyEncoded(InputError):
    """Some images were refused, and the others `added`."""

    def __init__(self, message: str, added: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.added = added


@public(EncodeArguments)
def encode(call: EncodeArguments) -> dict[str, Any]:
    """Measure each block of an image, and add the measurements to an archive.

    To keep an image in few bytes, give `error`. Without it the archive holds compressive measurements at a `rate`:
    by default 9 bits a pixel, more than a PNG, from which stars at S/N 10 come back 30% too faint.

    With `error` the encoder chooses each block's measurements and the quantiser, and entropy-codes them. Of the
    others, "adaptive" sensing decodes best: it measures low frequencies directly, and gives busy blocks more of the
    rate. The last two axes that are not channels are cut into blocks, and the others count planes. With `error` or
    "adaptive", axes of time and wavelength count planes wherever they stand.

    A matrix has the shape (measurements, pixels of a block) or (measurements, rows, columns), and sets the rate and
    the block. It may be sparse, or lie in a MATLAB file. What was `measured` with it has the shape (rows of blocks,
    columns of blocks, measurements), or (blocks, measurements) for a signal, whose `block` must be given if it
    could also be a square.

    Returns
    -------
    dict
        The names that were `added` and `kept`; `stop`, which is None unless the run was cut short; and the
        whole archive's `image_count`, `bytes` and `bits_per_pixel`.

    Examples
    --------
    >>> import tempfile, numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     encode(np.eye(100), f"{folder}/archive.zarr", error=0.01, name="eye")["added"]
    ['eye']
    """
    call, run_options = call.checked(), RunOptions.among(call, out=call.archive)
    kind, matrix = _sensing(
        call.sensing, call.error, rate=call.rate, bits=call.bits, measured=call.measured or None
    )
    if call.measured and matrix is None:
        raise InputError("measured needs the matrix that made the measurements. Give it as sensing.")
    if call.sigma and not call.measured:
        raise InputError(
            "sigma is the noise of an instrument's measurements. Give it with measured=True only."
        )
    sides = (
        call.block if isinstance(call.block, list | tuple) else () if call.block is None else (call.block,)
    )
    settings = Settings(
        archive=locate(call.archive),
        kind=kind,
        matrix=matrix,
        rate=1.0 if kind == "dct" else call.rate or _RATE,
        block=tuple(integer("block", side, least=2) for side in sides) or None,
        error=None if call.error is None else AllowedError.of(call.error, white_noise, padding_value),
        **{name: getattr(call, name) for name in _AS_GIVEN},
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
    images = named_images(call.image, call.name, settings.archive)
    kept = _already_there(settings, run_options, images, index_for_writing(settings.archive))
    images = [each for each in images if each.name not in kept]
    if len(images) == 1:
        Encoding.of(settings, images[0])  # refuses a bad image before the archive is made
    outcome: dict[str, Any] = {"archive": settings.archive, "added": [], "kept": sorted(kept), "stop": None}
    if run_options.dry_run:
        return outcome | {"added": [each.name for each in images], "stop": Stop.DRY_RUN}
    if images:
        outcome |= _run(settings, run_options, images, call.progress or (lambda done, total: None))
    about = totals(settings.archive)
    return outcome | {key: about[key] for key in ("image_count", "bytes", "bits_per_pixel")}


def _sensing(sensing: Any, error: Any, **rivals: Any) -> tuple[str, Any]:
    """The kind of design, and the user's own matrix if there is one."""
    is_word = isinstance(sensing, str) and not set(sensing) & set("./")
    if error is not None:
        rivals["sensing"] = None if is_word and sensing == "adaptive" else sensing
        if given := [name for name, value in rivals.items() if value is not None]:
            raise InputError(
                "With error, the encoder chooses what is measured and how finely. Leave out "
                f"{' and '.join(given)}, or leave out error."
            )
        return "dct", None
    if sensing is None or is_word:
        return choice("sensing", "scrambled" if sensing is None else sensing, SENSINGS), None
    return "custom", read_matrix(sensing)


def _already_there(
    settings: Settings, run_options: RunOptions, images: list[NamedImage], index: Mapping[str, IndexEntry]
) -> set[str]:
    """The images that a resumed run need not measure again."""
    taken = [image for image in images if image.name in index]
    if taken and not (run_options.resume or run_options.overwrite):
        others = f" and {len(taken) - 1} more of these images" if len(taken) > 1 else ""
        raise InputError(
            f"The archive already has {taken[0].name!r}{others}. Pass --resume to add only what is new, "
            "--overwrite to replace, or another name."
        )

    def unchanged(image: NamedImage) -> bool:
        try:
            stamp = settings.stamp(split_selector(image.image)[0] if is_path(image.image) else None)
            return bool(stamp and index[image.name].open().about["stamp"] == stamp)
        except StoreUnavailable:
            raise
        except OSError:
            return False

    return {image.name for image in taken if run_options.resume and unchanged(image)}


def _run(
    settings: Settings, run_options: RunOptions, images: list[NamedImage], progress: Callable[[int, int], Any]
) -> dict[str, Any]:
    added, failures = [], {}
    with Batch(run_options, title="encode") as batch, Writer(settings.archive) as writer:
        batch.require(Places(writes=[writer.path]))
        many = len(images) >= 2 * batch.slots
        outcomes = batch.each(
            images,
            partial(encode_whole, settings),
            partial(_tile_by_tile, batch, settings, progress if len(images) == 1 else None),
            is_small=lambda image: many and is_path(image.image),  # arrays are not sent whole to workers
            places=_places,
        )
        for done, outcome in enumerate(outcomes, 1):
            name, new = outcome.item.name, outcome.value
            if outcome.error:
                failures[name] = outcome.error
            elif (
                new
                and name in writer.index
                and not run_options.overwrite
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
            error = combined_error(failures, len(images), "encoded")
            raise (
                PartlyEncoded(str(error), sorted(added)) if added and isinstance(error, InputError) else error
            )
        writer.left_debris = bool(
            stop or batch.client
        )  # a lost worker's image is measured again, in a new group
    return {"added": sorted(added), "stop": stop}


def _places(image: NamedImage) -> Places:
    return Places([split_selector(image.image)[0]] if is_path(image.image) else [])


def _digest(image: IndexEntry) -> str | None:
    try:
        return str(image.open().about["digest"])
    except StoreUnavailable:
        raise
    except StorageError:
        return None


def _tile_by_tile(
    batch: Batch, settings: Settings, progress: Callable[[int, int], Any] | None, image: NamedImage, **_: Any
) -> IndexEntry | None:
    """One image on all the threads; or None, if the run was told to stop."""
    encoding = Encoding.of(settings, image)
    tiles_in_a_pass = encoding.entry.planes * len(encoding.boxes)
    passes, done = 2 if settings.error and not settings.error.in_sigmas else 1, 0

    def each(work: Callable[..., Any], tiles: Iterator[InputTile]) -> Iterator[Any]:
        nonlocal done
        end = done + tiles_in_a_pass
        for outcome in batch.map(work, tiles, lambda _: _places(image)):
            if outcome.error:
                raise outcome.error
            yield outcome.value
            done += 1
            if progress:
                progress(done, max(end, passes * tiles_in_a_pass))
        if done < end:
            raise Stopped

    try:
        return encoding.write(each)
    except Stopped:
        return None
