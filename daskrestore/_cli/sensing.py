"""The `encode` and `decode` commands."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from cyclopts import Parameter

from .._decoders import DECODERS, SENSINGS
from .._errors import InputError
from .console import DONE, RESUMABLE, complain, hosted, progress_bar, show
from .flags import Options, RunFlags, keyed, literal, outcome, perform, status

NOT_FOR_ENCODE = ("iterations", "tol", "checkpoint_every", "zarr_format")


def encode(
    image: str,
    archive: str,
    /,
    *,
    rate: float = 0.3,
    block: str | None = None,
    sensing: Annotated[str, Parameter(help=f"{', '.join(SENSINGS)}, or the file of a matrix.")] = "scrambled",
    seed: int = 0,
    bits: int | None = None,
    name: str | None = None,
    measured: bool = False,
    sigma: float = 0.0,
    hdu: str | None = None,
    channel_axis: int | None = None,
    running: RunFlags | None = None,
) -> int:
    """Add block measurements of images to an archive.

    Parameters
    ----------
    image
        A file, URL or folder, or a pattern in quotes such as 'night*/*.fits'.
    archive
        A zarr folder, which is made if it does not exist. --overwrite replaces only images of the same names.
    rate
        Measurements for each pixel, up to 1.
    block
        The blocks' side (32), or ROWS,COLUMNS.
    seed
        Draws the operator, which is then stored.
    bits
        Quantise each measurement to 1 to 16 bits.
    name
        What the archive calls the image. By default the file's name.
    measured
        IMAGE holds what an instrument measured with the matrix --sensing.
    sigma
        The standard deviation of the noise in those measurements.
    hdu
        The HDU or variable to read, by number or name.
    channel_axis
        The axis of a cube that holds channels.
    """
    from .._api.encode import encode as verb

    flags = running or RunFlags()
    for unused in NOT_FOR_ENCODE:
        if getattr(flags, unused) is not None:
            raise InputError(f"--{unused.replace('_', '-')} has no meaning for encode. Leave it out.")
    call = partial(
        verb,
        image,
        archive,
        rate=rate,
        block=literal(block),
        sensing=sensing,
        seed=seed,
        bits=bits,
        name=name,
        measured=measured,
        sigma=sigma,
        hdu=literal(hdu),
        channel_axis=channel_axis,
    )
    facts = _counting(call, "encode", flags)
    stop = facts["stop"]
    if flags.json:
        show(facts | {"stop": stop and stop.name}, as_json=True)
    elif flags.dry_run or not flags.quiet:
        added = "would add" if flags.dry_run else "added"
        counts = {added: len(facts.pop("added")), "kept": len(facts.pop("kept")) or None}
        show(counts | facts | {"stop": None})
    if stop and stop.resumable:
        complain("stopped", stop.value)
    return RESUMABLE if stop and stop.resumable else DONE


def decode(
    archive: str,
    out: str,
    /,
    *,
    method: Annotated[str, Parameter(help=f"auto, {', '.join(DECODERS)}.")] = "auto",
    independent: bool = False,
    region: str | None = None,
    name: list[str] | None = None,
    suffix: str | None = None,
    options: Options = None,
    running: RunFlags | None = None,
) -> int:
    """Restore the images in an archive.

    Parameters
    ----------
    archive
        A folder or URL that encode wrote.
    out
        A file for one image, whose suffix picks the format; or a folder.
    independent
        Solve each block alone, which leaves block edges.
    region
        Read and decode only this part, as in 0:512,1024:1536 for rows and columns.
    name
        The image to decode, or a pattern. Repeat it for more. By default all.
    suffix
        The format of the files in a folder, as in .fits. By default that of each original.
    options
        NAME=VALUE for the method. Repeat it for more.
    """
    from .._api.decode import decode as verb
    from .._api.decode import names_a_file

    flags = running or RunFlags()
    call = partial(
        verb, archive, method, independent, region, name=name, suffix=suffix, options=keyed(options)
    )
    if names_a_file(out):
        return perform(call, "decode", out, flags)
    results = _counting(partial(call, out=out), "decode", flags)
    done = {each: result for each, result in results.items() if result and not result.stop.resumable}
    if flags.json:
        images = {each: result and outcome(result, result.file) for each, result in results.items()}
        show({"out": out, "decoded": 0 if flags.dry_run else len(done), "images": images}, as_json=True)
    elif flags.dry_run or not flags.quiet:
        methods = ", ".join(sorted({result.plan.method for result in done.values()}))
        count = f"{len(done)} of {len(results)} images"
        show(
            {"method": methods or None, "would decode" if flags.dry_run else "decoded": count, "folder": out}
        )
    if len(done) < len(results):
        complain(
            "stopped", f"{len(results) - len(done)} images are left. Run again with --resume to continue."
        )
        return RESUMABLE
    return max(map(status, done.values()))


def _counting(verb: Callable[..., Any], title: str, flags: RunFlags) -> Any:
    """Call a verb that reports how many of its pieces are done."""
    from .._api.signals import deferred_signals

    if host := hosted.get(None):
        return verb(**{**flags.keywords(), **host.keywords})
    with deferred_signals(deliver=False) as cancel, progress_bar(title, flags.quiet) as advance:
        return verb(
            progress=lambda done, total: advance(done, total, f"{done} of {total}"),
            cancel=cancel,
            **flags.keywords(),
        )
