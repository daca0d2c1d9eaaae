"""The command line. Nothing heavy is imported until a command runs, so that `--help` is instant."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from cyclopts import App, CycloptsError, UnusedCliTokensError

from .._base.errors import ClusterError, InputError, RestoreWarning, StorageError, StoreUnavailable
from .commands import TERMINAL_COMMANDS
from .console import BAD_INPUT, FAILED, RESUMABLE, complain
from .demo import demo
from .jobs.command import run
from .parser import parser_of
from .patterns import left_over

COMMANDS: dict[str, Callable[..., Any]] = {"demo": demo, **TERMINAL_COMMANDS, "run": run}


def application() -> App:
    return parser_of(COMMANDS)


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
