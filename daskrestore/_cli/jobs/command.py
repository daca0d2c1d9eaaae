"""The `run` command."""

import logging
import os
from dataclasses import dataclass
from typing import Any

from ..._base.progress import Advance, report
from ..._base.urls import redacted
from ..._run.options import RunOptions
from ..flags import Printing, flags_of, keywords_of, with_flags
from ..monitor import monitoring

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _RunArguments(Printing, RunOptions):
    jobs: str
    """A file of [defaults] and [[job]] tables, each with a command, an input, an output and any of that command's
    options. Flags given here replace the file's values."""


_FLAGS = flags_of(_RunArguments, ["jobs"])


def _run(flags: dict[str, Any]) -> int:
    """Run the jobs in a TOML file. Finished outputs are skipped, and unfinished ones resumed.

    Exit status: 0 all done, 2 the job file is refused and nothing ran, 75 stopped early, 1 some jobs failed.
    """
    from ..._run.batch import Batch
    from ..._run.signals import deferred_signals
    from .read import WHOLE_RUN, read_jobs
    from .run import TaskOutcome, carry_out
    from .table import conclude

    jobs = flags.pop("jobs")
    given = {name: value for name, value in flags.items() if value is not False}
    RunOptions.of(out=jobs, **keywords_of(_FLAGS, given))  # refuses bad flags before the file is read
    file = read_jobs(jobs, given)
    settings = dict(file.settings)
    if given.keys() & {"workers", "scheduler"}:  # the file's threads and memory were for another cluster
        for name in ("workers", "scheduler", "threads", "memory"):
            settings.pop(name, None)
    settings |= {name: given[name] for name in WHOLE_RUN if name in given}
    dry_run, quiet = settings.get("dry_run", False), settings.get("quiet", False)

    rows: list[TaskOutcome] = []
    title = "run " + os.path.basename(redacted(jobs)).partition(".")[0]
    with (
        deferred_signals(deliver=False) as cancel,
        monitoring("run", quiet),
        Batch(RunOptions.of(**keywords_of(_FLAGS, settings), cancel=cancel), file.count, title) as batch,
    ):
        if not dry_run:
            _log.info("Running the %d tasks of %s, %d at a time", file.count, redacted(jobs), batch.slots)
        for row in carry_out(file.stages, batch, dry_run):
            rows.append(row)
            report(Advance("tasks", len(rows), file.count, f"{len(rows)} of {file.count} tasks"))
    return conclude(sorted(rows, key=lambda row: row.task.number), settings.get("json", False), quiet)


run = with_flags(_run, _run.__doc__, _FLAGS, ["jobs"], named=False)
