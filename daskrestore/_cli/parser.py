"""The parser that picks a command, reads its flags, and returns its exit status."""

from collections.abc import Callable, Mapping
from typing import Any

from cyclopts import App, Parameter

from .._version import __version__


def parser_of(commands: Mapping[str, Callable[..., Any]]) -> App:
    app = App(
        name="daskrestore",
        help="Deblur, denoise and decode images too large for one machine.",
        help_epilogue="Exit status: 0 done, 2 bad input, 75 stopped early and resumable, 1 anything else.",
        help_format="plaintext",
        version=__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for order, (name, command) in enumerate(commands.items()):
        app.command(command, name=name, sort_key=order)
    return app
