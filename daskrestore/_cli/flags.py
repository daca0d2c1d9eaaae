"""Flags that several commands share, and how a command calls its verb."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from .._errors import InputError
from .console import DONE, FAILED, RESUMABLE, complain, hosted, progress_bar, show

if TYPE_CHECKING:
    from .._api.result import Result


def literal(text: str | None) -> Any:
    """A number, true or false, or a tuple of numbers, if the text spells one; otherwise the text."""
    if text is None:
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        try:
            numbers = [kind(part) for part in text.replace("x", ",").split(",")]
        except ValueError:
            continue
        return numbers[0] if len(numbers) == 1 else tuple(numbers)
    return text


def keyed(pairs: Sequence[str] | None) -> dict[str, Any]:
    """The keywords that NAME=VALUE pairs spell. A value may be JSON."""
    keywords = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"Cannot read the option {pair!r}. Write NAME=VALUE.")
        try:
            keywords[name.replace("-", "_")] = json.loads(value)
        except ValueError:
            keywords[name.replace("-", "_")] = literal(value)
    return keywords


Options = Annotated[list[str] | None, Parameter(name=["--options", "--option"])]


@Parameter(name="*", group="Noise and bad pixels")
@dataclass(kw_only=True)
class NoiseFlags:
    variance: str | None = None
    """The noise's variance: a number, or an image such as 'file.fits[VAR]'."""
    inverse_variance: str | None = None
    """One over the variance (a weight map). Zero marks a bad pixel."""
    gain: float | None = None
    """Electrons for each unit of the image, for photon noise."""
    read_noise: float | None = None
    """In electrons; goes with --gain."""
    mask: str | None = None
    """An image that is not zero at bad pixels."""
    saturation: str | None = None
    """Pixels from this level up are bad. 'auto' reads the card SATURATE."""

    def keywords(self) -> dict[str, Any]:
        return {
            name: literal(value) if isinstance(value, str) else value for name, value in vars(self).items()
        }


@Parameter(name="*", group="Running")
@dataclass(kw_only=True)
class RunFlags:
    iterations: int | None = None
    """Run so many steps."""
    tol: float | None = None
    """Run to this relative optimality."""
    dtype: str | None = None
    """float32 or float64. By default float64 for float64 input."""
    tile: str | None = None
    """The tiles' side, or one for each axis, as in 512,2048."""
    workers: int | None = None
    """Start a local Dask cluster of so many processes."""
    threads: int | None = None
    """Threads in this process, or in each of --workers."""
    scheduler: str | None = None
    """The address, or the scheduler file, of a running Dask cluster."""
    memory: str | None = None
    """For each worker, as in 4GB."""
    checkpoint_every: str | None = None
    """Seconds between checkpoints (300)."""
    time_limit: str | None = None
    """Checkpoint and exit with 75 after so long, as in 3600, 50m or 01:50:00."""
    resume: bool = False
    """Continue from a checkpoint if there is one."""
    overwrite: bool = False
    """Replace OUT, once the new result is whole."""
    zarr_format: int | None = None
    """2 or 3 (3)."""
    dry_run: bool = False
    """Print the plan, and run nothing."""
    json: bool = False
    """Print the outcome as JSON."""
    quiet: bool = False
    """Print only warnings and errors."""

    def keywords(self) -> dict[str, Any]:
        given = {**vars(self), "tile": literal(self.tile)}
        return {
            name: value
            for name, value in given.items()
            if name not in ("json", "quiet") and value is not None
        }


def perform(verb: Callable[..., "Result"], title: str, out: str, flags: RunFlags) -> int:
    """Call a verb that takes the running keywords, show its progress and outcome, and give the exit status."""
    from .._api.signals import deferred_signals

    if host := hosted.get(None):
        result = verb(out=out, **{**flags.keywords(), **host.keywords})
        show(outcome(result, out))
        return status(result)
    with deferred_signals(deliver=False) as cancel, progress_bar(title, flags.quiet) as advance:

        def callback(step: Any) -> None:
            plane = f"plane {step.plane + 1}, " if step.plane else ""
            note = f"{plane}iteration {step.iteration}, residual {step.residual_norm:.6g}"
            advance(step.iteration, flags.iterations, note)

        result = verb(out=out, callback=callback, cancel=cancel, **flags.keywords())
    if flags.json:
        show(outcome(result, out), as_json=True)
    elif flags.dry_run:
        print(result.plan)
    elif not flags.quiet:
        show(_brief(result, out))
    if result.stop.resumable or result.stop.failed:
        complain(
            "stopped" if result.stop.resumable else "error", f"{result.stop.value} {out} is not written."
        )
    return status(result)


def status(result: "Result") -> int:
    return RESUMABLE if result.stop.resumable else FAILED if result.stop.failed else DONE


def outcome(result: "Result", out: str) -> dict[str, Any]:
    """All that there is to say of a run, but its history."""
    return {
        **result.chosen,
        "out": None if result.image is None else out,
        "stop": result.stop.name,
        "message": result.stop.value,
        "iterations": result.iterations,
        "products": result.products,
        "residual_norm": result.residual_norm,
        "seconds": result.seconds,
        "plan": asdict(result.plan),
    }


def _brief(result: "Result", out: str) -> dict[str, Any]:
    chosen, plan = result.chosen, result.plan
    problem = [f"{chosen[name]} {name}" for name in ("loss", "prior", "boundary") if chosen.get(name)]
    workers = "" if plan.executor == "embedded" else f" of {plan.workers} workers"
    products = f"{result.products} products, " if result.products else ""
    ffts = f", FFTs by {chosen['fft']}" if "fft" in chosen else ""
    return {
        "method": ", ".join([plan.method, *problem, *["nonnegative"] * bool(chosen.get("nonnegative"))]),
        "strength": chosen.get("strength") or None,
        "noise": chosen.get("sigma"),
        "masked pixels": chosen.get("masked") or None,
        "ran": f"{plan.executor}{workers}, {plan.tiles} tile{'s' * (plan.tiles > 1)}{ffts}",
        "iterations": f"{result.iterations} ({products}{result.seconds:.1f} s)",
        "residual": result.residual_norm,
        "stop": f"{result.stop.name}: {result.stop.value}",
        "wrote": None if result.image is None else out,
    }
