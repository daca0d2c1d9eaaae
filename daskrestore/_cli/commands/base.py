"""A command calls a public function with the values of its flags. The terminal and job files both use it."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..._base.caching import cached_property
from ..._base.cancellation import heeding
from ..._base.declare import Arguments
from ..._base.errors import InputError
from ..._base.options import duration
from ..console import DONE, RESUMABLE, complain, show
from ..flags import Flag, Printing, flags_of, keywords_of, with_flags
from ..monitor import counting, monitoring
from ..patterns import check_output


class Reply(NamedTuple):
    """What a command has to say."""

    facts: Mapping[str, Any]  # for --json
    summary: Mapping[str, Any] | str | None = None  # for people, if that is not the facts
    status: int = DONE
    complaint: str = ""  # goes with any other status
    estimate_time: Callable[[], Any] = lambda: None  # takes some seconds, so only the terminal asks


@dataclass(frozen=True)
class Command:
    """`reply` takes the function's keywords, and prints nothing. It gives the command's name and its help."""

    reply: Callable[..., Reply]
    arguments: type[Arguments]
    paths: tuple[str, ...]  # the positional arguments
    named_paths: bool = False  # whether those may also be given as flags
    joins: bool = False  # whether all of a job's inputs that have one output go into it together
    takes_patterns: bool = False  # as its first path
    unused: dict[str, Flag] = field(default_factory=dict)  # flags that like commands have, and it refuses

    @property
    def name(self) -> str:
        return self.reply.__name__

    @cached_property
    def flags(self) -> dict[str, Flag]:
        """With its paths. Only a command that writes can be quiet."""
        flags, printing = flags_of(self.arguments, self.paths), flags_of(Printing)
        return flags | (printing if "overwrite" in flags else {"json": printing["json"]})

    def call(self, given: Mapping[str, Any], **running: Any) -> Reply:
        """`running` holds keywords that say how to run, and replace any flags of their names."""
        if refused := given.keys() & self.unused:
            raise InputError(
                f"--{refused.pop().replace('_', '-')} has no meaning for {self.name}. Leave it out."
            )
        return self.reply(**keywords_of(self.flags, given) | running)

    def for_the_terminal(self) -> Callable[..., int]:
        return with_flags(
            self.main, self.reply.__doc__, self.flags | self.unused, self.paths, self.named_paths
        )

    def main(self, given: Mapping[str, Any]) -> int:
        """Run at the terminal, and return the exit status."""
        if self.takes_patterns:
            check_output(*(given[name] for name in self.paths))
        with self._monitored(given) as hooks:
            reply = self.call(given, **hooks)
        if given.get("json"):
            timing = reply.estimate_time()
            show(
                {**reply.facts, **({"time": {**vars(timing), "seconds": timing.seconds}} if timing else {})},
                True,
            )
        elif given.get("dry_run") or not given.get("quiet"):
            show(reply.summary or reply.facts)
            if timing := reply.estimate_time():
                show(f"{'time':<11} {timing}")
        if reply.complaint:
            complain("stopped" if reply.status == RESUMABLE else "error", reply.complaint)
        return reply.status

    @contextmanager
    def _monitored(self, given: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        """The keywords through which the terminal follows the call, and a signal stops it so that it can resume."""
        takes, limit = self.arguments.by_name(), given.get("time_limit")
        hooks: dict[str, Any] = {"progress": counting} if "progress" in takes else {}
        with ExitStack() as stack:
            if "cancel" in takes:
                from ..._run.signals import deferred_signals

                deadline = time.monotonic() + (math.inf if limit is None else duration("time_limit", limit))
                hooks["cancel"] = cancel = stack.enter_context(deferred_signals(deliver=False))
                # It is heeded already as the inputs are opened.
                stack.enter_context(heeding(lambda: cancel.is_set() or time.monotonic() > deadline))
            if hooks:
                stack.enter_context(monitoring(self.name, given.get("quiet", False)))
            yield hooks
