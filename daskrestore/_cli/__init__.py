"""The command line. Nothing heavy is imported until a command runs, so that `--help` is instant."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from .._errors import ClusterError, InputError, RestoreWarning, StorageError
from .._version import __version__
from .console import BAD_INPUT, FAILED, RESUMABLE, complain

# Each command, and the module that holds the function of its name.
COMMANDS = {
    "demo": "demo",
    "deconvolve": "deconvolve",
    "denoise": "denoise",
    "encode": "sensing",
    "decode": "sensing",
    "convert": "tools",
    "info": "tools",
    "compare": "tools",
    "simulate": "tools",
    "report": "tools",
    "run": "jobs",
}


def application() -> App:
    app = App(
        name="daskrestore",
        help="Deblur, denoise and decode images too large for one machine.",
        help_epilogue="Exit status: 0 done, 2 bad input, 75 stopped early and resumable, 1 anything else.",
        help_format="plaintext",
        version=__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for order, (name, module) in enumerate(COMMANDS.items()):
        app.command(getattr(import_module(f".{module}", __name__), name), name=name, sort_key=order)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", RestoreWarning)
        try:
            return application()(arguments, exit_on_error=False, print_error=False) or 0
        except (CycloptsError, InputError) as error:
            complain("error", error)
            return BAD_INPUT
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return FAILED
        except (ClusterError, StorageError) as error:
            complain("error", error)
            return FAILED
        except KeyboardInterrupt:
            complain("stopped", "Interrupted. Run again with --resume to go on from the last checkpoint.")
            return RESUMABLE


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain("warning", message)
