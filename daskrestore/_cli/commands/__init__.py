"""The commands that call a public function, which are also those that a job file may name."""

from ..._api import arguments
from ..._run.options import PlaceOptions, RunOptions
from ..flags import flags_of
from . import replies
from .base import Command

_ITERATING = {
    name: flag._replace(shown=False)
    for name, flag in flags_of(RunOptions).items()
    if name not in PlaceOptions.by_name()
}

FUNCTION_COMMANDS = {
    command.name: command
    for command in (
        Command(replies.deconvolve, arguments.DeconvolveArguments, ("image", "out")),
        Command(
            replies.coadd, arguments.CoaddArguments, ("exposures", "out"), joins=True, takes_patterns=True
        ),
        Command(replies.denoise, arguments.DenoiseArguments, ("image", "out")),
        Command(replies.measure, arguments.MeasureArguments, ("image", "out"), takes_patterns=True),
        Command(replies.encode, arguments.EncodeArguments, ("image", "archive"), unused=_ITERATING),
        Command(replies.decode, arguments.DecodeArguments, ("archive", "out")),
        Command(replies.convert, arguments.ConvertArguments, ("image", "out")),
        Command(replies.info, arguments.InfoArguments, ("path",)),
        Command(replies.compare, arguments.CompareArguments, ("reference", "image")),
        Command(replies.simulate, arguments.SimulateArguments, ("out",)),
        Command(replies.report, arguments.ReportArguments, ("out", "png"), named_paths=True),
    )
}

TERMINAL_COMMANDS = {name: command.for_the_terminal() for name, command in FUNCTION_COMMANDS.items()}
