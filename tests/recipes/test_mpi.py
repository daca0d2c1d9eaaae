"""The MPI recipe, under a real mpirun."""

import shutil
import signal
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.conftest import require

from .services import (
    RECIPES,
    assert_private_and_limited,
    ended,
    finished,
    outcomes,
    started,
    under_way,
    with_keys,
)

pytestmark = pytest.mark.service

ONE_NODE = (
    "--allow-run-as-root --oversubscribe --bind-to none --mca btl self,vader --mca oob_tcp_if_include lo"
)


def test_a_run_stops_on_a_signal_and_resumes_on_other_ranks_with_tls(problem, tmp_path):
    require(shutil.which("mpirun") and find_spec("dask_mpi"), "Open MPI and dask-mpi")
    out = tmp_path / "result.fits"
    mpirun, recipe = (
        ["mpirun", *ONE_NODE.split()],
        [sys.executable, RECIPES / "mpi.py", *problem.command(out)],
    )
    with started(*mpirun, "-n", 3, *recipe, stdout=subprocess.PIPE) as job:
        under_way(out, job)
        assert_private_and_limited(job.children(recursive=True))
        job.send_signal(signal.SIGUSR1)
        (stopped,) = outcomes(ended(job, 75))
    assert not out.exists()
    (done,) = outcomes(finished(*mpirun, "-n", 4, *recipe, env=with_keys(tmp_path / "keys")))
    assert (stopped["plan"]["workers"], done["plan"]["workers"]) == (1, 2)
    problem.check(out, stopped)
