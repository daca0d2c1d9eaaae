"""Run a daskrestore command on workers that are batch jobs of their own, and that come and go.

    python cluster/jobqueue.py --jobs 16 --interface ib0 deconvolve in.zarr out.zarr --psf psf.fits

The scheduler and the driver run here. The run begins with the first workers that the queue grants, and a
worker that nears its wall time hands over its tiles and is replaced.
"""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

import dask
import yaml
from distributed import Client, Security

from daskrestore.__main__ import main as daskrestore

SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster"}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--system", choices=SYSTEMS, default="slurm")
    add("--config", type=Path, default=Path(__file__).with_suffix(".yaml"), help="what each job asks for")
    add("--jobs", type=int, default=4, help="how many to keep queued or running (4)")
    add("--least-jobs", type=int, help="follow the load, from so many up to --jobs")
    add(
        "--interface", default=os.environ.get("DASKRESTORE_INTERFACE"), help="the nodes' network, such as ib0"
    )
    add("--show", action="store_true", help="print a job's script, and submit nothing")
    add("command", nargs=argparse.REMAINDER, help="daskrestore's command and its arguments")
    arguments = parser.parse_args()
    if not arguments.interface:
        parser.error(
            "name the --interface on which the nodes reach this machine: lo if there is only this one"
        )
    if not (arguments.command or arguments.show):
        parser.error("give a daskrestore command, such as: run jobs.toml")
    if not arguments.config.is_file():
        parser.error(f"there is no file {arguments.config}")
    if arguments.least_jobs is None:
        arguments.least_jobs = arguments.jobs
    if not 1 <= arguments.least_jobs <= arguments.jobs:
        parser.error("--jobs and --least-jobs must be at least 1, and --jobs the larger")
    return arguments


def seconds(walltime: object) -> int:
    """Of HH:MM:SS or DAYS-HH:MM:SS."""
    days, _, clock = str(walltime).rpartition("-")
    if clock.count(":") != 2:
        sys.exit(f'Write walltime as "HH:MM:SS", in quotes. It is {walltime!r}.')
    hours, minutes, rest = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + rest


def start(system: str, interface: str) -> Any:
    import dask_jobqueue  # late, and on the main thread: it installs a handler for SIGINT

    # A worker's clock starts after its job's, and the stagger goes either way: each leaves at 80 to 90%.
    walltime = seconds(dask.config.get(f"jobqueue.{system}.walltime"))
    lifetime = ["--lifetime", f"{0.85 * walltime:.0f}s", "--lifetime-stagger", f"{0.05 * walltime:.0f}s"]
    private = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    security = Security()
    return getattr(dask_jobqueue, SYSTEMS[system])(
        processes=1,
        interface=interface,
        security=security if security.require_encryption else None,
        worker_extra_args=[*lifetime, *private, *dask.config.get(f"jobqueue.{system}.worker-extra-args")],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def main() -> int:
    arguments = parse()
    dask.config.update(dask.config.config, yaml.safe_load(arguments.config.read_text()))
    dask.config.set({"distributed.scheduler.work-stealing": False})
    with start(arguments.system, arguments.interface) as cluster:
        if arguments.show:
            print(cluster.job_script())
            return 0
        # Rounds are short and the gaps between them shorter: grow readily, and shrink only after a minute.
        cluster.adapt(
            minimum_jobs=arguments.least_jobs,
            maximum_jobs=arguments.jobs,
            target_duration="1s",
            wait_count=60,
        )
        with Client(cluster):
            return daskrestore([*(word for word in arguments.command if word != "--resume"), "--resume"])


if __name__ == "__main__":
    sys.exit(main())
