"""The arguments that say how a function runs, as opposed to what it computes."""

import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self

from .._base.boxes import Shape
from .._base.declare import PYTHON_ONLY, Arguments, Declared
from .._base.errors import InputError
from .._base.method import Limits
from .._base.options import byte_size, duration, integer, number

if TYPE_CHECKING:
    from .._io.write.output import Output

Path = str | os.PathLike[str]

_count = partial(integer, least=1, most=1024)


def _dtype(name: str, value: Any) -> Any:
    import numpy as np

    try:
        if (dtype := np.dtype(value)) in (np.float32, np.float64):
            return dtype
    except TypeError:
        pass
    raise InputError(f"{name} must be float32 or float64, but is {value!r}.")


def _tile(name: str, value: Any) -> int | Shape:
    if isinstance(value, list | tuple):
        return tuple(integer(name, side, least=1) for side in value)
    return integer(name, value, least=1)


def _client(name: str, value: Any) -> Any:
    if value is not False and not (hasattr(value, "submit") and hasattr(value, "scheduler_info")):
        home = type(value).__module__.partition(".")[0]
        raise InputError(
            f"{name} must be a distributed.Client, but is {value!r} from {home}. To give an address, use scheduler."
        )
    if value and value.status != "running":
        raise InputError(f"The {name} is {value.status}. Pass one that is connected.")
    return value


def _scheduler(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(
            f"{name} must be an address or a file, but is {value!r}. To give a Client, use client."
        )
    return str(os.fspath(value))


def _callback(name: str, value: Any) -> Any:
    if not callable(value):
        raise InputError(f"{name} must be a function of one argument, but is {value!r}.")
    return value


def _memory(name: str, value: Any) -> int:
    return integer(name, byte_size(name, value), least=1)


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Arguments, heading="Running"):
    overwrite: bool = False
    """Replace the output, once the new one is whole."""
    resume: bool = False
    """Keep what is finished, and go on from any checkpoint."""

    def checked(self) -> Self:
        """In the options that say how to run, None stands for the default."""
        unset: dict[str, Any] = {
            each.name: each.default for each in fields(RunOptions) if getattr(self, each.name, 0) is None
        }
        return Arguments.checked(replace(self, **unset))


@dataclass(frozen=True, kw_only=True)
class FormatOptions(OutputOptions, heading="Running"):
    zarr_format: int = 3
    """3, or 2 for older readers."""
    compression: str | None = None
    """For a TIFF output: deflate, lzw or zstd. All are lossless."""

    def output(self, path: Path, inputs: Sequence[Any]) -> "Output":
        """It never replaces one of the inputs."""
        from .._io.write.output import Output

        return Output(path, inputs=inputs, **{name: getattr(self, name) for name in FormatOptions.by_name()})


@dataclass(frozen=True, kw_only=True)
class PlaceOptions(OutputOptions, heading="Running"):
    dtype: Annotated[Any, Declared(_dtype, flag=str)] = None
    """float32 or float64. By default float64 for float64 input."""
    tile: Annotated[int | Shape | None, Declared(_tile)] = None
    """The tiles' side, or one for each axis, as in 512,2048."""
    client: Annotated[Any, Declared(_client, flag=False)] = None
    """A distributed.Client, or False for none. By default any current one."""
    workers: Annotated[int | None, Declared(_count)] = None
    """Start a local Dask cluster of so many processes."""
    threads: Annotated[int | None, Declared(_count)] = None
    """Threads in this process, or in each of the workers."""
    scheduler: Annotated[Any, Declared(_scheduler, flag=str)] = None
    """The address, or the scheduler file, of a running Dask cluster."""
    memory: Annotated[Any, Declared(_memory, flag=str)] = None
    """For each worker: bytes, or as in 4GB."""
    time_limit: Annotated[Any, Declared(duration, flag=str)] = None
    """Checkpoint and stop after so long, as in 3600, 50m or 01:50:00."""
    dry_run: bool = False
    """Only plan, and write nothing."""
    cancel: Annotated[threading.Event | None, PYTHON_ONLY] = None
    """Set it to have the run checkpoint and return."""


@dataclass(frozen=True, kw_only=True)
class RunOptions(PlaceOptions, FormatOptions, heading="Running"):
    iterations: Annotated[int | None, Declared(integer)] = None
    """Run so many steps."""
    tol: Annotated[float | None, Declared(partial(number, least=0))] = None
    """Run to this relative optimality; with iterations, to whichever comes first."""
    out: Annotated[Path | None, PYTHON_ONLY] = None
    """Where to write. Its suffix picks the format: .zarr, .fits, .tif, .npy or .png."""
    checkpoint_every: Annotated[Any, Declared(duration, flag=str)] = 300.0
    """Seconds between checkpoints, or as in 15m."""
    callback: Annotated[Callable[[Any], Any] | None, Declared(_callback, flag=False)] = None
    """Is given each step's Progress, and may return True to stop."""

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Checked, each by itself and together."""
        options = cls(**given).checked()
        places = [name for name in ("client", "workers", "scheduler") if getattr(options, name)]
        if len(places) > 1:
            raise InputError(f"{' and '.join(places)} each say where to run. Give only one.")
        if (options.client or options.scheduler) and (options.memory or options.threads):
            raise InputError(
                "memory and threads size the workers that daskrestore starts, but this cluster is already "
                "running. Leave them out."
            )
        if options.resume and options.out is None:
            raise InputError("resume needs out, beside which the checkpoints are kept. Give out.")
        return options

    @classmethod
    def among(cls, arguments: Arguments, **more: Any) -> Self:
        """Those that a function's arguments hold."""
        names = (each.name for each in fields(cls) if hasattr(arguments, each.name))
        return cls.of(**{name: getattr(arguments, name) for name in names} | more)

    @property
    def limits(self) -> Limits:
        return Limits(self.iterations, self.tol)
