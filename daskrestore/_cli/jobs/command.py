"""The `run` command."""

import logging
import os

from ..._base.progress import Advance, report
from ..._base.urls import redacted
from ..flags import RunFlags, keywords_of
from ..monitor import monitoring

_log = logging.getLogger(__name__)


def run(jobs: str, /, *, running: RunFlags = RunFlags()) -> int:  # noqa: B008  (it is frozen)
    """Run the jobs in a TOML file. Finished outputs are skipped, and unfinished ones resumed.

    Exit status: 0 all done, 2 the job file is refused and nothing ran, 75 stopped early, 1 some jobs failed.

    Parameters
    ----------
    jobs
        A file of [defaults] and [[job]] tables, each with a command, an input, an output and any of that
        command's options. Flags given here replace the file's values.
    """
    from ..._run.batch import Batch
    from ..._run.options import RunOptions
    from ..._run.signals import deferred_signals
    from .read import WHOLE_RUN, read_jobs
    from .run import TaskOutcome, carry_out
    from .table import conclude

    RunOptions.of(out=jobs, **keywords_of(running))  # refuses bad flags before the file is read
    given = {name: value for name, value in vars(running).items() if value is not None and value is not False}
    file = read_jobs(jobs, given)
    settings = dict(file.settings)
    if given.keys() & {"workers", "scheduler"}:  # the file's threads and memory were for another cluster
        for name in ("workers", "scheduler", "threads", "memory"):
            settings.pop(name, None)
    flags = RunFlags(**settings | {name: given[name] for name in WHOLE_RUN if name in given})

    rows: list[TaskOutcome] = []
    title = "run " + os.path.basename(redacted(jobs)).partition(".")[0]
    with (
        deferred_signals(deliver=False) as cancel,
        monitoring("run", flags.quiet),
        Batch(RunOptions.of(**keywords_of(flags), cancel=cancel), file.count, title) as batch,
    ):
        if not flags.dry_run:
            _log.info("Running the %d tasks of %s, %d at a time", file.count, redacted(jobs), batch.slots)
        for row in carry_out(file.stages, batch, flags.dry_run):
            rows.append(row)
            report(Advance("tasks", len(rows), file.count, f"{len(rows)} of {file.count} tasks"))
    return conclude(sorted(rows, key=lambda row: row.task.number), flags)
