"""The commands that call a public function, which are also those that a job file may name."""

from ..._api import arguments
from ..._run.options import PlaceOptions, RunOptions
from ..flags import flags_of
from . import restore, sensing, tools
from .base import Command

_ITERATING = {
    name: flag._replace(shown=False)
    for name, flag in flags_of(RunOptions).items()
    if name not in PlaceOptions.by_name()
}

FUNCTION_COMMANDS = {
    command.name: command
    for command in (
        Command(restore.deconvolve, arguments.DeconvolveArguments, ("image", "out")),
        Command(restore.denoise, arguments.DenoiseArguments, ("image", "out")),
        Command(sensing.encode, arguments.EncodeArguments, ("image", "archive"), unused=_ITERATING),
        Command(sensing.decode, arguments.DecodeArguments, ("archive", "out")),
        Command(tools.convert, arguments.ConvertArguments, ("image", "out")),
        Command(tools.info, arguments.InfoArguments, ("path",)),
        Command(tools.compare, arguments.CompareArguments, ("reference", "image")),
        Command(tools.simulate, arguments.SimulateArguments, ("out",)),
        Command(tools.report, arguments.ReportArguments, ("out", "png"), named_paths=True),
    )
}
