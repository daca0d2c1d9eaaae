"""The command line. Nothing heavy is imported until a command runs, so that `--help` is instant."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

from .._base.errors import ClusterError, InputError, RestoreWarning, StorageError, StoreUnavailable
from .._version import __version__
from .commands import FUNCTION_COMMANDS
from .console import BAD_INPUT, FAILED, RESUMABLE, complain
from .demo import demo
from .jobs.command import run
from .patterns import left_over

COMMANDS: dict[str, Callable[..., Any]] = {
    "demo": demo,
    **{name: command.for_the_terminal() for name, command in FUNCTION_COMMANDS.items()},
    "run": run,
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
    for order, (name, command) in enumerate(COMMANDS.items()):
        app.command(command, name=name, sort_key=order)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", RestoreWarning)
        try:
            return application()(arguments, exit_on_error=False, print_error=False) or 0
        except UnusedCliTokensError as error:
            complain("error", left_over(error.unused_tokens or ()))
            return BAD_INPUT
        except (CycloptsError, InputError) as error:
            complain("error", error)
            return BAD_INPUT
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return FAILED
        except StoreUnavailable as error:
            complain("stopped", error)
            return RESUMABLE
        except (ClusterError, StorageError) as error:
            complain("error", error)
            return FAILED
        except KeyboardInterrupt:
            complain("stopped", "Interrupted. Run again with --resume to go on from the last checkpoint.")
            return RESUMABLE


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain("warning", message)
